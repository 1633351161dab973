//! Splits Lua 5.1 into tokens.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Name,
    /// A keyword, an operator or punctuation.
    Fixed,
    Number,
    String,
    End,
}

#[derive(Debug, Clone, Copy)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a [u8],
    /// The offset of its first byte.
    pub at: usize,
}

impl<'a> Token<'a> {
    pub fn is(self, fixed: &str) -> bool {
        self.kind == Kind::Fixed && self.text == fixed.as_bytes()
    }

    /// The value of a quoted string that has no escapes.
    pub fn plain_string(self) -> Option<&'a [u8]> {
        match self.text {
            [b'"' | b'\'', value @ .., _] if !value.contains(&b'\\') => Some(value),
            _ => None,
        }
    }
}

/// The first token at or after `at`. `None` where the source is not Lua.
pub fn token(source: &[u8], mut at: usize) -> Option<Token<'_>> {
    loop {
        let rest = &source[at..];
        let (kind, len) = match rest {
            [] => (Kind::End, 0),
            [b' ' | b'\t'..=b'\r', ..] => {
                at += 1;
                continue;
            }
            [b'-', b'-', comment @ ..] => {
                at += 2 + match long_bracket_level(comment) {
                    Some(level) => long_len(comment, level)?,
                    None => span(comment, |byte| !matches!(byte, b'\r' | b'\n')),
                };
                continue;
            }
            [b'a'..=b'z' | b'A'..=b'Z' | b'_', ..] => word(rest),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Kind::Number, number_len(rest)),
            [quote @ (b'"' | b'\''), ..] => (Kind::String, quoted_len(rest, *quote)?),
            [b'.', b'.', b'.', ..] => (Kind::Fixed, 3),
            [b'.', b'.', ..] | [b'=' | b'~' | b'<' | b'>', b'=', ..] => (Kind::Fixed, 2),
            _ => match long_bracket_level(rest) {
                Some(level) => (Kind::String, long_len(rest, level)?),
                None => (Kind::Fixed, 1),
            },
        };
        let text = &rest[..len];
        return Some(Token { kind, text, at });
    }
}

/// The line breaks in `text`. To Lua, CR, LF, CRLF and LFCR are one each.
pub fn line_breaks(mut text: &[u8]) -> usize {
    let mut count = 0;
    while let Some(at) = memchr::memchr2(b'\r', b'\n', text) {
        let is_pair = matches!(text[at..], [b'\r', b'\n', ..] | [b'\n', b'\r', ..]);
        text = &text[at + 1 + usize::from(is_pair)..];
        count += 1;
    }
    count
}

fn span(text: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    text.iter().take_while(|&&byte| belongs(byte)).count()
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

fn word(text: &[u8]) -> (Kind, usize) {
    let len = span(text, is_word_byte);
    let kind = match &text[..len] {
        b"and" | b"break" | b"do" | b"else" | b"elseif" | b"end" | b"false" | b"for"
        | b"function" | b"if" | b"in" | b"local" | b"nil" | b"not" | b"or" | b"repeat"
        | b"return" | b"then" | b"true" | b"until" | b"while" => Kind::Fixed,
        _ => Kind::Name,
    };
    (kind, len)
}

fn number_len(text: &[u8]) -> usize {
    let mut len = span(text, |byte| byte.is_ascii_digit() || byte == b'.');
    if matches!(text[len..], [b'e' | b'E', b'+' | b'-', ..]) {
        len += 2;
    }
    len + span(&text[len..], is_word_byte)
}

fn quoted_len(text: &[u8], quote: u8) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr::memchr2(quote, b'\\', text.get(at..)?)?;
        if text[at] == quote {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// The number of equals signs, if `text` starts like `[==[`.
fn long_bracket_level(text: &[u8]) -> Option<usize> {
    let rest = text.strip_prefix(b"[")?;
    let level = span(rest, |byte| byte == b'=');
    (rest.get(level) == Some(&b'[')).then_some(level)
}

fn long_len(text: &[u8], level: usize) -> Option<usize> {
    let close = [b"]", &text[1..=level], b"]"].concat();
    Some(memchr::memmem::find(text, &close)? + close.len())
}
