//! The mirror as the serving side and `control` share it, in turns.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::state::Mirror;

#[derive(Clone)]
pub struct SharedMirror(Arc<Mutex<Mirror>>);

impl SharedMirror {
    pub fn new(mirror: Mirror) -> Self {
        Self(Arc::new(Mutex::new(mirror)))
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, Mirror> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For async code, where a guard could live across a wait.
    pub fn with<T>(&self, action: impl FnOnce(&mut Mirror) -> T) -> T {
        action(&mut self.lock())
    }

    /// `None` while there is another handle.
    pub fn into_inner(self) -> Option<Mirror> {
        let mirror = Arc::into_inner(self.0)?.into_inner();
        Some(mirror.unwrap_or_else(PoisonError::into_inner))
    }
}
