//! Decides which request each frame from the backend answers.

use std::collections::VecDeque;

use bytes::{Buf, Bytes, BytesMut};

use super::fence::{Fence, Framing};
use super::op::{Op, Task};
use super::outbox::{KEPT_BYTES, SHARED_BYTES};
use super::pubsub::{self, Push};
use super::session::Session;
use crate::resp::{Reply, ReplyScanner};

/// What the next bytes of a connection are.
pub enum Paired<'a> {
    /// All replies to one op, end to end.
    Op(Op, Frames<'a>),
    /// A message or a notice, for the connection's client.
    Push(Frames<'a>),
    /// Everything ahead of a fence, which could not be shared out among these ops.
    Unpaired(Vec<Op>, Bytes),
    /// An error has shown that the replies in flight may be forged.
    NeedsFence,
    /// Such as the error of a full backend, which hangs up next.
    Unasked(Frames<'a>),
}

pub enum Frames<'a> {
    Borrowed(&'a [u8]),
    Owned(Bytes),
}

impl std::ops::Deref for Frames<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Frames::Borrowed(bytes) => bytes,
            Frames::Owned(bytes) => bytes,
        }
    }
}

/// The bytes from the backend that have not been handled.
#[derive(Default)]
pub struct Replies {
    bytes: BytesMut,
    /// So many at the start were handed out.
    used: usize,
    scanner: ReplyScanner,
    /// The replies so far of an op that needs several.
    gathered: BytesMut,
    /// Once one is sent, everything ahead of its reply belongs to the ops in flight.
    fence: Option<Fence>,
    /// So much of a transaction's reply has been searched for an error.
    searched: usize,
}

impl Replies {
    /// To append to.
    #[inline]
    pub fn buffer(&mut self) -> &mut BytesMut {
        self.drop_used();
        &mut self.bytes
    }

    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    #[inline]
    pub fn drop_used(&mut self) {
        let used = std::mem::take(&mut self.used);
        if used == self.bytes.len() && self.bytes.capacity() <= 4 * KEPT_BYTES {
            self.bytes.clear();
        } else if used > 0 {
            self.bytes.advance(used);
        }
    }

    pub fn expect_fence(&mut self, fence: Fence) {
        self.fence = Some(fence);
    }

    /// Takes over a fence that was sent while this was being read.
    #[inline]
    pub fn take_fence_of(&mut self, other: &mut Replies) {
        if other.fence.is_some() {
            self.fence = other.fence.take();
        }
    }

    pub fn awaits_fence(&self) -> bool {
        self.fence.is_some()
    }

    /// The length of the next frame, if it is whole.
    #[inline]
    fn scan(&mut self) -> Result<Option<usize>, String> {
        let scanned = self.scanner.scan(&self.bytes[self.used..]);
        scanned.map_err(|error| error.to_string())
    }

