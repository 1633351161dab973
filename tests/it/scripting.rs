//! Scripts and functions.

use crate::proxy::{Proxy, pair};
use crate::support::load::{race, repeat};
use crate::support::{Family, Flavor, Generator, Server, wait_until};
use crate::twins::Twins;

on_every_server!(
    scripts_answer_as_they_do_direct,
    the_script_cache_answers_as_it_does_direct,
    whatever_a_script_writes_is_logged_as_effects,
);

const INCR: &str = "return redis.call('INCR', 'n')";

fn sha(body: &str) -> String {
    sha1_smol::Sha1::from(body).digest().to_string()
}

fn scripts_answer_as_they_do_direct(flavor: Flavor) {
    let twins = Twins::start(flavor);
    for body in [
        "return",
        "return {1, 2.9, 'three', {true, false}, nil, 'cut off'}",
        "return {KEYS[1], ARGV[1], #KEYS, #ARGV} -- a last comment",
        "return redis.status_reply('FINE')",
        "return {map = {a = 1}}",
        "return {double = 0.1}",
        "return redis.call('SET', 'k', 'v')",
        "redis.setresp(3) redis.call('HSET', 'h', 'f', 'v') return redis.call('HGETALL', 'h')",
        "redis.call('INCR', 'n') return redis.error_reply('MINE custom')",
        "redis.call('INCR', 'n') return {{err = 'nested'}, redis.pcall('LPUSH', 'k', 1)}",
        "redis.call('INCR', 'n')\nreturn redis.call('LPUSH', 'k', 1)",
        "redis.call('INCR', 'n')\n\nerror('raised')",
        "redis.call('INCR', 'n') error({err = 'TABLE raised'})",
        "redis.call('INCR', 'n') return undefined_name",
        "redis.call('INCR', 'n') return redis.call('NOSUCHCOMMAND')",
        "return redis.call('SET', 'k', {})",
        "return redis.call()",
        "local ok, e = pcall(redis.call, 'INCR', 'k') return {tostring(ok), type(e)}",
        "this is not Lua",
        "return 1 end",
        "#!lua\nreturn redis.call('INCR', 'n')",
        "#!lua flags=no-writes\nreturn redis.call('INCR', 'n')",
        "#!lua flags=nothing\nreturn 1",
    ] {
        let eval = ["EVAL", body, "1", "key", "argument"];
        twins.assert_commands_alike(&[&eval[..], &["MULTI"], &eval, &["EXEC"]]);
        twins.assert_commands_alike(&[&["HELLO", "3"][..], &eval]);
    }
    twins.assert_alike(&["EVAL return(1) -1; EVAL return(1) 2 k; EVAL return(1) x; EVAL; EVALSHA"]);
    twins.proxy.assert_log_equals_backend(&twins.backend);
}

fn the_script_cache_answers_as_it_does_direct(flavor: Flavor) {
    let twins = Twins::start(flavor);
    let (body, reader) = (
        "return(redis.call('INCR','n'))",
        "return(redis.call('GET','n'))",
    );
    let (id, upper, reader_id) = (sha(body), sha(body).to_uppercase(), sha(reader));
    twins.assert_alike(&[
        &format!("SCRIPT FLUSH; EVALSHA {id} 0; SCRIPT EXISTS {id} x; EVALSHA short 0"),
        &format!("SCRIPT LOAD {body}; SCRIPT EXISTS {id}; EVALSHA {id} 0; EVALSHA {upper} 0"),
        &format!("EVALSHA {id} 0; SCRIPT FLUSH; EVALSHA {id} 0; SCRIPT EXISTS {id}"),
        &format!("SCRIPT FLUSH; EVAL {body} 0; SCRIPT EXISTS {id}; EVALSHA {id} 0"),
        &format!("SCRIPT FLUSH; MULTI; SCRIPT LOAD {body}; EVALSHA {id} 0; EXEC"),
        &format!("SCRIPT FLUSH; MULTI; EVALSHA {id} 0; INCR n; EXEC"),
        &format!("SCRIPT FLUSH; EVAL {reader} 0; EVALSHA_RO {reader_id} 0; EVAL_RO {body} 0"),
        "SCRIPT LOAD ((; SCRIPT KILL; SCRIPT NOTHING; SCRIPT FLUSH NOTHING",
    ]);
    twins.proxy.assert_captured(&twins.backend);
}

fn whatever_a_script_writes_is_logged_as_effects(flavor: Flavor) {
    let (backend, proxy) = pair(flavor);
    let mut client = proxy.client();
    repeat(&mut client, 50, "SADD set #");
    for body in [
        "redis.call('SET', 'undeclared:' .. redis.call('INCR', 'id'), 'v', 'EX', 1000)",
        "redis.call('RPUSH', 'random', redis.call('SPOP', 'set'), redis.call('TIME')[2], math.random())",
        "redis.call('XADD', 'stream', '*', 'f', 'v')",
        "redis.call('RPUSH', 'numbers', 0.1, 1e15, 1e17, 2^53, -0.0, 1/3, 1e-7, 12345678.5)",
        "redis.call('ZINCRBY', 'zset', 0.1, 'a') redis.call('HINCRBYFLOAT', 'hash', 'f', 0.1)",
        "redis.call('SET', 'big', '9007199254740993') redis.call('INCR', 'big')",
        "redis.call('SELECT', 3) redis.call('INCR', 'in-three')",
        "redis.call('INCR', 'before-error') redis.call('LPUSH', 'before-error', 1)",
        "redis.call('INCR', 'before-raise') error('raised')",
        "local call = redis.call for i = 1, 3000 do call('RPUSH', 'many', i) end",
        "redis.setresp(3) redis.call('ZADD', 'zset', 2, 'b') redis.call('ZPOPMAX', 'zset')",
    ] {
        client.call(&["EVAL", body, "0"]);
        client.call(&["EVALSHA", &sha(body), "0"]);
    }
    assert_eq!(client.run("MGET before-error before-raise").words(), "2 2");
    assert_eq!(client.run("LLEN random"), 6);
    assert!(!proxy.logged_commands().concat().contains("EVAL"));
    proxy.assert_captured(&backend);
}

