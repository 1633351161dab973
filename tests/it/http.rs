//! The HTTP port.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::proxy::{Proxy, pair};
use crate::support::{Flavor, PATIENCE, Server, wait_until};

fn status(proxy: &Proxy) -> Value {
    serde_json::from_str(&proxy.http("/status").1).unwrap()
}

fn connect(proxy: &Proxy) -> TcpStream {
    let stream = TcpStream::connect(proxy.http_addr()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// All that the proxy says before it closes the connection.
fn rest(mut stream: TcpStream) -> String {
    let mut response = Vec::new();
    if let Err(error) = stream.read_to_end(&mut response) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8(response).unwrap()
}

fn exchange(proxy: &Proxy, request: &str) -> String {
    let mut stream = connect(proxy);
    stream.write_all(request.as_bytes()).unwrap();
    rest(stream)
}

#[test]
fn it_is_healthy_without_a_backend_and_ready_once_there_is_one() {
    let mut backend = Server::stopped(Flavor::Redis70, &[]);
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.allow_warning(&backend.addr());
    proxy.spawn();
    wait_until("the log to load", || {
        proxy.try_http("/readyz") == Some((503, "waiting\n".into()))
    });
    assert_eq!(proxy.http("/healthz").0, 200);
    assert_eq!(status(&proxy)["backend_up"], 0);

    backend.restart();
    proxy.wait_ready();
    assert_eq!(proxy.client().run("PING"), "PONG");
    assert_eq!(status(&proxy)["state"], "ready");
}

#[test]
fn it_answers_while_the_log_loads() {
    let (_backend, mut proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    // Small in the log, but slow to apply: each of these moves 4 MB.
    client.ok("SETRANGE big 4000000 x");
    client.pipeline(&vec![["COPY", "big", "copy", "REPLACE"]; 500]);
    drop(client);
    wait_until("a look at a loading proxy", || {
        proxy.spawn();
        let mut seen_loading = false;
        wait_until("the load to end", || {
            let state = proxy.try_http("/readyz").unwrap_or_default();
            if state == (503, "loading\n".into()) {
                assert_eq!(proxy.http("/healthz").0, 200);
                seen_loading = true;
            }
            state.0 == 200
        });
        seen_loading
    });
}

#[test]
fn status_shows_the_metrics_under_their_names() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("SET a 1; SET b 2; GET a");
    wait_until("/status to count the keys and writes", || {
        let status = status(&proxy);
        status["shadow_keys"] == 2 && status["commands_total"]["write"] == 2
    });
    let status = status(&proxy);
    assert_eq!(status["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(status["clients"].as_u64(), Some(1));
    assert_eq!(status["aof_last_write_ok"].as_u64(), Some(1));
    assert!(status["request_duration_seconds"]["count"].is_u64());
}

#[test]
fn it_only_reads() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    for method in ["POST", "PUT", "DELETE"] {
        let response = exchange(&proxy, &format!("{method} /status HTTP/1.1\r\n\r\n"));
        assert!(response.starts_with("HTTP/1.1 405"), "{response}");
    }
    let head = exchange(&proxy, "HEAD /healthz?verbose HTTP/1.1\r\n\r\n");
    assert!(head.starts_with("HTTP/1.1 200") && head.ends_with("\r\n\r\n"));
    assert_eq!(proxy.http("/data").0, 404);
}

#[test]
fn a_request_that_is_huge_or_no_http_is_refused() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let padding = "x".repeat(16 << 10);
    let huge = exchange(&proxy, &format!("GET /healthz HTTP/1.1\r\na: {padding}"));
    assert!(huge.starts_with("HTTP/1.1 431"), "{huge}");
    assert!(exchange(&proxy, "*1\r\n$4\r\nPING\r\n").starts_with("HTTP/1.1 400"));
    assert_eq!(proxy.http("/healthz").0, 200);
}

#[test]
fn idle_connections_are_bounded_closed_and_lock_no_probe_out() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let before = proxy.descriptors();
    let mut idle: Vec<_> = (0..100).map(|_| connect(&proxy)).collect();
    idle[99].write_all(b"GET /healthz HT").unwrap();
    assert_eq!(proxy.http("/healthz").0, 200);
    assert!(proxy.descriptors() < before + 25);
    for stream in idle {
        assert_eq!(rest(stream), "");
    }
}
