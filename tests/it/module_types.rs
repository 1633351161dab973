//! Commands that the proxy does not know, and values that it cannot look into.

use crate::proxy::Proxy;
use crate::support::{Client, Flavor, Server, tools};

fn graph_server() -> Server {
    let module = tools::installed("servers/falkordb.so");
    Server::start_with(Flavor::Redis82, &["--loadmodule", module.to_str().unwrap()])
}

fn add_person(client: &mut Client, graph: &str, name: &str) {
    let reply = client.call(&[
        "GRAPH.QUERY",
        graph,
        &format!("CREATE (:P {{name: '{name}'}})"),
    ]);
    assert!(!reply.is_error(), "{reply:?}");
}

fn people(server: &Server, graph: &str) -> String {
    let query = [
        "GRAPH.RO_QUERY",
        graph,
        "MATCH (p) RETURN p.name ORDER BY p.name",
    ];
    server.client().call(&query)[1].words()
}

#[test]
fn a_module_value_is_logged_whole_and_survives_a_rewrite_and_a_restart() {
    let backend = graph_server();
    add_person(&mut backend.client(), "old", "olga");
    let mut proxy = Proxy::start(&backend);
    // The module keeps a stream of its own beside each graph, written behind the proxy's back.
    proxy.allow_warning("");
    let mut client = proxy.client();
    add_person(&mut client, "new", "ann");
    add_person(&mut client, "new", "bob");
    add_person(&mut client, "deleted", "cid");
    client.ok("GRAPH.DELETE deleted; EXPIRE old 1000");
    assert!(proxy.metric("readbacks_total{reason=\"unknown\"}") >= 3.0);
    for _ in 0..2 {
        let copy = proxy.load_log(&backend);
        assert_eq!(people(&copy, "old"), "olga");
        assert_eq!(people(&copy, "new"), "ann bob");
        assert_eq!(copy.client().run("EXISTS deleted"), 0);
        assert!(copy.client().run("TTL old").int() > 0);
        proxy.restart();
        proxy.rewrite();
    }
}

#[test]
fn a_modules_read_commands_cause_no_read_back() {
    let backend = graph_server();
    add_person(&mut backend.client(), "graph", "ann");
    let mut proxy = Proxy::start(&backend);
    proxy.allow_warning("");
    let reply = proxy
        .client()
        .call(&["GRAPH.RO_QUERY", "graph", "MATCH (p) RETURN p.name"]);
    assert_eq!(reply[1].words(), "ann");
    assert_eq!(proxy.metric("readbacks_total{reason=\"unknown\"}"), 0.0);
}

#[test]
fn a_write_command_under_an_unknown_name_is_read_back() {
    let renames = [
        "--rename-command",
        "RPUSH",
        "ENQUEUE",
        "--rename-command",
        "MSET",
        "PUT",
    ];
    let backend = Server::start_with(Flavor::Redis70, &renames);
    let proxy = Proxy::start(&backend);
    let mut client = proxy.client();
    client.ok("ENQUEUE queue a b; LPOP queue; SELECT 2; PUT x 1 y 2");
    client.burst("MULTI; ENQUEUE queue c; LPUSH queue d; EXEC; RPUSH queue refused");
    client.ok("EVAL return(redis.call('PUT','scripted','1')) 0");
    proxy.assert_log_equals_backend(&backend);
    assert!(proxy.metric("readbacks_total{reason=\"unknown\"}") > 0.0);
}

#[test]
fn vector_sets_are_read_back_and_then_move_like_any_key() {
    let backend = Server::start(Flavor::Redis82);
    let mut proxy = Proxy::start(&backend);
    let mut client = proxy.client();
    client.ok("VADD v VALUES 2 1 0 a; VADD v VALUES 2 0 1 b; VADD v VALUES 2 1 1 c; VREM v c");
    client.ok("VSETATTR v a {\"n\":1}; RENAME v renamed; MOVE renamed 1; SELECT 1");
    client.ok("EXPIRE renamed 1000; VADD emptied VALUES 1 1 a; VREM emptied a");
    proxy.assert_readbacks_only_for(&["unknown"]);
    for _ in 0..2 {
        proxy.assert_log_equals_backend(&backend);
        let copy = proxy.load_log(&backend);
        let loaded = copy
            .client()
            .burst("SELECT 1; VSIM renamed ELE a; VGETATTR renamed a");
        assert_eq!(loaded.words(), "OK a b {\"n\":1}");
        proxy.restart();
        proxy.rewrite();
    }
}
