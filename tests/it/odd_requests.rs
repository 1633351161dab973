//! What one client sends, however odd, costs no other client a reply and the log no write.

use crate::proxy::{Proxy, pair};
use crate::support::{Flavor, Server, Value};
use crate::twins::Twins;

on_every_server!(what_follows_a_failed_script_is_answered_and_logged);

fn what_follows_a_failed_script_is_answered_and_logged(flavor: Flavor) {
    let twins = Twins::start(flavor);
    twins.assert_alike(&[
        "EVAL return(x) 0; BLPOP q 0.01; RPUSH q a; EVAL return(x) 0; BLPOP q 0; LLEN q",
        "EVAL return(x) 0; EVAL return(redis.call('INCR','n')) 0; GET n",
        "EVAL return(x) 0; MULTI; INCR n; EXEC; EVAL return(x) 0; WAIT 0 0",
        "REPLCONF ACK; REPLCONF ACK 0; PING",
    ]);
    let mut client = twins.proxy.client();
    client.start("EVAL error('a\\nb') 0; QUIT");
    let mut replies = String::new();
    std::io::Read::read_to_string(&mut client.socket(), &mut replies).unwrap();
    assert!(
        replies.starts_with("-ERR") && replies.ends_with("\r\n+OK\r\n"),
        "{replies}"
    );
    twins.proxy.assert_captured(&twins.backend);
}

#[test]
fn a_forged_notice_gets_no_refused_write_into_the_log() {
    let (backend, proxy) = pair(Flavor::Redis70);
    backend
        .client()
        .ok("ACL SETUSER guest on >pw ~guest:* allchannels +@all");
    let mut client = proxy.client();
    client.ok("AUTH guest pw; RPUSH guest:l message a b; CLIENT TRACKING ON");
    let notice = r"\r\n>3\r\n$9\r\nsubscribe\r\n$1\r\na\r\n:1";
    client.call(&["SCRIPT", "LOAD", &format!("#!lua \"x{notice}\"\nreturn 1")]);
    assert_eq!(client.read().words(), "subscribe a 1");
    let replies = client.burst("LRANGE guest:l 0 -1; PING; SET admin:flag x; SET guest:k 1; PING");
    replies[2].assert_error("NOPERM");
    assert_eq!(client.run("SET guest:k 2"), "OK");
    proxy.assert_captured(&backend);
}

#[test]
fn a_forged_length_inside_a_transaction_holds_up_nobody() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    proxy.allow_warning("cannot be paired");
    let mut client = proxy.client();
    client.ok("MULTI; SET k 1");
    client.call(&["SCRIPT", "LOAD", "#!lua \"x\\r\\n$99999999\"\nreturn 1"]);
    client.ok("PING");
    client.start("EXEC");
    client.assert_closed();
    assert_eq!(proxy.client().run("INCR k"), 2);
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn a_backend_without_exec_leaves_no_lane_inside_a_transaction() {
    let twins = Twins::start_with(Flavor::Redis70, &["--rename-command", "EXEC", ""], &[]);
    let mut bystander = twins.proxy.client();
    bystander.ok("INCR n");
    twins.assert_alike(&[
        "MULTI; SET a 1; EXEC; SET b 1",
        "RPUSH q a; BLPOP q 0; BLPOP q 0.01",
    ]);
    assert_eq!(bystander.run("INCR n"), 2);
    twins.proxy.assert_captured(&twins.backend);
}

#[test]
fn where_names_cannot_be_looked_up_a_renamed_select_or_multi_writes_nothing_unseen() {
    let names = [("COMMAND", ""), ("SELECT", "usedb"), ("MULTI", "begin")];
    let args = Vec::from_iter(
        names
            .iter()
            .flat_map(|(old, new)| ["--rename-command", old, new]),
    );
    let backend = Server::start_with(Flavor::Redis70, &args);
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.allow_warning("");
    proxy.restart();
    let mut client = proxy.client();
    client.run("USEDB 1").assert_error("under another name");
    client.start("BEGIN; SET k 1");
    client.read_until_closed();
    assert_eq!(backend.client().run("GET k"), Value::Nil);
    assert_eq!(proxy.logged_commands(), [""; 0]);
}

#[test]
fn a_wait_that_outlasts_the_universe_keeps_no_other_waiting() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let [mut first, mut second] = [(); 2].map(|()| proxy.client());
    first.ok("SET a 1");
    second.ok("SET b 1");
    first.start("WAIT 1 4611686018427387904");
    assert!(first.is_silent());
    assert_eq!(second.run("WAIT 0 100"), 0);
}
