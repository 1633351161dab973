//! Redis Cluster and Sentinel, with a sidecar on each node and each node announcing its sidecar.

use std::process::{Child, Command, Stdio};

use crate::proxy::Proxy;
use crate::support::{Client, Flavor, Port, Server, info_field, tools, wait_for, wait_until};

struct Node {
    proxy: Proxy,
    server: Server,
    _bus: Port,
}

impl Node {
    fn start(in_cluster: bool) -> Node {
        let mut server = Server::stopped(Flavor::Redis70, &["--repl-diskless-sync-delay", "0"]);
        let mut proxy = Proxy::stopped(&server.addr(), &[]);
        let bus = Port::reserve();
        let (port, bus_port) = (proxy.port(), bus.number());
        let mut args = format!("--replica-announce-port {port}");
        if in_cluster {
            args += &format!(" --cluster-enabled yes --cluster-announce-port {port}");
            args += &format!(" --cluster-port {bus_port} --cluster-announce-bus-port {bus_port}");
        } else {
            // Sentinel closes every ordinary connection of a node whose role it changes.
            proxy.allow_warning("lost the backend");
        }
        server.args.extend(args.split(' ').map(String::from));
        server.restart();
        proxy.restart();
        Node {
            proxy,
            server,
            _bus: bus,
        }
    }

    fn id(&self) -> String {
        self.proxy.client().ok("CLUSTER MYID").text()
    }

    fn wait_info(&self, field: &str, value: &str) {
        wait_until(field, || {
            let info = self.server.client().ok("INFO replication").text();
            info_field(&info, field) == Some(value)
        });
    }

    fn wait_for_more_writes(&self) {
        let writes = r#"commands_total{kind="write"}"#;
        let before = self.proxy.metric(writes);
        self.proxy
            .wait_metric(writes, |count| count > before + 200.0);
    }
}

/// A real client that writes until it is stopped, or until the test ends and closes its input.
struct Load(Child);

impl Load {
    fn start(mode: &str, port: u16) -> Load {
        let mut command = Command::new(tools::installed("python/bin/python"));
        command
            .arg("-B")
            .arg(tools::source("tests/clients/failover_load.py"));
        command
            .args([mode, &port.to_string()])
            .stdin(Stdio::piped());
        Load(command.spawn().unwrap())
    }

    fn stop(mut self) {
        assert!(self.0.wait().unwrap().success());
    }
}

fn cluster_tool(line: &str) {
    let mut command = Command::new(tools::program("redis-cli"));
    tools::stdout_of(
        command
            .arg("--cluster")
            .args(line.split(' '))
            .arg("--cluster-yes"),
    );
}

