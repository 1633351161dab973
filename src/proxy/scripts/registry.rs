//! The scripts whose source the proxy has seen, and what the backend has cached of them.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;

use super::conduct::{Conduct, Unwrapped};
use crate::capture::Server;
use crate::capture::script::{self, Identity, Outcome};
use crate::resp::{Cmd, Reply, is};

pub const MAX_SCRIPTS: usize = 10_000;
pub const MAX_SCRIPT_BYTES: usize = 64 << 20;
/// Newer servers evict scripts that came by `EVAL`, but never those that were loaded. So a client
/// that makes up a script for each call must not have them all loaded for it.
const MAX_PRELOADED: usize = 500;

/// Changes that may wait to be stored. A script that finds no room is offered again when it next runs.
const MAX_CHANGES: usize = 1024;

/// A source to keep across restarts, or `None` to forget it.
pub type ScriptChange = (Sha, Option<Arc<[u8]>>);

pub type Sha = [u8; 40];

pub fn parse_sha(text: &[u8]) -> Option<Sha> {
    Some(
        Sha::try_from(text)
            .ok()?
            .map(|digit| digit.to_ascii_lowercase()),
    )
}

pub struct Script {
    sha: Sha,
    source: Arc<[u8]>,
    server: Server,
    pub is_read_only: bool,
    wrapped: OnceLock<Option<(Vec<u8>, Sha)>>,
    conduct: Conduct,
}

impl Script {
    fn new(sha: Sha, source: Arc<[u8]>, server: Server) -> Arc<Self> {
        let is_read_only = script::is_read_only(&source);
        Arc::new(Self {
            sha,
            source,
            server,
            is_read_only,
            wrapped: OnceLock::new(),
            conduct: Conduct::default(),
        })
    }

    #[inline]
    pub fn keeps_to_its_keys(&self) -> bool {
        self.conduct.is_good()
    }

    #[inline]
    pub fn note_run(&self, has_strayed: bool) {
        self.conduct.note_run(has_strayed);
    }

    /// The wrapped source and its SHA, if this script can be wrapped.
    pub fn wrapped(&self) -> Option<(&[u8], &Sha)> {
        let wrap = || {
            let wrapped = script::wrap(&self.source, self.server)?;
            let sha = script::sha(&wrapped);
            Some((wrapped, sha))
        };
        self.wrapped
            .get_or_init(wrap)
            .as_ref()
            .map(|(wrapped, sha)| (&wrapped[..], sha))
    }

    pub fn identity(&self, resp3: bool) -> Identity<'_> {
        let wrapped_sha = self.wrapped().map_or(&self.sha, |(_, sha)| sha);
        Identity {
            sha: &self.sha,
            wrapped_sha,
            server: self.server,
            resp3,
        }
    }
}

pub struct Entry {
    pub script: Arc<Script>,
    /// The backend was last seen to have the original, and the wrapped form.
    pub cached: bool,
    pub wrapped_cached: bool,
    saved: bool,
}

/// Something that the proxy asks the backend about a script.
pub enum Question {
    Exists(Sha),
    Load(Sha),
    LoadWrapped(Sha),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fact {
    Cached,
    Missing,
    /// It does not compile, or its wrapped form cannot be loaded.
    Broken,
    /// The client may not ask.
    Unanswered,
}

/// Answers that hold for one request.
#[derive(Default)]
pub struct Facts(Vec<(Sha, Fact)>);

impl Facts {
    pub fn about(&self, sha: &Sha) -> Option<Fact> {
        self.0
            .iter()
            .rev()
            .find(|(about, _)| about == sha)
            .map(|(_, fact)| *fact)
    }

    pub fn note_unanswered(&mut self, question: &Question) {
        let (Question::Exists(sha) | Question::Load(sha) | Question::LoadWrapped(sha)) = question;
        self.0.push((*sha, Fact::Unanswered));
    }
}

#[derive(Default)]
pub struct Registry {
    entries: HashMap<Sha, Entry>,
    /// Oldest first.
    order: VecDeque<Sha>,
    bytes: usize,
    preloaded: usize,
    backend: (u64, Server),
    changes: VecDeque<ScriptChange>,
    unwrapped: Unwrapped,
}

impl Registry {
    /// Starts from the scripts of earlier runs, since clients go on using their SHAs.
    pub fn new(sources: Vec<Vec<u8>>) -> Self {
        let mut registry = Self::default();
        for source in sources {
            registry.learn(script::sha(&source), &source).saved = true;
        }
        registry
    }

    /// Offers the changes in order, until `store` returns false.
    #[inline]
    pub fn store_changes(&mut self, mut store: impl FnMut(&ScriptChange) -> bool) {
        while self.changes.pop_front_if(|change| store(change)).is_some() {}
    }

    /// For a script or function that runs unwrapped.
    pub fn keeps_to_its_keys(&self, cmd: Cmd, args: &[&[u8]]) -> bool {
        self.unwrapped.is_good(cmd, args)
    }

    pub fn note_call(&mut self, cmd: Cmd, args: &[&[u8]]) {
        self.unwrapped.note_call(cmd, args);
    }

    pub fn judge_calls(&mut self, has_strayed: bool) {
        self.unwrapped.judge(has_strayed);
    }

