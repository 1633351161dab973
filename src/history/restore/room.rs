//! Keeps a restore from pushing a server's keys out.

use crate::fetch::Usage;
use crate::history::error::Error;
use crate::history::send::{Route, Sender};
use crate::resp::Reply;

/// A write is held once as a command and once as data.
const COPIES: usize = 2;
/// A cache with less than this share of its memory free is full.
const FULL_ONE_IN: usize = 50;

/// A master that evicts keys when it runs out of memory.
struct Cache {
    node: usize,
    evicted_before: usize,
    /// What may still be sent before its memory is looked at again.
    credit_bytes: usize,
    /// It was evicting already, as it does for any write.
    was_full: bool,
}

pub struct Room(Vec<Cache>);

impl Room {
    pub fn survey(sender: &mut Sender) -> Result<Room, Error> {
        let mut caches = Vec::new();
        for node in sender.remote.masters() {
            let usage = usage(sender, node)?;
            let was_full =
                usage.evicted_keys > 0 && usage.free_bytes() < usage.max_bytes / FULL_ONE_IN;
            if usage.evicts && was_full {
                sender.sink.warn(format_args!(
                    "{} is at its maxmemory, so it evicts keys to make room for these",
                    sender.remote.target()
                ));
            }
            caches.extend(usage.evicts.then_some(Cache {
                node,
                evicted_before: usage.evicted_keys,
                credit_bytes: 0,
                was_full,
            }));
        }
        Ok(Room(caches))
    }

    /// Whether writes of this weight can be sent without an eviction. Call between transactions.
    pub fn take(&mut self, sender: &mut Sender, route: Route, bytes: usize) -> Result<bool, Error> {
        let owner = sender.remote.owner(route.slot);
        let Some(cache) = (self.0.iter_mut()).find(|cache| cache.node == owner && !cache.was_full)
        else {
            return Ok(true);
        };
        let needed = bytes.saturating_mul(COPIES);
        if cache.credit_bytes < needed {
            let free = usage(sender, owner)?.free_bytes();
            if free < needed {
                return Ok(false);
            }
            // Half, because tables grow in leaps and other clients write too.
            cache.credit_bytes = needed.max(free / 2);
        }
        cache.credit_bytes -= needed;
        Ok(true)
    }

    /// How many keys were evicted since the survey, and how many of those by servers that had room.
    pub fn evictions(&self, sender: &mut Sender) -> Result<(usize, usize), Error> {
        let (mut all, mut unforeseen) = (0, 0);
        for cache in &self.0 {
            let evicted = usage(sender, cache.node)?.evicted_keys;
            let evicted = evicted.saturating_sub(cache.evicted_before);
            all += evicted;
            unforeseen += if cache.was_full { 0 } else { evicted };
        }
        Ok((all, unforeseen))
    }
}

fn usage(sender: &mut Sender, node: usize) -> Result<Usage, Error> {
    sender.flush()?;
    let info = sender.remote.call(node, &[b"INFO"])?;
    Ok(Usage::from_info(
        Reply::new(&info).bytes().unwrap_or_default(),
    ))
}
