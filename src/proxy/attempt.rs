//! One try of a blocking command: what is sent, and what the replies mean.
//!
//! A try runs inside `MULTI`, where the command returns at once with its usual reply. Its timeout
//! is replaced too, so that it cannot wait long even where an ACL refuses the `MULTI`.

use std::time::{Duration, Instant};

use super::op::{Call, Form};
use crate::capture::Server;
use crate::mirror::Awaited;
use crate::resp::{Args, Cmd, Reply, encode, parse_int, split};
use crate::sequencer::Place;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
const ABORTED: &[u8] = b"-EXECABORT Transaction discarded because of: ";

/// A blocking command that has not been answered.
pub struct Parked {
    pub call: Call,
    pub cmd: Cmd,
    pub keys: Vec<Awaited>,
    pub deadline: Option<Instant>,
    /// Its place in line, once a try has found nothing.
    pub place: Option<Place>,
    /// It cannot be tried inside `MULTI`.
    pub is_bare: bool,
    pub stage: Stage,
}

pub enum Stage {
    Idle,
    /// A try is due, and waits for its connection or its permit.
    Woken,
    /// A try is in flight. `dismissal` if its wait has ended meanwhile, and whether with an error.
    Trying {
        dismissal: Option<bool>,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub enum Timeout {
    Never,
    After(Duration),
    OutOfRange,
    NotANumber,
}

impl Timeout {
    pub fn parse(cmd: Cmd, text: &[u8]) -> Self {
        let seconds = || {
            let text = str::from_utf8(text).ok()?;
            let hex = text.strip_prefix("0x").or(text.strip_prefix("0X"));
            hex.map_or(text.parse::<f64>().ok(), |digits| {
                Some(u64::from_str_radix(digits, 16).ok()? as f64)
            })
        };
        let ms = match cmd {
            Cmd::XReadGroup => parse_int(text).map(|ms| ms as f64),
            _ => seconds().map(|seconds| (seconds * 1000.0).ceil()),
        };
        match ms {
            None => Self::NotANumber,
            Some(0.0) => Self::Never,
            Some(ms) if ms > 0.0 && ms <= i64::MAX as f64 => {
                Self::After(Duration::from_millis(ms as u64))
            }
            Some(_) => Self::OutOfRange,
        }
    }
}

/// The bytes of one try, and how many replies they get.
pub fn encode(cmd: Cmd, frame: &[u8], form: Form, server: Server) -> (Vec<u8>, usize) {
    let mut args: Args = split(frame);
    // An error for an unknown command quotes its arguments.
    let is_unknown = server.version == (6, 2) && matches!(cmd, Cmd::BLMPop | Cmd::BZMPop);
    if let Some(at) = cmd.timeout_at(&args).filter(|_| !is_unknown) {
        args[at] = match Timeout::parse(cmd, args[at]) {
            Timeout::OutOfRange => args[at],
            // The backend might read a number in it after all.
            Timeout::NotANumber => b"x",
            _ if form == Form::CheckOnly => b"-1",
            _ if cmd == Cmd::XReadGroup => b"2",
            _ => b"0.002",
        };
    }
    let command = encode::to_vec(&args);
    match form {
        Form::InMulti => ([MULTI, &command, EXEC].concat(), 3),
        Form::Bare | Form::CheckOnly => (command, 1),
    }
}

/// The command's own reply among those to a try.
pub fn result(replies: &[u8], form: Form) -> Vec<u8> {
    let replies: Vec<_> = Reply::each(replies).collect();
    match replies[..] {
        [multi, queued, exec] if !multi.is_error() && !queued.is_error() => {
            match exec.frame().strip_prefix(ABORTED) {
                Some(cause) => [b"-", cause].concat(),
                None => exec
                    .items()
                    .and_then(|mut results| results.next())
                    .unwrap_or(exec)
                    .frame()
                    .into(),
            }
        }
        [reply] if form == Form::CheckOnly && reply.is_error_of("ERR timeout is negative") => {
            b"*-1\r\n".into()
        }
        [_, reply, _] | [reply] => reply.frame().into(),
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_timeout_reaches_the_backend_that_it_could_wait_for() {
        for (given, sent) in [
            ("0", "0.002"),
            ("0x0", "0.002"),
            ("9100000000000000", "0.002"),
            ("0x1p3", "x"),
            ("-1", "-1"),
        ] {
            let frame = encode::to_vec(&[b"BLPOP", b"q", given.as_bytes()]);
            let (bytes, _) = encode(Cmd::BLPop, &frame, Form::Bare, Server::default());
            assert_eq!(split(&bytes)[2], sent.as_bytes(), "{given}");
        }
    }
}
