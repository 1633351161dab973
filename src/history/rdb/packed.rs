//! The compact containers that an RDB file stores as one string. `None` means malformed.

pub(super) type Items = Vec<Vec<u8>>;

fn number(value: i64) -> Vec<u8> {
    value.to_string().into_bytes()
}

/// Takes a little-endian integer of `width` bytes.
fn signed(rest: &mut &[u8], width: usize) -> Option<i64> {
    let mut bytes = [0; 8];
    bytes[8 - width..].copy_from_slice(rest.split_off(..width)?);
    Some(i64::from_le_bytes(bytes) >> (64 - 8 * width))
}

fn byte(rest: &mut &[u8]) -> Option<u8> {
    rest.split_off_first().copied()
}

fn text(rest: &mut &[u8], len: usize) -> Option<Vec<u8>> {
    rest.split_off(..len).map(<[u8]>::to_vec)
}

pub(super) fn intset(mut rest: &[u8]) -> Option<Items> {
    let width = signed(&mut rest, 4).filter(|width| matches!(width, 2 | 4 | 8))? as usize;
    let count = signed(&mut rest, 4)?;
    let items = (0..count).map(|_| signed(&mut rest, width).map(number));
    items.collect::<Option<_>>().filter(|_| rest.is_empty())
}

pub(super) fn listpack(blob: &[u8]) -> Option<Items> {
    let rest = &mut blob.get(6..)?;
    let mut items = Vec::new();
    loop {
        let before = rest.len();
        let first = byte(rest)?;
        items.push(match first {
            0x00..=0x7f => number(first.into()),
            0x80..=0xbf => text(rest, usize::from(first & 0x3f))?,
            0xc0..=0xdf => number((i16::from_be_bytes([first, byte(rest)?]) << 3 >> 3).into()),
            0xe0..=0xef => {
                let len = u16::from_be_bytes([first & 0x0f, byte(rest)?]);
                text(rest, len.into())?
            }
            0xf0 => {
                let len = signed(rest, 4)? as u32;
                text(rest, len as usize)?
            }
            0xf1..=0xf3 => number(signed(rest, usize::from(first - 0xef))?),
            0xf4 => number(signed(rest, 8)?),
            0xff => return rest.is_empty().then_some(items),
            _ => return None,
        });
        // Each item ends with its own size, for walking backwards.
        let back_len = match before - rest.len() {
            0..=127 => 1,
            128..16_383 => 2,
            16_383..2_097_151 => 3,
            2_097_151..268_435_455 => 4,
            _ => 5,
        };
        rest.split_off(..back_len)?;
    }
}

pub(super) fn ziplist(blob: &[u8]) -> Option<Items> {
    let rest = &mut blob.get(10..)?;
    let mut items = Vec::new();
    loop {
        // Each item starts with the size of the one before it.
        match byte(rest)? {
            0xff => return rest.is_empty().then_some(items),
            0xfe => drop(signed(rest, 4)?),
            _ => {}
        }
        let first = byte(rest)?;
        items.push(match first {
            0x00..=0x3f => text(rest, first.into())?,
            0x40..=0x7f => {
                let len = u16::from_be_bytes([first & 0x3f, byte(rest)?]);
                text(rest, len.into())?
            }
            0x80 => {
                let len = (signed(rest, 4)? as u32).swap_bytes();
                text(rest, len as usize)?
            }
            0xc0 => number(signed(rest, 2)?),
            0xd0 => number(signed(rest, 4)?),
            0xe0 => number(signed(rest, 8)?),
            0xf0 => number(signed(rest, 3)?),
            0xfe => number(signed(rest, 1)?),
            0xf1..=0xfd => number((first - 0xf1).into()),
            _ => return None,
        });
    }
}
