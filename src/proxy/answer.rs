//! Turns the backend's reply to a call into a commit and the client's reply.

use smallvec::SmallVec;

use super::account::Extra;
use super::conversation::Conversation;
use super::identify;
use super::op::{Call, Probe, Role, Sent};
use super::results::Outcome;
use super::scripts::{Registry, Script};
use super::session::{Session, sets_reply_mode};
use crate::aof::{Reason, Unit};
use crate::capture::{self, script};
use crate::mirror::{Commit, key_id};
use crate::resp::{Cmd, Key, Reply, encode, is, parse_db, parse_int, split};
use crate::sequencer::{Blocked, Scope};

/// Commits whatever `action` answers as one record, and holds the answer until it is logged.
#[inline]
pub fn answer(talk: &mut Conversation, sent: &Sent, unit: Unit, action: impl FnOnce(&mut Answer)) {
    let (client, permit) = (&mut *talk.client, sent.permit.as_ref());
    let start = client.outbox.end();
    let mut answer = Answer {
        commit: talk
            .mirror
            .commit(&client.identity, unit, sent.at, talk.now),
        session: &mut client.session,
        scripts: &mut talk.shared.scripts,
        blocked: &mut talk.shared.sequencer.blocked,
        out: client.outbox.tail(),
        watched: permit.is_some_and(|permit| permit.is_reported),
        holds_everything: permit.is_some_and(|permit| permit.scope != Scope::Keys),
        afterwards: Afterwards::default(),
    };
    action(&mut answer);
    let Answer {
        commit, afterwards, ..
    } = answer;
    if let Some(ticket) = commit.finish() {
        client.outbox.hold(start, ticket);
    }
    if afterwards.observed {
        identify::follow_session(talk);
    }
    if afterwards.look_at_backend {
        talk.mirror.look_at_backend();
    }
    if afterwards.refused_probe {
        talk.note_refusal(Extra::XLen);
    }
    if afterwards.compare {
        talk.mirror.compare_soon();
    }
}

/// Work that has to wait until the commit is finished.
#[derive(Default)]
struct Afterwards {
    /// The client's session may have changed.
    observed: bool,
    look_at_backend: bool,
    compare: bool,
    refused_probe: bool,
}

pub struct Answer<'a> {
    commit: Commit<'a>,
    session: &'a mut Session,
    scripts: &'a mut Registry,
    blocked: &'a mut Blocked,
    pub out: &'a mut Vec<u8>,
    /// The backend will report which keys were changed.
    watched: bool,
    /// No other connection had a write in flight meanwhile.
    holds_everything: bool,
    afterwards: Afterwards,
}

