//! One client's connection: what it sends, and whether the replies are its own.

use std::collections::VecDeque;

use fastrand::Rng;

use super::backend::{Login, USERS, password};
use super::data::KEYS;
use super::history::{Answer, History, Request, signature};
use super::scenario::{Fault, Scenario};
use super::wire::{Command, OK, QUEUED, array, bulks, null, take_frame, words};

pub struct Client {
    number: usize,
    login: Login,
    has_begun: bool,
    /// In an open transaction, how many more commands it will queue.
    to_queue: Option<usize>,
    /// Each request that is owed a reply, and how that begins, if the client can tell.
    owed: VecDeque<(usize, Option<&'static str>)>,
    /// The requests of the transaction whose replies are coming.
    queued: Vec<usize>,
    unread: String,
}

impl Client {
    pub fn new(number: usize, scenario: &Scenario) -> Self {
        Self {
            number,
            login: Login::new(scenario.needs_password),
            has_begun: false,
            to_queue: None,
            owed: VecDeque::new(),
            queued: Vec::new(),
            unread: String::new(),
        }
    }

    pub fn is_waiting(&self) -> bool {
        !self.owed.is_empty()
    }

    /// Returns the bytes of a few more requests.
    pub fn send(&mut self, rng: &mut Rng, scenario: &Scenario, history: &mut History) -> String {
        let mut bytes = String::new();
        if !std::mem::replace(&mut self.has_begun, true) {
            for step in [Self::auth, Self::select, Self::hello] {
                if rng.u8(..3) > 0 {
                    let (text, reply) = step(self, rng, scenario);
                    bytes += &self.note(words(&text), Some(reply), history);
                }
            }
        }
        for _ in 0..[1, 1, 2, 5][rng.usize(..4)] {
            bytes += &match self.change_state(rng, scenario) {
                Some((text, reply)) => self.note(words(&text), reply, history),
                None => self.use_keys(rng, scenario, history),
            };
        }
        bytes
    }

    fn note(
        &mut self,
        command: Command,
        reply: Option<&'static str>,
        history: &mut History,
    ) -> String {
        let bytes = bulks(&command);
        self.owed.push_back((history.requests.len(), reply));
        history.requests.push(Request {
            client: self.number,
            command,
            login: self.login,
            is_in_multi: self.to_queue.is_some(),
            receipts: Vec::new(),
            run: None,
            answer: None,
        });
        bytes
    }

    fn auth(&mut self, rng: &mut Rng, _: &Scenario) -> (String, &'static str) {
        let (user, _) = USERS[rng.usize(1..USERS.len())];
        if rng.u8(..6) == 0 {
            return (format!("AUTH {user} wrong"), "-WRONGPASS");
        }
        self.login.user = Some(user);
        (format!("AUTH {user} {}", password(user)), OK)
    }

    fn select(&mut self, rng: &mut Rng, scenario: &Scenario) -> (String, &'static str) {
        let db = rng.usize(..scenario.dbs);
        let reply = self.login.user.map(|_| self.login.db = db);
        (format!("SELECT {db}"), reply.map_or("-NOAUTH", |()| OK))
    }

    fn hello(&mut self, rng: &mut Rng, _: &Scenario) -> (String, &'static str) {
        let (version, reply) = [(2, "*2"), (3, "%1")][rng.usize(..2)];
        let outcome = self.login.user.map(|_| self.login.resp3 = version == 3);
        (
            format!("HELLO {version}"),
            outcome.map_or("-NOAUTH", |()| reply),
        )
    }

    /// Now and then, a command about the connection itself.
    fn change_state(
        &mut self,
        rng: &mut Rng,
        scenario: &Scenario,
    ) -> Option<(String, Option<&'static str>)> {
        if let Some(left) = self.to_queue {
            self.to_queue = left.checked_sub(1);
            return (left == 0).then(|| ("EXEC".into(), None));
        }
        let (text, reply) = match rng.u8(..60) {
            ..30 if self.login.user.is_none() => self.auth(rng, scenario),
            0 | 1 => self.auth(rng, scenario),
            2 => self.select(rng, scenario),
            3 => self.hello(rng, scenario),
            4 => {
                self.login = Login::new(scenario.needs_password);
                ("RESET".into(), "+RESET")
            }
            5..11 => {
                self.to_queue = Some(rng.usize(1..=3));
                ("MULTI".into(), OK)
            }
            _ => return None,
        };
        Some((text, Some(reply)))
    }

