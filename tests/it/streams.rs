//! Streams and consumer groups, where the log cannot simply repeat the command.

use crate::proxy::{Proxy, pair};
use crate::support::load::repeat;
use crate::support::{Flavor, Server, Value};

on_every_server!(
    a_pending_entry_outlives_its_deletion_and_a_rewrite,
    empty_streams_keep_their_groups_and_last_id,
    a_woken_group_read_is_logged_with_the_backends_id,
    approximate_trimming_is_logged_as_what_it_removed,
    claiming_a_deleted_entry_loads_as_it_ran,
);

fn a_pending_entry_outlives_its_deletion_and_a_rewrite(flavor: Flavor) {
    let (backend, proxy) = pair(flavor);
    let mut client = proxy.client();
    client.ok("XADD x 5-1 f a; XADD x 6-1 f b; XGROUP CREATE x g 0");
    client.ok("XREADGROUP GROUP g ann STREAMS x >; XREADGROUP GROUP g ann STREAMS x 0; XDEL x 5-1");
    proxy.assert_captured(&backend);
    proxy.rewrite();
    let copy = proxy.load_log(&backend);
    let pending = copy.client().ok("XPENDING x g - + 10");
    let summary = |entry: &Value| format!("{} {} {:?}", entry[0].text(), entry[1].text(), entry[3]);
    let pending: Vec<_> = pending.items().iter().map(summary).collect();
    assert_eq!(pending, ["5-1 ann 2", "6-1 ann 2"]);
    proxy.assert_captured(&backend);
}

fn empty_streams_keep_their_groups_and_last_id(flavor: Flavor) {
    let (backend, proxy) = pair(flavor);
    let mut client = proxy.client();
    client.ok("XGROUP CREATE fresh g $ MKSTREAM; XADD emptied 9-0 f v; XDEL emptied 9-0");
    proxy.rewrite();
    let copy = proxy.load_log(&backend);
    assert_eq!(copy.client().run("EXISTS fresh emptied"), 2);
    let refusal = copy.client().run("XADD emptied 8-0 f v");
    refusal.assert_error("equal or smaller");
    proxy.assert_captured(&backend);
}

fn a_woken_group_read_is_logged_with_the_backends_id(flavor: Flavor) {
    let (backend, proxy) = pair(flavor);
    let (mut reader, mut writer) = (proxy.client(), proxy.client());
    writer.ok("XGROUP CREATE x g $ MKSTREAM");
    for option in ["", "NOACK"] {
        reader.start(&format!(
            "XREADGROUP GROUP g c BLOCK 0 {option} STREAMS x >"
        ));
        proxy.wait_metric("blocked_clients", |count| count == 1.0);
        let id = writer.ok("XADD x * f v").text();
        assert_eq!(reader.read().words(), format!("x {id} f v"));
        proxy.assert_captured(&backend);
        assert_eq!(
            reader.call(&["XACK", "x", "g", &id]),
            i64::from(option.is_empty())
        );
        let copy = proxy.load_log(&backend);
        let again = copy.client().run("XREADGROUP GROUP g c STREAMS x >");
        assert_eq!(again, Value::Nil);
        proxy.assert_captured(&backend);
    }
}

fn approximate_trimming_is_logged_as_what_it_removed(flavor: Flavor) {
    // The server that loads the log has nodes of another size, so `~` would trim differently there.
    let backend = Server::start_with(flavor, &["--stream-node-max-entries", "7"]);
    let proxy = Proxy::start(&backend);
    let mut client = proxy.client();
    repeat(&mut client, 100, "XADD a MAXLEN ~ 20 * f #");
    repeat(&mut client, 100, "XADD b #-1 f #");
    client.ok("XTRIM b MINID ~ 30; MULTI; XADD b MAXLEN ~ 50 * f v; XADD b * f v; EXEC");
    client.ok("EVAL return(redis.call('XADD','b','MAXLEN','~','10','*','f','v')) 0");
    assert!(client.run("XLEN b").int() < 20);
    proxy.assert_captured(&backend);
}

/// Redis 6.2 keeps such an entry pending, and later versions drop it.
fn claiming_a_deleted_entry_loads_as_it_ran(flavor: Flavor) {
    let (backend, proxy) = pair(flavor);
    let mut client = proxy.client();
    for claim in [
        "XCLAIM x g bob 0 1-1",
        "XAUTOCLAIM x g bob 0 0",
        "XREADGROUP GROUP g ann STREAMS x 0",
    ] {
        client.ok("DEL x; XADD x 1-1 f v; XGROUP CREATE x g 0; XREADGROUP GROUP g ann STREAMS x >");
        client.ok(&format!("XDEL x 1-1; {claim}"));
        proxy.assert_log_equals_backend(&backend);
    }
}