impl Answer<'_> {
    #[inline]
    pub fn call(&mut self, call: &Call, reply: Reply, probe: Option<Reply>) {
        let args = split(&call.frame);
        match call.role {
            Role::Read => {}
            Role::Missing if reply.is_error() => {}
            // A module has been loaded since.
            Role::Missing => self
                .commit
                .doubt_command(self.session.db, &call.frame, false),
            Role::Write(cmd) => self.write(cmd, call, &args, reply, probe),
            Role::Observed(cmd) => return self.observe(cmd, &args, reply),
            Role::Wrapped(cmd, ref script) => return self.wrapped(cmd, script, &args, reply),
            Role::Unwrapped { cmd, likely_to_run } => {
                self.scripts.observe(cmd, &args, reply);
                if !was_not_run(reply) {
                    self.doubt_script(cmd, &args);
                } else if likely_to_run {
                    // A script can end with any error that it likes.
                    self.recheck(call);
                    self.commit.check_unnamed(Reason::Script, self.watched);
                }
            }
            Role::Unknown | Role::Unlisted { .. } if reply.is_error_of("ERR unknown command") => {}
            Role::Unknown | Role::Unlisted { .. } => {
                if !reply.is_error() {
                    (self.commit).doubt_command(self.session.db, &call.frame, self.watched);
                }
                if let Role::Unlisted { .. } = call.role {
                    self.session.observe_renamed(&args, reply);
                    self.afterwards.observed = true;
                }
            }
        }
        self.out.extend_from_slice(reply.frame());
    }

    #[inline]
    fn write(&mut self, cmd: Cmd, call: &Call, args: &[&[u8]], reply: Reply, probe: Option<Reply>) {
        let db = self.session.db;
        let mut untrimmed = Vec::new();
        if call.probe == Probe::Deferred {
            let entry = args
                .get(1)
                .and_then(|key| self.commit.mirror().shadow().get(db, key));
            let added = usize::from(reply.bytes().is_some());
            encode::header(
                &mut untrimmed,
                b':',
                entry.map_or(0, |entry| entry.len()) + added,
            );
        }
        self.afterwards.refused_probe |=
            probe.is_some_and(|probe| probe.is_error_of("NOPERM")) && !reply.is_error();
        let probe = probe.or((!untrimmed.is_empty()).then(|| Reply::new(&untrimmed)));
        self.commit.command(cmd, None);
        self.commit.call(
            &capture::Call {
                cmd,
                db,
                args,
                reply,
                probe,
            },
            Some(&call.frame),
        );
    }

    fn wrapped(&mut self, cmd: Cmd, script: &Script, args: &[&[u8]], reply: Reply) {
        let identity = script.identity(self.session.resp3);
        let (commit, mut db) = (&mut self.commit, self.session.db);
        commit.command(cmd, Some(identity.sha));
        let (declared, mut has_strayed) = (cmd.keys(db, args), false);
        let mut ids: SmallVec<[_; 8]> = declared.iter().map(|&(db, key)| key_id(db, key)).collect();
        ids.sort_unstable();
        let is_stray = |&(db, key): &Key| ids.binary_search(&key_id(db, key)).is_err();
        let mut visit = |args: &[&[u8]], reply: Reply, probe: Option<Reply>| {
            let cmd = match args.first().and_then(|name| Cmd::lookup(name)) {
                Some(Cmd::Select) => {
                    return db = args.get(1).and_then(|db| parse_db(db)).unwrap_or(db);
                }
                Some(cmd) => cmd,
                None => {
                    if args
                        .first()
                        .is_some_and(|name| commit.mirror().backend().may_write(name))
                    {
                        commit.doubt_command(db, &encode::to_vec(args).into(), false);
                        has_strayed = true;
                    }
                    return;
                }
            };
            commit.call(
                &capture::Call {
                    cmd,
                    db,
                    args,
                    reply,
                    probe,
                },
                None,
            );
            if !(has_strayed && self.holds_everything) {
                let keys = cmd.keys(db, args);
                let strays = keys.is_empty() || keys.iter().any(is_stray);
                has_strayed |= strays;
                if strays && !self.holds_everything {
                    commit.doubt_unheld(&keys);
                }
            }
        };
        let outcome = script::unwrap(reply, &identity, self.out, &mut visit);
        self.scripts.ran_wrapped(identity.sha, reply, &outcome);
        match outcome {
            script::Outcome::NotRun => {}
            script::Outcome::Complete => script.note_run(has_strayed),
            script::Outcome::Incomplete => {
                self.commit.doubt(Reason::Script, declared);
                self.commit.doubt_everything();
            }
        }
    }

    fn doubt_script(&mut self, cmd: Cmd, args: &[&[u8]]) {
        self.commit.command(cmd, None);
        self.commit
            .doubt(Reason::Script, cmd.keys(self.session.db, args));
        self.commit.doubt_unnamed(Reason::Script, self.watched);
        if self.watched {
            self.scripts.note_call(cmd, args);
        }
    }

    fn observe(&mut self, cmd: Cmd, args: &[&[u8]], reply: Reply) {
        match (cmd, args) {
            (Cmd::Info, _) => return add_blocked_clients(reply, self.blocked.len(), self.out),
            (
                Cmd::Script
                | Cmd::Eval
                | Cmd::EvalSha
                | Cmd::EvalRo
                | Cmd::EvalShaRo
                | Cmd::FCallRo,
                _,
            ) => self.scripts.observe(cmd, args, reply),
            (Cmd::Client, [_, sub, id, how @ ..])
                if is(sub, "UNBLOCK") && reply.int() == Some(0) =>
            {
                let with_error = how.first().is_some_and(|how| is(how, "ERROR"));
                if parse_int(id).is_some_and(|id| self.blocked.unblock(id, with_error)) {
                    return encode::header(self.out, b':', 1);
                }
            }
            (Cmd::ReplicaOf | Cmd::SlaveOf | Cmd::Failover, _) => {
                self.afterwards.look_at_backend = true
            }
            (Cmd::Debug | Cmd::Cluster, [_, sub, ..]) => {
                self.afterwards.compare |= ["POPULATE", "RELOAD", "LOADAOF", "FLUSHSLOT"]
                    .iter()
                    .any(|word| is(sub, word))
            }
            _ => {
                let server = self.commit.mirror().backend().server();
                self.session.observe(cmd, args, reply, server);
                self.afterwards.observed = true;
            }
        }
        let goes_quiet =
            sets_reply_mode(cmd, args) && (self.session.replies_off || self.session.skip_reply);
        if !goes_quiet {
            self.out.extend_from_slice(reply.frame());
        }
    }

    /// `probes` are the replies that followed `EXEC`'s; `rewrite` answers a queued `BGREWRITEAOF`.
    pub fn exec<'r>(
        &mut self,
        calls: &[Call],
        outcomes: &[Outcome<'r>],
        probes: impl Iterator<Item = Reply<'r>>,
        rewrite: &[u8],
    ) {
        let results = outcomes.iter().filter_map(|outcome| outcome.result);
        let probes = super::probes::rewind(calls, results, probes);
        let mut probes = Reply::each(&probes);
        encode::header(self.out, b'*', calls.len());
        for (call, outcome) in calls.iter().zip(outcomes) {
            outcome
                .extras
                .iter()
                .for_each(|&extra| self.pass_push(extra));
            let probe = (call.probe == Probe::Sent).then(|| probes.next()).flatten();
            match (&call.role, outcome.result) {
                (Role::Observed(Cmd::BgRewriteAof), _) => self.out.extend_from_slice(rewrite),
                (_, Some(result)) => self.call(call, result, probe),
                (_, None) => {}
            }
            if outcome.is_suspect {
                self.recheck(call);
            }
        }
    }

    pub fn pass_push(&mut self, push: Reply) {
        self.session.subscriptions.follow(push);
        self.out.extend_from_slice(push.frame());
    }

    /// For a call whose result may have been forged, and most likely was not.
    fn recheck(&mut self, call: &Call) {
        if let Some(cmd) = call.role.cmd().filter(|_| call.role.writes()) {
            let args = split(&call.frame);
            self.commit.command(cmd, None);
            self.commit
                .check(Reason::Script, cmd.keys(self.session.db, &args));
        }
    }

    /// For calls that were answered, by frames that cannot be told from each other's.
    pub fn blur(&mut self, calls: &[Call]) {
        // A SELECT matters only for where the writes went.
        let writes = calls.iter().any(|call| call.role.writes());
        for call in calls.iter().filter(|_| writes) {
            match call.role {
                Role::Unwrapped { cmd, .. } => self.doubt_script(cmd, &split(&call.frame)),
                Role::Write(Cmd::Function) => self.commit.doubt_functions(),
                Role::Unknown | Role::Unlisted { may_write: true } => {
                    (self.commit).doubt_command(self.session.db, &call.frame, self.watched)
                }
                _ => self.lose(call),
            }
        }
    }

    /// For a call that may or may not have run.
    pub fn lose(&mut self, call: &Call) {
        match call.role {
            Role::Write(cmd) => {
                let keys = cmd.keys(self.session.db, &split(&call.frame));
                if keys.is_empty() {
                    self.commit.doubt_everything();
                }
                self.commit.command(cmd, None);
                self.commit.doubt(Reason::Lost, keys);
            }
            Role::Wrapped(..)
            | Role::Unwrapped { .. }
            | Role::Unknown
            | Role::Unlisted { may_write: true }
            | Role::Observed(Cmd::Select) => self.commit.doubt_everything(),
            Role::Read | Role::Missing | Role::Observed(_) | Role::Unlisted { .. } => {}
        }
    }
}

