//! Work that the serving side leaves for `control`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::awaited::Awaited;

#[derive(Default)]
pub struct Requests {
    pub look: bool,
    pub sync: bool,
    pub compare: bool,
    pub watch: bool,
    pub poll: Vec<Awaited>,
}

/// Tells `control` that the mirror has news for it. It can be heard without the mirror's lock.
#[derive(Clone, Default)]
pub struct Bell(Arc<AtomicBool>);

impl Bell {
    pub(super) fn ring(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn has_rung(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Whether it has rung since the last call.
    pub fn answer(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}
