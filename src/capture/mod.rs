//! Turns a request and its reply into deterministic commands, without I/O.

mod effect;
pub mod script;
mod server;

pub use effect::{Doubt, Effect, Effects};
pub use server::Server;

use crate::resp::{Cmd, Reply, is};

/// A command that the backend has answered.
#[derive(Debug, Clone, Copy)]
pub struct Call<'a> {
    pub cmd: Cmd,
    pub db: u32,
    pub args: &'a [&'a [u8]],
    pub reply: Reply<'a>,
    /// The reply to the call's [`probe`], if it has one and it was sent.
    pub probe: Option<Reply<'a>>,
}

/// A cheap read that must run right behind this call, because the call's own reply does not say
/// all it did: `XLEN` after an `XADD` that trims approximately.
pub fn probe<'a>(cmd: Cmd, args: &[&'a [u8]]) -> Option<[&'a [u8]; 2]> {
    if cmd != Cmd::XAdd {
        return None;
    }
    let is_rough =
        |pair: &[&[u8]]| pair[1] == b"~" && (is(pair[0], "MAXLEN") || is(pair[0], "MINID"));
    let is_rough = args.get(2..)?.windows(2).any(is_rough);
    is_rough.then(|| [b"XLEN", args[1]])
}
