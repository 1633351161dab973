//! Byte strings laid end to end, each behind its length in LEB128.

use std::ops::Range;

/// The items of a packed buffer.
#[derive(Clone)]
pub struct Items<'a>(pub &'a [u8]);

impl<'a> Iterator for Items<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (mut len, mut shift) = (0, 0);
        loop {
            let byte = *self.0.split_off_first()?;
            len |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return self.0.split_off(..len);
            }
            shift += 7;
        }
    }
}

/// The bytes that `item` takes up.
pub fn size(item: &[u8]) -> usize {
    item.len() + (item.len() | 1).ilog2() as usize / 7 + 1
}

/// The offset of the item at `index`, or the end.
pub fn offset(bytes: &[u8], index: usize) -> usize {
    let mut items = Items(bytes);
    items.by_ref().take(index).for_each(drop);
    bytes.len() - items.0.len()
}

/// Puts `item` in the place of the bytes in `range`.
pub fn splice(bytes: &mut Vec<u8>, range: Range<usize>, item: &[u8]) {
    let (old_len, end) = (bytes.len(), range.start + size(item));
    let new_len = end + old_len - range.end;
    if new_len > bytes.capacity() {
        // Buffers are short and many, so doubling would waste more than it saves.
        bytes.reserve_exact(new_len - old_len + old_len / 8);
    }
    bytes.resize(new_len.max(old_len), 0);
    bytes.copy_within(range.end..old_len, end);
    bytes.truncate(new_len);

    let (head, body) = bytes[range.start..end].split_at_mut(size(item) - item.len());
    let mut len = item.len();
    for byte in head {
        *byte = len as u8 & 0x7f | u8::from(len >= 0x80) << 7;
        len >>= 7;
    }
    body.copy_from_slice(item);
}

pub fn push(bytes: &mut Vec<u8>, item: &[u8]) {
    splice(bytes, bytes.len()..bytes.len(), item);
}
