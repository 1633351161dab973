//! Finds the end of a RESP2 or RESP3 reply, without allocating.

use std::io;

pub struct Reply<'a> {
    pub len: usize,
    pub is_push: bool,
    pub is_null: bool,
    /// The first string in it that has the form of a stream entry's ID.
    pub entry_id: Option<&'a [u8]>,
}

/// The reply at the start of `input`, if it is whole. An error reply fails at any depth, since
/// the speed of a refusal means nothing.
pub fn scan(input: &[u8]) -> io::Result<Option<Reply<'_>>> {
    let (mut at, mut owed, mut entry_id) = (0, 1_usize, None);
    while owed > 0 {
        let Some(end) = memchr::memchr(b'\n', &input[at..]) else {
            return Ok(None);
        };
        let line = &input[at..at + end];
        let unwanted = || io::Error::other(format!("got {}", line.trim_ascii().escape_ascii()));
        let [tag, text @ .., b'\r'] = line else {
            return Err(unwanted());
        };
        let count = || {
            let count = str::from_utf8(text).ok().and_then(|t| t.parse().ok());
            count.map(|count: u32| count as usize).ok_or_else(unwanted)
        };
        at += end + 1;
        owed -= 1;
        match tag {
            b'+' | b':' | b'_' | b',' | b'#' | b'(' => {}
            b'$' | b'*' if text == b"-1" => {}
            b'$' | b'=' => {
                let Some([string @ .., _, _]) = input.get(at..at + count()? + 2) else {
                    return Ok(None);
                };
                at += string.len() + 2;
                entry_id = entry_id.or(is_entry_id(string).then_some(string));
            }
            b'*' | b'~' | b'>' => owed += count()?,
            b'%' => owed += 2 * count()?,
            _ => return Err(unwanted()),
        }
    }
    Ok(Some(Reply {
        len: at,
        is_push: input[0] == b'>',
        is_null: matches!(&input[..at], b"_\r\n" | b"$-1\r\n" | b"*-1\r\n"),
        entry_id,
    }))
}

fn is_entry_id(string: &[u8]) -> bool {
    let is_part = |byte: &u8| byte.is_ascii_digit() || *byte == b'-';
    string.first().is_some_and(u8::is_ascii_digit)
        && string.iter().all(is_part)
        && string.contains(&b'-')
}

#[cfg(test)]
mod tests {
    use super::scan;

    #[test]
    fn a_reply_is_found_only_when_it_is_whole() {
        let entry = b"%1\r\n$1\r\ns\r\n*2\r\n$4\r\n17-0\r\n*2\r\n$3\r\n-\r\n\r\n_\r\n";
        for end in 0..entry.len() {
            assert!(scan(&entry[..end]).unwrap().is_none(), "{end} bytes");
        }
        let input = [&entry[..], b"+OK\r\n"].concat();
        let reply = scan(&input).unwrap().unwrap();
        assert_eq!((reply.len, reply.is_null), (entry.len(), false));
        assert_eq!(reply.entry_id, Some(&b"17-0"[..]));
    }

    #[test]
    fn an_error_inside_a_transaction_fails() {
        let error = scan(b"*2\r\n+OK\r\n-ERR no\r\n").err().unwrap();
        assert_eq!(error.to_string(), "got -ERR no");
    }
}