    fn use_keys(&mut self, rng: &mut Rng, scenario: &Scenario, history: &mut History) -> String {
        let value = (history.requests.len() + 100) * 10;
        let may_read_back = match self.to_queue {
            Some(_) => scenario.has_read_backs_in_multi,
            None => scenario.has_read_backs,
        };
        loop {
            let at = rng.usize(..scenario.keys);
            let (key, other) = (
                KEYS[at],
                KEYS[(at + rng.usize(1..scenario.keys)) % scenario.keys],
            );
            let command = words(&match rng.u8(..40) {
                0..3 => format!("SET {key} {value}"),
                3..6 if scenario.has_expiry => format!("SET {key} {value} PX {}", rng.u8(1..40)),
                6 => format!("SET {key} {value} PX 3600000"),
                7..11 => format!("GET {key}"),
                11..16 => format!("LRANGE {key} 0 -1"),
                16..18 => format!("INCR {key}"),
                18..20 => format!("APPEND {key} {value}"),
                20..23 => format!("DEL {key}"),
                23..25 => format!("RENAME {key} {other}"),
                25..31 => format!("RPUSH {key} {value}"),
                31 => format!("LPOP {key}"),
                32..34 => format!("BLPOP {key} 0.05"),
                34..38 if may_read_back => format!("SORT {key} ALPHA STORE {other}"),
                38 if scenario.has_flushes => "FLUSHALL".into(),
                39 if scenario.has_flushes => "SWAPDB 0 1".into(),
                _ => continue,
            });
            // The log must show which of a client's writes a record is for.
            let twin =
                history.find_by_signature(self.number, signature(&command[0], &command[1..]));
            if (twin.is_none() || matches!(&command[0][..], "GET" | "LRANGE"))
                && let Some(spelt) = history.spell(&command)
            {
                self.note(command, None, history);
                return bulks(&spelt);
            }
        }
    }

    /// Checks the replies that leave the proxy while the log has `released` so many records.
    pub fn receive(
        &mut self,
        bytes: &str,
        released: usize,
        scenario: &Scenario,
        history: &mut History,
    ) {
        self.unread += bytes;
        let answer = Some(Answer {
            requests: history.requests.len(),
            released,
        });
        while let Some(reply) = take_frame(&mut self.unread) {
            // The proxy says why it is about to close the connection.
            if scenario.loses_connections() && reply.starts_with("-ERR aofmirror cannot") {
                continue;
            }
            let Some((id, start)) = self.owed.pop_front() else {
                panic!(
                    "own replies: client {} got {reply:?} for nothing",
                    self.number
                );
            };
            let (request, requests) = (&history.requests[id], &history.requests);
            let result = |&id: &usize| Some(requests[id].run.as_ref()?.reply.clone());
            let receipt = request.receipts.last().map(|(_, reply)| reply);
            let is_exec = request.name() == "EXEC";
            let mut answered = if is_exec {
                std::mem::take(&mut self.queued)
            } else {
                Vec::new()
            };
            let is_right = match start {
                Some(start) => reply.starts_with(start),
                None if scenario.has(Fault::LogFails) && reply.contains("MISCONF") => {
                    let has_run = answered
                        .drain(..)
                        .chain([id])
                        .any(|id| requests[id].has_written());
                    !has_run || reply.contains("the backend ran this write")
                }
                None if request.login.user.is_none() => reply.starts_with("-NOAUTH"),
                None if reply.starts_with("-EXECABORT") => {
                    is_exec && answered.drain(..).all(|id| result(&id).is_none())
                }
                None if is_exec => Option::from_iter(answered.iter().map(result))
                    .is_some_and(|all: Vec<_>| array(&all) == reply),
                None if request.is_in_multi => {
                    self.queued.extend((reply == QUEUED).then_some(id));
                    receipt == Some(&reply)
                }
                None if result(&id).as_ref() == Some(&reply) => {
                    answered.push(id);
                    true
                }
                None => {
                    let has_timed_out =
                        request.name() == "BLPOP" && reply == null('*', request.login.resp3);
                    !request.has_written() && (has_timed_out || receipt == Some(&reply))
                }
            };
            assert!(
                is_right,
                "own replies: {reply:?} is not the reply to {request:?}"
            );
            answered
                .into_iter()
                .for_each(|id| history.requests[id].answer = answer);
        }
    }
}
