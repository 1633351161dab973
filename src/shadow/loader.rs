//! Fills a shadow from a log, as fast as memory allows.

use super::deadline::Expiry;
use super::{ApplyError, Shadow, WARM_KEYS};

/// A longer value gains nothing from waiting, and would have to be copied.
const MAX_WAITING_BYTES: usize = 256;

/// Plain `SET`s, which cannot fail, wait here until enough of them can be warmed together.
pub struct Loader {
    shadow: Shadow,
    db: u32,
    /// Keys and values end to end, and where each key starts, and each value starts and ends.
    bytes: Vec<u8>,
    sets: Vec<[usize; 3]>,
}

impl Loader {
    pub fn new(shadow: Shadow) -> Self {
        let (bytes, sets) = Default::default();
        Self {
            shadow,
            db: 0,
            bytes,
            sets,
        }
    }

    /// Like [`Shadow::apply`].
    #[inline]
    pub fn apply(&mut self, db: u32, args: &[&[u8]]) -> Result<(), ApplyError> {
        match *args {
            [b"SET", key, value]
                if db == self.db && key.len() + value.len() <= MAX_WAITING_BYTES =>
            {
                let start = self.bytes.len();
                self.bytes.extend_from_slice(key);
                self.bytes.extend_from_slice(value);
                self.sets.push([start, start + key.len(), self.bytes.len()]);
                if self.sets.len() == WARM_KEYS {
                    self.catch_up();
                }
                Ok(())
            }
            _ => {
                self.catch_up();
                self.shadow.apply(db, args)?;
                self.db = db;
                Ok(())
            }
        }
    }

    fn catch_up(&mut self) {
        if self.sets.is_empty() {
            return;
        }
        let (bytes, db) = (&self.bytes, self.shadow.dbs.entry(self.db).or_default());
        db.warm(self.sets.iter().map(|&[key, value, _]| &bytes[key..value]));
        for [key, value, end] in self.sets.drain(..) {
            db.set_string(&bytes[key..value], &bytes[value..end], Expiry::Clear);
        }
        self.bytes.clear();
    }

    pub fn finish(mut self) -> Shadow {
        self.catch_up();
        self.shadow
    }
}
