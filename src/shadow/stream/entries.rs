//! A stream's entries, packed into small blocks.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Id;

/// Bounds the cost of searching a block and of cutting an entry out of it.
const BLOCK_BYTES: usize = 2048;
const BLOCK_OVERHEAD_BYTES: usize = 128;

#[derive(Debug, Clone, Default)]
pub(super) struct Entries {
    /// By the first ID that each ever held. None is empty.
    blocks: BTreeMap<Id, Block>,
    len: usize,
    bytes: usize,
}

/// The first entry's field names, then one record for each entry: milliseconds since the block's
/// base, sequence number, payload size with a flag, payload. The flag says that the entry has the
/// block's names, so its payload is values only. Numbers, and the sizes of strings, are varints.
#[derive(Debug, Clone)]
struct Block {
    bytes: Vec<u8>,
    names_end: usize,
    len: usize,
    last: Id,
}

struct Record<'a> {
    id: Id,
    place: Range<usize>,
    shared_names: Option<&'a [u8]>,
    payload: &'a [u8],
}

fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
    }
    Some(number)
}

fn put_strings<'a>(out: &mut Vec<u8>, strings: impl Iterator<Item = &'a [u8]>) {
    for string in strings {
        put_number(out, string.len() as u64);
        out.extend_from_slice(string);
    }
}

fn packed_size<'a>(strings: impl Iterator<Item = &'a [u8]>) -> usize {
    let size = |string: &[u8]| (string.len() | 1).ilog2() as usize / 7 + 1 + string.len();
    strings.map(size).sum()
}

fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = take_number(bytes)? as usize;
    bytes.split_off(..len)
}

impl<'a> Record<'a> {
    /// Names and values in turn.
    fn fields(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let (mut names, mut payload, mut is_name) = (self.shared_names, self.payload, false);
        std::iter::from_fn(move || {
            is_name = !is_name;
            match &mut names {
                Some(names) if is_name => take_string(names),
                _ => take_string(&mut payload),
            }
        })
    }
}

impl Block {
    fn new(fields: &[&[u8]]) -> Self {
        let mut bytes = Vec::new();
        put_strings(&mut bytes, fields.iter().copied().step_by(2));
        Self {
            names_end: bytes.len(),
            bytes,
            len: 0,
            last: Id::ZERO,
        }
    }

    fn push(&mut self, base: Id, id: Id, fields: &[&[u8]]) {
        let mut names = &self.bytes[..self.names_end];
        let names = std::iter::from_fn(|| take_string(&mut names));
        let shared = usize::from(names.eq(fields.iter().copied().step_by(2)));
        let payload = fields.iter().copied().skip(shared).step_by(1 + shared);
        let size = packed_size(payload.clone());
        put_number(&mut self.bytes, id.ms - base.ms);
        put_number(&mut self.bytes, id.seq);
        put_number(&mut self.bytes, (size << 1 | shared) as u64);
        self.bytes.reserve(size);
        put_strings(&mut self.bytes, payload);
        self.len += 1;
        self.last = id;
    }

    fn records(&self, base: Id) -> impl Iterator<Item = Record<'_>> {
        let (names, mut rest) = self.bytes.split_at(self.names_end);
        std::iter::from_fn(move || {
            let start = self.bytes.len() - rest.len();
            let ms = base.ms + take_number(&mut rest)?;
            let seq = take_number(&mut rest)?;
            let size = take_number(&mut rest)? as usize;
            let payload = rest.split_off(..size >> 1)?;
            Some(Record {
                id: Id { ms, seq },
                place: start..self.bytes.len() - rest.len(),
                shared_names: (size & 1 == 1).then_some(names),
                payload,
            })
        })
    }
}

