//! Streams one file of a log: ours, or one in command form that Redis wrote.
//!
//! Memory is bounded by the largest record. Nothing is yielded before its checksum is verified.

mod entry;
mod note;
mod parse;
mod scan;
mod window;

use std::fmt;
use std::fs::File;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};

pub use entry::{Effect, Entry, LoggedStep, Mark, Record};
pub use note::Note;
use parse::{Item, Parser};
use window::Window;

use super::error::{During, Error};
use super::format::{self, Flaw, Header, MAGIC, Part, VERSION};
use super::record::Position;

/// What follows the last whole record of a file: the remains of a crash, or a write in progress.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Torn {
    /// Everything before this is sound.
    pub offset: u64,
    pub len: u64,
    pub kind: TornKind,
}

/// What a torn tail looks like.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TornKind {
    Record,
    Transaction,
    Zeros,
}

impl fmt::Display for TornKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            TornKind::Record => "a torn record",
            TornKind::Transaction => "an unfinished transaction",
            TornKind::Zeros => "zero padding",
        })
    }
}

/// What the next bytes should be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Expect {
    Signature,
    Batch,
    /// The rest of a verified batch.
    Payload {
        left: usize,
    },
    /// Commands with no checksum, as Redis writes them.
    Plain,
}

/// Reads one file from its start. Open it through [`LogFile::reader`](super::LogFile::reader).
pub struct Reader<R = File> {
    path: PathBuf,
    seq: u64,
    window: Window<R>,
    parser: Parser,
    expect: Expect,
    header: Option<Header>,
    has_end_line: bool,
    torn: Option<Torn>,
    /// An item that has been parsed but not yielded, and its length.
    found: Option<(Item, usize)>,
    /// The length of the entry that the caller may still be looking at.
    yielded: usize,
    /// Where the current batch starts.
    batch_offset: u64,
}

impl<R: Read + Seek> Reader<R> {
    /// Reads `source` from `offset`: 0, or where its RDB preamble ends. `path` is for errors,
    /// and `seq` for positions.
    pub fn new(source: R, path: &Path, seq: u64, offset: u64) -> Self {
        Reader {
            path: path.to_owned(),
            seq,
            window: Window::new(source, offset),
            parser: Parser::default(),
            expect: match offset {
                0 => Expect::Signature,
                _ => Expect::Plain,
            },
            header: None,
            has_end_line: false,
            torn: None,
            found: None,
            yielded: 0,
            batch_offset: 0,
        }
    }

