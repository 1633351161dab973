//! Pairs the calls of a transaction with the frames that follow `EXEC`'s header.
//!
//! The header counts calls, not frames: a subscription gives a notice for each name, a push can
//! come between two results, and Redis 8.2 leaves out the result of a failed login.

use super::fence::Framing;
use super::op::{Call, Role};
use super::pubsub::{Subscriptions, is_message, is_subscription};
use crate::resp::{Cmd, Items, Reply, parse_db, split};

/// What one call got.
pub struct Outcome<'r> {
    /// Pushes and notices, which are passed on as they are.
    pub extras: Vec<Reply<'r>>,
    /// `None` for a subscription, whose notices are all that it gets.
    pub result: Option<Reply<'r>>,
    /// An error ahead of it may have forged this result.
    pub is_suspect: bool,
}

/// Takes the calls' frames from `frames`. `None` if it cannot be told which belong to which.
/// `has_db` says that a database is known to exist.
pub fn pair<'r>(
    calls: &[Call],
    frames: &mut Items<'r>,
    mut subscriptions: Subscriptions,
    mut resp3: bool,
    has_db: impl Fn(u32) -> bool,
) -> Option<Vec<Outcome<'r>>> {
    // A missing frame and a surplus one would hide each other.
    let may_lack = calls.iter().any(Call::may_be_unanswered);
    let (mut outcomes, mut is_suspect) = (Vec::with_capacity(calls.len()), false);
    for call in calls {
        let subscribes = call.role.cmd().filter(|&cmd| is_subscription(cmd));
        let mut names = subscribes.map_or(0, |_| split(&call.frame).len() - 1);
        let mut extras = Vec::new();
        let result = loop {
            let frame = frames.next()?;
            let is_push = frame.frame().starts_with(b">");
            let notice = (is_push || subscribes.is_some())
                .then(|| subscriptions.follow(frame))
                .flatten();
            if is_suspect && notice.is_some() {
                return None;
            }
            if !is_push && notice.is_none() {
                // Where it could be either, it is far more likely a message than a list.
                if resp3 || !subscriptions.any() || !is_message(frame) {
                    break Some(frame);
                } else if may_lack {
                    return None;
                }
                is_suspect = true;
            }
            extras.push(frame);
            if let Some(cmd) = subscribes.filter(|&cmd| notice == Some(cmd)) {
                if names == 1 || (names == 0 && subscriptions.none_for(cmd)) {
                    break None;
                }
                names = names.saturating_sub(1);
            }
        };
        // A SELECT of a database that exists has succeeded, whoever wrote its result.
        let is_sure = || {
            call.role.cmd() == Some(Cmd::Select)
                && result.is_some_and(Reply::is_ok)
                && split(&call.frame)
                    .get(1)
                    .and_then(|db| parse_db(db))
                    .is_some_and(&has_db)
        };
        if is_suspect && call.role.cmd().is_some_and(changes_session) && !is_sure() {
            return None;
        }
        outcomes.push(Outcome {
            extras,
            result,
            is_suspect,
        });
        match (result, &call.role) {
            (Some(result), _) if result.is_error() => {
                is_suspect |= may_hold_clients_text(call, result)
            }
            (Some(result), Role::Observed(Cmd::Hello)) => resp3 = result.frame().starts_with(b"%"),
            _ => {}
        }
    }
    Some(outcomes)
}

fn may_hold_clients_text(call: &Call, error: Reply) -> bool {
    // These name a library or a function, which cannot have a line break in it.
    let is_plain = error.is_error_of("ERR Library") || error.is_error_of("ERR Function");
    call.framing > Framing::Counted && !(call.role.cmd() == Some(Cmd::Function) && is_plain)
}

fn changes_session(cmd: Cmd) -> bool {
    matches!(cmd, Cmd::Auth | Cmd::Hello | Cmd::Select | Cmd::Client) || is_subscription(cmd)
}
