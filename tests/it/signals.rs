//! Signals that an operator or logrotate may send.

use nix::sys::signal::{Signal, kill};

use crate::faults;
use crate::proxy::pair;
use crate::rewrite::start_stalled_rewrite;
use crate::support::{Flavor, wait_until};
use crate::tool::Background;

/// SIGHUP comes first, since only the proxy ignores it.
const STRAY: [Signal; 8] = [
    Signal::SIGHUP,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
    Signal::SIGVTALRM,
    Signal::SIGPROF,
    Signal::SIGIO,
    Signal::SIGPWR,
];

#[test]
fn the_proxy_and_its_rewrite_go_on_after_a_stray_signal() {
    let (backend, proxy, faults) = faults::start(&[]);
    let mut client = proxy.client();
    faults.on("stall-write", "base");
    let child = start_stalled_rewrite(&proxy);
    for signal in STRAY {
        kill(child, signal).unwrap();
        proxy.signal(signal);
        proxy.wait_stderr(&format!("ignoring {signal}"));
        client.ok("INCR signals");
    }
    faults.off("stall-write");
    proxy.wait_metric("rewrites_total{result=\"ok\"}", |count| count == 1.0);
    proxy.assert_captured(&backend);
}

#[test]
fn a_load_goes_on_after_a_stray_signal_and_sigquit_stops_cleanly() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    // Small in the log, but slow to apply.
    proxy.client().ok("SETRANGE big 4000000 x");
    let copies = vec![["COPY", "big", "copy", "REPLACE"]; 500];
    proxy.client().pipeline(&copies);
    wait_until("signals that fall within a load", || {
        proxy.spawn();
        wait_until("the HTTP port", || proxy.try_http("/readyz").is_some());
        STRAY.into_iter().for_each(|signal| proxy.signal(signal));
        let was_loading = proxy.http("/readyz").1 == "loading\n";
        proxy.wait_ready();
        was_loading
    });
    proxy.assert_log_equals_backend(&backend);
    proxy.signal(Signal::SIGQUIT);
    assert!(proxy.wait_exit().success());
}

#[test]
fn a_follower_goes_on_after_a_stray_signal() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let follower = Background::start("audit", &proxy.dir(), "--follow");
    let write_and_see = |key: &str| {
        proxy.client().ok(&format!("SET {key} 1"));
        wait_until("the follower", || follower.stdout().contains(key));
    };
    write_and_see("first");
    for &signal in &STRAY[1..] {
        follower.signal(signal);
        write_and_see(signal.as_str());
    }
}
