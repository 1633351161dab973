//! What a seed lets happen. Each run has only some features, so that no fault hides the others.

use fastrand::Rng;

/// Virtual time counts microseconds.
pub const MS: u64 = 1000;
/// In each direction. A round trip stays under the second after which replies may pass a write.
pub const MAX_DELAY: u64 = 200 * MS;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    CutConnection,
    ClientLeaves,
    Eviction,
    Crash,
    OutOfMemory,
    LogFails,
}

#[derive(Debug, Clone)]
pub struct Scenario {
    pub clients: usize,
    pub requests: usize,
    /// How many of the keys and databases are used.
    pub keys: usize,
    pub dbs: usize,
    pub needs_password: bool,
    pub allows_tracking: bool,
    pub has_expiry: bool,
    pub has_read_backs: bool,
    pub has_read_backs_in_multi: bool,
    pub has_flushes: bool,
    /// The usual delay, and whether some are far longer.
    pub delay: u64,
    pub has_stalls: bool,
    pub faults: Vec<Fault>,
}

impl Scenario {
    pub fn new(rng: &mut Rng) -> Self {
        use Fault::*;
        let mut faults = vec![
            CutConnection,
            ClientLeaves,
            Eviction,
            Crash,
            OutOfMemory,
            LogFails,
        ];
        let is_calm = rng.u8(..3) == 0;
        faults.retain(|_| !is_calm && rng.u8(..3) == 0);
        let has_read_backs = rng.bool();
        Self {
            clients: rng.usize(2..=8),
            requests: rng.usize(30..120),
            keys: rng.usize(2..=4),
            dbs: rng.usize(1..=2),
            needs_password: rng.bool(),
            allows_tracking: rng.bool(),
            has_expiry: rng.u8(..3) == 0,
            has_read_backs,
            has_read_backs_in_multi: has_read_backs && rng.u8(..3) == 0,
            has_flushes: rng.bool(),
            delay: [100, MS, 5 * MS][rng.usize(..3)],
            has_stalls: rng.u8(..4) == 0,
            faults,
        }
    }

    pub fn has(&self, fault: Fault) -> bool {
        self.faults.contains(&fault)
    }

    pub fn loses_connections(&self) -> bool {
        self.has(Fault::CutConnection) || self.has(Fault::Crash)
    }

    /// Whether the proxy can be wrong about a key while a write to it runs.
    pub fn may_mislead(&self) -> bool {
        self.loses_connections()
            || self.has(Fault::Eviction)
            || self.has_expiry
            || self.has_read_backs_in_multi
    }

    pub fn delay(&self, rng: &mut Rng) -> u64 {
        match rng.u8(..64) {
            0 if self.has_stalls => rng.u64(..MAX_DELAY),
            ..8 => rng.u64(..10 * self.delay),
            _ => rng.u64(..self.delay),
        }
    }
}