    /// Starts afresh with another backend process, which may be of another version.
    #[inline]
    pub fn follow_backend(&mut self, epoch: u64, server: Server) {
        if std::mem::replace(&mut self.backend, (epoch, server)) != (epoch, server) {
            for entry in self.entries.values_mut() {
                entry.script = Script::new(entry.script.sha, entry.script.source.clone(), server);
            }
            self.forget_cache();
        }
    }

    pub fn forget_cache(&mut self) {
        self.preloaded = 0;
        for entry in self.entries.values_mut() {
            (entry.cached, entry.wrapped_cached) = (false, false);
        }
    }

    pub fn may_preload(&self) -> bool {
        self.preloaded < MAX_PRELOADED
    }

    pub fn get(&self, sha: &Sha) -> Option<&Entry> {
        self.entries.get(sha)
    }

    pub fn learn(&mut self, sha: Sha, source: &[u8]) -> &mut Entry {
        if !self.entries.contains_key(&sha) {
            self.bytes += source.len();
            self.make_room();
            self.order.push_back(sha);
        }
        let script = || Script::new(sha, source.into(), self.backend.1);
        self.entries.entry(sha).or_insert_with(|| Entry {
            script: script(),
            cached: false,
            wrapped_cached: false,
            saved: false,
        })
    }

    /// Forgets the oldest scripts, sparing once those that were loaded to be called by SHA.
    fn make_room(&mut self) {
        let mut spared = 0;
        while (self.entries.len() >= MAX_SCRIPTS || self.bytes > MAX_SCRIPT_BYTES)
            && let Some(sha) = self.order.pop_front()
        {
            if spared < MAX_PRELOADED * 2 && self.get(&sha).is_some_and(|entry| entry.cached) {
                spared += 1;
                self.order.push_back(sha);
            } else if let Some(entry) = self.entries.remove(&sha) {
                self.bytes -= entry.script.source.len();
                if entry.saved && self.changes.len() < MAX_CHANGES {
                    self.changes.push_back((sha, None));
                }
            }
        }
    }

    /// Notes that the backend has compiled one form of a script.
    fn compiled(&mut self, sha: &Sha, is_wrapped: bool) {
        let Some(entry) = self.entries.get_mut(sha) else {
            return;
        };
        *(if is_wrapped {
            &mut entry.wrapped_cached
        } else {
            &mut entry.cached
        }) = true;
        if !entry.saved && self.changes.len() < MAX_CHANGES {
            entry.saved = true;
            self.changes
                .push_back((*sha, Some(entry.script.source.clone())));
        }
    }

    pub fn ran_wrapped(&mut self, sha: &Sha, reply: Reply, outcome: &Outcome) {
        if !matches!(outcome, Outcome::NotRun) {
            self.compiled(sha, true);
        } else if reply.is_error_of("NOSCRIPT")
            && let Some(entry) = self.entries.get_mut(sha)
        {
            (entry.cached, entry.wrapped_cached) = (false, false);
        }
    }

    /// Follows a script command that was sent as the client wrote it.
    pub fn observe(&mut self, cmd: Cmd, args: &[&[u8]], reply: Reply) {
        let source = match (cmd, args) {
            _ if reply.is_error() => return,
            (Cmd::Script, [_, sub, ..]) if is(sub, "FLUSH") => return self.forget_cache(),
            (Cmd::Script, [_, sub, source]) if is(sub, "LOAD") => source,
            (Cmd::Eval | Cmd::EvalRo, [_, source, ..]) => source,
            _ => return,
        };
        let sha = script::sha(source);
        self.learn(sha, source);
        self.compiled(&sha, false);
    }

    pub fn answered(&mut self, question: &Question, reply: Reply, facts: &mut Facts) {
        let (Question::Exists(sha) | Question::Load(sha) | Question::LoadWrapped(sha)) = question;
        let fact = match question {
            _ if reply.is_error_of("ERR Error compiling") => Fact::Broken,
            Question::LoadWrapped(_) if reply.is_error_of("OOM") => Fact::Broken,
            _ if reply.is_error() => Fact::Unanswered,
            Question::Exists(_) => {
                let mut found = reply
                    .items()
                    .into_iter()
                    .flatten()
                    .map(|found| found.int() == Some(1));
                let (original, wrapped) = (found.next() == Some(true), found.next() == Some(true));
                if let Some(entry) = self.entries.get_mut(sha) {
                    (entry.cached, entry.wrapped_cached) = (false, false);
                }
                for is_wrapped in [(original, false), (wrapped, true)]
                    .into_iter()
                    .filter_map(|(found, form)| found.then_some(form))
                {
                    self.compiled(sha, is_wrapped);
                }
                if original {
                    Fact::Cached
                } else {
                    Fact::Missing
                }
            }
            Question::Load(_) => {
                self.preloaded += 1;
                self.compiled(sha, false);
                Fact::Cached
            }
            Question::LoadWrapped(_) => {
                self.compiled(sha, true);
                // Should the entry be forgotten meanwhile, the client must not ask for ever.
                Fact::Unanswered
            }
        };
        facts.0.push((*sha, fact));
    }
}
