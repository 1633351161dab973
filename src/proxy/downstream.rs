//! A client's socket: accepting it, reading it, writing its replies, and its end.

use std::time::Duration;

use bytes::BytesMut;

use super::client::{Client, Wait, identity};
use super::engine::Engine;
use super::listener::Accepted;
use super::output::Output;
use super::session::Session;
use super::wire::{READS_PER_TURN, Token, Wire};
use super::{ClientId, local};
use crate::mirror::{Link, Ticket};

/// A client whose requests have to wait is not read beyond this.
const READ_AHEAD_BYTES: usize = 256 << 10;
/// How long a client that is being closed may leave its last replies unread.
const LINGER: Duration = Duration::from_secs(10);

/// A client that leaves after this long without a reply has given up. One that leaves sooner
/// never meant to wait.
const IMPATIENCE: Duration = Duration::from_millis(100);
const GAVE_UP: &str = "ERR aofmirror did not run this request, whose client left while it waited";

impl Engine {
    pub(super) fn accept(
        &mut self,
        Accepted {
            stream,
            addr,
            origin,
            has_waited,
        }: Accepted,
    ) {
        let waker = self.ready.waker(Token::Client(self.clients.vacant_key()));
        let mut wire = Wire::new(stream, waker);
        if self.clients.len() >= self.settings.proxy.maxclients {
            self.count_rejection("maxclients");
            let _ = wire.write(&local::error("ERR max number of clients reached"));
            return wire.close();
        }
        let identity = identity(&mut self.identities, addr, &Session::default());
        let mut client = Client::new(wire, identity, origin, self.now);
        client.admitted |= !self.settings.proxy.protected_mode;
        client.active.take_if(|_| has_waited);
        let id = self.clients.insert(client);
        self.metrics.connections_total.inc();
        if self.mirror.lock().backend().link() == Link::Down {
            self.mirror.lock().look_at_backend();
        }
        self.client_ready(id);
    }

    /// Whether so many replies are unread that no more requests are sent.
    #[inline]
    pub(super) fn is_backed_up(&self, client: &Client) -> bool {
        let limit = match client.session.is_logged_in() {
            true => self.settings.proxy.client_output_buffer_limit / 4,
            false => READ_AHEAD_BYTES as u64,
        };
        client.output.len() as u64 > limit
    }

    /// A client that writes all its requests before it reads must be read, or both sides wait for
    /// ever. So must a blocked one, to see it leave.
    #[inline]
    fn wants_input(&self, client: &Client) -> bool {
        let is_idle =
            client.starved && !client.tunnel && client.may_send() && client.wait == Wait::Nothing;
        !client.at_eof
            && client.closing.is_none()
            && (client.input.len() < READ_AHEAD_BYTES
                || is_idle
                || client.session.is_logged_in()
                    && (client.blocks || client.parked.is_some() || self.is_backed_up(client)))
    }

    /// The client's socket can be read or written.
    pub(super) fn client_ready(&mut self, id: ClientId) {
        let Some(client) = self.clients.get_mut(id) else {
            return;
        };
        client.write_blocked = false;
        self.make_runnable(id);
        for _ in 0..READS_PER_TURN {
            let wanted = self.wants_input(&self.clients[id]);
            let client = &mut self.clients[id];
            client.read_paused = !wanted;
            let Some(wire) = client.wire.as_mut().filter(|_| wanted) else {
                return;
            };
            match wire.read(&mut self.scratch) {
                Ok(None) => return,
                Ok(Some(0)) | Err(_) => {
                    client.at_eof = true;
                    return self.drop_if_given_up(id, IMPATIENCE);
                }
                Ok(Some(len)) => client.input.extend_from_slice(&self.scratch[..len]),
            }
            client.starved = false;
            client.active = client.active.map(|_| self.now);
            let queued = client
                .session
                .multi
                .as_ref()
                .map_or(0, |queued| queued.bytes);
            if (client.input.len() + queued) as u64 > self.settings.proxy.client_query_buffer_limit
            {
                return self.reject(
                    id,
                    "query_buffer",
                    "ERR requests exceed client-query-buffer-limit",
                );
            }
        }
        self.ready.push(Token::Client(id));
    }

