//! Passwords that change while clients stay connected, and what `ACL LOG` shows of the proxy.

use crate::proxy::{Proxy, pair};
use crate::support::{Client, Flavor, Server};
use crate::twins::Twins;

on_every_server!(
    a_client_that_never_logged_in_is_judged_by_when_it_connected,
    a_retired_password_is_never_tried,
    a_login_and_a_write_leave_nothing_in_the_acl_log,
);

fn logged_in(proxy: &Proxy, login: &str) -> Client {
    let mut client = proxy.client();
    client.ok(&format!("AUTH {login}"));
    client
}

fn a_client_that_never_logged_in_is_judged_by_when_it_connected(flavor: Flavor) {
    let twins = Twins::start(flavor);
    let mut operators = [&twins.backend, &twins.direct].map(Server::client);
    let (mut clients, mut served) = (Vec::new(), 0);
    for password in ["", "first", "", "second", "", "third"] {
        for operator in &mut operators {
            assert_eq!(
                operator.call(&["CONFIG", "SET", "requirepass", password]),
                "OK"
            );
        }
        clients.push(twins.clients());
        for [through, direct] in &mut clients {
            let lines = "INCR n; RPUSH l 1 2 3; GET n";
            let replies = direct.burst(lines);
            assert_eq!(through.burst(lines), replies, "under {password:?}");
            served += usize::from(!replies[0].is_error());
        }
    }
    assert_eq!(served, 15);
    operators[0].call(&["CONFIG", "SET", "requirepass", ""]);
    twins.proxy.assert_captured(&twins.backend);
}

fn a_retired_password_is_never_tried(flavor: Flavor) {
    let (backend, proxy) = pair(flavor);
    let mut direct = backend.client();
    direct.ok("ACL SETUSER app on >old ~* &* +@all");
    let mut clients = [(); 3].map(|()| logged_in(&proxy, "app old"));
    clients[0].ok("INCR n");
    direct.ok("ACL SETUSER app <old >new");
    for (number, client) in clients.iter_mut().enumerate() {
        for db in 1..8 {
            client.ok(&format!(
                "SELECT {db}; INCR n; HELLO {}; INCR n",
                2 + number % 2
            ));
        }
        client.ok("WATCH n; MULTI; INCR n; EXEC; SUBSCRIBE news");
    }
    assert_eq!(direct.ok("ACL LOG").words(), "");
    proxy.client().run("AUTH app old").assert_error("WRONGPASS");
    assert_eq!(*direct.ok("ACL LOG")[0].get("count").unwrap(), 1);
    proxy.assert_captured(&backend);
}

/// A service with tokens closes each connection whose own token has run out.
#[test]
fn a_renewed_token_takes_a_client_off_every_connection_that_has_the_old_one() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut direct = backend.client();
    direct.ok("ACL SETUSER app on >old >new ~* +@all");
    let mut clients = [(); 3].map(|()| logged_in(&proxy, "app old"));
    clients
        .iter_mut()
        .for_each(|client| drop(client.ok("INCR n")));
    let list = direct.ok("CLIENT LIST").text();
    let has_written = |line: &&str| line.contains(" cmd=incr ");
    let old_lanes: Vec<_> = list
        .lines()
        .filter(has_written)
        .map(|line| line.split(' ').next())
        .collect();
    assert_eq!(old_lanes.len(), 1, "{list}");

    for client in &mut clients[..2] {
        client.ok("AUTH app new; DECR n");
    }
    let list = direct.ok("CLIENT LIST").text();
    let still_old = list
        .lines()
        .filter(has_written)
        .map(|line| line.split(' ').next());
    assert_eq!(Vec::from_iter(still_old), old_lanes, "{list}");
    direct.ok(&old_lanes[0].unwrap().replace("id=", "CLIENT KILL ID "));
    assert_eq!(clients[0].run("DECR n"), 0);
    proxy.assert_captured(&backend);
}

fn a_login_and_a_write_leave_nothing_in_the_acl_log(flavor: Flavor) {
    let backend = Server::start(flavor);
    let mut direct = backend.client();
    direct.ok("ACL SETUSER root on >pw ~* +@all; ACL SETUSER app on >pw ~* +set +get");
    direct.ok("AUTH root pw; ACL SETUSER default -@all +set");
    let mut proxy = Proxy::stopped(&format!("redis://root:pw@{}", backend.addr()), &[]);
    proxy.restart();
    let mut clients = Vec::new();
    for lines in [
        "AUTH app pw; SET k 1",
        "HELLO 3 AUTH app pw; GET k",
        "SET k 2",
    ]
    .repeat(3)
    {
        clients.push(proxy.client());
        clients.last_mut().unwrap().ok(lines);
    }
    assert_eq!(direct.ok("ACL LOG").words(), "");
}

#[test]
fn what_the_proxy_adds_for_a_user_is_refused_once_at_most() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut direct = backend.client();
    direct.ok("ACL SETUSER app on >pw ~* +blpop +eval +evalsha +incr +xadd");
    for round in 0..5 {
        let mut client = logged_in(&proxy, "app pw");
        client.ok("BLPOP q 0.001; XADD s MAXLEN ~ 5 * f v");
        client.ok(&format!("EVAL redis.call('INCR','n{round}') 0"));
        client
            .run(&format!("EVALSHA {round:040} 0"))
            .assert_error("NOSCRIPT");
    }
    for entry in direct.ok("ACL LOG").items() {
        assert!(*entry.get("count").unwrap() == 1, "{entry:?}");
    }
    proxy.assert_log_equals_backend(&backend);
}
