//! A model of Redis 7.0: logins, key rights, transactions, and what the control connection asks.

use std::collections::BTreeMap;

use super::data::{DBS, Data, Slot, keys_of};
use super::history::{History, Run};
use super::wire::{Command, OK, QUEUED, array, bulk, bulks, error, int, null};

/// Each user, with the prefix of the keys that it may use.
pub const USERS: [(&str, &str); 3] = [("default", ""), ("alice", ""), ("bob", "a")];
const OOM: &str = "OOM command not allowed when used memory > 'maxmemory'.";

pub fn password(user: &str) -> String {
    format!("{user}-secret")
}

/// What a connection's commands run as.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Login {
    pub user: Option<&'static str>,
    pub db: usize,
    pub resp3: bool,
}

impl Login {
    pub fn new(needs_password: bool) -> Self {
        let user = (!needs_password).then_some("default");
        Self {
            user,
            db: 0,
            resp3: false,
        }
    }
}

pub struct Session {
    pub login: Login,
    pub is_tracking: bool,
    queued: Option<Vec<Command>>,
    is_spoilt: bool,
}

#[derive(Default)]
pub struct Backend {
    pub data: Data,
    pub needs_password: bool,
    pub allows_tracking: bool,
    pub is_full: bool,
    pub now_us: i64,
    /// Reports of changes that tracking connections are yet to get.
    pub reports: String,
    evicted: usize,
    /// The request that wrote each key last.
    writers: BTreeMap<Slot, usize>,
}

fn needs_memory(command: &Command) -> bool {
    let names = ["SET", "INCR", "APPEND", "RPUSH", "SORT"];
    names
        .iter()
        .any(|name| name.eq_ignore_ascii_case(&command[0]))
}

impl Backend {
    pub fn open(&self) -> Session {
        Session {
            login: Login::new(self.needs_password),
            is_tracking: false,
            queued: None,
            is_spoilt: false,
        }
    }

    pub fn advance(&mut self, now_us: i64) {
        self.now_us = now_us;
        self.data.advance(now_us / 1000);
        self.report("");
    }

    pub fn evict(&mut self, slot: &Slot) {
        self.evicted += usize::from(self.data.remove(slot).is_some());
        self.report("");
    }

    /// Returns the keys that the command of this name has written.
    fn report(&mut self, name: &str) -> Vec<Slot> {
        let written = std::mem::take(&mut self.data.written);
        let keys = match name {
            _ if written.is_empty() => return written,
            "SWAPDB" => return written,
            "FLUSHALL" => null('*', true),
            _ => bulks(&Vec::from_iter(written.iter().map(|slot| &slot.1))),
        };
        self.reports += &format!(">2\r\n{}{keys}", bulk("invalidate"));
        written
    }

    /// Returns the reply.
    pub fn receive(
        &mut self,
        session: &mut Session,
        command: Command,
        history: &mut History,
    ) -> String {
        let (name, request) = (command[0].to_ascii_uppercase(), history.find(&command));
        let reply = if let Some(refusal) = self.refusal(session, &name, &command, request.is_some())
        {
            session.is_spoilt |= session.queued.is_some();
            error(refusal)
        } else if let Some(queued) = session.queued.as_mut().filter(|_| name != "EXEC") {
            queued.push(command);
            QUEUED.into()
        } else {
            self.run(session, &command, history)
        };
        if let Some(request) = request {
            history.requests[request]
                .receipts
                .push((session.login, reply.clone()));
        }
        reply
    }

