//! Finds requests in a client's bytes.

use smallvec::SmallVec;

use super::{ProtocolError, encode, parse_int};

/// A command's name and arguments, borrowed from its frame.
pub type Args<'a> = SmallVec<[&'a [u8]; 8]>;

/// Redis's bound on an inline command and on a length line.
const MAX_LINE_BYTES: usize = 64 * 1024;

/// Bounds on one request.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub max_bulk_bytes: usize,
    /// Before login, Redis allows 10 arguments of 16 KiB.
    pub logged_in: bool,
}

/// A complete request at the start of the buffer.
#[derive(Debug, PartialEq, Eq)]
pub enum Request {
    /// `len` bytes in the array form, which [`split`] takes apart.
    Array { len: usize },
    /// `len` bytes in the inline form, and the same command in the array form.
    Inline { len: usize, frame: Vec<u8> },
    /// `len` bytes that hold no command and get no reply.
    Empty { len: usize },
}

/// Resumes where it stopped, so a request that trickles in costs linear time.
#[derive(Debug, Default)]
pub struct RequestScanner {
    /// Where the next length line starts.
    at: usize,
    args_left: usize,
    /// How far the current line has been searched for its end.
    searched: usize,
}

impl RequestScanner {
    /// Looks for one request at the start of `buf`. After `None`, call again with more bytes.
    pub fn scan(&mut self, buf: &[u8], limits: Limits) -> Result<Option<Request>, ProtocolError> {
        match buf.first() {
            None => Ok(None),
            Some(b'*') => self.scan_array(buf, limits),
            Some(_) => self.scan_inline(buf),
        }
    }

    fn scan_array(&mut self, buf: &[u8], limits: Limits) -> Result<Option<Request>, ProtocolError> {
        if self.at == 0 {
            let Some((count, next)) = self.length(buf, "too big mbulk count string")? else {
                return Ok(None);
            };
            let count = count
                .filter(|&count| count <= i64::from(i32::MAX))
                .ok_or(ProtocolError::new("invalid multibulk length"))?;
            if count <= 0 {
                return Ok(Some(Request::Empty { len: next }));
            }
            if count > 10 && !limits.logged_in {
                return Err(ProtocolError::new("unauthenticated multibulk length"));
            }
            (self.at, self.args_left) = (next, count as usize);
        }
        while self.args_left > 0 {
            let Some((len, data)) = self.length(buf, "too big bulk count string")? else {
                return Ok(None);
            };
            if buf[self.at] != b'$' {
                let got = [buf[self.at]].escape_ascii().to_string();
                return Err(ProtocolError(format!("expected '$', got '{got}'").into()));
            }
            let len = len
                .and_then(|len| usize::try_from(len).ok())
                .filter(|&len| len <= limits.max_bulk_bytes)
                .ok_or(ProtocolError::new("invalid bulk length"))?;
            if len > 16 * 1024 && !limits.logged_in {
                return Err(ProtocolError::new("unauthenticated bulk length"));
            }
            match buf.get(data + len..data + len + 2) {
                None => return Ok(None),
                Some(b"\r\n") => {}
                // Some servers let this pass and some hang up, which would cut a whole lane.
                Some(_) => return Err(ProtocolError::new("invalid CRLF in request")),
            }
            self.at = data + len + 2;
            self.args_left -= 1;
        }
        let len = std::mem::take(&mut self.at);
        Ok(Some(Request::Array { len }))
    }

    /// The number on the current line, if it is one, and where the line after it starts.
    #[inline]
    fn length(
        &mut self,
        buf: &[u8],
        too_long: &'static str,
    ) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
        let line = &buf[self.at..];
        match *line {
            [_, a @ b'0'..=b'9', b'\r', b'\n', ..] => {
                self.searched = 0;
                return Ok(Some((Some(i64::from(a - b'0')), self.at + 4)));
            }
            [_, a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
                self.searched = 0;
                let number = (a - b'0') * 10 + (b - b'0');
                return Ok(Some((Some(i64::from(number)), self.at + 5)));
            }
            _ => {}
        }
        let Some(end) = self.line_end(line, too_long)? else {
            return Ok(None);
        };
        let digits = line.get(1..end).and_then(|text| text.strip_suffix(b"\r"));
        Ok(Some((digits.and_then(parse_int), self.at + end + 1)))
    }

    fn line_end(
        &mut self,
        line: &[u8],
        too_long: &'static str,
    ) -> Result<Option<usize>, ProtocolError> {
        let window = &line[..line.len().min(MAX_LINE_BYTES + 1)];
        if let Some(found) = memchr::memchr(b'\n', &window[self.searched..]) {
            return Ok(Some(std::mem::take(&mut self.searched) + found));
        }
        if line.len() > MAX_LINE_BYTES {
            return Err(ProtocolError::new(too_long));
        }
        self.searched = window.len();
        Ok(None)
    }

    fn scan_inline(&mut self, buf: &[u8]) -> Result<Option<Request>, ProtocolError> {
        let Some(end) = self.line_end(buf, "too big inline request")? else {
            return Ok(None);
        };
        let words =
            split_words(&buf[..end]).ok_or(ProtocolError::new("unbalanced quotes in request"))?;
        let len = end + 1;
        if words.is_empty() {
            return Ok(Some(Request::Empty { len }));
        }
        let args: Args = words.iter().map(Vec::as_slice).collect();
        let frame = encode::to_vec(&args);
        Ok(Some(Request::Inline { len, frame }))
    }
}