/// Whether the backend turned a script or function away before it began. An error from inside one
/// says where it came from.
fn was_not_run(reply: Reply) -> bool {
    let Some(text) = reply.error() else {
        return false;
    };
    let refusals = [
        "NOSCRIPT No matching script",
        "NOAUTH",
        "NOPERM",
        "BUSY ",
        "LOADING",
        "MOVED",
        "ASK ",
        "CROSSSLOT",
        "ERR Function not found",
        "ERR Error compiling script",
        "ERR unknown command",
        "ERR wrong number of arguments for",
        "ERR Number of keys can't be",
    ];
    refusals.iter().any(|refusal| reply.is_error_of(refusal))
        && memchr::memmem::find(text, b" script: ").is_none()
}

/// Passes on `INFO`, counting the clients that wait in the proxy.
fn add_blocked_clients(reply: Reply, parked: usize, out: &mut Vec<u8>) {
    const FIELD: &[u8] = b"\nblocked_clients:";
    let amended = reply.bytes().filter(|_| parked > 0).and_then(|text| {
        let start = memchr::memmem::find(text, FIELD)? + FIELD.len();
        let end = start + memchr::memchr(b'\r', &text[start..])?;
        let count = parse_int(&text[start..end])?
            .saturating_add(parked as i64)
            .to_string();
        Some([&text[..start], count.as_bytes(), &text[end..]].concat())
    });
    match amended {
        None => out.extend_from_slice(reply.frame()),
        Some(text) if reply.frame().starts_with(b"=") => {
            encode::header(out, b'=', text.len() + 4);
            out.extend_from_slice(&[b"txt:", &text[..], b"\r\n"].concat());
        }
        Some(text) => encode::bulk(out, &text),
    }
}