#[test]
fn a_script_that_goes_round_the_wrapper_is_still_logged() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    for body in [
        "return _G.redis.call('INCR', 'through-globals')",
        "return loadstring(\"return redis.call('INCR', 'through-loadstring')\")()",
    ] {
        assert_eq!(client.call(&["EVAL", body, "0"]), 1);
        proxy.assert_log_equals_backend(&backend);
    }
}

#[test]
fn a_sha_that_was_loaded_behind_the_proxy_runs_and_is_read_back() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let id = backend.client().call(&["SCRIPT", "LOAD", INCR]).text();
    assert_eq!(proxy.client().call(&["EVALSHA", &id, "0"]), 1);
    proxy.assert_log_equals_backend(&backend);
    proxy.assert_readbacks_only_for(&["script"]);
}

#[test]
fn a_flush_behind_the_proxy_gives_noscript() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.call(&["EVAL", INCR, "0"]);
    backend.client().ok("SCRIPT FLUSH");
    client
        .call(&["EVALSHA", &sha(INCR), "0"])
        .assert_error("NOSCRIPT");
    client.call(&["SCRIPT", "LOAD", INCR]);
    assert_eq!(client.call(&["EVALSHA", &sha(INCR), "0"]), 2);
    proxy.assert_captured(&backend);
}

#[test]
fn known_scripts_are_still_captured_after_a_restart() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    let id = proxy.client().call(&["SCRIPT", "LOAD", INCR]).text();
    proxy.restart();
    assert_eq!(proxy.client().call(&["EVALSHA", &id, "0"]), 1);
    proxy.assert_captured(&backend);
}

#[test]
fn with_wrapping_off_scripts_run_unchanged_and_are_read_back() {
    let backend = Server::start(Flavor::Redis70);
    let proxy = Proxy::start_with(&backend, &["--scripts", "readback"]);
    assert_eq!(proxy.client().call(&["EVAL", INCR, "0"]), 1);
    assert_eq!(backend.client().info("number_of_cached_scripts"), "1");
    proxy.assert_log_equals_backend(&backend);
    let families = [
        Family::Scripts,
        Family::Lists,
        Family::Hashes,
        Family::Strings,
    ];
    race(&proxy.addr(), 0, 100, |seed| {
        Generator::new(seed, backend.flavor).only(&families)
    });
    proxy.assert_log_equals_backend(&backend);
    assert!(proxy.metric("readbacks_total{reason=\"script\"}") > 0.0);
}

#[test]
fn a_script_that_never_ends_makes_the_backend_busy_until_it_is_killed() {
    let backend = Server::start_with(Flavor::Redis70, &["--busy-reply-threshold", "50"]);
    let mut proxy = Proxy::start(&backend);
    proxy.allow_warning("busy");
    let (mut runner, mut other, mut direct) = (proxy.client(), proxy.client(), backend.client());
    other.ok("SET k 1");
    runner.send(&["EVAL", "while true do end", "0"]);
    wait_until("BUSY", || direct.run("PING").is_error());
    other.run("GET k").assert_error("BUSY");
    other.run("SET k 2").assert_error("BUSY");
    assert_eq!(proxy.client().run("SCRIPT KILL"), "OK");
    runner.read().assert_error("killed");
    assert_eq!(other.run("INCR k"), 2);
    proxy.assert_captured(&backend);
}

fn library(name: &str) -> String {
    format!(
        "#!lua name={name}\nredis.register_function('{name}_push', function(keys, args)
           redis.call('INCR', 'undeclared') return redis.call('RPUSH', keys[1], args[1]) end)"
    )
}

#[test]
fn functions_are_read_back_and_libraries_survive_rewrites_and_restarts() {
    for flavor in [Flavor::Redis70, Flavor::Redis82, Flavor::Valkey9] {
        let backend = Server::start(flavor);
        backend
            .client()
            .call(&["FUNCTION", "LOAD", &library("old")]);
        let mut proxy = Proxy::start(&backend);
        let mut client = proxy.client();
        for name in ["kept", "deleted"] {
            assert_eq!(client.call(&["FUNCTION", "LOAD", &library(name)]), name);
        }
        let again = client.call(&["FUNCTION", "LOAD", &library("kept")]);
        again.assert_error("already exists");
        assert_eq!(
            client.ok("FUNCTION DELETE deleted; FCALL kept_push 1 list a"),
            1
        );
        proxy.assert_log_equals_backend(&backend);

        let dump = client.ok("FUNCTION DUMP");
        client.ok("FUNCTION FLUSH");
        proxy.assert_log_equals_backend(&backend);
        assert_eq!(
            client.call(&[b"FUNCTION", &b"RESTORE"[..], dump.bytes()]),
            "OK"
        );
        proxy.assert_log_equals_backend(&backend);

        proxy.rewrite();
        proxy.restart();
        proxy.rewrite();
        proxy.assert_log_equals_backend(&backend);
        let copy = proxy.load_log(&backend);
        assert_eq!(copy.client().run("FCALL old_push 1 list b"), 2);
    }
}
