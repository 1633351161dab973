//! Appends RESP to a buffer.

/// Appends a line such as `*3` or `:7`.
pub fn header(out: &mut Vec<u8>, tag: u8, number: impl itoa::Integer) {
    out.push(tag);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// Appends a bulk string.
#[inline]
pub fn bulk(out: &mut Vec<u8>, data: &[u8]) {
    let digit = |value: usize| b'0' + value as u8;
    match data.len() {
        len @ ..10 => out.extend_from_slice(&[b'$', digit(len), b'\r', b'\n']),
        len @ ..100 => {
            out.extend_from_slice(&[b'$', digit(len / 10), digit(len % 10), b'\r', b'\n'])
        }
        len => header(out, b'$', len),
    }
    out.extend_from_slice(data);
    out.extend_from_slice(b"\r\n");
}

/// Appends a command.
pub fn command(out: &mut Vec<u8>, args: &[&[u8]]) {
    header(out, b'*', args.len());
    for arg in args {
        bulk(out, arg);
    }
}

/// A command in a buffer of its own.
pub fn to_vec(args: &[&[u8]]) -> Vec<u8> {
    let mut out = Vec::new();
    command(&mut out, args);
    out
}
