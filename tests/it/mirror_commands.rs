//! MIRROR and BGREWRITEAOF, and the life of the process.

use nix::sys::signal::Signal;

use crate::proxy::{Proxy, pair};
use crate::support::load::repeat;
use crate::support::{Client, Flavor, Server, Value, info_field, wait_until};

fn mirror_info(client: &mut Client, name: &str) -> String {
    let info = client.ok("MIRROR INFO").text();
    let value = info_field(&info, name);
    value
        .unwrap_or_else(|| panic!("no {name} in {info}"))
        .into()
}

#[test]
fn mirror_info_has_the_aof_fields_of_redis() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    for (name, value) in [
        ("aof_enabled", "1"),
        ("aof_rewrite_in_progress", "0"),
        ("aof_rewrite_scheduled", "0"),
        ("aof_last_bgrewrite_status", "ok"),
        ("aof_last_write_status", "ok"),
        ("aof_delayed_fsync", "0"),
    ] {
        assert_eq!(mirror_info(&mut client, name), value, "{name}");
    }
    let size = |client: &mut Client, name| mirror_info(client, name).parse::<u64>().unwrap();
    let before = size(&mut client, "aof_current_size");
    client.call(&["SET", "k", &"v".repeat(5000)]);
    assert!(size(&mut client, "aof_current_size") > before + 5000);
    proxy.rewrite();
    assert!(size(&mut client, "aof_base_size") > 5000);
}

#[test]
fn mirror_config_reads_and_changes_settings() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    let setting = client.run("MIRROR CONFIG GET appendfsync");
    assert_eq!(setting.words(), "appendfsync everysec");
    client.ok(
        "mirror config set APPENDFSYNC always; MIRROR CONFIG SET auto-aof-rewrite-min-size 1mb",
    );
    let all = proxy.client().resp3().run("MIRROR CONFIG GET a*");
    assert!(matches!(all, Value::Map(_)), "{all:?}");
    assert_eq!(*all.get("appendfsync").unwrap(), "always");
    assert_eq!(*all.get("auto-aof-rewrite-min-size").unwrap(), "1048576");
    for (line, cause) in [
        ("MIRROR CONFIG SET appendfsync sometimes", "appendfsync"),
        ("MIRROR CONFIG SET nothing 1", "nothing"),
        ("MIRROR CONFIG SET appendfsync", "ERR"),
        ("MIRROR CONFIG", "ERR"),
        ("MIRROR NOTHING", "ERR"),
        ("MIRROR", "ERR"),
    ] {
        client.run(line).assert_error(cause);
    }
    let replies = client.burst("SET k 1; MIRROR CONFIG GET appendfsync; INCR k");
    assert_eq!(replies.words(), "OK appendfsync always 2");
}

#[test]
fn a_log_that_was_turned_off_is_whole_again_once_it_is_on() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    proxy.allow_warning("off");
    let mut client = proxy.client();
    client.ok("SET before 1; MIRROR CONFIG SET appendonly no; SET unlogged 1; DEL before");
    assert_eq!(mirror_info(&mut client, "aof_enabled"), "0");
    assert!(!proxy.incremental_log().contains("unlogged"));
    client.ok("MIRROR CONFIG SET appendonly yes; SET after 1");
    proxy.wait_metric("rewrites_total{result=\"ok\"}", |count| count == 1.0);
    proxy.assert_captured(&backend);
}

#[test]
fn bgrewriteaof_rewrites_the_proxys_log_and_not_the_backends() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    repeat(&mut client, 1000, "SET k #");
    assert!(client.ok("BGREWRITEAOF").text().contains("rewriting"));
    proxy.wait_metric("rewrites_total{result=\"ok\"}", |count| count == 1.0);
    assert_eq!(proxy.logged_commands(), [""; 0]);
    assert_eq!(backend.client().info("aof_rewrites"), "0");
    proxy.assert_captured(&backend);
}

#[test]
fn control_commands_need_what_the_backend_asks_for_their_namesakes() {
    let backend = Server::start_with(Flavor::Redis70, &["--requirepass", "secret"]);
    let proxy = Proxy::start(&backend);
    let mut direct = backend.client();
    direct.ok("ACL SETUSER app on >pw ~* +@all -@dangerous");
    direct.ok("ACL SETUSER viewer on >pw +@transaction +info +config|get");
    let commands = "MIRROR INFO; MIRROR CONFIG GET appendfsync; \
        MIRROR CONFIG SET appendfsync no; BGREWRITEAOF";
    let mut client = proxy.client();
    for reply in client.burst(commands).items() {
        reply.assert_error("NOAUTH");
    }
    for (login, allowed) in [("app pw", 0), ("viewer pw", 2), ("secret", 4)] {
        assert_eq!(proxy.metric("rewrites_total"), 0.0);
        client.ok(&format!("AUTH {login}"));
        let replies = client.burst(commands);
        let (passed, refused) = replies.items().split_at(allowed);
        assert!(!passed.iter().any(Value::is_error), "{login}: {passed:?}");
        refused
            .iter()
            .for_each(|reply| reply.assert_error("NOPERM"));
    }
}

#[test]
fn metrics_count_clients_commands_and_keys() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let (mut client, other) = (proxy.client(), proxy.client());
    repeat(&mut client, 30, "SET k# v");
    repeat(&mut client, 20, "GET k#");
    for (name, expected) in [
        ("clients", 2.0),
        ("commands_total{kind=\"write\"}", 30.0),
        ("commands_total{kind=\"read\"}", 20.0),
        ("shadow_keys", 30.0),
    ] {
        proxy.wait_metric(name, |value| value == expected);
    }
    proxy.wait_metric("request_duration_seconds_count", |count| count > 0.0);
    proxy.wait_metric("shadow_memory_bytes", |bytes| bytes > 0.0);
    drop(other);
    proxy.wait_metric("clients", |count| count == 1.0);
}

#[test]
fn sigterm_under_load_logs_every_write_that_reached_the_backend() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    let (mut blocked, mut subscriber) = (proxy.client(), proxy.client());
    blocked.start("BLPOP nothing 0");
    subscriber.ok("SUBSCRIBE channel");
    let acknowledged = std::thread::scope(|scope| {
        let write = |mut client: Client| {
            let mut count = 0;
            while let Ok(Value::Int(_)) = client.try_call(&["INCR", "n"]) {
                count += 1;
            }
            count
        };
        let clients = [(); 4].map(|()| proxy.client());
        let writers = clients.map(|client| scope.spawn(move || write(client)));
        let mut direct = backend.client();
        wait_until("some load", || direct.run("STRLEN n").int() >= 3);
        proxy.signal(Signal::SIGTERM);
        writers.map(|writer| writer.join().unwrap())
    });
    assert!(proxy.wait_exit().success());
    blocked.assert_closed();
    subscriber.assert_closed();
    let total: i64 = acknowledged.iter().sum();
    assert_eq!(backend.client().run("GET n").int(), total);
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn a_data_directory_serves_one_process() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let dir = proxy.dir();
    let mut second = Proxy::stopped(&backend.addr(), &["--dir", dir.to_str().unwrap()]);
    second.allow_warning(dir.to_str().unwrap());
    second.spawn();
    assert_eq!(second.wait_exit().code(), Some(2));
    assert!(second.stderr().contains(dir.to_str().unwrap()));
    proxy.client().ok("SET k v");
    proxy.assert_captured(&backend);
}