impl Entries {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes + self.blocks.len() * BLOCK_OVERHEAD_BYTES
    }

    /// The size of the first block and the last.
    pub fn end_blocks_bytes(&self) -> usize {
        let ends = [self.blocks.first_key_value(), self.blocks.last_key_value()];
        ends.iter().flatten().map(|end| end.1.bytes.len()).sum()
    }

    pub fn last(&self) -> Option<Id> {
        self.blocks.last_key_value().map(|(_, block)| block.last)
    }

    /// `id` must be above the last one.
    pub fn push(&mut self, id: Id, fields: &[&[u8]]) {
        self.len += 1;
        if let Some((&base, block)) = self.blocks.iter_mut().next_back() {
            let before = block.bytes.len();
            if before + packed_size(fields.iter().copied()) < BLOCK_BYTES {
                block.push(base, id, fields);
                self.bytes += block.bytes.len() - before;
                return;
            }
            block.bytes.shrink_to_fit();
        }
        let mut block = Block::new(fields);
        block.push(id, id, fields);
        self.bytes += block.bytes.len();
        self.blocks.insert(id, block);
    }

    /// The records from the start of the block that would hold `id`.
    fn records_around(&self, id: Id) -> impl Iterator<Item = Record<'_>> {
        let start = self.base_of(id).unwrap_or(id);
        let blocks = self.blocks.range(start..);
        blocks.flat_map(|(&base, block)| block.records(base))
    }

    fn base_of(&self, id: Id) -> Option<Id> {
        self.blocks.range(..=id).next_back().map(|(&base, _)| base)
    }

    pub fn ids_after(&self, id: Id) -> impl Iterator<Item = Id> {
        let ids = self.records_around(id).map(|record| record.id);
        ids.skip_while(move |&other| other <= id)
    }

    pub fn contains(&self, id: Id) -> bool {
        let mut ids = self.records_around(id).map(|record| record.id);
        ids.find(|&other| other >= id) == Some(id)
    }

    /// Each ID with its names and values in turn.
    pub fn iter(&self) -> impl Iterator<Item = (Id, impl Iterator<Item = &[u8]>)> {
        let records = self.records_around(Id::ZERO);
        records.map(|record| (record.id, record.fields()))
    }

    pub fn remove(&mut self, id: Id) -> bool {
        let found = self.base_of(id).and_then(|base| {
            let mut records = self.blocks[&base].records(base);
            Some((base, records.find(|record| record.id == id)?.place))
        });
        found
            .map(|(base, place)| self.cut(base, place, 1))
            .is_some()
    }

    /// Removes entries from the front for as long as `goes` holds for an ID and the length that
    /// its removal leaves. It must hold for a prefix only.
    pub fn trim(&mut self, goes: impl Fn(Id, usize) -> bool) {
        while let Some((&base, block)) = self.blocks.first_key_value() {
            if goes(block.last, self.len - block.len) {
                self.cut(base, 0..0, block.len);
                continue;
            }
            let going = (block.records(base).zip(1..))
                .take_while(|(record, count)| goes(record.id, self.len - count));
            if let Some((end, count)) = going.map(|(last, count)| (last.place.end, count)).last() {
                self.cut(base, block.names_end..end, count);
            }
            return;
        }
    }

    /// Takes `count` records, which fill `place`, out of a block.
    fn cut(&mut self, base: Id, place: Range<usize>, count: usize) {
        let Some(block) = self.blocks.get_mut(&base) else {
            return;
        };
        self.len -= count;
        block.len -= count;
        if block.len == 0 {
            self.bytes -= block.bytes.len();
            self.blocks.remove(&base);
            return;
        }
        self.bytes -= place.len();
        let was_last = place.end == block.bytes.len();
        block.bytes.drain(place);
        if was_last && let Some(last) = block.records(base).last().map(|record| record.id) {
            block.last = last;
        }
    }
}

impl PartialEq for Entries {
    fn eq(&self, other: &Self) -> bool {
        let mut pairs = self.iter().zip(other.iter());
        self.len == other.len
            && pairs.all(|(ours, theirs)| ours.0 == theirs.0 && ours.1.eq(theirs.1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_behave_as_a_plain_ordered_map() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut entries, mut model) = (Entries::default(), BTreeMap::new());
        for step in 1..4000 {
            let id = Id {
                ms: step * 100,
                seq: rng.u64(..) >> rng.u32(..64),
            };
            let value = vec![step as u8; [0, 9, 127, 128, 3000][rng.usize(..5)]];
            let fields = [b"a".to_vec(), value, vec![rng.u8(..2)], b"v".to_vec()];
            let fields = fields[..2 * rng.usize(1..3)].to_vec();
            entries.push(id, &fields.iter().map(Vec::as_slice).collect::<Vec<_>>());
            model.insert(id, fields);

            let other = *model.keys().nth(rng.usize(..model.len())).unwrap();
            let after = model.range(other.next().unwrap()..).next();
            assert_eq!(
                entries.ids_after(other).next().as_ref(),
                after.map(|pair| pair.0)
            );
            match rng.u8(..100) {
                0 => {
                    entries.trim(|id, _| id < other);
                    model = model.split_off(&other);
                }
                1..30 => {
                    assert!(entries.remove(other) && !entries.remove(other));
                    model.remove(&other);
                }
                _ => {}
            }
            assert_eq!(entries.contains(other), model.contains_key(&other));
            assert_eq!(entries.last().as_ref(), model.keys().next_back());
            assert_eq!(entries.len(), model.len());
        }
        let owned = entries
            .iter()
            .map(|(id, fields)| (id, fields.map(<[u8]>::to_vec).collect()));
        assert_eq!(owned.collect::<BTreeMap<_, Vec<_>>>(), model);
        entries.trim(|_, _| true);
        assert_eq!(entries.memory_bytes(), 0);
    }

    #[test]
    fn repeated_field_names_are_stored_once_for_each_block() {
        let mut entries = Entries::default();
        for ms in 0..10_000 {
            let id = Id {
                ms: 1_800_000_000_000 + ms,
                seq: 0,
            };
            entries.push(id, &[b"temperature", b"21.5", b"humidity", b"40"]);
        }
        assert!(entries.memory_bytes() < 10_000 * 14);
    }
}
