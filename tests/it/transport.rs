//! Unix sockets, IPv6, host names and TLS, on both sides of the proxy.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::SystemTime;

use tempfile::TempDir;

use crate::cli::refusal;
use crate::proxy::Proxy;
use crate::support::tools::{library, program, stdout_of};
use crate::support::{Client, Flavor, PATIENCE, Port, Server, wait_until};

/// Two authorities, `ca` and `other-ca`, and what they signed.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        for (name, signer) in [
            ("ca", None),
            ("other-ca", None),
            ("server", Some("ca")),
            ("client", Some("ca")),
            ("stranger", Some("other-ca")),
        ] {
            let mut line = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
                 -subj /CN={name} -keyout {name}.key -out {name}.pem"
            );
            if let Some(signer) = signer {
                line += &format!(
                    " -CA {signer}.pem -CAkey {signer}.key -addext basicConstraints=CA:FALSE \
                     -addext subjectAltName=DNS:cache.test,IP:127.0.0.1"
                );
            }
            let mut openssl = Command::new(program("openssl"));
            stdout_of(openssl.args(line.split(' ')).current_dir(&folder));
        }
        Self(folder)
    }

    /// The words of `line`, with the names of certificates and keys made into paths.
    pub fn words(&self, line: &str) -> Vec<String> {
        let expand = |word: &str| match word.ends_with(".pem") || word.ends_with(".key") {
            true => self.0.path().join(word).display().to_string(),
            false => word.into(),
        };
        line.split_whitespace().map(expand).collect()
    }

    /// A Redis that demands a client certificate on its TLS port. Its plain port is the oracle's.
    pub fn backend(&self, port: &Port) -> Server {
        let mut backend = Server::stopped(Flavor::Redis70, &[]);
        backend.args = self.words(&format!("--tls-port {} {SERVER}", port.number()));
        backend.restart();
        backend
    }

    pub fn proxy(&self, backend: &str, flags: &str) -> Proxy {
        let mut proxy = Proxy::stopped(backend, &[]);
        proxy.flags = self.words(flags);
        proxy
    }

    pub fn redis_cli(&self, proxy: &Proxy, line: &str) -> Command {
        let mut command = Command::new(program("redis-cli"));
        command.args(["-p", &proxy.port().to_string()]);
        command.args(self.words(line));
        command
    }
}

/// Redis and the proxy take the same flags.
pub const SERVER: &str =
    "--tls-cert-file server.pem --tls-key-file server.key --tls-ca-cert-file ca.pem";
pub const BACKEND_CLIENT: &str = "--backend-cert client.pem --backend-cert-key client.key";
pub const CLIENT: &str = "--tls --cacert ca.pem --cert client.pem --key client.key";

#[test]
fn tls_with_client_certificates_carries_large_values_on_both_sides() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let backend = certificates.backend(&port);
    backend.client().ok("SET before 1");
    let flags = format!("{SERVER} {BACKEND_CLIENT} --backend-cacert ca.pem");
    let mut proxy = certificates.proxy(&format!("rediss://{}", port.addr()), &flags);
    proxy.restart();

    // Larger than the buffers of TLS and of the sockets, so that a missing flush would hang.
    let value = "0123456789".repeat(1_000_000);
    fs::write(proxy.path("value"), &value).unwrap();
    let cli = |line| certificates.redis_cli(&proxy, &format!("{CLIENT} {line}"));
    let input = File::open(proxy.path("value")).unwrap();
    assert_eq!(stdout_of(cli("-x SET big").stdin(input)), "OK\n");
    assert!(stdout_of(&mut cli("GET big")).trim_end() == value);
    assert_eq!(stdout_of(&mut cli("CLIENT SETNAME own-connection")), "OK\n");
    proxy.assert_log_equals_backend(&backend);
    proxy.assert_readbacks_only_for(&["sync"]);
}

