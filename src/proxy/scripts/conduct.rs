//! Which scripts and functions keep to the keys that they declare.
//!
//! One that does needs only those keys to itself. Each is watched for its first runs, during which
//! it holds everything, and one that was ever seen to stray holds everything for good.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use hashbrown::HashMap;

use crate::capture::script;
use crate::resp::Cmd;

const TRIAL_RUNS: u8 = 8;
const STRAY: u8 = u8::MAX;
const MAX_NAMES: usize = 4096;
const MAX_NAME_BYTES: usize = 256;

/// The count of good runs.
#[derive(Default)]
pub struct Conduct(AtomicU8);

impl Conduct {
    #[inline]
    pub fn is_good(&self) -> bool {
        self.0.load(Relaxed) == TRIAL_RUNS
    }

    #[inline]
    pub fn note_run(&self, has_strayed: bool) {
        match self.0.load(Relaxed) {
            _ if has_strayed => self.0.store(STRAY, Relaxed),
            runs @ ..TRIAL_RUNS => self.0.store(runs + 1, Relaxed),
            _ => {}
        }
    }
}

/// The conduct of what runs unwrapped, of which only a read-back tells.
#[derive(Default)]
pub struct Unwrapped {
    by_name: HashMap<Vec<u8>, Conduct>,
    /// Those that share the read-back under way.
    unjudged: Vec<Vec<u8>>,
}

fn name(cmd: Cmd, args: &[&[u8]]) -> Option<Vec<u8>> {
    match (cmd, args.get(1)?) {
        (Cmd::Eval, source) => Some(script::sha(source).into()),
        (_, name) => (name.len() <= MAX_NAME_BYTES).then(|| name.to_ascii_lowercase()),
    }
}

impl Unwrapped {
    pub fn is_good(&self, cmd: Cmd, args: &[&[u8]]) -> bool {
        (name(cmd, args).and_then(|name| self.by_name.get(&name))).is_some_and(Conduct::is_good)
    }

    pub fn note_call(&mut self, cmd: Cmd, args: &[&[u8]]) {
        let name = name(cmd, args).filter(|name| !self.unjudged.contains(name));
        self.unjudged
            .extend(name.filter(|_| self.unjudged.len() < MAX_NAMES));
    }

    /// Takes in whether the calls since the last verdict changed a key that none of them declared.
    pub fn judge(&mut self, has_strayed: bool) {
        let is_one = self.unjudged.len() == 1;
        if self.by_name.len() >= MAX_NAMES {
            self.by_name.clear();
        }
        for name in self.unjudged.drain(..) {
            let conduct = self.by_name.entry(name).or_default();
            match has_strayed && !is_one {
                // Running alone will show which it was.
                true if conduct.is_good() => *conduct = Conduct::default(),
                true => {}
                false => conduct.note_run(has_strayed),
            }
        }
    }
}