    /// The next record or mark. After `None`, [`torn`](Self::torn) says how the file ends, and
    /// another call goes on if the file has grown. A base of ours that is cut short is an error.
    #[inline]
    pub fn next(&mut self) -> Result<Option<Entry<'_>>, Error> {
        self.window.consume(std::mem::take(&mut self.yielded));
        while self.found.is_none() && self.parse_next()? {}
        let Some((item, len)) = self.found.take() else {
            return Ok(None);
        };
        self.yielded = len;
        let position = Position {
            file: self.seq,
            offset: self.window.offset(),
        };
        Ok(match item {
            Item::Record(unit) => Some(Entry::Record(Record {
                position,
                time_ms: self.parser.time_ms,
                unit,
                bytes: &self.window.bytes()[..len],
                parser: &self.parser,
            })),
            Item::Mark(note) => Some(Entry::Mark(Mark {
                position,
                time_ms: self.parser.time_ms.unwrap_or_default(),
                note,
            })),
            Item::Header(_) | Item::End | Item::Other => None,
        })
    }

    /// What the file says about itself, reading no more than its first batch. `None` if Redis
    /// wrote it, or nothing is written yet.
    pub fn read_header(&mut self) -> Result<Option<Header>, Error> {
        while self.expect == Expect::Signature && self.parse_next()? {}
        Ok(self.header)
    }

    /// The offset up to which the file has been read and found sound.
    pub fn offset(&self) -> u64 {
        self.window.offset() + self.yielded as u64
    }

    /// After [`next`](Self::next) gave `None`: what is left over, if anything.
    pub fn torn(&self) -> Option<Torn> {
        self.torn
    }

    /// The latest time that the file has told.
    pub fn time_ms(&self) -> Option<i64> {
        self.parser.time_ms
    }

    /// Whether all that was read so far is under checksums.
    pub fn is_checksummed(&self) -> bool {
        self.expect != Expect::Plain
    }

    /// Parses one more piece. False at the end of the file.
    #[inline]
    fn parse_next(&mut self) -> Result<bool, Error> {
        let Expect::Payload { left } = self.expect else {
            return self.parse_with_reading();
        };
        let (item, len) = match self.parser.item(&self.window.bytes()[..left], true) {
            Ok(parsed) => parsed,
            Err(Flaw::Bad(cause)) => {
                return Err(Error::damage(&self.path, self.batch_offset, cause));
            }
            Err(Flaw::Short(_)) => {
                let cause = "the batch ends inside a record";
                return Err(Error::damage(&self.path, self.batch_offset, cause));
            }
        };
        self.expect_payload(left - len);
        self.accept(item, len);
        Ok(true)
    }

    fn expect_payload(&mut self, left: usize) {
        self.expect = match left {
            0 => Expect::Batch,
            left => Expect::Payload { left },
        };
    }

    #[inline]
    fn accept(&mut self, item: Item, len: usize) {
        match item {
            Item::Record(_) | Item::Mark(_) => return self.found = Some((item, len)),
            Item::End => self.has_end_line = true,
            Item::Header(_) | Item::Other => {}
        }
        self.window.consume(len);
    }

    fn parse_with_reading(&mut self) -> Result<bool, Error> {
        // A live file may have grown or been cut back, so no verdict rests on a first look.
        let mut size = None;
        loop {
            let flaw = match self.parse_unverified() {
                Ok(()) => return Ok(true),
                Err(flaw) => flaw,
            };
            if let Flaw::Short(need) = flaw
                && self.window.fill(need).during("read", &self.path)?
            {
                continue;
            }
            match (size, flaw) {
                (None, _) => size = Some(self.window.look_again().during("read", &self.path)?),
                (Some(size), Flaw::Short(_)) => return self.reach_end(size).map(|()| false),
                (Some(_), Flaw::Bad(cause)) => return Err(self.diagnose(cause)),
            }
        }
    }

    #[inline]
    fn parse_unverified(&mut self) -> Result<(), Flaw> {
        let (bytes, offset) = (self.window.bytes(), self.window.offset());
        match self.expect {
            Expect::Signature => return self.parse_start(),
            // Redis was started on this log, and has added to it.
            Expect::Batch if bytes.starts_with(b"*") || bytes.starts_with(b"#TS:") => {
                self.expect = Expect::Plain;
                self.parser.time_ms = None;
            }
            Expect::Batch if b"#TS:".starts_with(bytes) => {
                return Err(Flaw::Short(bytes.len() + 1));
            }
            Expect::Batch | Expect::Payload { .. } => {
                let payload = format::parse_batch(bytes, offset)?;
                self.batch_offset = offset;
                self.window.consume(payload.start);
                self.expect_payload(payload.len());
            }
            Expect::Plain => {
                let (item, len) = self.parser.item(bytes, false)?;
                self.accept(item, len);
            }
        }
        Ok(())
    }

    /// The signature counts only together with the first batch, which holds the header.
    fn parse_start(&mut self) -> Result<(), Flaw> {
        let (bytes, signature) = (self.window.bytes(), format::signature(VERSION));
        let Some(rest) = bytes.strip_prefix(signature.as_slice()) else {
            let alike = bytes.iter().zip(&signature).filter(|(a, b)| a == b).count();
            if signature.starts_with(bytes) {
                return Err(Flaw::Short(bytes.len() + 1));
            } else if bytes.starts_with(MAGIC) || alike > signature.len() / 2 {
                return Err(Flaw::Bad("the signature is damaged"));
            }
            self.expect = Expect::Plain;
            return Ok(());
        };
        let skip = signature.len();
        let payload = format::parse_batch(rest, skip as u64).map_err(|flaw| match flaw {
            Flaw::Short(need) => Flaw::Short(need.saturating_add(skip)),
            bad => bad,
        })?;
        let Ok((Item::Header(header), len)) = self.parser.item(&rest[payload.clone()], true) else {
            return Err(Flaw::Bad("the file has no header"));
        };
        self.header = Some(header);
        self.window.consume(skip + payload.start + len);
        self.expect_payload(payload.len() - len);
        Ok(())
    }

    fn reach_end(&mut self, size: u64) -> Result<(), Error> {
        let offset = self.window.offset();
        if self.header.is_some_and(|header| header.part == Part::Base) && !self.has_end_line {
            return Err(Error::damage(&self.path, offset, "the base is cut short"));
        }
        self.torn = (size > offset).then(|| Torn {
            offset,
            len: size - offset,
            kind: match self.window.limit() > offset {
                false => TornKind::Zeros,
                true if self.parser.in_block => TornKind::Transaction,
                true => TornKind::Record,
            },
        });
        Ok(())
    }

    fn diagnose(&self, cause: &'static str) -> Error {
        let (bytes, offset) = (self.window.bytes(), self.window.offset());
        if offset == 0 && is_rdb(bytes) {
            return Error::unusable(&self.path, "this file is in RDB form, not in command form");
        }
        let version = bytes.strip_prefix(MAGIC).filter(|_| offset == 0);
        let version =
            version.and_then(|rest| format::parse_u64(rest.split(|&b| b == b' ').next()?));
        match version.filter(|&version| version > VERSION) {
            Some(version) if bytes.starts_with(&format::signature(version)) => {
                let path = self.path.clone();
                Error::NewerFormat { path, version }
            }
            Some(version) => {
                let cause = format!(
                    "the signature names the newer log format version {version}, \
                     and fails its checksum"
                );
                Error::damage(&self.path, offset, cause)
            }
            None => Error::damage(&self.path, offset, cause),
        }
    }
}

/// Whether a file that starts with these bytes starts in RDB form.
pub(super) fn is_rdb(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}
