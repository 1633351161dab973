//! One thing that is to be read back, and what set that off.

use std::sync::Arc;

use bytes::Bytes;

use crate::aof::{Cause, Client, Reason, Step};

/// Why a key is in doubt, and whose command put it there.
#[derive(Clone)]
pub struct Trigger {
    pub reason: Reason,
    pub by: Option<(Arc<Client>, Vec<u8>)>,
    /// A mere check, which counts as a read-back only if the key differs.
    pub routine: bool,
}

impl Trigger {
    pub fn routine(reason: Reason) -> Self {
        Self {
            reason,
            by: None,
            routine: true,
        }
    }

    pub fn step(&self) -> Step<'_> {
        Step {
            cause: Cause::Repair(self.reason),
            client: self.by.as_ref().map(|(client, _)| &**client),
            command: self.by.as_ref().map_or(b"", |(_, command)| command),
            script: None,
        }
    }
}

#[derive(Clone)]
pub struct Doubted {
    pub db: u32,
    pub key: Vec<u8>,
    pub trigger: Trigger,
}

/// A command whose keys only the backend can name.
#[derive(Clone)]
pub struct Unresolved {
    pub db: u32,
    pub frame: Bytes,
    pub trigger: Trigger,
}
