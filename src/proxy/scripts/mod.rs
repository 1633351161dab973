//! Decides how a script is sent.
//!
//! The backend caches both a script and its wrapped form, so that `SCRIPT EXISTS` and `NOSCRIPT`
//! stay its own answers. What the proxy must know first it asks with the client's permissions.

mod files;
mod registry;

pub use registry::{Facts, Question, Registry, Script};

use self::registry::{Fact, Sha, parse_sha};
use super::ClientId;
use super::account::Extra;
use super::dispatch::Request;
use super::engine::Engine;
use super::fence::has_escapes;
use super::op::{Role, Task};
use crate::capture::script;
use crate::config::Scripts;
use crate::resp::{Args, Cmd, encode, is};

/// A role, and what to send if not the request itself.
type Sending = (Role, Option<Vec<u8>>);

enum Decision {
    Send(Sending),
    Ask(Question, Vec<u8>),
}

fn unwrapped(cmd: Cmd, likely_to_run: bool) -> Decision {
    Decision::Send((Role::Unwrapped { cmd, likely_to_run }, None))
}

fn load_wrapped(sha: Sha, wrapped: &[u8]) -> Decision {
    Decision::Ask(
        Question::LoadWrapped(sha),
        encode::to_vec(&[b"SCRIPT", b"LOAD", wrapped]),
    )
}

impl Engine {
    /// `None` if the backend has been asked something first.
    pub(super) fn plan_script(
        &mut self,
        id: ClientId,
        cmd: Cmd,
        request: &Request,
    ) -> Option<Sending> {
        let (epoch, server) = self
            .mirror
            .with(|mirror| (mirror.backend().epoch(), mirror.backend().server()));
        self.scripts.follow_backend(epoch, server);
        let wraps = self.settings.proxy.scripts == Scripts::Wrap && server.version > (0, 0);
        let (client, args) = (&mut self.clients[id], request.args);
        // A question would be queued in the one case, and use up a flag in the other.
        let may_ask = client.session.multi.is_none() && !client.session.has_prefix;
        let facts = may_ask.then_some(&client.facts);
        // With requests behind it a call cannot be tried again, and with no write in flight
        // nothing else would have found that the backend's cache was flushed.
        let must_be_sure = !client.input.is_empty() && self.turn.in_flight == 0;
        let decision = match (cmd, args) {
            (Cmd::Eval, [_, body, ..]) if has_escapes(body) => unwrapped(cmd, true),
            (Cmd::Script, [_, _, body]) if has_escapes(body) => {
                Decision::Send((Role::Observed(cmd), None))
            }
            (Cmd::Script, [_, sub, body]) if wraps && is(sub, "LOAD") => {
                let sha = script::sha(body);
                if let Some(queued) = &mut client.session.multi {
                    queued.loaded.push(sha);
                }
                self.scripts.decide_load(sha, body, facts)
            }
            (Cmd::Script, [_, sub, ..]) if is(sub, "FLUSH") => {
                // At once, for the sake of calls queued behind it.
                self.scripts.forget_cache();
                client
                    .session
                    .multi
                    .iter_mut()
                    .for_each(|queued| queued.loaded.clear());
                Decision::Send((Role::Observed(cmd), None))
            }
            (Cmd::Script, _) => {
                Decision::Send((Role::Observed(cmd), self.scripts.translate_exists(args)))
            }
            (Cmd::Eval, [_, body, _, ..]) if wraps => self.scripts.decide_eval(body, args, facts),
            (Cmd::EvalSha, [_, sha, _, ..]) if wraps => match parse_sha(sha) {
                Some(sha) => {
                    let is_loading = client
                        .session
                        .multi
                        .as_ref()
                        .is_some_and(|queued| queued.loaded.contains(&sha));
                    (self.scripts).decide_evalsha(sha, args, facts, is_loading, must_be_sure)
                }
                None => unwrapped(cmd, false),
            },
            _ => unwrapped(cmd, args.len() > 2),
        };
        match decision {
            Decision::Send(sending) => Some(sending),
            Decision::Ask(question, _) if self.was_refused(id, question.command()) => {
                self.clients[id].facts.note_unanswered(&question);
                self.plan_script(id, cmd, request)
            }
            Decision::Ask(question, bytes) => {
                let route = self.data_route(id, bytes.len())?;
                self.ask(id, route, &bytes, 1, Task::ScriptQuestion(question));
                None
            }
        }
    }
}

impl Question {
    pub fn command(&self) -> Extra {
        match self {
            Question::Exists(_) => Extra::ScriptExists,
            Question::Load(_) | Question::LoadWrapped(_) => Extra::ScriptLoad,
        }
    }
}