    #[inline]
    pub(super) fn make_runnable(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self.clients[id].is_runnable, true) {
            self.runnable.push_back(id);
        }
    }

    #[inline]
    pub(super) fn make_flushable(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self.clients[id].is_flushable, true) {
            self.flushable.push(id);
        }
    }

    /// Like Redis, the proxy runs what a client sent before it went away. But not if the proxy has
    /// kept those requests waiting for `patience`: the client has by then taken them for failed.
    fn drop_if_given_up(&mut self, id: ClientId, patience: Duration) {
        let client = &self.clients[id];
        let has_waited = |active| client.wait != Wait::Nothing && self.now - active >= patience;
        let has_unsent = client.head.is_some() || !client.input.is_empty();
        if client.at_eof && has_unsent && client.active.is_none_or(has_waited) {
            self.reject(id, "backend_down", GAVE_UP);
        }
    }

    /// Lets a client go on, if this is what it waits for.
    pub(super) fn resume(&mut self, id: ClientId, from: Wait) {
        if self
            .clients
            .get(id)
            .is_some_and(|client| client.wait == from)
        {
            let is_away = matches!(from, Wait::Backend);
            self.drop_if_given_up(id, if is_away { IMPATIENCE } else { LINGER });
            self.clients[id].wait = Wait::Nothing;
            self.make_runnable(id);
        }
    }

    /// Draws the consequences once a client has sent all that it can for now.
    #[inline]
    pub(super) fn after_run(&mut self, id: ClientId) {
        let client = &self.clients[id];
        if client.at_eof && client.closing.is_none() {
            let is_done = client.starved && client.head.is_none() && client.wait == Wait::Nothing;
            if is_done || client.blocks || client.parked.is_some() || client.tunnel {
                self.begin_closing(id);
            }
        }
        if self.clients[id].read_paused && self.wants_input(&self.clients[id]) {
            self.clients[id].read_paused = false;
            self.clients[id].active = Some(self.now);
            self.ready.push(Token::Client(id));
        }
        self.make_flushable(id);
    }

    /// Takes no more requests from the client, and closes it once it has its replies.
    pub(super) fn begin_closing(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        client.closing.get_or_insert(self.now);
        (client.input, client.head) = (BytesMut::new(), None);

        self.abandon_blocking(id);
        self.make_flushable(id);
    }

    /// Closes a client that has passed a limit, and says why if the error can follow in order.
    pub(super) fn reject(&mut self, id: ClientId, reason: &'static str, error: &str) {
        self.count_rejection(reason);
        let client = &mut self.clients[id];
        tracing::debug!(addr = client.identity.addr, "closing a client: {error}");
        if client.in_flight == 0 {
            client.output.push(&local::error(error));
        }
        self.begin_closing(id);
    }

    pub(super) fn count_rejection(&self, reason: &'static str) {
        self.metrics
            .rejected_clients_total
            .with_label_values(&[reason])
            .inc();
    }

    /// Closes the socket at once.
    pub(super) fn disconnect(&mut self, id: ClientId) {
        self.clients[id].wire = None;
        self.clients[id].output = Output::default();
        self.begin_closing(id);
    }

    pub(super) fn flush_client(&mut self, id: ClientId, released: Ticket) {
        let Some(client) = self.clients.get(id) else {
            return;
        };
        let was_backed_up = self.is_backed_up(client);
        if client.closing.is_some() && (client.blocks || client.tunnel) {
            self.close_own(id);
        }
        let client = &mut self.clients[id];
        client.is_flushable = false;
        let sendable = client.output.sendable(released);
        let outcome = match &mut client.wire {
            // Once it has the reply to its login, its password may be retired.
            _ if client.wait == Wait::Login && client.closing.is_none() => return,
            _ if client.write_blocked => Ok((0, false)),
            Some(wire) => wire.write(sendable),
            None => Ok((sendable.len(), true)),
        };
        // Like Redis, run what a client sent before it went away.
        let (written, flushed) = outcome.unwrap_or_else(|_| {
            (client.wire, client.at_eof) = (None, true);
            (sendable.len(), true)
        });
        client.output.advance(written);
        client.write_blocked = !flushed;
        if written > 0 {
            client.closing = client.closing.map(|_| self.now);
            if let Some(since) = client.since.take() {
                self.metrics
                    .request_duration_seconds
                    .observe((self.now - since).as_secs_f64());
            }
        }
        if client.output.is_held() && !std::mem::replace(&mut client.is_holding, true) {
            self.holding.push(id);
        }
        if client.closing.is_some() {
            if client.in_flight == 0
                && (client.wire.is_none() || (client.output.len() == 0 && flushed))
            {
                self.remove_client(id);
            }
            return;
        }
        let own = client.own;
        if written > 0 && (was_backed_up || client.wire.is_none()) {
            self.make_runnable(id);
        }
        if let Some(own) = own {
            self.resume_reading(own);
        }
    }

    /// Closes the clients that are being closed but do not read their last replies, or get none.
    pub(super) fn end_lingering(&mut self) {
        for id in self.client_ids() {
            self.drop_if_given_up(id, LINGER);
        }
        let is_stuck = |client: &Client| {
            let stalled = client
                .closing
                .is_some_and(|since| self.now - since > LINGER);
            stalled
                && (client.write_blocked
                    || client.own == Some(client.route) && client.in_flight > 0)
        };
        let stuck: Vec<_> = self
            .clients
            .iter()
            .filter(|(_, client)| is_stuck(client))
            .map(|(id, _)| id)
            .collect();
        for id in stuck {
            self.clients[id].write_blocked = false;
            self.disconnect(id);
            self.close_own(id);
        }
    }

    fn remove_client(&mut self, id: ClientId) {
        self.close_own(id);
        let client = self.clients.remove(id);
        self.mirror
            .lock()
            .journal_mut()
            .forget_client(client.identity.id);
        if let Some(wire) = client.wire {
            wire.close();
        }
    }
}
