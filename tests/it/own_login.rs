//! The proxy's own password, when it changes or is wrong.

use std::fs;
use std::path::PathBuf;

use crate::proxy::Proxy;
use crate::support::{Flavor, Server, wait_until};

fn with_password_file() -> (Server, Proxy, PathBuf) {
    let backend = Server::start(Flavor::Redis70);
    backend.client().ok("ACL SETUSER mirror on >first ~* +@all");
    let mut proxy = Proxy::stopped(&format!("redis://mirror@{}", backend.addr()), &[]);
    let file = proxy.path("password");
    fs::write(&file, "first\n").unwrap();
    proxy.flags = vec![format!("--backend-password-file={}", file.display())];
    proxy.allow_warning("lost the backend");
    proxy.restart();
    (backend, proxy, file)
}

fn cut_off(backend: &Server, proxy: &Proxy) {
    let before = proxy.metric("backend_disconnects_total");
    assert_eq!(backend.client().run("CLIENT KILL USER mirror"), 1);
    proxy.wait_metric("backend_disconnects_total", |count| count > before);
}

#[test]
fn the_password_file_is_read_for_each_login_and_a_bad_one_changes_nothing() {
    let (backend, mut proxy, file) = with_password_file();
    proxy.allow_warning("keeping the password");
    fs::write(&file, "second\r\n").unwrap();
    backend.client().ok("ACL SETUSER mirror resetpass >second");
    cut_off(&backend, &proxy);
    proxy.wait_in_sync();

    fs::write(&file, "").unwrap();
    cut_off(&backend, &proxy);
    proxy.wait_stderr("it is empty; keeping the password");
    proxy.wait_in_sync();
    fs::remove_file(&file).unwrap();
    cut_off(&backend, &proxy);
    proxy.wait_stderr("No such file");
    proxy.wait_in_sync();
    assert_eq!(backend.client().ok("ACL LOG").words(), "");
}

#[test]
fn clients_do_not_hasten_the_tries_of_a_wrong_password() {
    let (backend, mut proxy, file) = with_password_file();
    proxy.allow_warning("WRONGPASS");
    let mut direct = backend.client();
    let started = std::time::Instant::now();
    direct.ok("ACL SETUSER mirror resetpass >second");
    cut_off(&backend, &proxy);
    proxy.wait_stderr("WRONGPASS");
    wait_until("a third try", || {
        proxy.client().ok("INCR n");
        direct.ok("ACL LOG")[0].get("count").unwrap().int() >= 3
    });
    // A slow machine can only make this longer.
    assert!(started.elapsed().as_millis() >= 750);

    fs::write(&file, "second").unwrap();
    proxy.wait_in_sync();
    proxy.assert_log_equals_backend(&backend);
}