    #[inline]
    fn take(&mut self, len: usize) -> Frames<'_> {
        if len < SHARED_BYTES {
            self.used += len;
            return Frames::Borrowed(&self.bytes[self.used - len..self.used]);
        }
        Frames::Owned(self.split_off(len))
    }

    fn split_off(&mut self, len: usize) -> Bytes {
        let taken = self.buffer().split_to(len).freeze();
        // What is left must not keep a huge buffer alive.
        if len > KEPT_BYTES && self.bytes.len() < len {
            self.bytes = BytesMut::from(&self.bytes[..]);
        }
        taken
    }

    /// The next frame, on a connection whose frames answer no ops.
    pub fn next_frame(&mut self) -> Result<Option<Frames<'_>>, String> {
        Ok(self.scan()?.map(|len| self.take(len)))
    }

    /// `session` is that of the client whose own connection this is.
    #[inline]
    pub fn next(
        &mut self,
        ops: &mut VecDeque<Op>,
        mut session: Option<&mut Session>,
    ) -> Result<Option<Paired<'_>>, String> {
        if let (Some(_), Some(session)) = (&self.fence, &mut session) {
            return Ok(self.next_fenced(ops, session));
        }
        loop {
            if session.is_some() && (ops.front()).is_some_and(|op| self.shows_forgeable_error(op)) {
                (self.scanner, self.searched) = (ReplyScanner::default(), 0);
                return Ok(Some(Paired::NeedsFence));
            }
            let Some(len) = self.scan()? else {
                return Ok(None);
            };
            self.searched = 0;
            let frame = Reply::new(&self.bytes[self.used..self.used + len]);
            if let Some(session) = &mut session {
                if let Some(push) = classify(ops, session, frame) {
                    return Ok(Some(match ops.pop_front_if(|op| ends(op, push, session)) {
                        Some(op) => Paired::Op(op, self.take(len)),
                        None => Paired::Push(self.take(len)),
                    }));
                }
            } else if frame.frame().starts_with(b">") {
                self.used += len;
                continue;
            }
            let Some(op) = ops.front_mut() else {
                return Ok(Some(Paired::Unasked(self.take(len))));
            };
            op.replies -= 1;
            let last = ops.pop_front_if(|op| op.replies == 0);
            if self.gathered.is_empty()
                && let Some(op) = last
            {
                return Ok(Some(Paired::Op(op, self.take(len))));
            }
            self.gathered.extend_from_slice(frame.frame());
            self.used += len;
            if let Some(op) = last {
                let replies = match self.gathered.len() > KEPT_BYTES {
                    true => std::mem::take(&mut self.gathered),
                    false => self.gathered.split(),
                };
                return Ok(Some(Paired::Op(op, Frames::Owned(replies.freeze()))));
            }
        }
    }

    /// It looks at bytes and not at frames, since a forged frame need never end.
    fn shows_forgeable_error(&mut self, op: &Op) -> bool {
        // What follows the first reply to an op answers commands of the proxy's own.
        if op.sent.framing != Framing::FencedOnError || !self.gathered.is_empty() {
            return false;
        }
        let bytes = &self.bytes[self.used..];
        if !matches!(op.task, Task::Exec(_)) || !bytes.starts_with(b"*") {
            return bytes.starts_with(b"-");
        }
        let from = std::mem::replace(&mut self.searched, bytes.len() - 1);
        memchr::memmem::find(&bytes[from..], b"\n-").is_some()
    }

    fn next_fenced(&mut self, ops: &mut VecDeque<Op>, session: &mut Session) -> Option<Paired<'_>> {
        let fence = self.fence.as_mut()?.find(&self.bytes[self.used..])?;
        let first = Reply::each(&self.unread()[..fence.start]).next();
        if let Some(first) = first.filter(|&first| classify(ops, session, first).is_some()) {
            let len = first.frame().len();
            self.fence.as_mut()?.rewind();
            return Some(Paired::Push(self.take(len)));
        }
        self.fence = None;
        let replies = self.split_off(fence.start);
        self.used += fence.len();
        let is_alone = ops.len() == 1;
        let Some(op) = ops.pop_front_if(|_| is_alone) else {
            return Some(Paired::Unpaired(ops.drain(..).collect(), replies));
        };
        if op.sent.framing == Framing::Fenced && matches!(op.task, Task::Exec(_)) {
            return Some(Paired::Op(op, Frames::Owned(replies)));
        }
        let (mut answers, mut pushes, mut count) = (Vec::new(), Vec::new(), 0);
        let mut frames = Reply::each(&replies);
        let is_forgeable = !op.task.is_login() && !matches!(op.task, Task::Subscribe(..));
        for frame in frames.by_ref() {
            // Nothing behind a forgeable error may change what is known of the connection.
            let may_be_forged = is_forgeable && memchr::memchr(b'-', &answers).is_some();
            if session.gets_pushes() && pubsub::is_push(frame) && !may_be_forged {
                pushes.extend_from_slice(frame.frame());
            } else {
                answers.extend_from_slice(frame.frame());
                count += 1;
            }
        }
        if count != op.replies || !frames.rest().is_empty() {
            return Some(Paired::Unpaired(vec![op], replies));
        }
        // They are handled next, like any others.
        pushes.extend_from_slice(self.unread());
        (self.bytes, self.used) = (BytesMut::from(&pushes[..]), 0);
        Some(Paired::Op(op, Frames::Owned(answers.into())))
    }
}

fn classify(ops: &VecDeque<Op>, session: &mut Session, frame: Reply) -> Option<Push> {
    let is_subscribing = |op: &Op| matches!(op.task, Task::Subscribe(..));
    pubsub::classify(
        session.resp3,
        session.monitoring,
        &mut session.subscriptions,
        frame,
        ops.front().is_some_and(is_subscribing),
    )
}

/// Counts a notice, and returns whether it is the op's last.
fn ends(op: &mut Op, push: Push, session: &Session) -> bool {
    match &mut op.task {
        Task::Subscribe(cmd, Some(left)) if push == Push::Notice(*cmd) => {
            *left -= 1;
            *left == 0
        }
        Task::Subscribe(cmd, None) if push == Push::Notice(*cmd) => {
            session.subscriptions.none_for(*cmd)
        }
        _ => false,
    }
}
