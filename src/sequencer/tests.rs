use std::time::{Duration, Instant};

use slotmap::SlotMap;

use super::permits::Readers;
use super::*;
use crate::mirror::{KeyId, key_id};

#[derive(Default)]
struct Doubted(Vec<KeyId>);

impl Readers for Doubted {
    fn hold_everything(&self) -> bool {
        false
    }

    fn hold_anything(&self) -> bool {
        !self.0.is_empty()
    }

    fn hold(&self, key: KeyId) -> bool {
        self.0.contains(&key)
    }

    fn prepare_reports(&mut self) -> Option<bool> {
        Some(true)
    }
}

/// Each claim is a new client's. Its keys are letters, and `*` or `?` asks for everything.
struct Rig {
    sequencer: Sequencer,
    doubted: Doubted,
    clients: SlotMap<ClientId, (usize, &'static str)>,
    connections: Vec<ConnectionId>,
    now: Instant,
}

impl Rig {
    fn new() -> Self {
        let mut connections = SlotMap::with_key();
        Self {
            sequencer: Sequencer::default(),
            doubted: Doubted::default(),
            clients: SlotMap::with_key(),
            connections: (0..4).map(|_| connections.insert(())).collect(),
            now: Instant::now(),
        }
    }

    fn ask(&mut self, client: ClientId) -> Option<Permit> {
        let (connection, keys) = self.clients[client];
        let mut claim = Claim::default();
        for key in keys.bytes() {
            match key {
                b'*' => claim.widen(Scope::Everything),
                b'?' => claim.widen(Scope::Batch),
                b'A'..=b'Z' => claim
                    .keys
                    .push((key_id(0, &[key | 32]), Keep::UntilReadBack)),
                _ => claim.keys.push((key_id(0, &[key]), Keep::Shared)),
            }
        }
        let connection = self.connections[connection];
        (self.sequencer).acquire(client, connection, claim, &mut self.doubted, self.now)
    }

    /// In a turn of its own.
    fn write(&mut self, connection: usize, keys: &'static str) -> Option<Permit> {
        self.sequencer.begin_turn(&self.doubted);
        let client = self.clients.insert((connection, keys));
        self.ask(client)
    }

    /// Gives permits back, and returns the waiters that then get theirs.
    fn answer(&mut self, permits: impl IntoIterator<Item = Permit>) -> (String, Vec<Permit>) {
        permits.into_iter().for_each(|p| self.sequencer.release(p));
        self.sequencer.begin_turn(&self.doubted);
        let (mut names, mut permits) = (Vec::new(), Vec::new());
        while let Some(client) = self.sequencer.next_ready(&self.doubted) {
            permits.push(self.ask(client).unwrap());
            names.push(format!(
                "{}{}",
                self.clients[client].0, self.clients[client].1
            ));
        }
        (names.join(" "), permits)
    }
}

#[test]
fn only_writes_to_one_key_on_two_connections_wait_for_each_other() {
    let mut rig = Rig::new();
    let permits = [(0, "a"), (0, "ab"), (1, "c")].map(|(on, keys)| rig.write(on, keys).unwrap());
    assert!(rig.write(2, "b").is_none());
    let [first, second, _] = permits;
    assert_eq!(rig.answer([first]).0, "");
    assert_eq!(rig.answer([second]).0, "2b");
}

#[test]
fn a_hot_key_goes_round_the_connections_with_all_of_each_together() {
    let mut rig = Rig::new();
    let mut permits = Vec::from_iter(rig.write(0, "a"));
    for connection in [1, 2, 0, 1, 2, 1] {
        assert!(rig.write(connection, "a").is_none());
    }
    for expected in ["1a 1a 1a", "2a 2a", "0a"] {
        let names;
        (names, permits) = rig.answer(permits);
        assert_eq!(names, expected);
    }
}

#[test]
fn streams_of_writes_starve_neither_a_flush_nor_a_write_of_two_keys() {
    for wide in ["*", "ab"] {
        let mut rig = Rig::new();
        let (a, b) = (rig.write(0, "a").unwrap(), rig.write(1, "b").unwrap());
        assert!(rig.write(2, wide).is_none());
        assert_eq!(rig.answer([a]).0, "");
        assert!(rig.write(0, "a").is_none() && rig.write(1, "b").is_none());
        let (names, permits) = rig.answer([b]);
        assert_eq!(names, format!("2{wide}"));
        assert_eq!(rig.answer(permits).0, "0a 1b");
    }
}

#[test]
fn a_read_back_holds_its_own_keys_and_no_others() {
    let mut rig = Rig::new();
    let store = rig.write(0, "sD").unwrap();
    assert!(rig.write(0, "d").is_none() && rig.write(0, "s").is_some());
    rig.doubted.0.push(key_id(0, b"d"));
    assert_eq!(rig.answer([store]).0, "");
    assert!(rig.write(1, "x").is_some());
    rig.doubted.0.clear();
    assert_eq!(rig.answer([]).0, "0d");
}

#[test]
fn calls_with_unknown_keys_go_together_unless_they_name_the_same_key() {
    let mut rig = Rig::new();
    let plain = rig.write(0, "x").unwrap();
    for (connection, keys) in [(1, "?A"), (0, "y"), (2, "?B"), (3, "?A")] {
        assert!(rig.write(connection, keys).is_none());
    }
    let (names, permits) = rig.answer([plain]);
    assert_eq!(names, "1?A 2?B");
    assert_eq!(rig.answer(permits).0, "0y");
}

#[test]
fn replies_reach_the_log_in_the_order_of_sending_unless_one_never_comes() {
    let mut rig = Rig::new();
    let [a, b, c] = [(0, "a"), (1, "b"), (2, "c")].map(|(on, key)| rig.write(on, key).unwrap());
    let (sequencer, now) = (&mut rig.sequencer, rig.now);
    assert!(!sequencer.may_log(&c, now) && sequencer.may_log(&a, now));
    sequencer.release(a);
    assert_eq!(sequencer.next_to_log(), Some(rig.connections[1]));
    assert!(!sequencer.lose_patience(now + Duration::from_millis(999)));
    assert!(sequencer.lose_patience(now + Duration::from_secs(1)));
    assert!(sequencer.may_log(&c, now) && sequencer.may_log(&b, now));
}
