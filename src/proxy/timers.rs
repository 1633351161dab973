//! What the proxy does as time passes, and when the backend or the log changes its state.

use std::time::{Duration, Instant};

use super::client::{State, Wait};
use super::clients::{Clients, List};
use super::connection::Phase;
use super::conversation::{Conversation, Shared};
use super::flush::{IMPATIENCE, drop_if_given_up, talk_to};
use super::{closing, local};
use crate::mirror::{Link, Mirror};

const TICK: Duration = Duration::from_millis(50);
const TICKS_PER_TENDING: u64 = 4;
/// The keys with blocked clients are polled in parts, each once a second.
const TICKS_PER_POLL: u64 = 4;
const POLL_PARTS: u64 = 5;
/// Writes that ran but cannot be logged wait this long for the log to recover, and then get an error.
const LOG_FAILURE_GRACE: Duration = Duration::from_secs(2);
const OUTAGE_GRACE: Duration = Duration::from_secs(2);

pub struct Timers {
    next_tick: Instant,
    ticks: u64,
    has_more_expiries: bool,
    log_failing_since: Option<Instant>,
    /// The backend's link, and whether it was busy, as clients were last told.
    backend: (Link, bool),
}

impl Timers {
    pub fn new(now: Instant) -> Self {
        Self {
            next_tick: now,
            ticks: 0,
            has_more_expiries: false,
            log_failing_since: None,
            backend: (Link::Connecting, false),
        }
    }

    pub fn deadline(&self, now: Instant) -> Instant {
        if self.has_more_expiries {
            now
        } else {
            self.next_tick
        }
    }

    pub fn run(
        &mut self,
        clients: &mut Clients,
        shared: &mut Shared,
        mirror: &mut Mirror,
        now: Instant,
    ) {
        let is_tick = now >= self.next_tick;
        if is_tick || self.has_more_expiries {
            let oldest = shared.sequencer.oldest().map_or(now, |(_, sent)| sent);
            self.has_more_expiries = mirror.expire(oldest);
        }
        if !is_tick {
            return;
        }
        (self.next_tick, self.ticks) = (now + TICK, self.ticks + 1);
        if self.ticks.is_multiple_of(TICKS_PER_POLL) {
            let part = self.ticks / TICKS_PER_POLL % POLL_PARTS;
            mirror.poll(shared.sequencer.blocked.sample(part, POLL_PARTS));
        }
        self.follow_log_failure(clients, shared, mirror, now);
        if self.ticks.is_multiple_of(TICKS_PER_TENDING) {
            closing::tend(clients, shared, mirror, now);
        }
    }

    fn follow_log_failure(
        &mut self,
        clients: &mut Clients,
        shared: &mut Shared,
        mirror: &mut Mirror,
        now: Instant,
    ) {
        let Some(cause) = mirror.journal().failure() else {
            return self.log_failing_since = None;
        };
        let error = local::error(&format!(
            "MISCONF the backend ran this write, but aofmirror cannot log it yet: {cause}"
        ));
        let is_late = now - *self.log_failing_since.get_or_insert(now) >= LOG_FAILURE_GRACE;
        let released = mirror.released();
        for id in clients.ids() {
            retry_write(id, clients, shared);
            if is_late && clients[id].outbox.is_held() {
                clients[id].outbox.release(released);
                clients[id].outbox.replace_held(&error);
                clients.add_to(List::Flush, id);
            }
        }
    }

    #[inline]
    pub fn follow_backend(
        &mut self,
        clients: &mut Clients,
        shared: &mut Shared,
        mirror: &mut Mirror,
        now: Instant,
    ) {
        let backend = (mirror.backend().link(), mirror.backend().busy().is_some());
        if std::mem::replace(&mut self.backend, backend) == backend {
            return;
        }
        for id in clients.ids() {
            retry_write(id, clients, shared);
            let mut talk = talk_to(id, clients, shared, mirror, now);
            let client = &*talk.client;
            match backend.0 {
                Link::Down if client.waits_for(Wait::Backend) && !client.session.is_logged_in() => {
                    talk.reject("backend_down", "ERR aofmirror cannot reach its backend")
                }
                // A reply that waits for a read-back would wait for as long as the backend is away.
                Link::Down if client.outbox.is_held() && talk.mirror.owes_read_back() => {
                    talk.disconnect()
                }
                Link::Down if client.session.is_logged_in() && !outlasts_outage(&talk) => {
                    talk.close()
                }
                _ if client.waits_for(Wait::Backend) => drop_if_given_up(&mut talk, IMPATIENCE),
                _ => {}
            }
            clients.resume(id, Wait::Backend);
            clients.resume(id, Wait::Connection);
        }
    }
}

/// A backend that turns the proxy away may still serve a client that has a mode of its own, as it
/// does after evicting all but a `NO-EVICT` client. So that client stays until it has waited long.
fn outlasts_outage(talk: &Conversation) -> bool {
    let client = &*talk.client;
    let own = client.routes.own.and_then(|own| talk.shared.pool.get(own));
    let is_recent = |active| talk.now - active < OUTAGE_GRACE;
    client.session.pinned
        && own.is_some_and(|own| matches!(own.phase, Phase::Open | Phase::Paused))
        && (!client.waits_for(Wait::Backend) || client.active.is_some_and(is_recent))
}

/// Has a client that waits for a permit ask again, because its write may now be refused at once.
fn retry_write(id: crate::sequencer::ClientId, clients: &mut Clients, shared: &mut Shared) {
    if matches!(clients[id].state, State::Waiting(Wait::Permit)) {
        shared.sequencer.cancel(id);
        clients.resume(id, Wait::Permit);
    }
}