#[test]
fn each_log_equals_its_node_after_a_reshard_and_a_failover_under_load() {
    let nodes = [(); 4].map(|()| Node::start(true));
    let [a, b, c, replica] = &nodes;
    let [at_a, at_b, at_c, at_replica] = nodes.each_ref().map(|node| node.proxy.addr());
    cluster_tool(&format!("create {at_a} {at_b} {at_c}"));
    cluster_tool(&format!(
        "add-node {at_replica} {at_a} --cluster-slave --cluster-master-id {}",
        c.id()
    ));
    for node in &nodes {
        wait_until("the cluster", || {
            let info = node.proxy.client().ok("CLUSTER INFO").text();
            info.contains("cluster_state:ok") && info.contains("cluster_known_nodes:4")
        });
        wait_until("the replica", || {
            node.proxy
                .client()
                .ok("CLUSTER NODES")
                .text()
                .contains("slave")
        });
    }
    replica.wait_info("master_link_status", "up");

    let load = Load::start("cluster", a.proxy.port());
    a.wait_for_more_writes();
    cluster_tool(&format!(
        "reshard {at_a} --cluster-from {} --cluster-to {} --cluster-slots 400",
        a.id(),
        b.id()
    ));
    assert!(
        b.proxy.metric(r#"readbacks_total{reason="command"}"#) > 0.0,
        "no key was migrated"
    );
    replica.proxy.client().ok("CLUSTER FAILOVER");
    replica.wait_info("role", "master");
    replica.wait_for_more_writes();
    load.stop();

    a.proxy.assert_captured(&a.server);
    b.proxy.assert_log_equals_backend(&b.server);
    b.proxy.assert_readbacks_only_for(&["command"]);
    for node in [c, replica] {
        node.proxy.wait_log_equals_backend(&node.server);
    }
}

#[test]
fn a_slot_on_the_move_redirects_with_ask_and_both_logs_follow() {
    let nodes = [(); 3].map(|()| Node::start(true));
    let [source, target, _] = &nodes;
    cluster_tool(&format!(
        "create {}",
        nodes.each_ref().map(|node| node.proxy.addr()).join(" ")
    ));
    let (mut from, mut to) = (source.proxy.client(), target.proxy.client());
    // The tag `b` is slot 3300, which the first node owns.
    wait_until("the cluster", || !from.run("RPUSH {b}old 1 2").is_error());
    wait_until("the cluster", || to.run("GET b").words().contains("MOVED"));
    to.ok(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", source.id()));
    from.ok(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", target.id()));

    from.run("SET {b}new 1")
        .assert_error(&format!("ASK 3300 {}", target.proxy.addr()));
    to.run("SET {b}new 1")
        .assert_error(&format!("MOVED 3300 {}", source.proxy.addr()));
    assert_eq!(to.burst("ASKING; INCR {b}new").words(), "OK 1");
    to.run("INCR {b}new").assert_error("MOVED");
    to.burst("ASKING; MULTI; INCR {b}new; EXEC");
    from.ok(&format!(
        "MIGRATE 127.0.0.1 {} {{b}}old 0 5000",
        target.proxy.port()
    ));
    assert_eq!(to.burst("ASKING; RPUSH {b}old 3").words(), "OK 3");
    for client in [&mut to, &mut from] {
        client.ok(&format!("CLUSTER SETSLOT 3300 NODE {}", target.id()));
    }

    assert_eq!(to.run("GET {b}new"), "2");
    source.proxy.assert_captured(&source.server);
    target.proxy.assert_log_equals_backend(&target.server);
    target.proxy.assert_readbacks_only_for(&["command"]);
}

#[test]
fn each_log_equals_its_node_after_a_sentinel_failover_under_load() {
    let [mut old, new] = [(); 2].map(|()| Node::start(false));
    old.proxy.allow_warning("sealed a restore point");
    new.proxy
        .client()
        .ok(&format!("REPLICAOF 127.0.0.1 {}", old.proxy.port()));
    new.wait_info("master_link_status", "up");

    let (port, dir) = (Port::reserve(), tempfile::tempdir().unwrap());
    let config = format!(
        "bind 127.0.0.1\nport {}\nsentinel monitor main 127.0.0.1 {} 1\n",
        port.number(),
        old.proxy.port()
    );
    std::fs::write(dir.path().join("sentinel.conf"), config).unwrap();
    let mut command = Command::new(Flavor::Redis70.binary());
    command
        .args(["sentinel.conf", "--sentinel"])
        .current_dir(&dir);
    let _sentinel = Sentinel(command.stdout(Stdio::null()).spawn().unwrap());
    let mut sentinel = wait_for("Sentinel", || Client::try_connect(&port.addr()).ok());

    let load = Load::start("sentinel", port.number());
    old.wait_for_more_writes();
    wait_until("a replica to promote", || {
        !sentinel.run("SENTINEL FAILOVER main").is_error()
    });
    new.wait_info("role", "master");
    old.wait_info("master_link_status", "up");
    let master = sentinel
        .run("SENTINEL GET-MASTER-ADDR-BY-NAME main")
        .words();
    assert_eq!(master, format!("127.0.0.1 {}", new.proxy.port()));
    new.wait_for_more_writes();
    load.stop();

    for node in [&new, &old] {
        node.proxy.wait_log_equals_backend(&node.server);
    }
}

struct Sentinel(Child);

impl Drop for Sentinel {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
