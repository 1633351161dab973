//! Finds the end of a RESP2 or RESP3 reply.

use super::{ProtocolError, parse_int};

/// Far above any status, error or number that a server sends.
const MAX_LINE_BYTES: usize = 512 << 20;

/// Resumes where it stopped. It counts the values still owed and keeps no stack, so nesting of
/// any depth costs neither memory nor recursion.
#[derive(Debug, Default)]
pub struct ReplyScanner {
    at: usize,
    /// Values owed after the one at `at`.
    owed: u64,
    /// How far the current line has been searched for its end.
    searched: usize,
}

impl ReplyScanner {
    /// The length of the reply at the start of `buf`. After `None`, call again with more bytes.
    #[inline]
    pub fn scan(&mut self, buf: &[u8]) -> Result<Option<usize>, ProtocolError> {
        loop {
            let rest = &buf[self.at..];
            let Some(end) = self.line_end(rest)? else {
                return Ok(None);
            };
            let [tag, text @ .., b'\r'] = &rest[..end] else {
                return Err(ProtocolError::new("reply line without CRLF"));
            };
            let length = || match parse_int(text) {
                Some(length @ -1..=0xffff_ffff_ffff) => Ok(length),
                _ => Err(ProtocolError::new("invalid length in reply")),
            };
            let mut len = end + 1;
            let children = match tag {
                b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(' => 0,
                b'$' | b'=' | b'!' => {
                    len += usize::try_from(length()?).map_or(0, |data| data + 2);
                    0
                }
                // Some servers put a push inside a reply, where it is none of the items.
                b'>' => length()?.max(0) + i64::from(self.at > 0),
                b'*' | b'~' => length()?.max(0),
                b'%' => length()?.max(0) * 2,
                // Attributes belong to the value after them.
                b'|' => length()?.max(0) * 2 + 1,
                _ => return Err(ProtocolError::new("unknown reply type")),
            };
            if rest.len() < len {
                return Ok(None);
            }
            self.at += len;
            match self.owed.saturating_add(children as u64).checked_sub(1) {
                Some(owed) => self.owed = owed,
                None => return Ok(Some(std::mem::take(&mut self.at))),
            }
        }
    }

    #[inline]
    fn line_end(&mut self, line: &[u8]) -> Result<Option<usize>, ProtocolError> {
        // Most lines end within a few bytes, before a vector search has warmed up.
        let near = line.iter().take(8).position(|&byte| byte == b'\n');
        let far = || Some(self.searched + memchr::memchr(b'\n', &line[self.searched..])?);
        let end = near.or_else(far);
        if end.is_none() && line.len() > MAX_LINE_BYTES {
            return Err(ProtocolError::new("reply line too long"));
        }
        self.searched = if end.is_some() { 0 } else { line.len() };
        Ok(end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_reply_ends_at_its_last_byte() {
        let replies: [&[u8]; 9] = [
            b"-ERR a rather long line\r\n",
            b"$-1\r\n",
            b"*2\r\n:1\r\n>1\r\n+push\r\n:2\r\n",
            b"*-1\r\n",
            b"$4\r\n\r\n\r\n\r\n",
            b"*3\r\n*0\r\n_\r\n*1\r\n,1.5\r\n",
            b"%1\r\n+k\r\n~1\r\n*1\r\n#t\r\n",
            b"|1\r\n+a\r\n:1\r\n=5\r\ntxt:x\r\n",
            b">2\r\n(123\r\n!1\r\nE\r\n",
        ];
        let mut scanner = ReplyScanner::default();
        for reply in replies {
            for end in 0..reply.len() {
                assert_eq!(scanner.scan(&reply[..end]), Ok(None));
            }
            let more = [reply, b"+next\r\n"].concat();
            assert_eq!(scanner.scan(&more), Ok(Some(reply.len())));
        }
    }

    #[test]
    fn a_million_levels_of_nesting_need_no_stack() {
        let reply = [&b"*1\r\n".repeat(1_000_000)[..], b":1\r\n"].concat();
        assert_eq!(ReplyScanner::default().scan(&reply), Ok(Some(reply.len())));
    }
}
