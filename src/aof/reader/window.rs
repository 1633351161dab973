//! A sliding view of a file that may grow, or be cut back, while it is read.

use std::io::{self, Read, Seek, SeekFrom};

const READ_BYTES: usize = 256 * 1024;

pub struct Window<R> {
    source: R,
    /// Initialised throughout, so that reading into it again clears nothing.
    buf: Vec<u8>,
    start: usize,
    end: usize,
    /// The file offset of `start`.
    offset: u64,
    /// Nothing is read beyond this file offset.
    limit: u64,
    /// Starts small, since many files are opened only for their header.
    read_bytes: usize,
}

impl<R: Read + Seek> Window<R> {
    pub fn new(source: R, offset: u64) -> Self {
        Window {
            source,
            buf: Vec::new(),
            start: 0,
            end: 0,
            offset,
            limit: offset,
            read_bytes: 4096,
        }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buf[self.start..self.end]
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.start += len;
        self.offset += len as u64;
    }

    /// Makes at least `need` bytes available. A length beyond the limit allocates nothing.
    pub fn fill(&mut self, need: usize) -> io::Result<bool> {
        let left = usize::try_from(self.limit.saturating_sub(self.offset)).unwrap_or(usize::MAX);
        if need > left {
            return Ok(false);
        }
        self.buf.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        // Doubling keeps the cost linear for a caller that parses again from the start.
        let want = need.max(self.end * 2).max(self.read_bytes).min(left);
        self.read_bytes = READ_BYTES.min(self.read_bytes * 4);
        if self.buf.len() < want {
            self.buf.resize(want, 0);
        } else if self.buf.len() > 16 * want.max(READ_BYTES) {
            self.buf.truncate(want);
            self.buf.shrink_to_fit();
        }
        let from = self.offset + self.end as u64;
        self.source.seek(SeekFrom::Start(from))?;
        while self.end < need {
            match self.source.read(&mut self.buf[self.end..want]) {
                Ok(0) => return Ok(false),
                Ok(len) => self.end += len,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }

    /// Forgets what was read ahead, and sets the limit to the end of the file, less any zero
    /// bytes that it ends with. Returns the size of the file.
    pub fn look_again(&mut self) -> io::Result<u64> {
        self.end = self.start;
        let size = self.source.seek(SeekFrom::End(0))?;
        self.limit = size;
        let mut block = Vec::new();
        while self.limit > self.offset {
            let from = self.limit.saturating_sub(4096).max(self.offset);
            self.source.seek(SeekFrom::Start(from))?;
            block.clear();
            let mut source = self.source.by_ref().take(self.limit - from);
            source.read_to_end(&mut block)?;
            let last = block.iter().rposition(|&byte| byte != 0);
            self.limit = from + last.map_or(0, |last| last as u64 + 1);
            if last.is_some() {
                break;
            }
        }
        Ok(size)
    }
}
