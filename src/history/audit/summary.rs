//! The busiest keys, commands and clients, and writes over time, in bounded memory.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::entry::Entry;
use crate::aof::Client;
use crate::history::filter::{EntryType, host};

const TOP: usize = 10;
const MAX_RANKED_BYTES: usize = 64 << 20;
const MAX_ROWS: i64 = 24;
/// Each divides the next, so rows merge exactly. Beyond the last, the width doubles.
const ROW_SECONDS: [i64; 11] = [1, 5, 10, 30, 60, 300, 600, 1800, 3600, 21_600, 86_400];

/// Counts by name. When it is full it forgets the rarer half, so the leaders stay.
#[derive(Default)]
pub struct Ranking {
    counts: HashMap<Vec<u8>, u64>,
    bytes: usize,
    /// Some names were forgotten, so counts are lower bounds.
    pub is_approximate: bool,
}

impl Ranking {
    fn weight(name: &[u8]) -> usize {
        name.len() + 64
    }

    fn add(&mut self, name: &[u8]) {
        let count = self.counts.entry_ref(name).or_default();
        *count += 1;
        self.bytes += if *count == 1 { Self::weight(name) } else { 0 };
        if self.bytes > MAX_RANKED_BYTES {
            let mut counts: Vec<u64> = self.counts.values().copied().collect();
            let median = *counts.select_nth_unstable(self.counts.len() / 2).1;
            self.counts.retain(|_, count| *count > median);
            self.bytes = self.counts.keys().map(|name| Self::weight(name)).sum();
            self.is_approximate = true;
        }
    }

    /// The busiest names, with their counts.
    pub fn top(&self) -> impl Iterator<Item = (&[u8], u64)> {
        let mut all: Vec<_> = self
            .counts
            .iter()
            .map(|(name, &count)| (&name[..], count))
            .collect();
        all.sort_unstable_by_key(|&(name, count)| (std::cmp::Reverse(count), name));
        all.into_iter().take(TOP)
    }
}

#[derive(Default)]
pub struct Summary {
    /// Indexed by [`EntryType`].
    pub totals: [u64; 4],
    /// The database's four bytes, then the key.
    pub keys: Ranking,
    pub commands: Ranking,
    /// Host, user and name, each after its length. Ports change with every connection.
    pub clients: Ranking,
    /// The times of the first and the last write.
    pub span_ms: Option<(i64, i64)>,
    /// Writes by time divided by the row's width.
    rows: BTreeMap<i64, u64>,
    widenings: usize,
    name: Vec<u8>,
}

fn split_key(name: &[u8]) -> (u32, &[u8]) {
    let (db, key) = name.split_first_chunk().unwrap_or((&[0; 4], name));
    (u32::from_be_bytes(*db), key)
}

fn split_client(mut name: &[u8]) -> Client {
    let [addr, user, name] = std::array::from_fn(|_| {
        let (len, mut rest) = split_key(name);
        let part = rest.split_off(..len as usize).unwrap_or_default().to_vec();
        name = rest;
        part
    });
    let addr = String::from_utf8_lossy(&addr).into_owned();
    Client {
        id: 0,
        addr,
        name,
        is_user_uncertain: user.is_empty(),
        user,
    }
}

impl Summary {
    pub fn add(&mut self, entry: &Entry) {
        self.totals[entry.kind as usize] += u64::from(entry.opens != Some(false));
        if entry.kind != EntryType::Write {
            return;
        }
        self.commands.add(entry.command);
        for key in entry.keys() {
            self.name.clear();
            self.name.extend(
                entry
                    .db()
                    .unwrap_or_default()
                    .to_be_bytes()
                    .iter()
                    .chain(key),
            );
            self.keys.add(&self.name);
        }
        if let Some(client) = entry.client {
            self.name.clear();
            for part in [host(&client.addr).as_bytes(), &client.user, &client.name] {
                self.name
                    .extend((part.len() as u32).to_be_bytes().iter().chain(part));
            }
            self.clients.add(&self.name);
        }
        if let Some(ms) = entry.time_ms {
            self.add_time(ms.clamp(0, 1 << 48));
        }
    }

    pub fn row_ms(&self) -> i64 {
        let listed = self.widenings.min(ROW_SECONDS.len() - 1);
        (ROW_SECONDS[listed] * 1000) << (self.widenings - listed)
    }

    fn add_time(&mut self, ms: i64) {
        let (first, last) = self
            .span_ms
            .map_or((ms, ms), |(first, last)| (first.min(ms), last.max(ms)));
        self.span_ms = Some((first, last));
        while last / self.row_ms() - first / self.row_ms() >= MAX_ROWS {
            let narrow_ms = self.row_ms();
            self.widenings += 1;
            for (row, count) in std::mem::take(&mut self.rows) {
                *self
                    .rows
                    .entry(row * narrow_ms / self.row_ms())
                    .or_default() += count;
            }
        }
        *self.rows.entry(ms / self.row_ms()).or_default() += 1;
    }

    /// The start and count of each row, empty ones included.
    pub fn timeline(&self) -> impl Iterator<Item = (i64, u64)> {
        let width = self.row_ms();
        let rows = self
            .span_ms
            .into_iter()
            .flat_map(move |(first, last)| first / width..=last / width);
        rows.map(move |row| (row * width, self.rows.get(&row).copied().unwrap_or(0)))
    }

    pub fn is_approximate(&self) -> bool {
        self.keys.is_approximate || self.commands.is_approximate || self.clients.is_approximate
    }

    pub fn top_keys(&self) -> impl Iterator<Item = ((u32, &[u8]), u64)> {
        self.keys
            .top()
            .map(|(name, writes)| (split_key(name), writes))
    }

    /// Each client's `addr` is its host alone.
    pub fn top_clients(&self) -> impl Iterator<Item = (Client, u64)> {
        self.clients
            .top()
            .map(|(name, writes)| (split_client(name), writes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_widen_and_keep_every_write() {
        let mut summary = Summary::default();
        (0..7200).for_each(|second| summary.add_time(second * 1000));
        let expected: Vec<_> = (0..24).map(|row| (row * 300_000, 300)).collect();
        assert_eq!(summary.timeline().collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_busy_key_outlasts_more_rare_ones_than_fit() {
        let (mut ranking, mut rare) = (Ranking::default(), vec![0; 1 << 20]);
        for round in 0..200 {
            rare[0] = round;
            ranking.add(&rare);
            ranking.add(b"busy");
            assert!(ranking.bytes <= MAX_RANKED_BYTES);
        }
        assert!(ranking.is_approximate);
        assert_eq!(ranking.top().next(), Some((&b"busy"[..], 200)));
    }
}
