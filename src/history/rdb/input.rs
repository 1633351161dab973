//! The primitives of an RDB file: lengths, strings and the running checksum.

use std::io::{self, Read};

use crc::{CRC_64_REDIS, Crc, Digest, Table};

use super::format::Fault;

pub(super) static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

pub(super) struct Input<R> {
    source: R,
    pub offset: u64,
    digest: Digest<'static, u64, Table<16>>,
    /// While set, collects every byte that is read.
    pub tape: Option<Vec<u8>>,
}

enum Length {
    Plain(u64),
    /// Not a length but the code of a string's special encoding.
    Encoded(u8),
}

impl<R: Read> Input<R> {
    pub fn new(source: R) -> Self {
        Self {
            source,
            offset: 0,
            digest: CRC.digest(),
            tape: None,
        }
    }

    pub fn checksum(&self) -> u64 {
        self.digest.clone().finalize()
    }

    fn account(&mut self, bytes: &[u8]) {
        self.offset += bytes.len() as u64;
        self.digest.update(bytes);
        if let Some(tape) = &mut self.tape {
            tape.extend_from_slice(bytes);
        }
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let mut bytes = [0; N];
        self.source.read_exact(&mut bytes)?;
        self.account(&bytes);
        Ok(bytes)
    }

    pub fn byte(&mut self) -> Result<u8, Fault> {
        Ok(self.array::<1>()?[0])
    }

    pub fn millis(&mut self) -> Result<i64, Fault> {
        Ok(i64::from_le_bytes(self.array()?))
    }

    /// Memory grows with the bytes that are there, never with a length that the file claims.
    pub fn bytes(&mut self, len: u64) -> Result<Vec<u8>, Fault> {
        let mut bytes = Vec::with_capacity(len.min(1 << 16) as usize);
        if (self.source.by_ref().take(len).read_to_end(&mut bytes)? as u64) < len {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        self.account(&bytes);
        Ok(bytes)
    }

    fn length_or_code(&mut self) -> Result<Length, Fault> {
        let first = self.byte()?;
        let low = first & 0x3f;
        Ok(Length::Plain(match first {
            0x00..=0x3f => low.into(),
            0x40..=0x7f => u16::from_be_bytes([low, self.byte()?]).into(),
            0x80 => u32::from_be_bytes(self.array()?).into(),
            0x81 => u64::from_be_bytes(self.array()?),
            0xc0.. => return Ok(Length::Encoded(low)),
            _ => return Err(Fault::Invalid("length")),
        }))
    }

    pub fn length(&mut self) -> Result<u64, Fault> {
        match self.length_or_code()? {
            Length::Plain(len) => Ok(len),
            Length::Encoded(_) => Err(Fault::Invalid("length")),
        }
    }

    pub fn string(&mut self) -> Result<Vec<u8>, Fault> {
        let number: i32 = match self.length_or_code()? {
            Length::Plain(len) => return self.bytes(len),
            Length::Encoded(0) => i8::from_le_bytes(self.array()?).into(),
            Length::Encoded(1) => i16::from_le_bytes(self.array()?).into(),
            Length::Encoded(2) => i32::from_le_bytes(self.array()?),
            Length::Encoded(3) => {
                let (packed_len, len) = (self.length()?, self.length()?);
                return inflate(&self.bytes(packed_len)?, len)
                    .ok_or(Fault::Invalid("compressed string"));
            }
            Length::Encoded(_) => return Err(Fault::Invalid("string encoding")),
        };
        Ok(number.to_string().into_bytes())
    }
}

/// Undoes LZF: runs of literal bytes, and copies of earlier output.
fn inflate(mut packed: &[u8], len: u64) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    while let Some(&control) = packed.split_off_first() {
        let (mut run, low) = (usize::from(control >> 5), usize::from(control & 0x1f));
        if run == 0 {
            out.extend_from_slice(packed.split_off(..low + 1)?);
            continue;
        }
        if run == 7 {
            run += usize::from(*packed.split_off_first()?);
        }
        let distance = (low << 8) + usize::from(*packed.split_off_first()?) + 1;
        let from = out.len().checked_sub(distance)?;
        // A copy may overlap its own output, so it goes a byte at a time.
        for at in from..from + run + 2 {
            out.push(out[at]);
        }
    }
    (out.len() as u64 == len).then_some(out)
}