    fn refusal(
        &self,
        session: &Session,
        name: &str,
        command: &Command,
        has_keys: bool,
    ) -> Option<&'static str> {
        if matches!(name, "AUTH" | "HELLO" | "RESET") {
            return None;
        }
        let Some((_, prefix)) = USERS.iter().find(|user| Some(user.0) == session.login.user) else {
            return Some("NOAUTH Authentication required.");
        };
        if has_keys
            && !keys_of(name, &command[1..])
                .iter()
                .all(|key| key.starts_with(prefix))
        {
            return Some("NOPERM this user has no permissions to access one of the keys");
        }
        let is_queued = session.queued.is_some() && name != "EXEC";
        (self.is_full && (is_queued || needs_memory(command))).then_some(OOM)
    }

    fn run(&mut self, session: &mut Session, command: &Command, history: &mut History) -> String {
        let name = command[0].to_ascii_uppercase();
        let args = Vec::from_iter(command[1..].iter().map(String::as_str));
        match (&name[..], &args[..]) {
            ("AUTH", [user, given]) => match USERS.iter().find(|known| known.0 == *user) {
                Some((user, _)) if *given == password(user) => session.login.user = Some(user),
                _ => return error("WRONGPASS invalid username-password pair or user is disabled."),
            },
            ("HELLO", [_, option]) => {
                return error(&format!("ERR Syntax error in HELLO option '{option}'"));
            }
            ("HELLO", _) if session.login.user.is_none() => {
                return error("NOAUTH HELLO needs a login");
            }
            ("HELLO", version) => {
                session.login.resp3 = version.first().map_or(session.login.resp3, |v| *v == "3");
                let head = if session.login.resp3 { "%1" } else { "*2" };
                return format!("{head}\r\n{}{}", bulk("id"), int(1));
            }
            ("RESET", []) => {
                *session = self.open();
                return "+RESET\r\n".into();
            }
            ("SELECT", [db]) => match db.parse() {
                Ok(db @ ..DBS) => session.login.db = db,
                _ => return error("ERR DB index is out of range"),
            },
            ("MULTI", []) => (session.queued, session.is_spoilt) = (Some(Vec::new()), false),
            ("EXEC", []) => return self.exec(session, history),
            ("EXEC", _) => {
                session.queued = None;
                return error(
                    "EXECABORT Transaction discarded because of: wrong number of arguments",
                );
            }
            ("CLIENT", ["SETNAME", _]) => {}
            ("CLIENT", ["TRACKING", mode, ..]) if self.allows_tracking => {
                session.is_tracking = *mode == "ON"
            }
            ("COMMAND", ["INFO", name]) => return array(&[bulks(&[name])]),
            ("CLIENT" | "COMMAND" | "MEMORY" | "FUNCTION" | "CONFIG", _) => {
                return error("NOPERM this user has no permissions to run this command");
            }
            ("INFO", _) => return bulk(&self.info()),
            ("TIME", []) => {
                return bulks(
                    &[self.now_us / 1_000_000, self.now_us % 1_000_000].map(|n| n.to_string()),
                );
            }
            ("BLPOP", [_, "-1"]) => return error("ERR timeout is negative"),
            _ => return self.run_on_keys(session.login, &name, command, history),
        }
        OK.into()
    }

    fn exec(&mut self, session: &mut Session, history: &mut History) -> String {
        let Some(queued) = session.queued.take() else {
            return error("ERR EXEC without MULTI");
        };
        if session.is_spoilt {
            return error("EXECABORT Transaction discarded because of previous errors.");
        }
        if self.is_full && queued.iter().any(needs_memory) {
            return error(&format!(
                "EXECABORT Transaction discarded because of: {OOM}"
            ));
        }
        array(&Vec::from_iter(
            queued
                .iter()
                .map(|command| self.run(session, command, history)),
        ))
    }

    fn run_on_keys(
        &mut self,
        login: Login,
        name: &str,
        command: &Command,
        history: &mut History,
    ) -> String {
        let reply = self.data.run(login.db, login.resp3, name, &command[1..]);
        assert!(
            !reply.starts_with("-ERR unknown"),
            "the model lacks {command:?}"
        );
        let written = self.report(name);
        if let Some(request) = history.find(command) {
            let keys = keys_of(name, &command[1..]).into_iter();
            let shown = keys.take(usize::from(name != "SET"));
            let shows = shown
                .filter_map(|key| self.writers.get(&(login.db, key.clone())))
                .copied()
                .next();
            for slot in &written {
                self.writers.insert(slot.clone(), request);
                if let Some((value, _)) = self.data.keys.get(slot) {
                    history
                        .versions
                        .push((slot.clone(), value.clone(), request));
                }
            }
            history.note_run(
                request,
                Run {
                    reply: reply.clone(),
                    shows,
                    written,
                },
            );
        }
        reply
    }

    fn info(&self) -> String {
        let mut text = format!(
            "redis_version:7.0.15\r\nrun_id:model\r\nevicted_keys:{}\r\n",
            self.evicted
        );
        for db in 0..DBS {
            let keys = self.data.keys.keys().filter(|slot| slot.0 == db).count();
            text += &format!("db{db}:keys={keys}\r\n");
        }
        text
    }
}