#[test]
fn a_client_needs_the_certificate_that_tls_auth_clients_asks_for() {
    let (certificates, backend) = (Certificates::new(), Server::start(Flavor::Redis70));
    let anonymous = "--tls --cacert ca.pem";
    let stranger = "--tls --cacert ca.pem --cert stranger.pem --key stranger.key";
    for (demand, admitted) in [
        ("yes", [true, false, false, false]),
        ("optional", [true, true, false, false]),
        ("no", [true, true, true, false]),
    ] {
        let flags = format!("{SERVER} --tls-auth-clients {demand}");
        let mut proxy = certificates.proxy(&backend.addr(), &flags);
        proxy.restart();
        let answered = [CLIENT, anonymous, stranger, ""].map(|client| {
            let mut cli = certificates.redis_cli(&proxy, client);
            cli.arg("PING").output().unwrap().stdout == b"PONG\n"
        });
        assert_eq!(answered, admitted, "--tls-auth-clients {demand}");
        let refused = admitted.iter().filter(|&&yes| !yes).count() as f64;
        proxy.wait_metric(r#"rejected_clients_total{reason="tls"}"#, |n| n == refused);
    }
}

#[test]
fn a_silent_handshake_holds_nobody_up_and_is_closed() {
    let (certificates, backend) = (Certificates::new(), Server::start(Flavor::Redis70));
    let mut proxy = certificates.proxy(&backend.addr(), SERVER);
    proxy.restart();
    let mut silent = proxy.client();
    let mut cli = certificates.redis_cli(&proxy, CLIENT);
    assert_eq!(stdout_of(cli.arg("PING")), "PONG\n");
    silent.assert_closed();
}

#[test]
fn the_backend_is_verified_unless_told_otherwise() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let _backend = certificates.backend(&port);
    let url = format!("rediss://{}", port.addr());
    for (flags, complaint) in [
        ("", Some("UnknownIssuer")),
        ("--backend-cacert other-ca.pem", Some("UnknownIssuer")),
        (
            "--backend-cacert ca.pem --backend-sni other.test",
            Some("not valid for name"),
        ),
        ("--backend-cacert ca.pem --backend-sni cache.test", None),
        ("--backend-insecure yes", None),
    ] {
        let mut proxy = certificates.proxy(&url, &format!("{BACKEND_CLIENT} {flags}"));
        // Stands in for the system's authorities, which a bare machine may lack.
        let system = certificates.words("other-ca.pem").concat();
        proxy.env.push(("SSL_CERT_FILE".into(), system));
        if let Some(complaint) = complaint {
            proxy.allow_warning(complaint);
            proxy.spawn();
            proxy.wait_stderr(complaint);
            assert_eq!(proxy.http("/readyz").0, 503, "{flags}");
        } else {
            proxy.restart();
            assert_eq!(proxy.client().run("SET k v"), "OK");
        }
    }
}

#[test]
fn unusable_tls_files_are_named_at_start() {
    let certificates = Certificates::new();
    for (cert, key, more, cause) in [
        ("server.pem", "server.key", "", "--tls-auth-clients no"),
        (
            "server.pem",
            "client.key",
            "ca.pem",
            "client.key: keys may not be consistent",
        ),
        (
            "server.key",
            "server.key",
            "ca.pem",
            "server.key: expected certificates",
        ),
        (
            "server.pem",
            "server.pem",
            "ca.pem",
            "server.pem: expected an unencrypted",
        ),
        (
            "server.pem",
            "server.key",
            "none.pem",
            "none.pem: No such file",
        ),
    ] {
        let flag = if more.is_empty() {
            ""
        } else {
            "--tls-ca-cert-file"
        };
        let flags = format!("--tls-cert-file {cert} --tls-key-file {key} {flag} {more}");
        let flags = certificates.words(&flags);
        let line = refusal(&Vec::from_iter(flags.iter().map(String::as_str)), &[]);
        assert!(line.contains(cause), "{line}");
    }
}

