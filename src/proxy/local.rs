//! Replies that the proxy makes itself.

use redis_protocol::resp2::encode::encode_borrowed;
use redis_protocol::resp2::types::BorrowedFrame;

fn encoded(frame: &BorrowedFrame) -> Vec<u8> {
    let mut bytes = vec![0; frame.encode_len(false)];
    let len = encode_borrowed(&mut bytes, frame, false).unwrap_or(0);
    bytes.truncate(len);
    bytes
}

/// `text` starts with the error's code.
pub fn error(text: &str) -> Vec<u8> {
    encoded(&BorrowedFrame::Error(&text.replace(['\r', '\n'], " ")))
}

pub fn status(text: &'static str) -> Vec<u8> {
    encoded(&BorrowedFrame::SimpleString(text.as_bytes()))
}

pub fn bulk(text: &str) -> Vec<u8> {
    encoded(&BorrowedFrame::BulkString(text.as_bytes()))
}

/// The text of the error for a write that is not forwarded because the log cannot be written.
pub fn misconf(cause: &str) -> String {
    format!("MISCONF aofmirror cannot write its log, so it refuses writes until it can: {cause}")
}
