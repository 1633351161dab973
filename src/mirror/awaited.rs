//! Keys that blocked clients wait on.

use bytes::Bytes;

use super::hashing::{KeyId, key_id};
use crate::shadow::{Shadow, Type};

/// What has changed since the proxy last looked.
#[derive(Default)]
pub struct Touched {
    /// Some client is blocked; otherwise nothing is noted.
    pub wanted: bool,
    pub keys: Vec<KeyId>,
    pub whole_db: bool,
    /// Keys that may serve a waiter, although the shadow does not say so.
    pub on_backend: Vec<KeyId>,
}

#[derive(Clone)]
pub enum Want {
    ListItem,
    Member,
    /// A stream entry that is new to this group.
    Entry(Bytes),
}

#[derive(Clone)]
pub struct Awaited {
    pub db: u32,
    pub key: Bytes,
    pub want: Want,
}

impl Awaited {
    pub fn id(&self) -> KeyId {
        key_id(self.db, &self.key)
    }

    /// The same for waiters that compete for the same things.
    pub fn want_id(&self) -> KeyId {
        match &self.want {
            Want::ListItem => key_id(1, b""),
            Want::Member => key_id(2, b""),
            Want::Entry(group) => key_id(0, group),
        }
    }

    /// How many waiters the shadow says the key can serve. `None` if it holds another type.
    pub fn available(&self, shadow: &Shadow) -> Option<usize> {
        let entry = shadow.get(self.db, &self.key);
        let kind = match &self.want {
            Want::ListItem => Type::List,
            Want::Member => Type::ZSet,
            // Without its stream or group, a reader is served an error.
            Want::Entry(group) => {
                let stream = entry.and_then(|entry| entry.stream());
                return Some(stream.is_none_or(|stream| stream.deliverable(group)).into());
            }
        };
        entry.map_or(Some(0), |entry| (entry.kind() == kind).then(|| entry.len()))
    }
}
