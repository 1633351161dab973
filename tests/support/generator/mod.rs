//! Seeded random commands on few keys.

mod templates;
mod words;

use std::fmt;

use fastrand::Rng;

use self::templates::Template;
use super::{Flavor, show};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Strings,
    Bits,
    /// DEL, RENAME, COPY, SORT, RESTORE and the like.
    Keys,
    /// Deadlines of keys.
    Expiry,
    /// Whatever reaches a whole database or another one: MOVE, SWAPDB, flushes, SELECT.
    Databases,
    Lists,
    Sets,
    SortedSets,
    Hashes,
    /// Deadlines of hash fields.
    FieldExpiry,
    Streams,
    Geo,
    HyperLogLog,
    /// With timeouts of a few milliseconds.
    Blocking,
    Scripts,
    Functions,
    /// MULTI and EXEC around other commands, from [`Generator::unit`] only.
    Transactions,
}

/// Whether two servers of one version that were sent the same commands give the same reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Determinism {
    Exact,
    /// The same after [`super::Value::sorted`].
    Unordered,
    /// Chance or the clock decides the reply, and perhaps the effect.
    Varies,
}

#[derive(Clone)]
pub struct Command {
    pub args: Vec<Vec<u8>>,
    pub determinism: Determinism,
    /// The proxy is meant to read this command's result back.
    pub is_readback: bool,
}

impl Command {
    fn plain(args: &[&str]) -> Command {
        Command {
            args: args.iter().map(|arg| arg.as_bytes().to_vec()).collect(),
            determinism: Determinism::Exact,
            is_readback: false,
        }
    }

    /// A command whose reply holds those of `inner`.
    fn around(args: &[&str], inner: &[Command]) -> Command {
        let mut command = Command::plain(args);
        for inner in inner {
            command.determinism = command.determinism.max(inner.determinism);
            command.is_readback |= inner.is_readback;
        }
        command
    }

    /// In capitals.
    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.args[0]).to_uppercase()
    }

    pub fn slices(&self) -> Vec<&[u8]> {
        self.args.iter().map(Vec::as_slice).collect()
    }
}

impl AsRef<[Vec<u8>]> for Command {
    fn as_ref(&self) -> &[Vec<u8>] {
        &self.args
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&show(&self.args))
    }
}

/// Runs the commands packed in ARGV, each behind its length, on keys it never declared.
const RUN_ALL: &str = "local replies, at = {}, 1 while at <= #ARGV do \
    local last = at + tonumber(ARGV[at]) \
    replies[#replies + 1] = redis.pcall(unpack(ARGV, at + 1, last)) at = last + 1 end \
    return replies";

/// Gives commands that the server has, in any letter case and with binary values. About one in
/// twenty meets a key of another type, and one in thirty is malformed.
pub struct Generator {
    rng: Rng,
    flavor: Flavor,
    templates: Vec<Template>,
    has_transactions: bool,
    has_readbacks: bool,
    has_short_ttls: bool,
    migrate_port: Option<u16>,
    /// Rises, so that most explicit stream IDs are accepted.
    stream_clock: u64,
}

impl Generator {
    /// Every family. Deadlines are long past, or at least 1,000 seconds away.
    pub fn new(seed: u64, flavor: Flavor) -> Generator {
        Generator {
            rng: Rng::with_seed(seed),
            flavor,
            templates: templates::all(flavor),
            has_transactions: true,
            has_readbacks: true,
            has_short_ttls: false,
            migrate_port: None,
            stream_clock: 1,
        }
    }

    pub fn only(self, families: &[Family]) -> Generator {
        self.keep_families(|family| families.contains(&family))
    }

    pub fn without(self, families: &[Family]) -> Generator {
        self.keep_families(|family| !families.contains(&family))
    }

    fn keep_families(mut self, keep: impl Fn(Family) -> bool) -> Generator {
        self.has_transactions &= keep(Family::Transactions);
        self.templates.retain(|template| keep(template.family));
        self
    }

    /// Leaves out [`Determinism::Varies`], so that twin servers stay alike.
    pub fn deterministic(mut self) -> Generator {
        let templates = &mut self.templates;
        templates.retain(|template| template.determinism != Determinism::Varies);
        self
    }

    /// A proxy also reads back after a SHA that it never saw: send [`Generator::script_loads`] first.
    pub fn without_readbacks(mut self) -> Generator {
        self.has_readbacks = false;
        self.templates.retain(|template| !template.is_readback);
        self
    }

    /// Makes times in milliseconds 1 to 10 from now. No reply is deterministic then.
    pub fn short_ttls(mut self) -> Generator {
        self.has_short_ttls = true;
        self
    }

