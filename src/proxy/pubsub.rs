//! Tells messages and subscription notices from replies, on a client's own connection.

use crate::resp::{Cmd, Reply};

/// How many channels, patterns and shard channels a client is subscribed to.
#[derive(Clone, Copy, Default)]
pub struct Subscriptions([i64; 3]);

/// A frame that answers no request by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Push {
    Message,
    /// One of the notices that this command gives, a notice for each name.
    Notice(Cmd),
}

/// Which count a command changes, if it is one of the six.
fn family(cmd: Cmd) -> Option<usize> {
    match cmd {
        Cmd::Subscribe | Cmd::Unsubscribe => Some(0),
        Cmd::PSubscribe | Cmd::PUnsubscribe => Some(1),
        Cmd::SSubscribe | Cmd::SUnsubscribe => Some(2),
        _ => None,
    }
}

pub fn is_subscription(cmd: Cmd) -> bool {
    family(cmd).is_some()
}

impl Subscriptions {
    #[inline]
    pub fn any(&self) -> bool {
        self.0 != [0; 3]
    }

    /// Whether nothing is left of the kind that `cmd` changes.
    pub fn none_for(&self, cmd: Cmd) -> bool {
        family(cmd).is_none_or(|family| self.0[family] == 0)
    }

    /// Follows a notice. Its count is of channels and patterns together, or of shard channels.
    pub fn follow(&mut self, frame: Reply) -> Option<Cmd> {
        let mut parts = frame.items()?;
        let cmd = Cmd::lookup(parts.next()?.bytes()?)?;
        let (family, count) = (family(cmd)?, parts.nth(1)?.int()?);
        let other = if family == 2 { 0 } else { self.0[1 - family] };
        self.0[family] = count.saturating_sub(other).max(0);
        Some(cmd)
    }
}

/// Whether this has the form of a message in RESP2.
pub fn is_message(frame: Reply) -> bool {
    let kind = frame.items().and_then(|mut parts| parts.next()?.bytes());
    matches!(kind, Some(b"message" | b"pmessage" | b"smessage"))
}

/// Whether this has the form of something that the backend sends unasked.
pub fn is_push(frame: Reply) -> bool {
    matches!(frame.frame(), [b'>', ..] | [b'+', b'0'..=b'9', ..]) || is_message(frame)
}

/// `subscribing` says that the next reply is owed to a subscription command.
pub fn classify(
    resp3: bool,
    monitoring: bool,
    subscriptions: &mut Subscriptions,
    frame: Reply,
    subscribing: bool,
) -> Option<Push> {
    // RESP2 has no push type, but a subscriber may send nothing whose reply looks like one.
    let may_be_push = !resp3 && (subscribing || subscriptions.any());
    match frame.frame() {
        [b'>', ..] => Some(
            subscriptions
                .follow(frame)
                .map_or(Push::Message, Push::Notice),
        ),
        [b'*', ..] if may_be_push && is_message(frame) => Some(Push::Message),
        [b'*', ..] if may_be_push => subscriptions.follow(frame).map(Push::Notice),
        [b'+', b'0'..=b'9', ..] if monitoring => Some(Push::Message),
        _ => None,
    }
}
