//! `aofmirror verify`.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::proxy::{self, Proxy};
use crate::support::{Flavor, Generator, Server};
use crate::tool::{Output, run};

on_every_server!(keys_that_change_meanwhile_are_not_reported);

fn verify(proxy: &Proxy, backend: &Server) -> Output {
    run(
        "verify",
        &proxy.dir(),
        &format!("--backend {}", backend.addr()),
    )
}

#[test]
fn each_kind_of_difference_is_named_by_a_user_who_may_only_read() {
    let (backend, mut proxy) = proxy::pair(Flavor::Redis82);
    proxy.client().ok(
        "MSET same 1 value 1 type 1 deadline 1 missing 1; HSET field f 1; XADD groups 1-1 a b; \
         SET expired 1 PX 1000; SELECT 4; SET far 1",
    );
    proxy.stop();
    verify(&proxy, &backend).exits(0).says("0 differences");
    let mut direct = backend.client();
    direct.ok("SET value 2; DEL type missing; RPUSH type 1; EXPIRE deadline 5000; SET extra 1");
    direct.ok("HEXPIRE field 5000 FIELDS 1 f; XGROUP CREATE groups g 0; SELECT 4; SET far 2");
    direct.ok("ACL SETUSER reader on nopass ~* +@all -@write");
    let output = run(
        "verify",
        &proxy.dir(),
        &format!("--backend redis://reader:@{}", backend.addr()),
    );
    let expected = "\
        db0  deadline  differs in deadline\n\
        db0  extra  only on the backend\n\
        db0  field  differs in deadline\n\
        db0  groups  differs in groups\n\
        db0  missing  only in the log\n\
        db0  type  differs in type\n\
        db0  value  differs in value\n\
        db4  far  differs in value\n";
    assert_eq!(output.exits(1).stdout, expected);
}

fn keys_that_change_meanwhile_are_not_reported(flavor: Flavor) {
    let backend = Server::start(flavor);
    let proxy = Proxy::start_with(&backend, &["--auto-aof-rewrite-min-size", "100kb"]);
    let (mut generator, mut client) = (Generator::new(31, flavor).short_ttls(), proxy.client());
    client.pipeline(&generator.batch(1000));
    let is_done = AtomicBool::new(false);
    let output = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                client.pipeline(&generator.batch(20));
            }
        });
        let output = verify(&proxy, &backend);
        is_done.store(true, Ordering::Relaxed);
        output
    });
    assert_eq!(output.exits(0).stdout, "");
}

#[test]
fn a_key_that_cannot_be_read_is_an_error_and_no_match() {
    let (backend, proxy) = proxy::pair(Flavor::Redis70);
    proxy
        .client()
        .ok("SET hidden 1; ACL SETUSER limited on nopass ~open +@all");
    let flags = format!("--backend redis://limited:@{}", backend.addr());
    run("verify", &proxy.dir(), &flags)
        .exits(2)
        .says("refused to read hidden");
}
