//! A connection that counts round trips and bytes.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::backend::{Error, Pipeline};
use crate::testing::{Client, Server, now_ms};

/// Runs each command as it is pushed, and weighs the replies that wait.
pub struct Scales {
    pub client: Client,
    replies: VecDeque<Vec<u8>>,
    pub peak_bytes: usize,
    pub trips: usize,
    /// Runs after each `LRANGE`, so many times.
    pub meddling: (&'static str, usize),
}

impl Pipeline for Scales {
    fn push(&mut self, args: &[&[u8]]) {
        self.trips += usize::from(self.replies.is_empty());
        self.replies.push_back(self.client.call_raw(args));
        self.peak_bytes = self.peak_bytes.max(self.replies.iter().map(Vec::len).sum());
        if args[0] == b"LRANGE" && self.meddling.1 > 0 {
            self.meddling.1 -= 1;
            self.client.ok(self.meddling.0);
        }
    }

    async fn reply(&mut self) -> Result<Bytes, Error> {
        Ok(self.replies.pop_front().unwrap().into())
    }

    fn now_ms(&self) -> i64 {
        now_ms()
    }
}

impl Scales {
    pub fn new(server: &Server) -> Scales {
        Scales {
            client: server.client(),
            replies: VecDeque::new(),
            peak_bytes: 0,
            trips: 0,
            meddling: ("", 0),
        }
    }
}
