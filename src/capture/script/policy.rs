//! Which of a script's calls are recorded, and how.

use std::collections::BTreeMap;

use crate::capture::probe;
use crate::resp::{Cmd, Kind};

/// The numbers are those that `sift.lua` compares with.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Policy {
    Skip = 0,
    Record = 1,
    /// With `XLEN` behind it, when an argument is `~`.
    Probe = 2,
    /// Only when the reply is no array, which is when the command stored its result.
    IfStored = 3,
    /// Without the reply, which may be a module's large read. The keys are read back anyway.
    NoReply = 4,
}

impl Policy {
    pub fn of(cmd: Option<Cmd>) -> Policy {
        let Some(cmd) = cmd else {
            return Policy::NoReply;
        };
        let name = cmd.name().as_bytes();
        match cmd.kind() {
            Kind::ReadBack if cmd.kind_of(&[name]) == Kind::Read => Policy::IfStored,
            _ if probe(cmd, &[name, b"key", b"MAXLEN", b"~", b"1"]).is_some() => Policy::Probe,
            Kind::Write | Kind::ReadBack | Kind::Blocking => Policy::Record,
            _ if cmd == Cmd::Select => Policy::Record,
            Kind::Read | Kind::Script | Kind::Own => Policy::Skip,
        }
    }
}

/// A Lua expression for the policy of the command `name`, which is in capitals and `size` long.
///
/// A table would have to be built anew in every run. Comparing with constants allocates nothing.
pub fn lua_expression() -> String {
    let mut by_size = BTreeMap::<usize, BTreeMap<Policy, Vec<String>>>::new();
    for &cmd in Cmd::ALL {
        let by_policy = by_size.entry(cmd.name().len()).or_default();
        let tests = by_policy.entry(Policy::of(Some(cmd))).or_default();
        tests.push(format!("name=='{}'", cmd.name()));
    }
    let mut lua = String::new();
    for (size, by_policy) in by_size {
        let choice = |(policy, tests): (Policy, Vec<String>)| {
            format!("({})and {}", tests.join("or "), policy as u8)
        };
        let choices: Vec<_> = by_policy.into_iter().map(choice).collect();
        lua += &format!("size=={size} and({})or ", choices.join(" or "));
    }
    format!("{lua}{}", Policy::of(None) as u8)
}
