//! Which sweeps are owed, and how far each has come.

use std::time::Instant;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// No key is trusted until it has been checked.
    Sync,
    /// Keys may have vanished, and nothing else has changed.
    Evictions,
    /// There is cause to think that some keys differ.
    Drift,
    Background,
}

pub const GOALS: [Goal; 4] = [Goal::Sync, Goal::Evictions, Goal::Drift, Goal::Background];

#[derive(Default)]
pub struct Sweep {
    /// Databases still to scan on the backend, then those still to walk in the shadow.
    pub scan: Vec<u32>,
    pub walk: Vec<u32>,
    pub cursor: u64,
    /// The mirror's count of swaps when it began.
    pub swaps: u64,
}

#[derive(Default)]
pub struct Slot {
    pub running: Option<Sweep>,
    pub requested: bool,
    pub not_before: Option<Instant>,
}

/// At most one sweep for each goal, each at its own pace.
#[derive(Default)]
pub struct Sweeps {
    slots: [Slot; GOALS.len()],
}

impl Sweeps {
    /// Asks for a sweep that starts after now.
    pub fn request(&mut self, goal: Goal) {
        self.slots[goal as usize].requested = true;
    }

    pub fn restart_sync(&mut self) {
        self.slots[Goal::Sync as usize] = Slot {
            requested: true,
            ..Slot::default()
        };
    }

    pub fn slot(&mut self, goal: Goal) -> &mut Slot {
        &mut self.slots[goal as usize]
    }

    pub fn is_owed(&self, goal: Goal) -> bool {
        let slot = &self.slots[goal as usize];
        slot.requested || slot.running.is_some()
    }

    pub fn is_syncing(&self) -> bool {
        self.is_owed(Goal::Sync)
    }

    pub fn suspects_drift(&self) -> bool {
        self.is_owed(Goal::Drift)
    }
}
