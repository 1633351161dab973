//! No client waits where a direct one is answered, and what a client gave up on never runs.

use nix::sys::signal::Signal;

use crate::proxy::{Proxy, pair};
use crate::support::{Client, Flavor, Server, Value, wait_until};

/// Waits for a reply for a while, as a client with a timeout does, and leaves.
fn give_up(mut client: Client, lines: &str) {
    client.start(lines);
    assert!(client.is_silent() && client.is_silent() && client.is_silent());
}

#[test]
fn a_script_that_never_ends_keeps_nobody_on_its_lane_waiting() {
    let backend = Server::start_with(Flavor::Redis70, &["--busy-reply-threshold", "100"]);
    let mut proxy = Proxy::start(&backend);
    proxy.allow_warning("busy");
    let [mut runner, mut reader, mut writer] = [(); 3].map(|()| proxy.client());
    let mut direct = backend.client();
    direct.ok("ACL SETUSER app on >pw ~* +set");
    let mut app = proxy.client();
    app.ok("AUTH app pw");
    runner.send(&[
        "EVAL",
        "while true do end redis.call('SET', 'never', 1)",
        "0",
    ]);
    wait_until("BUSY", || direct.run("PING").is_error());
    reader.start("GET k");
    writer.start("SET k 1; MULTI; SET k 2; EXEC");
    reader.read().assert_error("BUSY");
    writer.read().assert_error("BUSY");
    assert_eq!(writer.read(), "OK");
    writer.read().assert_error("BUSY");
    writer.read().assert_error("EXECABORT");
    app.run("SET k 3").assert_error("BUSY");
    direct.ok("SCRIPT KILL");
    runner.read().assert_error("killed");
    assert_eq!(direct.run("GET k"), Value::Nil);
    assert_eq!(direct.ok("ACL LOG").words(), "");
}

#[test]
fn a_write_that_waited_behind_another_and_was_given_up_never_runs() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let (mut first, mut second) = (proxy.client(), proxy.client().resp3());
    first.ok("SET k first");
    second.ok("GET k");
    backend.client().ok("CLIENT PAUSE 60000 WRITE");
    first.start("SET k held");
    assert!(first.is_silent());
    give_up(second, "SET k late");
    proxy.wait_metric("clients", |count| count == 1.0);
    backend.client().ok("CLIENT UNPAUSE");
    assert_eq!(first.read(), "OK");
    assert_eq!(first.run("GET k"), "held");
    proxy.assert_captured(&backend);
}

#[test]
fn a_write_that_was_given_up_before_the_proxy_could_serve_never_runs() {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    backend.signal(Signal::SIGSTOP);
    proxy.spawn();
    proxy.wait_stderr("loaded the log");
    give_up(proxy.client(), "SET late 1");
    backend.signal(Signal::SIGCONT);
    proxy.wait_ready();
    proxy.wait_metric("clients", |count| count == 0.0);
    assert_eq!(proxy.client().run("GET late"), Value::Nil);
}

#[test]
fn a_write_that_was_given_up_while_the_log_loaded_never_runs() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    // Small in the log, but slow to apply.
    proxy.client().ok("SETRANGE big 4000000 x");
    let copies = vec![["COPY", "big", "copy", "REPLACE"]; 500];
    proxy.client().pipeline(&copies);
    wait_until("two clients that fall within a load", || {
        backend.client().ok("DEL late");
        proxy.spawn();
        wait_until("the HTTP port", || proxy.try_http("/readyz").is_some());
        let mut patient = proxy.client();
        patient.start("SET kept 1");
        proxy.client().start("SET late 1");
        let was_loading = proxy.http("/readyz").1 == "loading\n";
        assert_eq!(patient.read(), "OK");
        proxy.wait_metric("clients", |count| count == 1.0);
        was_loading
    });
    assert_eq!(proxy.client().run("GET late"), Value::Nil);
}
