//! The backend's reports of changed keys (`CLIENT TRACKING ON BCAST`), on the control connection.
//! They cost the backend CPU, so by default they are on only while they are needed.

use std::time::{Duration, Instant};

use super::fault::Fault;
use super::schedule::{Goal, Sweeps};
use super::session::Session;
use crate::aof::Reason;
use crate::config::Watch;
use crate::mirror::{Doubted, Mirror};
use crate::resp::Reply;

const READING_INTERVAL: Duration = Duration::from_millis(100);
/// How long reports stay on after they were last needed.
const LINGER: Duration = Duration::from_secs(300);
/// For this long after an eviction, a key that vanishes is taken to be evicted.
const EVICTING: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Tracking {
    /// Present while reports are on.
    last_read: Option<Instant>,
    last_needed: Option<Instant>,
    last_eviction: Option<Instant>,
    pub refused: bool,
}

impl Tracking {
    pub fn need(&mut self, now: Instant) {
        self.last_needed = Some(now);
    }

    pub fn saw_evictions(&mut self, now: Instant) {
        self.need(now);
        self.last_eviction = self.last_needed;
    }

    pub fn is_on(&self) -> bool {
        self.last_read.is_some()
    }

    fn is_wanted(&self, watch: Watch, now: Instant) -> bool {
        !self.refused
            && match watch {
                Watch::Always => true,
                Watch::Never => false,
                Watch::Auto => self.last_needed.is_some_and(|at| now - at < LINGER),
            }
    }

    pub fn next_reading(&self) -> Option<Instant> {
        self.last_read.map(|at| at + READING_INTERVAL)
    }

    /// Whether reports are to be read, or turned on or off.
    pub fn is_due(&self, watch: Watch, now: Instant) -> bool {
        self.is_on() != self.is_wanted(watch, now)
            || self.next_reading().is_some_and(|at| at <= now)
    }

    pub fn do_without(&mut self, session: &mut Session<'_>) {
        self.refused = true;
        session.known.say_once(
            "the backend refuses CLIENT TRACKING: evictions, outside writes and the undeclared keys of functions are found by comparison, later",
        );
    }

    /// With no write in flight: turns reports on or off as needed.
    pub async fn switch(&mut self, session: &mut Session<'_>) -> Result<(), Fault> {
        let watch = session
            .mirror
            .with(|mirror| mirror.settings().watch_backend);
        if session.mirror.with(Mirror::take_watch_request) {
            self.need(session.now());
        }
        let wanted = self.is_wanted(watch, session.now());
        if wanted == self.is_on() {
            return Ok(());
        }
        if !wanted {
            session
                .connection
                .call(&[b"CLIENT", b"TRACKING", b"OFF"])
                .await?;
        } else if Reply::new(&session.connection.call(&[b"HELLO", b"3"]).await?).is_error()
            || Reply::new(
                &session
                    .connection
                    .call(&[b"CLIENT", b"TRACKING", b"ON", b"BCAST"])
                    .await?,
            )
            .is_error()
        {
            self.do_without(session);
        }
        let on = wanted && !self.refused;
        session.connection.take_pushes();
        self.last_read = on.then(|| session.now());
        session
            .mirror
            .with(|mirror| mirror.note_tracking(on, self.refused));
        Ok(())
    }

    /// With no write in flight: doubts the keys whose reports the proxy's writes do not explain.
    /// `read` were read just now, in one go with the databases that hold keys.
    pub async fn read_reports(
        &mut self,
        session: &mut Session<'_>,
        sweeps: &mut Sweeps,
        read: &[Doubted],
    ) -> Result<(), Fault> {
        if !self.is_on() {
            if session
                .mirror
                .with(|mirror| mirror.doubts_mut().take_reports())
            {
                sweeps.request(Goal::Drift);
            }
            return Ok(());
        }
        // The reply comes behind every report of an answered write. Reports name no database.
        if read.is_empty() {
            session.count_keys().await?;
        }
        let dbs = session.info.dbs.iter().map(|(db, _)| *db).collect();
        let (reports, overflowed) = session.connection.take_pushes();
        let now = session.now();
        self.last_read = Some(now);
        let outside = match self.last_eviction.is_some_and(|at| now - at < EVICTING) {
            true => Reason::Evicted,
            false => Reason::Drift,
        };
        let are_all_taken = session
            .mirror
            .with(|mirror| mirror.doubt_reported(&reports, dbs, outside, read));
        if overflowed || !are_all_taken {
            sweeps.request(Goal::Drift);
        }
        Ok(())
    }
}
