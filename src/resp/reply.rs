//! Looks into a complete reply without copying it.

use super::{Args, ReplyScanner, parse_int};

/// One complete RESP2 or RESP3 value. An accessor gives `None` for a value of another type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reply<'a>(&'a [u8]);

impl<'a> Reply<'a> {
    pub fn new(frame: &'a [u8]) -> Self {
        Self(frame)
    }

    /// The replies in a run of complete frames.
    pub fn each(frames: &'a [u8]) -> Items<'a> {
        Items(frames)
    }

    /// The original bytes.
    pub fn frame(self) -> &'a [u8] {
        self.0
    }

    /// The type byte, the rest of the first line, and all that follows it.
    fn parts(self) -> Option<(u8, &'a [u8], &'a [u8])> {
        let end = self.0.iter().position(|&byte| byte == b'\n')?;
        let [tag, line @ .., b'\r'] = &self.0[..end] else {
            return None;
        };
        Some((*tag, line, &self.0[end + 1..]))
    }

    pub fn is_ok(self) -> bool {
        self.0 == b"+OK\r\n"
    }

    /// Whether this is any of the three spellings of null.
    pub fn is_null(self) -> bool {
        matches!(self.0, b"$-1\r\n" | b"*-1\r\n" | b"_\r\n")
    }

    pub fn is_error(self) -> bool {
        matches!(self.0, [b'-' | b'!', ..])
    }

    /// An error's text, starting with its code.
    pub fn error(self) -> Option<&'a [u8]> {
        match self.parts()? {
            (b'-', line, _) => Some(line),
            (b'!', _, body) => body.strip_suffix(b"\r\n"),
            _ => None,
        }
    }

    /// Whether this is an error that starts with `code`.
    pub fn is_error_of(self, code: &str) -> bool {
        self.is_error()
            && self
                .error()
                .is_some_and(|text| text.starts_with(code.as_bytes()))
    }

    pub fn int(self) -> Option<i64> {
        match self.0 {
            [b':', digits @ .., b'\r', b'\n'] => parse_int(digits),
            _ => None,
        }
    }

    /// The text of a simple, bulk or verbatim string, a double or a big number.
    pub fn bytes(self) -> Option<&'a [u8]> {
        match self.parts()? {
            (b'+' | b',' | b'(', line, _) => Some(line),
            (b'$', _, body) => body.strip_suffix(b"\r\n"),
            (b'=', _, body) => body.strip_suffix(b"\r\n")?.get(4..),
            _ => None,
        }
    }

    /// The items of an array, set or push; of a map, keys and values in turn.
    pub fn items(self) -> Option<Items<'a>> {
        match self.parts()? {
            (b'*' | b'~' | b'>' | b'%', count, body) if count != b"-1" => Some(Items(body)),
            _ => None,
        }
    }

    /// The strings of a reply that is null, one string, or an aggregate of strings or of tuples.
    pub fn strings(self) -> Option<Args<'a>> {
        let mut strings = Args::new();
        let Some(items) = self.items() else {
            strings.extend(self.bytes());
            return (self.is_null() || !strings.is_empty()).then_some(strings);
        };
        for item in items {
            match item.items() {
                None => strings.push(item.bytes()?),
                Some(parts) => {
                    for part in parts {
                        strings.push(part.bytes()?);
                    }
                }
            }
        }
        Some(strings)
    }

    /// The value for `name` in a map, or in RESP2's flat array of names and values.
    pub fn field(self, name: &str) -> Option<Reply<'a>> {
        let mut items = self.items()?;
        loop {
            let (key, value) = (items.next()?, items.next()?);
            if key.bytes() == Some(name.as_bytes()) {
                return Some(value);
            }
        }
    }
}

impl std::fmt::Debug for Reply<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.0.escape_ascii())
    }
}

/// The items of an aggregate reply.
#[derive(Clone)]
pub struct Items<'a>(&'a [u8]);

impl<'a> Items<'a> {
    /// The bytes that have not been taken.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Reply<'a>;

    fn next(&mut self) -> Option<Reply<'a>> {
        let len = ReplyScanner::default().scan(self.0).ok()??;
        let (item, rest) = self.0.split_at(len);
        self.0 = rest;
        Some(Reply(item))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn maps_read_alike_in_both_protocols() {
        for head in ["*4", "%2"] {
            let frame = format!("{head}\r\n$1\r\na\r\n*1\r\n$-1\r\n+b\r\n:7\r\n");
            let reply = Reply::new(frame.as_bytes());
            assert_eq!(reply.field("b").and_then(Reply::int), Some(7));
            let null = reply.field("a").unwrap().items().unwrap().next().unwrap();
            assert!(null.is_null());
            assert_eq!(null.bytes(), None);
            assert_eq!(reply.field("c"), None);
        }
    }
}
