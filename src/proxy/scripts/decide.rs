//! Decides how a script is sent.
//!
//! The backend caches both a script and its wrapped form, so that `SCRIPT EXISTS` and `NOSCRIPT`
//! stay its own answers.

use std::sync::Arc;

use super::registry::{Fact, Facts, Question, Registry, Script, Sha, parse_sha};
use crate::capture::script;
use crate::resp::{Args, Cmd, encode, is};

pub enum Sending {
    /// It cannot write.
    Harmless,
    Wrapped(Arc<Script>),
    Unwrapped {
        likely_to_run: bool,
    },
}

pub enum Decision {
    /// With what to send, if not the request itself.
    Send(Sending, Option<Vec<u8>>),
    Ask(Question, Vec<u8>),
}

/// The circumstances of one call.
pub struct Setting<'a> {
    pub wraps: bool,
    /// `None` where nothing can be asked.
    pub facts: Option<&'a Facts>,
    /// In a transaction, the scripts that it has loaded so far.
    pub loaded: Option<&'a mut Vec<Sha>>,
    /// It must not be sent on the registry's word that the backend has it.
    pub must_be_sure: bool,
}

const HARMLESS: Decision = Decision::Send(Sending::Harmless, None);

fn unwrapped(likely_to_run: bool) -> Decision {
    Decision::Send(Sending::Unwrapped { likely_to_run }, None)
}

fn load_wrapped(sha: Sha, wrapped: &[u8]) -> Decision {
    Decision::Ask(
        Question::LoadWrapped(sha),
        encode::to_vec(&[b"SCRIPT", b"LOAD", wrapped]),
    )
}

/// Whether a script's shebang may spell a line break, which an error about it would repeat.
pub fn has_escapes(source: &[u8]) -> bool {
    let mut line = source.iter().take_while(|&&byte| byte != b'\n');
    source.starts_with(b"#!") && line.any(|&byte| byte == b'\\')
}

/// `args` with another command and script at its head.
fn replaced(name: &[u8], script: &[u8], args: &[&[u8]]) -> Option<Vec<u8>> {
    let mut args = Args::from_slice(args);
    (args[0], args[1]) = (name, script);
    Some(encode::to_vec(&args))
}

impl Registry {
    pub fn decide(&mut self, cmd: Cmd, args: &[&[u8]], setting: Setting) -> Decision {
        let Setting {
            wraps,
            facts,
            loaded,
            must_be_sure,
        } = setting;
        match (cmd, args) {
            (Cmd::Eval, [_, body, ..]) if has_escapes(body) => unwrapped(true),
            (Cmd::Script, [_, _, body]) if has_escapes(body) => HARMLESS,
            (Cmd::Script, [_, sub, body]) if wraps && is(sub, "LOAD") => {
                let sha = script::sha(body);
                loaded.into_iter().for_each(|loaded| loaded.push(sha));
                self.decide_load(sha, body, facts)
            }
            (Cmd::Script, [_, sub, ..]) if is(sub, "FLUSH") => {
                // At once, for the sake of calls queued behind it.
                self.forget_cache();
                loaded.into_iter().for_each(Vec::clear);
                HARMLESS
            }
            (Cmd::Script, _) => Decision::Send(Sending::Harmless, self.translate_exists(args)),
            (Cmd::Eval, [_, body, _, ..]) if wraps => self.decide_eval(body, args, facts),
            (Cmd::EvalSha, [_, sha, _, ..]) if wraps => match parse_sha(sha) {
                Some(sha) => {
                    let is_loading = loaded.is_some_and(|loaded| loaded.contains(&sha));
                    self.decide_evalsha(sha, args, facts, is_loading, must_be_sure)
                }
                None => unwrapped(false),
            },
            _ => unwrapped(args.len() > 2),
        }
    }

    /// `facts` is `None` where nothing can be asked.
    fn decide_eval(&mut self, body: &[u8], args: &[&[u8]], facts: Option<&Facts>) -> Decision {
        let sha = script::sha(body);
        let may_preload = self.may_preload();
        let entry = self.learn(sha, body);
        let fact = facts.and_then(|facts| facts.about(&sha));
        match entry.script.wrapped() {
            _ if entry.script.is_read_only => HARMLESS,
            _ if fact == Some(Fact::Broken) => unwrapped(entry.cached),
            // This also finds a syntax error, which only the original gives in the right words.
            _ if !entry.cached && may_preload && facts.is_some() && fact.is_none() => {
                Decision::Ask(
                    Question::Load(sha),
                    encode::to_vec(&[b"SCRIPT", b"LOAD", body]),
                )
            }
            None => unwrapped(true),
            // Wrapping can take a script past one of Lua's limits.
            Some((wrapped, _))
                if !entry.wrapped_cached
                    && may_preload
                    && facts.is_some()
                    && fact != Some(Fact::Unanswered) =>
            {
                load_wrapped(sha, wrapped)
            }
            Some((wrapped, _)) => Decision::Send(
                Sending::Wrapped(entry.script.clone()),
                replaced(args[0], wrapped, args),
            ),
        }
    }

    /// Loads the wrapped form as well, since those who call the script may not be allowed to.
    fn decide_load(&mut self, sha: Sha, body: &[u8], facts: Option<&Facts>) -> Decision {
        let is_first = facts.is_some_and(|facts| facts.about(&sha).is_none());
        match self.learn(sha, body).script.wrapped().filter(|_| is_first) {
            Some((wrapped, _)) => load_wrapped(sha, wrapped),
            None => HARMLESS,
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
            return HARMLESS;
        }
        let fact = facts.and_then(|facts| facts.about(&sha));
        let wrapped = entry.and_then(|entry| Some((entry, entry.script.wrapped()?)));
        let Some((entry, (wrapped, wrapped_sha))) = wrapped else {
            return match fact {
                None if facts.is_some() => Decision::Ask(
                    Question::Exists(sha),
                    encode::to_vec(&[b"SCRIPT", b"EXISTS", &sha]),
                ),
                _ => unwrapped(fact != Some(Fact::Missing)),
            };
        };
        let send = |name, script| {
            Decision::Send(
                Sending::Wrapped(entry.script.clone()),
                replaced(name, script, args),
            )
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

            Some(Fact::Missing) => unwrapped(false),
            None | Some(Fact::Broken | Fact::Unanswered) => unwrapped(true),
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
