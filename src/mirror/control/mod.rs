//! The task that owns the proxy's own connection to the backend. It watches the backend's state
//! and clock, reads keys back, and compares datasets. It never runs a client's command.

mod attach;
mod backoff;
mod commands;
mod empty;
mod info;
mod no_login;
mod poll;
mod questions;
mod read_back;
mod reconnect;
mod refill;
mod refusal;
mod sweep;
mod tracking;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::Notify;

pub use reconnect::run_control;

use self::info::Info;
use self::reconnect::Memory;
use self::refusal::{Retries, is_passing};
use self::sweep::{Goal, Sweeps};
use self::tracking::Tracking;
use super::doubts::Doubted;
use super::{Link, Mirror};
use crate::backend::{self, Connection};
use crate::fetch::FetchError;
use crate::metrics::Metrics;
use crate::resp::{Reply, parse_int};

const HEARTBEAT: Duration = Duration::from_millis(500);
/// How often to look again at a backend that is loading or busy.
const RETRY: Duration = Duration::from_millis(25);
/// A backend that takes longer than this over a heartbeat shows as down.
const SILENCE: Duration = Duration::from_secs(5);

/// Access to the mirror, which the serving side owns. That side runs again after each use.
pub trait Shared: Send + Sync + 'static {
    fn with<T>(&self, action: impl FnOnce(&mut Mirror) -> T) -> T;
}

/// Why a piece of work stopped.
enum Fault {
    Lost(backend::Error),
    /// The proxy's user may not do what it must.
    Denied(String),
    /// The backend refuses for now, with this error. The connection is still of use.
    Later(String),
}

impl Fault {
    fn later(error: Reply) -> Self {
        Self::Later(error.error().unwrap_or_default().escape_ascii().to_string())
    }
}

impl From<backend::Error> for Fault {
    fn from(error: backend::Error) -> Self {
        match error {
            backend::Error::Login { .. } => Self::Denied(error.to_string()),
            _ => Self::Lost(error),
        }
    }
}

impl From<FetchError> for Fault {
    fn from(error: FetchError) -> Self {
        match error {
            FetchError::Later(text) => Self::Later(text),
            FetchError::Connection(error) => error.into(),
        }
    }
}

/// The life of one control connection.
struct Control<'a, S> {
    shared: &'a S,
    memory: &'a mut Memory,
    metrics: Arc<Metrics>,
    called: Arc<Notify>,
    connection: Connection,
    db: u32,
    info: Info,
    next_heartbeat: Instant,
    /// Reads on this connection leave the keys' last use alone.
    no_touch: bool,
    tracking: Tracking,
    sweeps: Sweeps,
    retries: Retries,
    /// Keys of writes whose replies were lost. Such a write may arrive late, so they are read twice.
    read_again: Vec<Doubted>,
}

impl<'a, S: Shared> Control<'a, S> {
    fn new(shared: &'a S, memory: &'a mut Memory, connection: Connection) -> Self {
        let (metrics, called) =
            shared.with(|mirror| (mirror.metrics.clone(), mirror.control.clone()));
        Self {
            shared,
            memory,
            metrics,
            called,
            connection,
            db: 0,
            info: Info::default(),
            next_heartbeat: Instant::now(),
            no_touch: false,
            tracking: Tracking::default(),
            sweeps: Sweeps::default(),
            retries: Retries::default(),
            read_again: Vec::new(),
        }
    }

    /// Works until the connection fails.
    async fn serve(&mut self) -> Fault {
        let mut attached = false;
        loop {
            let outcome = if attached {
                self.step().await
            } else {
                self.attach().await
            };
            match outcome {
                Ok(()) => attached = true,
                Err(Fault::Later(cause)) => {
                    self.shared.with(|mirror| mirror.put_off_doubts(&cause));
                    self.next_heartbeat = Instant::now();
                    tokio::time::sleep(RETRY).await;
                }
                Err(fault) => return fault,
            }
        }
    }

    async fn step(&mut self) -> Result<(), Fault> {
        let (requests, settings) = self.shared.with(|mirror| {
            (
                std::mem::take(&mut mirror.requests),
                mirror.settings.clone(),
            )
        });
        if requests.watch {
            self.tracking.need();
        }
        if requests.compare {
            self.sweeps.request(Goal::Drift);
        }
        if requests.sync {
            self.sweeps.restart_sync();
        }
        if requests.look || Instant::now() >= self.next_heartbeat {
            self.heartbeat().await?;
            self.read_lost_keys_again().await?;
        }
        self.answer_questions().await?;
        let owed = self.shared.with(|mirror| mirror.owes_round());
        if owed || self.tracking.is_due(settings.watch_backend) {
            self.quietly(Vec::new()).await?;
        }
        self.poll(requests.poll).await?;
        let next_sweep = self.sweep_unless_refused(&settings).await?;
        let next_retry = self.retry_unread().await?;
        let next = [self.tracking.next_reading(), next_sweep, next_retry];
        let next = next.into_iter().flatten();
        self.idle(next.fold(self.next_heartbeat, Instant::min))
            .await
    }

    /// Waits until `deadline` or until the serving side calls.
    async fn idle(&mut self, deadline: Instant) -> Result<(), Fault> {
        if deadline <= Instant::now() {
            tokio::task::yield_now().await;
            return Ok(());
        }
        tokio::select! {
            error = self.connection.closed() => Err(error.into()),
            () = self.called.notified() => Ok(()),
            () = tokio::time::sleep_until(deadline.into()) => Ok(()),
        }
    }

