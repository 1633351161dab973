//! The backend as one connection sees it: its `INFO` and its clock.

use std::time::{Duration, Instant};

use super::connection::Connection;
use super::fault::Fault;
use super::info::Info;
use super::known::KnownBackend;
use crate::aof::Marker;
use crate::backend::Pipeline;
use crate::mirror::{Mirror, SharedMirror};
use crate::resp::{Reply, parse_int};

pub const HEARTBEAT: Duration = Duration::from_millis(500);
pub const COUNT_KEYS: &[&[u8]] = &[b"INFO", b"keyspace"];
/// Keys read in one pipeline.
pub const BATCH_KEYS: usize = 512;
/// A backend that takes longer than this over a heartbeat shows as down.
const SILENCE: Duration = Duration::from_secs(5);
/// Clients wait no longer than this for a disk that hangs.
const DISK_PATIENCE: Duration = Duration::from_millis(500);
pub const DISK_POLL: Duration = Duration::from_millis(2);

pub struct Session<'a> {
    pub mirror: SharedMirror,
    pub known: &'a mut KnownBackend,
    pub connection: Connection,
    pub info: Info,
    /// Reads on this connection leave the keys' last use alone.
    pub no_touch: bool,
}

impl<'a> Session<'a> {
    pub fn new(known: &'a mut KnownBackend, connection: Connection) -> Self {
        Self {
            mirror: known.mirror.clone(),
            known,
            connection,
            info: Info::default(),
            no_touch: false,
        }
    }

    pub fn now(&self) -> Instant {
        self.connection.port.now()
    }

    /// Reads `INFO`, and tells clients' side whether the backend is busy or loading.
    pub async fn look(&mut self) -> Result<Info, Fault> {
        let up = &self.known.metrics.backend_up;
        self.connection.push(&[b"INFO"]);
        if !self.connection.answers_by(self.now() + SILENCE).await {
            up.set(0);
        }
        let outcome = self.connection.required_reply(b"INFO").await;
        up.set((!matches!(outcome, Err(Fault::Lost(_)))).into());
        let busy = match &outcome {
            Err(Fault::Later(error)) => Some(error.clone()),
            _ => None,
        };
        self.mirror
            .with(|mirror| mirror.backend_mut().note_heartbeat(outcome.is_ok(), busy));
        let info = Info::parse(Reply::new(&outcome?).bytes().unwrap_or_default());
        if info.loading {
            self.known.reloaded = true;
            self.mirror.with(Mirror::note_loading);
            return Err(Fault::Later(
                "LOADING the backend is loading its dataset".into(),
            ));
        }
        Ok(info)
    }

    /// Learns which databases hold keys.
    pub async fn count_keys(&mut self) -> Result<(), Fault> {
        let keyspace = self.connection.require(COUNT_KEYS).await?;
        self.learn_keyspace(&keyspace);
        Ok(())
    }

    /// Takes in the reply to [`COUNT_KEYS`].
    pub fn learn_keyspace(&mut self, reply: &[u8]) {
        if let Some(text) = Reply::new(reply).bytes() {
            self.info.dbs = Info::parse(text).dbs;
        }
    }

    pub async fn sample_clock(&mut self) -> Result<(), Fault> {
        let sent = self.now();
        let frame = self.connection.call(&[b"TIME"]).await?;
        match microseconds(Reply::new(&frame)) {
            Some(backend_us) => self
                .mirror
                .with(|mirror| mirror.sample_clock(sent, backend_us)),
            None => self.known.say_once(
                "the backend refuses TIME: deadlines are worked out on the proxy's own clock",
            ),
        }
        Ok(())
    }

    /// Whether this is the process whose dataset the shadow has followed.
    pub fn is_same_process(&self) -> bool {
        let (followed, run_id) = (self.known.followed.as_ref(), &self.info.run_id);
        followed.is_some_and(|old| old.run_id == *run_id && !run_id.is_empty())
    }

    pub fn has_marker(&self, marker: Marker) -> bool {
        self.mirror
            .with(|mirror| mirror.journal().has_marker(marker))
    }

    /// Gives markers and records a moment to reach their files, where they outlive the process.
    /// False if the log cannot be written.
    pub async fn wait_for_disk(&self) -> bool {
        let until = self.now() + DISK_PATIENCE;
        loop {
            let (is_failing, is_stored) = self.mirror.with(|mirror| {
                let log = mirror.journal();
                (log.trouble().is_some(), log.is_stored())
            });
            if is_stored || self.now() >= until {
                return !is_failing;
            }
            self.connection.port.sleep(DISK_POLL).await;
        }
    }
}

fn microseconds(time: Reply) -> Option<i64> {
    let mut parts = time.items()?.map(|part| parse_int(part.bytes()?));
    let seconds = parts
        .next()?
        .filter(|seconds| (0..1 << 40).contains(seconds))?;
    Some(seconds * 1_000_000 + parts.next()??.clamp(0, 999_999))
}