#[test]
fn unix_sockets_work_on_both_sides_and_outlive_a_kill() {
    let flags = ["--unixsocket", "redis.sock", "--requirepass", "pw"];
    let backend = Server::start_with(Flavor::Redis70, &flags);
    let url = format!("unix://:pw@{}/redis.sock", backend.dir().display());
    let mut proxy = Proxy::stopped(&url, &["--unixsocketperm", "660", "--listen"]);
    let socket = proxy.path("proxy.sock");
    let listen = format!("unix://{}", socket.display());
    proxy.flags.push(format!("{listen},{}", proxy.addr()));
    proxy.restart();
    let mode = fs::metadata(&socket).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o660);
    assert!(refusal(&["--listen", &listen], &[]).contains("in use"));
    assert_eq!(Client::connect_unix(&socket).ok("AUTH pw; INCR n").int(), 1);
    assert_eq!(proxy.client().ok("AUTH pw; INCR n").int(), 2);
    proxy.assert_captured(&backend);

    proxy.kill();
    assert!(socket.exists());
    proxy.restart();
    assert_eq!(Client::connect_unix(&socket).ok("AUTH pw; INCR n").int(), 3);
    proxy.stop();
    assert!(!socket.exists());
}

#[test]
fn a_file_in_the_place_of_the_socket_is_left_alone() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let listen = format!("unix://{}", file.path().display());
    assert!(refusal(&["--listen", &listen], &[]).contains("in use"));
    assert!(file.path().is_file());
}

#[test]
fn ipv6_works_on_both_sides() {
    let backend = Server::start_with(Flavor::Redis70, &["--bind", "127.0.0.1", "::1"]);
    let mut proxy = Proxy::stopped(&format!("[::1]:{}", backend.port()), &["--listen"]);
    let address = format!("[::1]:{}", proxy.port());
    proxy.flags.push(address.clone());
    proxy.restart();
    assert_eq!(Client::connect(&address).run("SET k v"), "OK");
    assert!(proxy.incremental_log().contains("[::1]:"));
    proxy.assert_captured(&backend);
}

#[test]
fn a_host_name_is_resolved_again_after_the_backend_moves() {
    let mut backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&format!("cache.test:{}", backend.port()), &[]);
    let (hosts, preload) = (proxy.path("hosts"), library("libnss_wrapper.so"));
    fs::write(&hosts, "127.0.0.1 cache.test\n").unwrap();
    // The wrapper rereads the file when its time, in whole seconds, has changed.
    let file = File::open(&hosts).unwrap();
    file.set_modified(SystemTime::now() - PATIENCE).unwrap();
    proxy.env = vec![
        ("LD_PRELOAD".into(), preload.display().to_string()),
        ("NSS_WRAPPER_HOSTS".into(), hosts.display().to_string()),
    ];
    proxy.allow_warning("backend");
    proxy.restart();
    proxy.client().ok("INCR n; SAVE");

    fs::write(&hosts, "127.0.0.2 cache.test\n").unwrap();
    backend.args = vec!["--bind".into(), "127.0.0.2".into()];
    backend.restart();
    wait_until("the proxy to follow the name", || {
        let reply = proxy.client().try_call(&["GET", "n"]);
        reply.is_ok_and(|value| value == "1")
    });
}

#[test]
fn clients_cannot_take_the_descriptors_that_the_log_needs() {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.launcher = vec!["prlimit".into(), "--nofile=100".into()];
    proxy.allow_warning("open files");
    proxy.restart();
    let mut first = proxy.client();
    first.ok("SET k 1");
    let mut crowd: Vec<_> = (0..100).map(|_| proxy.client()).collect();
    crowd[99].read().assert_error("max number of clients");
    assert!(proxy.metric(r#"rejected_clients_total{reason="descriptors"}"#) > 0.0);

    first.ok("INCR k; BGREWRITEAOF");
    proxy.wait_metric(r#"rewrites_total{result="ok"}"#, |count| count == 1.0);
    drop(crowd);
    proxy.wait_metric("clients", |count| count == 1.0);
    assert_eq!(proxy.client().run("GET k"), "2");
    proxy.assert_captured(&backend);
}
