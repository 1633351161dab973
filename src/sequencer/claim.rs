//! What a write asks of the sequencer.

use smallvec::SmallVec;

use crate::mirror::KeyId;

slotmap::new_key_type! {
    pub struct ClientId;
    /// A connection to the backend that carries clients' requests.
    pub struct ConnectionId;
}

/// How long a write keeps a key to itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keep {
    /// Writes on the same connection may follow at once.
    Shared,
    /// Nothing follows until it is answered, because blocked clients come first.
    UntilReply,
    /// The same, and only a read-back will put its result in the log.
    UntilReadBack,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// It touches only the keys that it names.
    #[default]
    Keys,
    /// It may touch any key, and its reply says what it did.
    Everything,
    /// It may touch any key, and only the backend's reports say which. Such calls share a
    /// read-back, as long as they name different keys.
    Batch,
    /// The same, for a call that shares with none.
    Alone,
}

#[derive(Debug, Clone, Default)]
pub struct Claim {
    pub keys: SmallVec<[(KeyId, Keep); 2]>,
    pub scope: Scope,
    /// Keys that blocked clients wait on, and how many of those it is likely to serve.
    pub feeds: Vec<(KeyId, usize)>,
    /// It tries a blocked client's command again, which comes before any other write.
    pub is_urgent: bool,
    /// Its keys can be learnt only from the backend's reports of changes.
    pub needs_reports: bool,
}

impl Claim {
    pub fn widen(&mut self, scope: Scope) {
        self.scope = self.scope.max(scope);
    }
}
