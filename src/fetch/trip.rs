//! Round trips, and the ways in which a read fails.

use bytes::Bytes;

use super::budget::{Budget, Source};
use crate::backend::{self, Pipeline};
use crate::resp::Reply;

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    /// The server cannot answer just now. The connection is still good.
    #[error("the server answered: {0}")]
    Later(String),
    #[error(transparent)]
    Connection(#[from] backend::Error),
}

/// Why one key was not read.
pub(super) enum Miss {
    /// It lives on another node of the cluster, or is a hash whose fields have all expired.
    Absent,
    /// It vanished or changed between two reads.
    Changed,
    /// The server refuses a command that reading in pages needs.
    NoPages,
    Refused(String),
    /// No other key can be read either.
    Failed(FetchError),
}

impl From<FetchError> for Miss {
    fn from(error: FetchError) -> Miss {
        Miss::Failed(error)
    }
}

impl Miss {
    pub fn malformed() -> Miss {
        Miss::Refused("the server's reply has an unknown form".into())
    }

    /// Whether any other key would be refused too.
    pub fn is_about_the_command(&self) -> bool {
        matches!(self, Miss::Refused(text) if !text.starts_with("NOPERM") || text.contains("to run"))
    }

    pub fn check(frame: &[u8]) -> Result<Reply<'_>, Miss> {
        let reply = Reply::new(frame);
        let is = |code| reply.is_error_of(code);
        match reply.error() {
            None => Ok(reply),
            Some(_) if is("MOVED ") || is("ASK ") => Err(Miss::Absent),
            Some(_) if is("WRONGTYPE") || is("ERR no such key") || is("NOGROUP") => {
                Err(Miss::Changed)
            }
            Some(text) => Err(Miss::Refused(text.escape_ascii().to_string())),
        }
    }
}

/// A connection, and the commands queued on it for the next round trip.
pub(super) struct Trip<'a, P> {
    connection: &'a mut P,
    pub source: &'a Source,
    pub budget: &'a mut Budget,
    owed: usize,
    /// About how many bytes the replies will have, and whether nearly all are in one.
    pub expected: (usize, bool),
}

impl<'a, P: Pipeline> Trip<'a, P> {
    pub fn new(connection: &'a mut P, source: &'a Source, budget: &'a mut Budget) -> Self {
        Trip {
            connection,
            source,
            budget,
            owed: 0,
            expected: (0, false),
        }
    }

    pub fn budget_bytes(&self) -> usize {
        self.budget.bytes(self.source.usage)
    }

    /// A guess at the time on the server's clock.
    pub fn now_ms(&self) -> i64 {
        self.connection.now_ms() + self.source.clock_offset_ms
    }

    pub fn push(&mut self, args: &[&[u8]]) {
        if self.source.cluster {
            self.connection.push(&[b"ASKING"]);
        }
        self.connection.push(args);
        self.owed += 1;
    }

    pub fn queued(&self) -> usize {
        self.owed
    }

    /// Takes every reply before it judges any, so that the connection stays in step.
    pub async fn replies(&mut self) -> Result<Vec<Bytes>, FetchError> {
        let (bytes, is_whole) = std::mem::take(&mut self.expected);
        let replies = self.receive().await;
        let replies = replies.inspect_err(|_| self.budget.note_cut(bytes, is_whole))?;
        let passing = [
            "LOADING ",
            "BUSY ",
            "CLUSTERDOWN ",
            "MASTERDOWN ",
            "TRYAGAIN ",
        ];
        let mut errors = replies
            .iter()
            .map(|frame| Reply::new(frame))
            .filter(|reply| reply.is_error());
        match errors.find(|error| passing.iter().any(|code| error.is_error_of(code))) {
            Some(error) => Err(FetchError::Later(
                error.error().unwrap_or_default().escape_ascii().to_string(),
            )),
            None => Ok(replies),
        }
    }

    async fn receive(&mut self) -> Result<Vec<Bytes>, backend::Error> {
        let mut replies = Vec::with_capacity(self.owed);
        for _ in 0..std::mem::take(&mut self.owed) {
            if self.source.cluster {
                self.connection.reply().await?;
            }
            replies.push(self.connection.reply().await?);
        }
        Ok(replies)
    }

    /// One command by itself. A server evicts before it runs a command, so with none behind it, a
    /// large reply can be gone by then.
    pub async fn call(&mut self, args: &[&[u8]]) -> Result<Bytes, FetchError> {
        self.push(args);
        Ok(self.replies().await?.swap_remove(0))
    }

    /// Like `call`, for a command that an ACL may lack. `None` if it is refused, which is
    /// remembered, so that `ACL LOG` hears of it once.
    pub async fn call_optional(
        &mut self,
        command: &'static str,
        args: &[&[u8]],
    ) -> Result<Option<Bytes>, FetchError> {
        if self.budget.is_allowed(command) == Some(false) {
            return Ok(None);
        }
        let words = command.split(' ').map(str::as_bytes);
        let args: Vec<&[u8]> = words.chain(args.iter().copied()).collect();
        let frame = self.call(&args).await?;
        let is_refused = self.note_outcome(command, &Miss::check(&frame));
        Ok((!is_refused).then_some(frame))
    }

    /// Remembers what a reply says about a command that an ACL may lack. True if it is refused.
    pub fn note_outcome(&mut self, command: &'static str, reply: &Result<Reply, Miss>) -> bool {
        let is_refused = reply.as_ref().is_err_and(Miss::is_about_the_command);
        if is_refused || reply.is_ok() {
            self.budget.note_tried(command, !is_refused);
        }
        is_refused
    }
}
