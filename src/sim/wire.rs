//! As much of the protocol as the model needs. All its data is ASCII without spaces.

pub type Command = Vec<String>;

pub const OK: &str = "+OK\r\n";
pub const QUEUED: &str = "+QUEUED\r\n";

pub fn words(text: &str) -> Command {
    text.split(' ').map(String::from).collect()
}

pub fn error(text: &str) -> String {
    format!("-{text}\r\n")
}

pub fn int(number: impl std::fmt::Display) -> String {
    format!(":{number}\r\n")
}

pub fn bulk(text: &str) -> String {
    format!("${}\r\n{text}\r\n", text.len())
}

pub fn array(frames: &[String]) -> String {
    format!("*{}\r\n{}", frames.len(), frames.concat())
}

pub fn bulks(texts: &[impl AsRef<str>]) -> String {
    array(&Vec::from_iter(
        texts.iter().map(|text| bulk(text.as_ref())),
    ))
}

/// `kind` is the type that RESP2 gives it.
pub fn null(kind: char, resp3: bool) -> String {
    match resp3 {
        true => "_\r\n".into(),
        false => format!("{kind}-1\r\n"),
    }
}

/// Takes the first frame or line, once it is whole.
pub fn take_frame(input: &mut String) -> Option<String> {
    let (mut at, mut owed) = (0, 1);
    while owed > 0 {
        let line = &input[at..at + input[at..].find('\n')? + 1];
        let count = line[1..].trim_end().parse::<usize>();
        (at, owed) = (at + line.len(), owed - 1);
        match (line.as_bytes()[0], count) {
            (b'*', Ok(count)) => owed += count,
            (b'%', Ok(count)) => owed += 2 * count,
            (b'$', Ok(len)) if input.len() < at + len + 2 => return None,
            (b'$', Ok(len)) => at += len + 2,
            _ => {}
        }
    }
    let rest = input.split_off(at);
    Some(std::mem::replace(input, rest))
}

pub fn parse_request(frame: &str) -> Command {
    match frame.starts_with('*') {
        true => frame.lines().skip(2).step_by(2).map(String::from).collect(),
        false => frame.split_whitespace().map(String::from).collect(),
    }
}
