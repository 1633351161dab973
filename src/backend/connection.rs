//! A pipelined connection for the proxy's own commands and for the tools.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWrite};

use super::replies::{KEPT_BYTES, Replies};
use super::target::step;
use super::{Error, Pipeline, Stream, Target};
use crate::resp::{Reply, encode};

/// Logged in with the target's credentials, speaking RESP2 in database 0 until told otherwise.
/// It sets no limit on how long a reply may take.
pub struct Connection {
    stream: Stream,
    peer: String,
    has_named_user: bool,
    output: Vec<u8>,
    sent: usize,
    replies: Replies,
}

/// Connects, and logs in if `log_in` and the target has a login, for a caller that does its own
/// reading and writing.
pub async fn connect(target: &Target, log_in: bool) -> Result<Stream, Error> {
    let connection = match log_in {
        true => Connection::open(target).await,
        false => Connection::open(&target.without_login()).await,
    };
    Ok(connection?.stream)
}

impl Connection {
    pub async fn open(target: &Target) -> Result<Self, Error> {
        let peer = target.to_string();
        let stream = match target.connect().await {
            Ok(stream) => stream,
            Err(source) => return Err(Error::Io { peer, source }),
        };
        let mut connection = Self {
            stream,
            peer,
            has_named_user: target.has_named_user(),
            output: Vec::new(),
            sent: 0,
            replies: Replies::default(),
        };
        target.reread_password().await;
        if let Some(auth) = target.login() {
            let auth: Vec<&[u8]> = auth.iter().map(Vec::as_slice).collect();
            connection.log_in(&auth).await?;
        }
        Ok(connection)
    }

    async fn log_in(&mut self, auth: &[&[u8]]) -> Result<(), Error> {
        let reply = step("the login", self.call(auth)).await;
        let reply = reply.map_err(|error| self.io_error(error))??;
        let reply = Reply::new(&reply);
        let text = match reply.error() {
            None => return Ok(()),
            // The rest of this error quotes the arguments.
            Some(_) if reply.is_error_of("ERR unknown command") => "it has no AUTH command".into(),
            Some(text) => text.escape_ascii().to_string(),
        };
        let peer = self.peer.clone();
        Err(Error::Login { peer, text })
    }

    /// Whether it logged in as a user other than `default`.
    pub fn has_named_user(&self) -> bool {
        self.has_named_user
    }

    /// Queues a command. The caller bounds the queue by reading replies.
    pub fn push(&mut self, args: &[&[u8]]) {
        encode::command(&mut self.output, args);
    }

    /// Queues commands that are already encoded.
    pub fn push_frame(&mut self, frame: &[u8]) {
        self.output.extend_from_slice(frame);
    }

    /// The next reply, which may be an error reply. Sends what is queued while it waits, so a long
    /// pipeline cannot deadlock. Cancel-safe.
    pub async fn reply(&mut self) -> Result<Bytes, Error> {
        poll_fn(|cx| self.poll_reply(cx)).await
    }

    /// One command and the next reply.
    pub async fn call(&mut self, args: &[&[u8]]) -> Result<Bytes, Error> {
        self.push(args);
        self.reply().await
    }

    fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<Result<Bytes, Error>> {
        loop {
            if let Some(frame) = self.replies.next(&self.peer)? {
                return Poll::Ready(Ok(frame));
            }
            // A server that hangs up may first say why, so reading goes on after a failed write.
            let sent = self.poll_send(cx);
            let read = pin!(self.stream.read_buf(self.replies.buffer())).poll(cx);
            let error = match (read, sent) {
                (Poll::Ready(Ok(1..)), _) => continue,
                (Poll::Ready(Ok(0)), _) => {
                    io::Error::new(io::ErrorKind::UnexpectedEof, "it closed the connection")
                }
                (Poll::Ready(Err(error)), _) | (_, Poll::Ready(Err(error))) => error,
                (Poll::Pending, _) => return Poll::Pending,
            };
            return Poll::Ready(Err(self.io_error(error)));
        }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // A caller that keeps the pipeline full never lets the queue run empty.
        if self.sent > self.output.len() / 2 {
            self.output.drain(..std::mem::take(&mut self.sent));
        }
        while self.sent < self.output.len() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.output[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                len => self.sent += len,
            }
        }
        self.sent = 0;
        self.output.clear();
        self.output.shrink_to(KEPT_BYTES);
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn io_error(&self, source: io::Error) -> Error {
        let peer = self.peer.clone();
        Error::Io { peer, source }
    }
}

impl Pipeline for Connection {
    fn push(&mut self, args: &[&[u8]]) {
        Connection::push(self, args);
    }

    async fn reply(&mut self) -> Result<Bytes, Error> {
        Connection::reply(self).await
    }

    fn now_ms(&self) -> i64 {
        jiff::Timestamp::now().as_millisecond()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::timeout;

    use super::*;
    use crate::backend::TlsOptions;
    use crate::testing::{Flavor, Server};

    async fn open(address: &str) -> Result<Connection, Error> {
        Connection::open(&Target::parse(address, &TlsOptions::default()).unwrap()).await
    }

    #[tokio::test]
    async fn a_pipeline_larger_than_the_socket_buffers_survives_cancelled_waits() {
        let server = Server::start(Flavor::Redis70);
        let mut connection = open(&server.addr()).await.unwrap();
        let text = |n: u8| vec![n; 100_000];
        (0..200).for_each(|n| connection.push(&[b"ECHO", &text(n)]));
        for n in 0..200 {
            let frame = loop {
                if let Ok(frame) = timeout(Duration::ZERO, connection.reply()).await {
                    break frame.unwrap();
                }
            };
            assert!(Reply::new(&frame).bytes() == Some(&text(n)));
        }
    }

    #[tokio::test]
    async fn pushes_are_set_aside_up_to_a_bound() {
        let mut server = Server::start(Flavor::Redis70);
        let mut connection = open(&server.addr()).await.unwrap();
        connection.call(&[b"HELLO", b"3"]).await.unwrap();
        connection.push(&[b"SUBSCRIBE", b"news"]);
        let mut publisher = server.client();
        for (messages, kept, dropped) in [(0, 1, false), (20, 16, true), (2, 2, false)] {
            for _ in 0..messages {
                publisher.call(&["PUBLISH", "news", &"x".repeat(1_000_000)]);
            }
            assert_eq!(connection.call(&[b"PING"]).await.unwrap(), "+PONG\r\n");
            let (pushes, some_dropped) = connection.replies.take_pushes();
            assert_eq!((pushes.len(), some_dropped), (kept, dropped));
        }
        server.kill();
        let error = connection.reply().await.unwrap_err().to_string();
        assert!(error.starts_with(&server.addr()), "{error}");
    }

    #[tokio::test]
    async fn a_refused_login_names_the_peer_but_not_the_password() {
        for (flags, cause) in [
            (&["--requirepass", "other"][..], "WRONGPASS"),
            (&["--rename-command", "AUTH", ""], "no AUTH command"),
        ] {
            let server = Server::start_with(Flavor::Redis70, flags);
            let opened = open(&format!("redis://:hunter2@{}", server.addr())).await;
            let error = opened.err().unwrap().to_string();
            assert!(error.starts_with(&server.addr()) && error.contains(cause));
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
