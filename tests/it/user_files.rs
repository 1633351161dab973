//! Password and PEM files, as Windows and editors save them.

use std::fs;
use std::process::Command;

use crate::cli::refusal;
use crate::proxy::Proxy;
use crate::support::tools::{program, stdout_of};
use crate::support::{Flavor, Port, Server};
use crate::tool::run;
use crate::transport::{BACKEND_CLIENT, CLIENT, Certificates, SERVER};

/// As Notepad, PowerShell's `>` and `iconv` would save it.
fn saved_forms(text: &str) -> [Vec<u8>; 4] {
    let text = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{text}\r\n");
    [
        marked.bytes().collect(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ]
}

#[test]
fn a_password_file_is_read_in_every_form() {
    let backend = Server::start_with(Flavor::Redis70, &["--requirepass", "größe"]);
    backend.client().ok("SET seen-only-with-the-password 1");
    for bytes in saved_forms("größe\n") {
        let mut proxy = Proxy::stopped(&backend.addr(), &[]);
        let file = proxy.path("secret").display().to_string();
        fs::write(&file, bytes).unwrap();
        proxy.flags = vec![format!("--backend-password-file={file}")];
        proxy.restart();
        let flags = format!("--backend {} --password-file {file}", backend.addr());
        run("verify", &proxy.dir(), &flags).exits(0).says("1 key");
    }
}

#[test]
fn every_pem_file_is_read_in_every_form() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let backend = certificates.backend(&port);
    let path = |name: &str| certificates.words(name).remove(0);
    let text = |name: &str| fs::read_to_string(path(name)).unwrap();
    // Joined as `cat` joins files that Notepad saved.
    let bundle = format!("{}\u{feff}{}", text("other-ca.pem").trim(), text("ca.pem"));
    let flags = format!("{SERVER} {BACKEND_CLIENT} --backend-cacert ca.pem");
    let flags = flags
        .replace(".pem", ".saved.pem")
        .replace(".key", ".saved.key");
    for form in 0..4 {
        for name in "ca.pem server.pem server.key client.pem client.key".split(' ') {
            let text = match name {
                "ca.pem" => bundle.clone(),
                _ => text(name).replace('\n', " \n  "),
            };
            let saved = path(&name.replace('.', ".saved."));
            fs::write(saved, &saved_forms(&text)[form]).unwrap();
        }
        let mut proxy = certificates.proxy(&format!("rediss://{}", port.addr()), &flags);
        proxy.restart();
        stdout_of(&mut certificates.redis_cli(&proxy, &format!("{CLIENT} INCR served")));
    }
    assert_eq!(backend.client().ok("GET served"), "4");
}

#[test]
fn a_binary_certificate_and_an_endless_file_are_named() {
    let certificates = Certificates::new();
    let convert = certificates.words("x509 -in server.pem -outform DER -out der.pem");
    stdout_of(Command::new(program("openssl")).args(convert));
    let flags = certificates.words(&SERVER.replace("server.pem", "der.pem"));
    let line = refusal(&Vec::from_iter(flags.iter().map(String::as_str)), &[]);
    assert!(line.contains("der.pem") && line.contains("DER"), "{line}");
    let line = refusal(&["--backend-password-file", "/dev/zero"], &[]);
    assert!(line.contains("too large"), "{line}");
}
