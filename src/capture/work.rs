//! One call on its way to effects, with what all families need.

use super::{Call, Context, Doubt, Effects};
use crate::resp::{Args, Cmd, Kind, Reply, parse_int};
use crate::shadow::Entry;

pub(super) struct Work<'a> {
    pub cmd: Cmd,
    pub db: u32,
    pub args: &'a [&'a [u8]],
    pub reply: Reply<'a>,
    pub probe: Option<Reply<'a>>,
    pub context: &'a Context<'a>,
    pub out: &'a mut Effects,
}

impl<'a> Work<'a> {
    pub fn new(call: &Call<'a>, context: &'a Context<'a>, out: &'a mut Effects) -> Self {
        let Call {
            cmd,
            db,
            args,
            reply,
            probe,
        } = *call;
        Self {
            cmd,
            db,
            args,
            reply,
            probe,
            context,
            out,
        }
    }

    pub fn arg(&self, at: usize) -> Option<&'a [u8]> {
        self.args.get(at).copied()
    }

    pub fn get(&self, key: &[u8]) -> Option<Entry<'a>> {
        self.context.shadow.get(self.db, key)
    }

    /// Logs the request, and expects the shadow to give the same integer as the backend.
    pub fn keep_counted(&mut self) -> Option<()> {
        self.out.keep(exact(self.reply.int()?));
        Some(())
    }

    /// For a command that replies 0 when it changes nothing. `agrees` says whether the shadow's
    /// entry for the first key, if any, would have led to that reply too.
    pub fn keep_unless_zero(
        &mut self,
        agrees: impl FnOnce(Option<Entry<'a>>) -> bool,
    ) -> Option<()> {
        if self.reply.int()? != 0 {
            return self.keep_counted();
        }
        let key = self.arg(1)?;
        self.check(key, agrees(self.get(key)));
        Some(())
    }

    /// For a command that replaces `destination` and replies with its new size.
    pub fn keep_store(&mut self, destination: &[u8]) -> Option<()> {
        if self.reply.int()? == 0 && self.get(destination).is_none() {
            return Some(());
        }
        self.keep_counted()
    }

    /// Logs `head` followed by `items`, unless there are none.
    pub fn push_items<'b>(&mut self, head: &[&'b [u8]], items: &[&'b [u8]], expect: Option<i64>) {
        if !items.is_empty() {
            let args: Args = head.iter().chain(items).copied().collect();
            self.out.push(&args, expect);
        }
    }

    /// Logs a command that removes `items` from `key`, all of which must be there.
    pub fn push_removal(&mut self, name: &[u8], key: &[u8], items: &[&[u8]]) {
        self.push_items(&[name, key], items, Some(items.len() as i64));
    }

    /// Logs the deletion of a key that the backend had.
    pub fn delete(&mut self, key: &[u8]) {
        self.out.push(&[b"DEL", key], Some(1));
    }

    /// Doubts `key` unless the shadow `agrees` with the reply.
    pub fn check(&mut self, key: &[u8], agrees: bool) {
        if !agrees {
            self.contradict(self.db, key);
        }
    }

    pub fn check_absent(&mut self, key: &[u8]) {
        self.check(key, self.get(key).is_none());
    }

    /// A pop takes from the first of its keys that exists, so those before `source` do not.
    pub fn check_passed_over(&mut self, source: Option<&[u8]>) {
        for (_, key) in self.cmd.keys(self.db, self.args) {
            if Some(key) == source {
                break;
            }
            self.check_absent(key);
        }
    }

    /// The word that follows the keys of `LMPOP`, `ZMPOP` and their blocking forms.
    pub fn side_of_multi_pop(&self) -> Option<&'a [u8]> {
        let count_at = 1 + usize::from(self.cmd.kind() == Kind::Blocking);
        let count = usize::try_from(parse_int(self.arg(count_at)?)?).ok()?;
        self.arg(count.checked_add(count_at + 1)?)
    }

    pub fn push_pop(&mut self, name: &[u8], key: &[u8], count: usize) {
        match count {
            1 => self.out.push(&[name, key], None),
            _ => self.out.push(
                &[name, key, itoa::Buffer::new().format(count).as_bytes()],
                None,
            ),
        }
    }

    /// Doubts a key whose shadow does not fit the reply. A deadline in flight may explain that.
    #[cold]
    pub fn contradict(&mut self, db: u32, key: &[u8]) {
        let latest_ms = self.context.latest_ms;
        let may_have_expired = self.context.shadow.get(db, key).is_some_and(|entry| {
            let is_due =
                |at_ms: i64, slack_ms: u16| at_ms.saturating_sub(slack_ms.into()) <= latest_ms;
            entry
                .deadline()
                .is_some_and(|end| is_due(end.at_ms, end.slack_ms))
                || !entry.fields_due(latest_ms.saturating_add(1)).is_empty()
        });
        let reason = if may_have_expired {
            Doubt::Expiry
        } else {
            Doubt::Contradiction
        };
        self.out.doubt(db, key, reason);
    }

    pub fn doubt_all(&mut self, reason: Doubt) {
        for (db, key) in self.cmd.keys(self.db, self.args) {
            self.out.doubt(db, key, reason);
        }
        self.out.functions_in_doubt = self.cmd == Cmd::Function;
    }
}

/// A replied integer, unless it is so large that a script's double may have rounded it.
pub(super) fn exact(number: i64) -> Option<i64> {
    (number.unsigned_abs() < 1 << 53).then_some(number)
}

/// `Some(None)` for null, and `None` for what is neither null nor a string.
pub(super) fn text_or_null(reply: Reply<'_>) -> Option<Option<&[u8]>> {
    if reply.is_null() {
        Some(None)
    } else {
        reply.bytes().map(Some)
    }
}

/// The first two items of an aggregate.
pub(super) fn pair(reply: Reply<'_>) -> Option<(Reply<'_>, Reply<'_>)> {
    let mut items = reply.items()?;
    Some((items.next()?, items.next()?))
}
