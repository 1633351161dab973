//! The dialects of RDB, and what can be wrong with the data.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("the RDB data ends early")]
    Short,
    #[error("invalid {0} in the RDB data")]
    Invalid(&'static str),
    #[error("the RDB checksum does not match")]
    Checksum,
    #[error("unknown RDB version {0}; {CONVERT}")]
    UnknownVersion(String),
    #[error("unknown RDB type {0}; {CONVERT}")]
    UnknownType(u8),
    #[error("{0}")]
    Io(io::Error),
    /// The caller asked to stop.
    #[error("stopped")]
    Stopped,
}

const CONVERT: &str =
    "have the server that wrote it run BGREWRITEAOF with `aof-use-rdb-preamble no`";

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Fault::Short,
            _ => Fault::Io(error),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Format {
    pub valkey: bool,
    pub version: u16,
}

pub(super) type Emit<'a> = &'a mut dyn FnMut(&[&[u8]]) -> Result<(), Fault>;
