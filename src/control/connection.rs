//! One connection to the backend, whose bytes the owner of the [`Port`] carries.

use std::io;
use std::time::Instant;

use bytes::Bytes;

use super::fault::{Fault, is_passing};
use super::port::{Exchange, Port, Request};
use crate::backend::{self, Pipeline};
use crate::resp::{Reply, encode};

/// It speaks RESP2 in database 0 until told otherwise. Dropping it closes it.
pub struct Connection {
    pub port: Port,
    db: u32,
}

impl Connection {
    pub async fn open(port: &Port, log_in: bool) -> Result<Self, backend::Error> {
        port.lock().requests.push_back(Request::Connect { log_in });
        port.wait(|exchange| exchange.connected.take()).await?;
        let port = port.clone();
        Ok(Self { port, db: 0 })
    }

    /// Queues commands that are already encoded.
    pub fn push_frame(&mut self, frame: &[u8]) {
        self.port.lock().output.extend_from_slice(frame);
    }

    /// The RESP3 push frames so far, and whether some were dropped for lack of room.
    pub fn take_pushes(&mut self) -> (Vec<Bytes>, bool) {
        let inbox = &mut self.port.lock().inbox;
        inbox
            .as_mut()
            .map(|inbox| inbox.unscanned.take_pushes())
            .unwrap_or_default()
    }

    /// Whether a reply, or the end of the connection, comes before the deadline.
    pub async fn answers_by(&self, deadline: Instant) -> bool {
        let news = |exchange: &mut Exchange| exchange.inbox.as_ref()?.has_news().then_some(());
        self.port.wait_until(deadline, news).await.is_some()
    }

    /// While no reply is owed: waits until `deadline` or until the mirror calls.
    pub async fn idle(&mut self, deadline: Instant) -> Result<(), Fault> {
        if deadline <= self.port.now() {
            self.port.yield_now().await;
            return Ok(());
        }
        let event = self.port.wait_until(deadline, |exchange| {
            match exchange
                .inbox
                .as_mut()
                .and_then(|inbox| inbox.take(&self.port.peer))
            {
                None => exchange.listen().then_some(None),
                news => Some(news),
            }
        });
        let Some(frame) = event.await.flatten().transpose()? else {
            return Ok(());
        };
        let text = Reply::new(&frame).error();
        let text = text.unwrap_or(b"a reply that nothing asked for");
        let error = io::Error::other(text.escape_ascii().to_string());
        Err(self.port.io_error(error).into())
    }

    /// Waits until `deadline`, whoever calls.
    pub async fn idle_until(&mut self, deadline: Instant) -> Result<(), Fault> {
        while self.port.now() < deadline {
            self.idle(deadline).await?;
        }
        Ok(())
    }

    pub async fn replies(&mut self, count: usize) -> Result<Vec<Bytes>, Fault> {
        let mut replies = Vec::with_capacity(count);
        for _ in 0..count {
            replies.push(self.reply().await?);
        }
        Ok(replies)
    }

    /// The reply to `EXISTS` for each key.
    pub async fn exists(
        &mut self,
        keys: impl IntoIterator<Item = &Vec<u8>>,
    ) -> Result<Vec<Bytes>, Fault> {
        let ask = |key: &Vec<u8>| self.push(&[b"EXISTS", key]);
        let count = keys.into_iter().map(ask).count();
        self.replies(count).await
    }

    /// Runs a command. An error reply is returned like any other, unless it means "not now".
    pub async fn call(&mut self, args: &[&[u8]]) -> Result<Bytes, Fault> {
        self.push(args);
        self.reply_unless_busy().await
    }

    async fn reply_unless_busy(&mut self) -> Result<Bytes, Fault> {
        let frame = self.reply().await?;
        let reply = Reply::new(&frame);
        if reply.is_error_of("BUSY ") || reply.is_error_of("LOADING") {
            return Err(Fault::later(reply));
        }
        Ok(frame)
    }

    /// Runs a command without which the proxy cannot keep the log exact.
    pub async fn require(&mut self, args: &[&[u8]]) -> Result<Bytes, Fault> {
        self.push(args);
        self.required_reply(args[0]).await
    }

    /// The second half of `require`, for a command that is queued.
    pub async fn required_reply(&mut self, name: &[u8]) -> Result<Bytes, Fault> {
        let frame = self.reply_unless_busy().await?;
        let reply = Reply::new(&frame);
        match reply.error() {
            Some(_) if is_passing(reply) => Err(Fault::later(reply)),
            Some(text) => Err(Fault::Denied(format!(
                "{}: {}",
                name.escape_ascii(),
                text.escape_ascii()
            ))),
            None => Ok(frame),
        }
    }

    /// Selects a database. False if the backend has no such database.
    pub async fn select(&mut self, db: u32) -> Result<bool, Fault> {
        if self.db != db {
            let frame = self.call(&[b"SELECT", db.to_string().as_bytes()]).await?;
            let reply = Reply::new(&frame);
            if reply.is_error_of("ERR") && !reply.is_error_of("ERR unknown command") {
                return Ok(false);
            }
            // The keys of the selected database can still be read.
            if reply.is_error() {
                return Err(Fault::later(reply));
            }
            self.db = db;
        }
        Ok(true)
    }
}

impl Pipeline for Connection {
    fn push(&mut self, args: &[&[u8]]) {
        encode::command(&mut self.port.lock().output, args);
    }

    async fn reply(&mut self) -> Result<Bytes, backend::Error> {
        self.port
            .wait(|exchange| exchange.inbox.as_mut()?.take(&self.port.peer))
            .await
    }

    fn now_ms(&self) -> i64 {
        self.port.lock().now.wall_ms()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut exchange = self.port.lock();
        exchange.inbox = None;
        exchange.output.clear();
        exchange.requests.push_back(Request::Close);
    }
}
