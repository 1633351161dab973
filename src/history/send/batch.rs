//! Encoded commands waiting to be sent, and where each belongs.

use std::ops::Range;

use super::pieces::{self, ARGUMENT_BYTES, PIECE_BYTES};
use crate::aof::Position;
use crate::resp::{self, encode};

/// Large enough to spread the cost of system calls, small enough to stay in the CPU's cache.
const FULL_BYTES: usize = 128 << 10;

/// Where a command goes, and where it came from.
#[derive(Clone, Copy, Default)]
pub struct Route {
    pub db: u32,
    /// `None` on a single server, and for a command that every master of a cluster must run.
    pub slot: Option<u16>,
    pub position: Option<Position>,
}

pub(super) struct Command {
    pub route: Route,
    pub bytes: Range<usize>,
    /// Commands with the same number are one transaction.
    pub transaction: Option<usize>,
}

impl Command {
    pub fn shares_transaction(&self, other: &Command) -> bool {
        self.transaction.is_some() && self.transaction == other.transaction
    }
}

/// Keeps its memory when cleared, so filling it again allocates nothing.
#[derive(Default)]
pub struct Batch {
    pub(super) bytes: Vec<u8>,
    pub(super) commands: Vec<Command>,
}

impl Batch {
    /// A command without a position only builds a value, so a heavy one is cut into pieces.
    pub fn push(&mut self, route: Route, args: &[&[u8]]) {
        let mut push = |args: &[&[u8]]| {
            let start = self.bytes.len();
            encode::command(&mut self.bytes, args);
            self.note(route, start);
        };
        match route.position {
            None => pieces::split(args, &mut push),
            Some(_) => push(args),
        }
    }

    pub fn push_frame(&mut self, route: Route, frame: &[u8]) {
        if route.position.is_none() && frame.len() > PIECE_BYTES {
            return self.push(route, &resp::split(frame));
        }
        let start = self.bytes.len();
        self.bytes.extend_from_slice(frame);
        self.note(route, start);
    }

    fn note(&mut self, route: Route, start: usize) {
        self.commands.push(Command {
            route,
            bytes: start..self.bytes.len(),
            transaction: None,
        });
    }

    /// Makes the commands from index `first` on one transaction for each slot, and returns how many.
    pub fn join_from(&mut self, first: usize) -> usize {
        let commands = &mut self.commands[first..];
        commands.sort_by_key(|command| command.route.slot);
        let mut count = 0;
        for group in commands.chunk_by_mut(|a, b| a.route.slot == b.route.slot) {
            group
                .iter_mut()
                .for_each(|command| command.transaction = Some(first + count));
            count += 1;
        }
        count
    }

    /// Drops the commands from index `first` on.
    pub fn truncate(&mut self, first: usize) {
        self.commands.truncate(first);
    }

    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= FULL_BYTES
    }

    /// What a server holds for a command while it waits in a transaction.
    pub(super) fn weight_of(&self, index: usize) -> usize {
        let frame = self.frame(index);
        let digits = frame
            .iter()
            .skip(1)
            .take_while(|byte| byte.is_ascii_digit());
        let args = digits.fold(0, |count, digit| count * 10 + usize::from(digit - b'0'));
        frame.len() + args * ARGUMENT_BYTES
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.commands.clear();
    }

    pub(super) fn frame(&self, index: usize) -> &[u8] {
        &self.bytes[self.commands[index].bytes.clone()]
    }
}