/// Splits an inline command by Redis's quoting rules. `None` if a quote is unbalanced.
pub fn split_words(mut rest: &[u8]) -> Option<Vec<Vec<u8>>> {
    let is_space = |byte: &u8| byte.is_ascii_whitespace() || *byte == 0x0b;
    let mut words = Vec::new();
    loop {
        rest = &rest[rest.iter().take_while(|byte| is_space(byte)).count()..];
        if rest.is_empty() {
            return Some(words);
        }
        let bare = rest.iter().take_while(|b| !b" \t\r\"'".contains(b)).count();
        let mut word = rest[..bare].to_vec();
        rest = &rest[bare..];
        if let [quote @ (b'"' | b'\''), quoted @ ..] = rest {
            rest = unquote(quoted, *quote, &mut word)?;
            if !rest.first().is_none_or(is_space) {
                return None;
            }
        }
        words.push(word);
    }
}

/// Appends the text up to the closing quote to `word`, and returns what follows that quote.
fn unquote<'a>(mut rest: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: u8| char::from(digit).to_digit(16);
    loop {
        let (byte, used) = match (quote, rest) {
            (_, []) => return None,
            (b'"', &[b'\\', b'x', high, low, ..]) if hex(high).and(hex(low)).is_some() => {
                ((hex(high)? * 16 + hex(low)?) as u8, 4)
            }
            (b'"', &[b'\\', escaped, ..]) => match escaped {
                b'n' => (b'\n', 2),
                b'r' => (b'\r', 2),
                b't' => (b'\t', 2),
                b'b' => (0x08, 2),
                b'a' => (0x07, 2),
                other => (other, 2),
            },
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [byte, after @ ..]) if *byte == quote => return Some(after),
            (_, &[byte, ..]) => (byte, 1),
        };
        word.push(byte);
        rest = &rest[used..];
    }
}

/// Takes apart a command in the array form that has been scanned or was encoded here.
/// Other bytes give a short or empty list.
#[inline]
pub fn split(frame: &[u8]) -> Args<'_> {
    fn length(frame: &[u8], at: &mut usize) -> Option<usize> {
        let mut value = 0usize;
        loop {
            *at += 1;
            match *frame.get(*at)? {
                b'\r' => break,
                digit => value = value.wrapping_mul(10).wrapping_add(usize::from(digit & 15)),
            }
        }
        *at += 2;
        Some(value)
    }
    let mut args = Args::new();
    let mut at = 0;
    for _ in 0..length(frame, &mut at).unwrap_or(0) {
        let Some(arg) = length(frame, &mut at).and_then(|len| frame.get(at..)?.get(..len)) else {
            break;
        };
        at += arg.len() + 2;
        args.push(arg);
    }
    args
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits {
        max_bulk_bytes: 1 << 20,
        logged_in: true,
    };

    fn scan(bytes: &[u8]) -> Result<Option<Request>, ProtocolError> {
        RequestScanner::default().scan(bytes, LIMITS)
    }

    #[test]
    fn a_request_is_found_at_its_last_byte_however_it_is_cut() {
        let long = [b'x'; 300];
        let args: [&[u8]; 4] = [b"SET", b"", b"a\r\n*1\r\n$3\r\nfoo", &long];
        let frame = encode::to_vec(&args);
        let mut scanner = RequestScanner::default();
        for end in 0..frame.len() {
            assert_eq!(scanner.scan(&frame[..end], LIMITS), Ok(None));
        }
        let found = Request::Array { len: frame.len() };
        assert_eq!(scanner.scan(&frame, LIMITS), Ok(Some(found)));
        assert_eq!(split(&frame).as_slice(), args);
    }

    #[test]
    fn inline_commands_follow_the_quoting_rules_of_redis() {
        let line = b" set a\"b \\x41\\n\"  'it\\'s' \"\"\r\n";
        let frame = encode::to_vec(&[b"set", b"ab A\n", b"it's", b""]);
        assert_eq!(
            scan(line),
            Ok(Some(Request::Inline {
                len: line.len(),
                frame
            }))
        );
        assert_eq!(scan(b"\r\n"), Ok(Some(Request::Empty { len: 2 })));
        assert_eq!(scan(b"*-1\r\n"), Ok(Some(Request::Empty { len: 5 })));
    }

    #[test]
    fn faults_are_named() {
        let cases: [(&[u8], &str); 8] = [
            (b"*x\r\n", "invalid multibulk length"),
            (b"*2147483648\r\n", "invalid multibulk length"),
            (b"*1\r\n:1\r\n", "expected '$', got ':'"),
            (b"*1\r\n$-1\r\n", "invalid bulk length"),
            (b"*1\r\n$1048577\r\n", "invalid bulk length"),
            (b"*1\r\n$1\r\nabc", "invalid CRLF in request"),
            (b"get \"a\"b\n", "unbalanced quotes in request"),
            (&[b'a'; MAX_LINE_BYTES + 1], "too big inline request"),
        ];
        for (bytes, cause) in cases {
            assert_eq!(scan(bytes), Err(ProtocolError::new(cause)));
        }
    }
}