    /// Waits until `deadline`, whoever calls.
    async fn idle_until(&mut self, deadline: Instant) -> Result<(), Fault> {
        while Instant::now() < deadline {
            self.idle(deadline).await?;
        }
        Ok(())
    }

    async fn replies(&mut self, count: usize) -> Result<Vec<Bytes>, Fault> {
        let mut replies = Vec::with_capacity(count);
        for _ in 0..count {
            replies.push(self.connection.reply().await?);
        }
        Ok(replies)
    }

    /// The reply to `EXISTS` for each key.
    async fn exists(
        &mut self,
        keys: impl IntoIterator<Item = &Vec<u8>>,
    ) -> Result<Vec<Bytes>, Fault> {
        let ask = |key: &Vec<u8>| self.connection.push(&[b"EXISTS", key]);
        let count = keys.into_iter().map(ask).count();
        self.replies(count).await
    }

    /// Runs a command. An error reply is returned like any other, unless it means "not now".
    async fn call(&mut self, args: &[&[u8]]) -> Result<Bytes, Fault> {
        let frame = self.connection.call(args).await?;
        let reply = Reply::new(&frame);
        if reply.is_error_of("BUSY ") || reply.is_error_of("LOADING") {
            return Err(Fault::later(reply));
        }
        Ok(frame)
    }

    /// Runs a command without which the proxy cannot keep the log exact.
    async fn require(&mut self, args: &[&[u8]]) -> Result<Bytes, Fault> {
        let frame = self.call(args).await?;
        let reply = Reply::new(&frame);
        match reply.error() {
            Some(_) if is_passing(reply) => Err(Fault::later(reply)),
            Some(text) => Err(Fault::Denied(format!(
                "{}: {}",
                args[0].escape_ascii(),
                text.escape_ascii()
            ))),
            None => Ok(frame),
        }
    }

    /// Selects a database. False if the backend has no such database.
    async fn select(&mut self, db: u32) -> Result<bool, Fault> {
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

    /// Reads `INFO`, and tells clients' side whether the backend is busy or loading.
    async fn look(&mut self) -> Result<Info, Fault> {
        let up = self.metrics.backend_up.clone();
        let outcome = {
            let mut asking = std::pin::pin!(self.require(&[b"INFO"]));
            match tokio::time::timeout(SILENCE, &mut asking).await {
                Ok(outcome) => outcome,
                Err(_) => {
                    up.set(0);
                    asking.await
                }
            }
        };
        up.set((!matches!(outcome, Err(Fault::Lost(_)))).into());
        let busy = match &outcome {
            Err(Fault::Later(error)) => Some(error.clone()),
            _ => None,
        };
        let answered = outcome.is_ok();
        self.shared.with(|mirror| {
            mirror.backend.busy = busy;
            mirror.backend.heartbeats += u64::from(answered);
        });
        let info = Info::parse(Reply::new(&outcome?).bytes().unwrap_or_default());
        if info.loading {
            self.memory.reloaded = true;
            self.shared.with(|mirror| {
                mirror.resync();
                if mirror.backend.link != Link::Up {
                    mirror.backend.link = Link::Loading;
                }
            });
            return Err(Fault::Later(
                "LOADING the backend is loading its dataset".into(),
            ));
        }
        Ok(info)
    }

    /// Learns which databases hold keys.
    async fn count_keys(&mut self) -> Result<(), Fault> {
        let keyspace = self.require(&[b"INFO", b"keyspace"]).await?;
        self.info.dbs = Info::parse(Reply::new(&keyspace).bytes().unwrap_or_default()).dbs;
        Ok(())
    }

    async fn heartbeat(&mut self) -> Result<(), Fault> {
        self.next_heartbeat = Instant::now() + HEARTBEAT;
        let info = self.look().await?;
        let before = std::mem::replace(&mut self.info, info);
        self.sample_clock().await?;
        self.answer_questions().await?;
        self.shared
            .with(|mirror| mirror.backend.refuses_reads = false);
        if self.info.evicted_keys > before.evicted_keys {
            self.tracking.saw_evictions();
            self.sweeps.request(Goal::Evictions);
        }
        if self.info.follows.is_some() {
            self.tracking.need();
        }
        if self.info.follows != before.follows || self.memory.reloaded {
            tracing::info!(
                replica = self.info.follows.is_some(),
                "the backend changed role or reloaded its data; checking every key"
            );
            self.seal_if_shrunk();
            self.begin_sync();
        }
        Ok(())
    }

    async fn sample_clock(&mut self) -> Result<(), Fault> {
        let sent = Instant::now();
        let frame = self.call(&[b"TIME"]).await?;
        let received = Instant::now();
        let Some(backend_us) = microseconds(Reply::new(&frame)) else {
            self.memory.say_once(
                "the backend refuses TIME: deadlines are worked out on the proxy's own clock",
            );
            return Ok(());
        };
        self.shared.with(|mirror| {
            // Keys near their deadlines may have been judged by the old clock.
            if mirror.clock.sample(sent, received, backend_us) > 50
                && mirror.backend.link == Link::Up
            {
                tracing::info!("the backend's clock jumped; comparing every key");
                mirror.compare_soon();
            }
            mirror
                .store
                .log
                .clock_offset(mirror.store.now_ms, mirror.clock.offset_ms());
        });
        Ok(())
    }
}

fn microseconds(time: Reply) -> Option<i64> {
    let mut parts = time.items()?.map(|part| parse_int(part.bytes()?));
    let seconds = parts
        .next()?
        .filter(|seconds| (0..1 << 40).contains(seconds))?;
    Some(seconds * 1_000_000 + parts.next()??.clamp(0, 999_999))
}
