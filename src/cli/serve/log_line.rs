//! Standard error for the proxy's messages, which may quote what a client sent.

use std::io::{self, Write};

use crate::history::text;

/// Spells characters that hide or reorder others as `\u` escapes, which suit text and JSON alike.
pub struct LogLine;

impl Write for LogLine {
    /// The logger hands over a whole message at a time.
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        let mut line = Vec::with_capacity(message.len());
        text::escape_for_json(&mut line, &String::from_utf8_lossy(message))?;
        io::stderr().write_all(&line).map(|()| message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