    /// Adds MIGRATE, to the test's own server on this loopback port.
    pub fn migrate_to(mut self, port: u16) -> Generator {
        self.migrate_port = Some(port);
        self.templates.extend(templates::migrate());
        self
    }

    /// A SCRIPT LOAD for each script that EVALSHA may name.
    pub fn script_loads() -> Vec<Command> {
        let load = |body: &&str| Command::plain(&["SCRIPT", "LOAD", body]);
        templates::SCRIPTS.iter().map(load).collect()
    }

    /// One command that leaves the connection's state alone.
    pub fn command(&mut self) -> Command {
        self.command_where(|_| true)
    }

    /// What a client sends in one go: a command, a SELECT, a transaction, or a script of commands.
    /// Each command gets one reply.
    pub fn unit(&mut self) -> Vec<Command> {
        match self.rng.u8(..40) {
            0 if self.has(Family::Databases) => vec![self.select()],
            1..=3 if self.has_transactions => self.transaction(),
            4..=6 if self.has(Family::Scripts) => vec![self.script()],
            _ => vec![self.command()],
        }
    }

    /// Whole units, at least `count` commands in all.
    pub fn batch(&mut self, count: usize) -> Vec<Command> {
        let mut commands = Vec::new();
        while commands.len() < count {
            commands.extend(self.unit());
        }
        commands
    }

    fn has(&self, family: Family) -> bool {
        self.templates.iter().any(|known| known.family == family)
    }

    fn select(&mut self) -> Command {
        Command::plain(&["SELECT", self.pick(&["0", "0", "0", "1", "2", "99"])])
    }

    fn inner(&mut self, allowed: impl Fn(Family) -> bool) -> Vec<Command> {
        let count = self.rng.usize(..6);
        let has_any = self.templates.iter().any(|known| allowed(known.family));
        let one = |_| match self.rng.u8(..25) {
            0 if self.has(Family::Databases) => self.select(),
            _ if has_any => self.command_where(&allowed),
            _ => Command::plain(&["PING"]),
        };
        (0..count).map(one).collect()
    }

    fn transaction(&mut self) -> Vec<Command> {
        let mut inner = self.inner(|_| true);
        // How far it trimmed can be asked only after EXEC, when later commands may have hidden it.
        let trims_roughly = |c: &Command| c.name() == "XADD" && c.args.contains(&b"~".to_vec());
        if let Some(at) = inner.iter().position(trims_roughly) {
            if !self.has_readbacks {
                inner.truncate(at + 1);
            }
            inner[at].is_readback = at + 1 < inner.len();
        }
        let last = if self.one_in(12) { "DISCARD" } else { "EXEC" };
        let last = Command::around(&[last], &inner);
        [vec![Command::plain(&["MULTI"])], inner, vec![last]].concat()
    }

    fn script(&mut self) -> Command {
        let mut inner = self.inner(|family| !matches!(family, Family::Scripts | Family::Functions));
        // Called from a script, it corrupts the heap of Redis 6.2.14 itself.
        inner.retain(|command| self.flavor != Flavor::Redis62 || command.name() != "INCRBYFLOAT");
        let body = match self.one_in(3) {
            true => RUN_ALL.replace("pcall", "call"),
            false => RUN_ALL.into(),
        };
        let mut script = Command::around(&["EVAL", &body, "0"], &inner);
        for command in inner {
            script.args.push(command.args.len().to_string().into());
            script.args.extend(command.args);
        }
        script
    }

    fn command_where(&mut self, allowed: impl Fn(Family) -> bool) -> Command {
        let template = loop {
            let template = self.templates[self.rng.usize(..self.templates.len())];
            if allowed(template.family) && self.rng.u8(..10) < template.weight {
                break template;
            }
        };
        let text = self.choose(template.text);
        let mut args: Vec<_> = text.split_whitespace().map(|w| self.word(w)).collect();
        // A damaged timeout could block for ever, a damaged address could reach anything, and
        // unequal scores would leave ranges by name undefined.
        let is_delicate = template.family == Family::Blocking
            || text.starts_with("MIGRATE")
            || text.starts_with("ZADD lex");
        if !is_delicate && self.one_in(30) {
            self.damage(&mut args);
        }
        Command {
            args,
            determinism: match self.has_short_ttls {
                true => Determinism::Varies,
                false => template.determinism,
            },
            is_readback: template.is_readback,
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn one_in(&mut self, odds: u8) -> bool {
        self.rng.u8(..odds) == 0
    }
}