/// `args` with another command and script at its head.
fn replaced(name: &[u8], script: &[u8], args: &[&[u8]]) -> Option<Vec<u8>> {
    let mut args = Args::from_slice(args);
    (args[0], args[1]) = (name, script);
    Some(encode::to_vec(&args))
}

impl Registry {
    /// `facts` is `None` where nothing can be asked.
    fn decide_eval(&mut self, body: &[u8], args: &[&[u8]], facts: Option<&Facts>) -> Decision {
        let sha = script::sha(body);
        let may_preload = self.may_preload();
        let entry = self.learn(sha, body);
        let fact = facts.and_then(|facts| facts.about(&sha));
        match entry.script.wrapped() {
            _ if entry.script.is_read_only => Decision::Send((Role::Observed(Cmd::Eval), None)),
            _ if fact == Some(Fact::Broken) => unwrapped(Cmd::Eval, entry.cached),
            // This also finds a syntax error, which only the original gives in the right words.
            _ if !entry.cached && may_preload && facts.is_some() && fact.is_none() => {
                Decision::Ask(
                    Question::Load(sha),
                    encode::to_vec(&[b"SCRIPT", b"LOAD", body]),
                )
            }
            None => unwrapped(Cmd::Eval, true),
            // Wrapping can take a script past one of Lua's limits.
            Some((wrapped, _))
                if !entry.wrapped_cached
                    && may_preload
                    && facts.is_some()
                    && fact != Some(Fact::Unanswered) =>
            {
                load_wrapped(sha, wrapped)
            }
            Some((wrapped, _)) => Decision::Send((
                Role::Wrapped(Cmd::Eval, entry.script.clone()),
                replaced(args[0], wrapped, args),
            )),
        }
    }

    /// Loads the wrapped form as well, since those who call the script may not be allowed to.
    fn decide_load(&mut self, sha: Sha, body: &[u8], facts: Option<&Facts>) -> Decision {
        let is_first = facts.is_some_and(|facts| facts.about(&sha).is_none());
        match self.learn(sha, body).script.wrapped().filter(|_| is_first) {
            Some((wrapped, _)) => load_wrapped(sha, wrapped),
            None => Decision::Send((Role::Observed(Cmd::Script), None)),
        }
    }

    /// `is_loading` says that the same transaction loads the script first.
    fn decide_evalsha(
        &mut self,
        sha: Sha,
        args: &[&[u8]],
        facts: Option<&Facts>,
        is_loading: bool,
        must_be_sure: bool,
    ) -> Decision {
        let entry = self.get(&sha);
        if entry.is_some_and(|entry| entry.script.is_read_only) {
            return Decision::Send((Role::Observed(Cmd::EvalSha), None));
        }
        let fact = facts.and_then(|facts| facts.about(&sha));
        let wrapped = entry.and_then(|entry| Some((entry, entry.script.wrapped()?)));
        let Some((entry, (wrapped, wrapped_sha))) = wrapped else {
            return match fact {
                None if facts.is_some() => Decision::Ask(
                    Question::Exists(sha),
                    encode::to_vec(&[b"SCRIPT", b"EXISTS", &sha]),
                ),
                _ => unwrapped(Cmd::EvalSha, fact != Some(Fact::Missing)),
            };
        };
        let send = |name, script| {
            Decision::Send((
                Role::Wrapped(Cmd::EvalSha, entry.script.clone()),
                replaced(name, script, args),
            ))
        };
        let may_ask = fact.is_none() && facts.is_some();
        match fact {
            _ if entry.wrapped_cached && !(must_be_sure && may_ask) => send(args[0], wrapped_sha),
            None if may_ask => Decision::Ask(
                Question::Exists(sha),
                encode::to_vec(&[b"SCRIPT", b"EXISTS", &sha, wrapped_sha]),
            ),
            None if is_loading => send(b"EVAL", wrapped),
            Some(Fact::Cached) => load_wrapped(sha, wrapped),

            Some(Fact::Missing) => unwrapped(Cmd::EvalSha, false),
            None | Some(Fact::Broken | Fact::Unanswered) => unwrapped(Cmd::EvalSha, true),
        }
    }

    /// A script that has only been run with `EVAL` may be cached in its wrapped form alone.
    fn translate_exists(&self, args: &[&[u8]]) -> Option<Vec<u8>> {
        args.get(1).filter(|sub| is(sub, "EXISTS"))?;
        let stand_in = |sha: &[u8]| {
            let entry = self
                .get(&parse_sha(sha)?)
                .filter(|entry| entry.wrapped_cached && !entry.cached)?;
            Some(&entry.script.wrapped()?.1[..])
        };
        let args: Args = args
            .iter()
            .map(|&arg| stand_in(arg).unwrap_or(arg))
            .collect();
        Some(encode::to_vec(&args))
    }
}
