//! A list as a queue of short packed chunks, so that no change moves more than one of them.

use std::collections::VecDeque;

use super::packed::{self, Items};

const CHUNK_ITEMS: usize = 64;
/// A longer item has a chunk to itself.
const CHUNK_BYTES: usize = 4 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum End {
    Front,
    Back,
}

/// Never empty while it is in a list.
#[derive(Clone, Default)]
struct Chunk {
    bytes: Vec<u8>,
    len: usize,
}

impl Chunk {
    fn has_room(&self, item: &[u8]) -> bool {
        self.len < CHUNK_ITEMS && self.bytes.len() + item.len() <= CHUNK_BYTES
    }

    fn offset(&self, index: usize) -> usize {
        if index == self.len {
            return self.bytes.len();
        }
        packed::offset(&self.bytes, index)
    }
}

#[derive(Clone, Default)]
pub struct List {
    chunks: VecDeque<Chunk>,
    len: usize,
    bytes: usize,
}

#[derive(Clone, Copy)]
pub enum ListRef<'a> {
    Packed(&'a [u8]),
    Chunks(&'a List),
}

impl List {
    /// `bytes` came from [`List::packed`].
    pub fn from_packed(bytes: Vec<u8>) -> Self {
        let len = Items(&bytes).count();
        Self {
            len,
            bytes: bytes.len(),
            chunks: [Chunk { bytes, len }].into(),
        }
    }

    pub fn packed(&self) -> Option<&[u8]> {
        (self.chunks.len() == 1).then(|| &self.chunks[0].bytes[..])
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.bytes + self.chunks.len() * 2 * size_of::<Chunk>()
    }

    pub fn push(&mut self, end: End, item: &[u8]) {
        self.insert(if end == End::Front { 0 } else { self.len }, item);
    }

    /// Puts `item` before the one at `index`, or last.
    pub fn insert(&mut self, index: usize, item: &[u8]) {
        let (mut at, mut within) = self.locate(index).unwrap_or((self.chunks.len(), 0));
        if within > 0 && !self.chunks[at].has_room(item) {
            self.split(at, within);
            (at, within) = (at + 1, 0);
        }
        if within == 0 && at > 0 && self.chunks[at - 1].has_room(item) {
            (at, within) = (at - 1, self.chunks[at - 1].len);
        } else if !self.chunks.get(at).is_some_and(|c| c.has_room(item)) {
            self.chunks.insert(at, Chunk::default());
        }
        let chunk = &mut self.chunks[at];
        let offset = chunk.offset(within);
        packed::splice(&mut chunk.bytes, offset..offset, item);
        chunk.len += 1;
        self.len += 1;
        self.bytes += packed::size(item);
    }

    /// Replaces the item at `index`, if there is one.
    pub fn set(&mut self, index: usize, item: &[u8]) {
        let Some((at, within)) = self.locate(index) else {
            return;
        };
        let chunk = &mut self.chunks[at];
        let old = chunk.offset(within)..chunk.offset(within + 1);
        self.bytes -= old.len();
        if chunk.len == 1 || chunk.bytes.len() - old.len() + item.len() <= CHUNK_BYTES {
            packed::splice(&mut chunk.bytes, old, item);
            chunk.bytes.shrink_to(2 * chunk.bytes.len());
            self.bytes += packed::size(item);
        } else {
            chunk.bytes.drain(old);
            chunk.len -= 1;
            self.len -= 1;
            self.insert(index, item);
        }
    }

    /// Drops up to `count` items from one end.
    pub fn trim(&mut self, end: End, count: usize) {
        let keep = self.len.saturating_sub(count);
        while self.len > keep {
            let at = self.nth_chunk(end, 0);
            let chunk = &mut self.chunks[at];
            let taken = chunk.len.min(self.len - keep);
            let gone = match end {
                End::Front => 0..chunk.offset(taken),
                End::Back => chunk.offset(chunk.len - taken)..chunk.bytes.len(),
            };
            self.bytes -= gone.len();
            self.len -= taken;
            chunk.bytes.drain(gone);
            chunk.len -= taken;
            if chunk.len == 0 {
                self.chunks.remove(at);
            }
        }
    }

    /// Removes up to `limit` items equal to `item`, those nearest to `end`. Returns how many.
    pub fn remove(&mut self, end: End, item: &[u8], limit: usize) -> usize {
        let (mut removed, mut visited, mut emptied) = (0, 0, 0);
        while removed < limit && visited < self.chunks.len() {
            let at = self.nth_chunk(end, visited);
            let chunk = &mut self.chunks[at];
            let mut hits = Vec::new();
            let mut items = Items(&chunk.bytes);
            while items.any(|candidate| candidate == item) {
                hits.push(chunk.bytes.len() - items.0.len());
            }
            let taken = hits.len().min(limit - removed);
            let skipped = if end == End::Front {
                0
            } else {
                hits.len() - taken
            };
            for &stop in hits[skipped..][..taken].iter().rev() {
                chunk.bytes.drain(stop - packed::size(item)..stop);
            }
            chunk.len -= taken;
            removed += taken;
            // Emptied chunks gather behind the kept ones, to go in one step.
            if chunk.len == 0 {
                emptied += 1;
            } else {
                self.chunks.swap(at, self.nth_chunk(end, visited - emptied));
            }
            visited += 1;
        }
        let first = match end {
            End::Front => visited - emptied,
            End::Back => self.chunks.len() - visited,
        };
        self.chunks.drain(first..first + emptied);
        self.len -= removed;
        self.bytes -= removed * packed::size(item);
        removed
    }

    fn nth_chunk(&self, end: End, n: usize) -> usize {
        match end {
            End::Front => n,
            End::Back => self.chunks.len() - 1 - n,
        }
    }

    /// The chunk that holds the item at `index`, found from the nearer end, and its index there.
    fn locate(&self, index: usize) -> Option<(usize, usize)> {
        let after = self.len.checked_sub(index)?.checked_sub(1)?;
        let (end, mut skip) = if index <= after {
            (End::Front, index)
        } else {
            (End::Back, after)
        };
        for at in (0..self.chunks.len()).map(|n| self.nth_chunk(end, n)) {
            let len = self.chunks[at].len;
            if skip < len {
                return Some((
                    at,
                    if end == End::Front {
                        skip
                    } else {
                        len - 1 - skip
                    },
                ));
            }
            skip -= len;
        }
        None
    }

    fn split(&mut self, at: usize, within: usize) {
        let chunk = &mut self.chunks[at];
        let tail = Chunk {
            bytes: chunk.bytes.split_off(chunk.offset(within)),
            len: chunk.len - within,
        };
        chunk.len = within;
        self.chunks.insert(at + 1, tail);
    }
}

impl<'a> ListRef<'a> {
    pub fn len(self) -> usize {
        match self {
            Self::Packed(bytes) => Items(bytes).count(),
            Self::Chunks(list) => list.len,
        }
    }

    /// The position that `index` names, where a negative one counts from the end.
    pub fn position(self, index: i64) -> Option<usize> {
        let len = self.len();
        let position = if index < 0 { index + len as i64 } else { index };
        usize::try_from(position).ok().filter(|&at| at < len)
    }

    pub fn get(self, index: i64) -> Option<&'a [u8]> {
        let position = self.position(index)?;
        match self {
            Self::Packed(bytes) => Items(bytes).nth(position),
            Self::Chunks(list) => {
                let (at, within) = list.locate(position)?;
                Items(&list.chunks[at].bytes).nth(within)
            }
        }
    }

    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> {
        let (bytes, list) = match self {
            Self::Packed(bytes) => (bytes, None),
            Self::Chunks(list) => (&[][..], Some(list)),
        };
        let chunks = list.into_iter().flat_map(|list| &list.chunks);
        Items(bytes).chain(chunks.flat_map(|chunk| Items(&chunk.bytes)))
    }
}
