//! `PFADD`. A HyperLogLog is a string that clients can read, so each byte must come out as in Redis.
//!
//! After a 16-byte header come 16,384 registers: six bits each when dense, or as runs when sparse.

use std::ops::Range;

use smallvec::SmallVec;

use super::args::Args;
use super::db::Db;
use super::{Applied, ApplyError};

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
/// The default of `hll-sparse-max-bytes`, which counts the header.
const MAX_SPARSE_BYTES: usize = 3000;
const MAX_SPARSE_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZERO_RUN: usize = 64;

const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
/// Sparse, with a cached count of 0 and one run of zeros.
const EMPTY: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0\x7f\xff";

const CORRUPT: ApplyError = ApplyError::Invalid("the string is not a valid HyperLogLog");

pub fn pfadd(db: &mut Db, key: &[u8], elements: Args) -> Applied {
    db.upsert(key, |bytes: &mut Vec<u8>, exists| {
        let old = if exists { &bytes[..] } else { EMPTY };
        if old.len() < HEADER_BYTES || !old.starts_with(b"HYLL") {
            return Err(CORRUPT);
        }
        let changed = match old[ENCODING_AT] {
            DENSE if old.len() == DENSE_BYTES => add_all(bytes, elements)?,
            SPARSE => {
                // Damage may show only at a later element, and must then leave the value as it was.
                let mut copy = old.to_vec();
                let changed = add_all(&mut copy, elements)?;
                *bytes = copy;
                changed || !exists
            }
            _ => return Err(CORRUPT),
        };
        if changed {
            // Marks the cached count as stale.
            bytes[HEADER_BYTES - 1] |= 0x80;
        }
        Ok(changed.into())
    })
}

fn add_all(hll: &mut Vec<u8>, elements: Args) -> Result<bool, ApplyError> {
    let mut changed = false;
    for element in elements {
        let hash = murmur64a(element);
        let index = hash as usize % REGISTERS;
        let value = (hash >> INDEX_BITS | 1 << (64 - INDEX_BITS)).trailing_zeros() as u8 + 1;
        changed |= match hll[ENCODING_AT] {
            DENSE => raise_dense(hll, index, value),
            _ => raise_sparse(hll, index, value)?,
        };
    }
    Ok(changed)
}

/// MurmurHash64A with Redis's seed.
fn murmur64a(data: &[u8]) -> u64 {
    const FACTOR: u64 = 0xc6a4_a793_5bd1_e995;
    let stir = |word: u64| word ^ word >> 47;
    let (words, tail) = data.as_chunks();
    let mut hash = 0xadc8_3b19 ^ (data.len() as u64).wrapping_mul(FACTOR);
    for &word in words {
        let word = stir(u64::from_le_bytes(word).wrapping_mul(FACTOR)).wrapping_mul(FACTOR);
        hash = (hash ^ word).wrapping_mul(FACTOR);
    }
    if !tail.is_empty() {
        let word = tail.iter().rfold(0, |word, &b| word << 8 | u64::from(b));
        hash = (hash ^ word).wrapping_mul(FACTOR);
    }
    stir(stir(hash).wrapping_mul(FACTOR))
}

/// Raises a register to `value`. Returns whether it was lower.
fn raise_dense(hll: &mut [u8], index: usize, value: u8) -> bool {
    // Four registers fill three bytes, least significant bits first.
    let group = &mut hll[HEADER_BYTES + index / 4 * 3..][..3];
    let word = u32::from_le_bytes([group[0], group[1], group[2], 0]);
    let shift = index % 4 * 6;
    if word >> shift & 63 >= value.into() {
        return false;
    }
    let word = word & !(63 << shift) | u32::from(value) << shift;
    group.copy_from_slice(&word.to_le_bytes()[..3]);
    true
}

/// Registers of one value, and where the sparse form tells of them.
struct Run {
    value: u8,
    registers: Range<usize>,
    bytes: Range<usize>,
}

/// The runs from the byte `at` on, with registers counted from there.
fn runs(hll: &[u8], mut at: usize) -> impl Iterator<Item = Run> {
    let mut first = 0;
    std::iter::from_fn(move || {
        let code = *hll.get(at)?;
        let (value, extra, width) = match code >> 6 {
            0 => (0, usize::from(code), 1),
            1 => (
                0,
                usize::from(u16::from_be_bytes([code & 63, *hll.get(at + 1)?])),
                2,
            ),
            _ => ((code >> 2 & 31) + 1, usize::from(code & 3), 1),
        };
        let (registers, bytes) = (first..first + extra + 1, at..at + width);
        (first, at) = (registers.end, bytes.end);
        Some(Run {
            value,
            registers,
            bytes,
        })
    })
}

/// The bytes for `len` registers of one value.
fn encode(value: u8, len: usize) -> SmallVec<[u8; 2]> {
    match (value, len) {
        (_, 0) => SmallVec::new(),
        (0, ..=MAX_SHORT_ZERO_RUN) => SmallVec::from_slice(&[len as u8 - 1]),
        (0, _) => (0x4000 | (len as u16 - 1)).to_be_bytes().into(),
        _ => SmallVec::from_slice(&[0x80 | (value - 1) << 2 | (len as u8 - 1)]),
    }
}

fn raise_sparse(hll: &mut Vec<u8>, index: usize, value: u8) -> Result<bool, ApplyError> {
    if value <= MAX_SPARSE_VALUE {
        let mut previous = HEADER_BYTES;
        let found = runs(hll, HEADER_BYTES).find(|run| {
            let is_before = run.registers.end <= index;
            if is_before {
                previous = run.bytes.start;
            }
            !is_before
        });
        let run = found.ok_or(CORRUPT)?;
        if run.value >= value {
            return Ok(false);
        }
        let mut new = SmallVec::<[u8; 5]>::new();
        new.extend(encode(run.value, index - run.registers.start));
        new.extend(encode(value, 1));
        new.extend(encode(run.value, run.registers.end - index - 1));
        let growth = new.len().saturating_sub(run.bytes.len());
        if growth == 0 || hll.len() + growth <= MAX_SPARSE_BYTES {
            hll.splice(run.bytes, new);
            join_runs(hll, previous);
            return Ok(true);
        }
    }
    *hll = to_dense(hll)?;
    Ok(raise_dense(hll, index, value))
}

/// Joins equal neighbours from `at` on. Redis looks only five steps ahead, which shows in the bytes.
fn join_runs(hll: &mut Vec<u8>, mut at: usize) {
    for _ in 0..5 {
        let (run, next) = {
            let mut ahead = runs(hll, at);
            (ahead.next(), ahead.next())
        };
        let (Some(run), Some(next)) = (run, next) else {
            return;
        };
        if run.value > 0 && run.value == next.value && next.registers.end <= MAX_VALUE_RUN {
            hll.splice(at..next.bytes.end, encode(run.value, next.registers.end));
        } else {
            at = run.bytes.end;
        }
    }
}

fn to_dense(sparse: &[u8]) -> Result<Vec<u8>, ApplyError> {
    let last = runs(sparse, HEADER_BYTES).last();
    if last.is_none_or(|run| run.registers.end != REGISTERS || run.bytes.end != sparse.len()) {
        return Err(CORRUPT);
    }
    let mut dense = vec![0; DENSE_BYTES];
    dense[..HEADER_BYTES].copy_from_slice(&sparse[..HEADER_BYTES]);
    dense[ENCODING_AT] = DENSE;
    for run in runs(sparse, HEADER_BYTES).filter(|run| run.value > 0) {
        for index in run.registers {
            raise_dense(&mut dense, index, run.value);
        }
    }
    Ok(dense)
}
