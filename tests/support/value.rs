//! Parsed replies. The parser shares no code with the product's, so it can judge it.

use std::fmt;
use std::io::{self, BufRead, Read};

/// A RESP2 or RESP3 reply. It compares with `&str` and `i64`: `assert_eq!(reply, "OK")`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Nil,
    Status(String),
    Error(String),
    Int(i64),
    Bool(bool),
    /// A double or a big number, as the server spelled it.
    Number(String),
    /// A bulk string, or a verbatim one without its format.
    Bulk(Vec<u8>),
    Array(Vec<Value>),
    Set(Vec<Value>),
    /// Keys and values in turn, as in RESP2.
    Map(Vec<Value>),
    Push(Vec<Value>),
}

impl Value {
    pub fn parse(mut frame: &[u8]) -> Value {
        Value::read(&mut frame, &mut Vec::new()).expect("a whole frame")
    }

    /// Reads one reply, appending its bytes to `raw`.
    pub(super) fn read(input: &mut impl BufRead, raw: &mut Vec<u8>) -> io::Result<Value> {
        let start = raw.len();
        input.read_until(b'\n', raw)?;
        let Some([kind, line @ ..]) = raw[start..].strip_suffix(b"\r\n") else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let (kind, line) = (*kind, String::from_utf8_lossy(line).into_owned());
        let number = || -> i64 {
            line.parse()
                .unwrap_or_else(|_| panic!("not RESP: {}{line}", kind as char))
        };
        let mut items = |count: i64| -> io::Result<Vec<Value>> {
            (0..count).map(|_| Value::read(input, raw)).collect()
        };
        Ok(match kind {
            b'+' => Value::Status(line),
            b'-' => Value::Error(line),
            b',' | b'(' => Value::Number(line),
            b':' => Value::Int(number()),
            b'#' => Value::Bool(line == "t"),
            b'_' => Value::Nil,
            b'$' | b'*' if line == "-1" => Value::Nil,
            b'*' => Value::Array(items(number())?),
            b'~' => Value::Set(items(number())?),
            b'>' => Value::Push(items(number())?),
            b'%' => Value::Map(items(2 * number())?),
            b'|' => {
                items(2 * number())?;
                Value::read(input, raw)?
            }
            b'$' | b'=' | b'!' => {
                let (start, len) = (raw.len(), number() as usize);
                if input.take(len as u64 + 2).read_to_end(raw)? < len + 2 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                assert!(raw.ends_with(b"\r\n"), "a bulk string overruns its length");
                let body = &raw[start..start + len];
                match kind {
                    b'!' => Value::Error(String::from_utf8_lossy(body).into_owned()),
                    b'=' => Value::Bulk(body[4..].to_vec()),
                    _ => Value::Bulk(body.to_vec()),
                }
            }
            _ => panic!("not RESP: {}{line}", kind as char),
        })
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Value::Status(text) | Value::Number(text) => text.as_bytes(),
            Value::Bulk(bytes) => bytes,
            _ => panic!("expected a string, got {self:?}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// An integer, or a string that spells one.
    #[track_caller]
    pub fn int(&self) -> i64 {
        match self {
            Value::Int(number) => *number,
            _ => self.text().parse().expect("an integer"),
        }
    }

    #[track_caller]
    pub fn items(&self) -> &[Value] {
        match self {
            Value::Array(items) | Value::Set(items) | Value::Map(items) | Value::Push(items) => {
                items
            }
            _ => panic!("expected an aggregate, got {self:?}"),
        }
    }

    /// Looks into a map, or an array of keys and values.
    #[track_caller]
    pub fn get(&self, key: &str) -> Option<&Value> {
        let mut pairs = self.items().chunks_exact(2);
        pairs.find(|pair| pair[0] == key).map(|pair| &pair[1])
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Value::Error(_))
    }

    #[track_caller]
    pub fn assert_error(&self, part: &str) {
        let matches = matches!(self, Value::Error(text) if text.contains(part));
        assert!(matches, "expected an error with {part:?}, got {self:?}");
    }

    /// The scalars in order, joined by spaces: `assert_eq!(reply.words(), "queue job")`.
    pub fn words(&self) -> String {
        match self {
            Value::Array(items) | Value::Set(items) | Value::Map(items) | Value::Push(items) => {
                let words: Vec<_> = items.iter().map(Value::words).collect();
                words.join(" ")
            }
            Value::Status(_) | Value::Number(_) | Value::Bulk(_) => self.text(),
            _ => format!("{self:?}"),
        }
    }

    /// The same with every aggregate sorted, for replies whose order is left to chance.
    pub fn sorted(mut self) -> Value {
        if let Value::Array(items) | Value::Set(items) | Value::Map(items) = &mut self {
            *items = items.drain(..).map(Value::sorted).collect();
            items.sort();
        }
        self
    }
}

impl std::ops::Index<usize> for Value {
    type Output = Value;

    #[track_caller]
    fn index(&self, index: usize) -> &Value {
        &self.items()[index]
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, text: &&str) -> bool {
        matches!(self, Value::Status(_) | Value::Number(_) | Value::Bulk(_))
            && self.bytes() == text.as_bytes()
    }
}

impl PartialEq<i64> for Value {
    fn eq(&self, number: &i64) -> bool {
        matches!(self, Value::Int(own) if own == number)
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Value::Nil => write!(f, "nil"),
            Value::Status(text) => write!(f, "+{text}"),
            Value::Error(text) => write!(f, "-{text}"),
            Value::Int(number) => write!(f, "{number}"),
            Value::Bool(truth) => write!(f, "{truth}"),
            Value::Number(text) => write!(f, ",{text}"),
            Value::Bulk(bytes) => write!(f, "{}", show(&[bytes])),
            Value::Array(items) => write!(f, "{items:?}"),
            Value::Set(items) => write!(f, "~{items:?}"),
            Value::Map(items) => write!(f, "%{items:?}"),
            Value::Push(items) => write!(f, ">{items:?}"),
        }
    }
}

/// Arguments as redis-cli would take them, long ones cut short.
pub fn show(args: &[impl AsRef<[u8]>]) -> String {
    let quote = |arg: &[u8]| match arg.len() {
        0..=300 => format!("\"{}\"", arg.escape_ascii()),
        len => format!("\"{}\"...({len} bytes)", arg[..300].escape_ascii()),
    };
    let quoted: Vec<_> = args.iter().map(|arg| quote(arg.as_ref())).collect();
    quoted.join(" ")
}
