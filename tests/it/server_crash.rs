//! Redis 8.2.3 crashes on FUNCTION FLUSH after a function has passed nil to `redis.call`.
//! Neither the proxy nor the generator may set that off, and the harness keeps the report.

use std::fs;

use crate::proxy::Proxy;
use crate::support::{Family, Flavor, Generator, Server};

const LIBRARY: &str = "#!lua name=lists
redis.register_function('push', function(keys, args) return redis.call('RPUSH', keys[1], args[1]) end)";

#[test]
fn redis_8_2_survives_the_proxys_own_work_but_not_a_direct_flush() {
    let mut backend = Server::start(Flavor::Redis82);
    let mut direct = backend.client();
    assert_eq!(direct.call(&["FUNCTION", "LOAD", LIBRARY]), "lists");
    assert!(direct.run("FCALL push 1 list").is_error());

    // The first sync repairs the libraries, with no FUNCTION FLUSH even in the log.
    let mut proxy = Proxy::start_with(&backend, &["--watch-backend", "always"]);
    proxy.wait_in_sync();
    let logged = proxy.logged_commands();
    assert!(matches!(&logged[..], [load] if load.starts_with("FUNCTION LOAD")));
    let mut client = proxy.client();
    assert!(client.run("FCALL push 1 list").is_error());
    let generator = Generator::new(1, backend.flavor);
    client.pipeline(&generator.without(&[Family::Functions]).batch(500));
    proxy.assert_log_equals_backend(&backend);
    proxy.stop();

    // This also shows that the server was one command from its crash all along.
    assert!(direct.try_call(&["FUNCTION", "FLUSH"]).is_err());
    let file = backend.kill().expect("a kept report");
    let report = fs::read_to_string(&file).unwrap();
    fs::remove_file(file).unwrap();
    assert_eq!(report, backend.log());
    assert!(report.contains("functionFlushCommand"), "{report}");
}

#[test]
fn generated_functions_do_not_crash_redis_8_2() {
    let mut backend = Server::start(Flavor::Redis82);
    let mut generator = Generator::new(1, backend.flavor).only(&[Family::Functions]);
    let mut client = backend.client();
    for _ in 0..100 {
        client.pipeline(&generator.batch(200));
    }
    assert_eq!(backend.kill(), None);
}
