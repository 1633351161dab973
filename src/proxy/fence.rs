//! Finds where replies end when counting frames will not do.
//!
//! A fence is a command that no server has, with a name that no client can guess. Its error
//! repeats the name, needs no permission, and comes in every state of a connection but `MULTI`.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use memchr::memmem;

use super::scripts::has_escapes;
use crate::resp::{Cmd, encode, is};

/// How far a request can be trusted to get exactly one frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Framing {
    Counted,
    /// Some servers put the client's own text into its error unescaped, where a line break starts
    /// a forged frame. So a fence follows as soon as an error shows.
    FencedOnError,
    /// It may get any number of frames, so a fence always follows.
    Fenced,
}

impl Framing {
    /// For a command that is sent as the client wrote it, outside a transaction.
    #[inline]
    pub fn of(cmd: Cmd, args: &[&[u8]]) -> Self {
        use Cmd::*;
        match cmd {
            // The server sends the same notice by itself when a slot moves away.
            SUnsubscribe | Debug => Self::Fenced,
            // It is answered only if it is refused.
            ReplConf if args.iter().any(|arg| is(arg, "ACK") || is(arg, "GETACK")) => Self::Fenced,
            Eval | EvalSha | EvalRo | EvalShaRo | FCall | FCallRo | Function | Acl | Module => {
                Self::FencedOnError
            }
            Script if matches!(args, [_, sub, source] if is(sub, "LOAD") && has_escapes(source)) => {
                Self::FencedOnError
            }
            _ => Self::Counted,
        }
    }
}

/// Makes the fences.
#[derive(Default)]
pub struct Fences {
    secret: RandomState,
    made: u64,
}

impl Fences {
    pub fn next(&mut self) -> Fence {
        self.made += 1;
        Fence {
            name: format!("aofmirror-{:016x}", self.secret.hash_one(self.made)),
            searched: 0,
        }
    }
}

pub struct Fence {
    name: String,
    searched: usize,
}

impl Fence {
    /// Before a login Valkey answers any unknown command with `NOAUTH`, but still names an
    /// unknown option of `HELLO`, which a subscriber may not send.
    pub fn command(&self, before_login: bool) -> Vec<u8> {
        match before_login {
            true => encode::to_vec(&[b"HELLO", b"2", self.name.as_bytes()]),
            false => encode::to_vec(&[self.name.as_bytes()]),
        }
    }

    /// For when bytes have been taken from the start.
    pub fn rewind(&mut self) {
        self.searched = 0;
    }

    /// Where the fence's own reply is. After `None`, call again with more bytes. It looks for the
    /// name and not for frames, since a forged frame can declare a length that hides what follows.
    pub fn find(&mut self, bytes: &[u8]) -> Option<Range<usize>> {
        let Some(found) = memmem::find(&bytes[self.searched..], self.name.as_bytes()) else {
            self.searched = bytes.len().saturating_sub(self.name.len());
            return None;
        };
        let at = self.searched + found;
        let end = at + memchr::memchr(b'\n', &bytes[at..])? + 1;
        Some(memchr::memrchr(b'\n', &bytes[..at]).map_or(0, |line| line + 1)..end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::Kind;
    use crate::testing::{Flavor, Server};

    #[test]
    fn a_fence_is_found_behind_a_forged_length_however_the_bytes_are_cut() {
        let mut fence = Fences::default().next();
        let forged = "-ERR a\r\n$99999\r\n";
        let bytes = format!("{forged}-ERR unknown command '{}', with\r\n", fence.name);
        for end in 0..bytes.len() {
            assert_eq!(fence.find(&bytes.as_bytes()[..end]), None);
        }
        let found = fence.find(format!("{bytes}+more\r\n").as_bytes());
        assert_eq!(found, Some(forged.len()..bytes.len()));
    }

    #[test]
    fn no_counted_command_repeats_a_line_break_in_its_error() {
        let hostile: &[u8] = b"x\r\n+forged";
        let words = "k 1 0 * > string stream g LOAD EXISTS SET GET INFO STREAMS GROUP FIELDS BY \
            CREATE GETKEYS USAGE SETNAME TRACKING ON KILL USER TYPE LIST SETINFO LIB-NAME DOCS";
        let words: Vec<_> = words.split_whitespace().map(str::as_bytes).collect();
        let ends_the_test = |cmd| {
            use Cmd::*;
            matches!(cmd, Quit | Shutdown | Monitor | Sync | PSync | Multi | Save)
                || matches!(cmd, ReplicaOf | SlaveOf | Migrate | Failover | BgSave)
                || matches!(cmd, BgRewriteAof | FlushAll | FlushDb | Wait | WaitAof)
                || crate::proxy::pubsub::is_subscription(cmd)
        };
        for flavor in Flavor::ALL {
            let server = Server::start(flavor);
            let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(1));
            for &cmd in Cmd::ALL.iter().filter(|&&cmd| !ends_the_test(cmd)) {
                client.burst("SET string v; XGROUP CREATE stream g 0 MKSTREAM");
                let mut commands = Vec::new();
                for _ in 0..150 {
                    let mut args = vec![cmd.name().as_bytes()];
                    args.extend((0..rng.usize(..6)).map(|_| words[rng.usize(..words.len())]));
                    args.insert(rng.usize(1..=args.len()), hostile);
                    let may_wait = cmd.kind_of(&args) == Kind::Blocking;
                    if Framing::of(cmd, &args) == Framing::Counted && !may_wait {
                        commands.push(args);
                    }
                }
                // A failed login is answered only while no other reply waits.
                let depth = if cmd.kind() == Kind::Own { 1 } else { 150 };
                for commands in commands.chunks(depth) {
                    client.send_all(commands);
                    commands.iter().for_each(|_| drop(client.read_raw()));
                }
                assert_eq!(client.run("ECHO end"), "end", "{flavor:?} {cmd:?}");
            }
        }
    }
}
