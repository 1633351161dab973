//! What follows a client's run: reading on, letting replies leave, and noticing its end.

use std::time::{Duration, Instant};

use super::client::{Barrier, Socket, State};
use super::clients::Clients;
use super::conversation::{Conversation, Shared};
use super::dispatch::is_backed_up;
use crate::mirror::Mirror;
use crate::sequencer::ClientId;

/// A client whose requests have to wait is not read beyond this.
const READ_AHEAD_BYTES: usize = 256 << 10;
/// Messages are left in the backend, under its own limits, while this much is unread.
pub const PUSH_BACKLOG_BYTES: usize = 1 << 20;
/// A client that leaves after this long without a reply has given up. One that leaves sooner
/// never meant to wait.
pub const IMPATIENCE: Duration = Duration::from_millis(100);
const GAVE_UP: &str = "ERR aofmirror did not run this request, whose client left while it waited";

#[inline]
pub fn talk_to<'a>(
    id: ClientId,
    clients: &'a mut Clients,
    shared: &'a mut Shared,
    mirror: &'a mut Mirror,
    now: Instant,
) -> Conversation<'a> {
    let client = &mut clients[id];
    Conversation {
        id,
        client,
        shared,
        mirror,
        now,
    }
}

/// A client that writes all its requests before it reads must be read, or both sides wait for
/// ever. So must a blocked one, to see it leave.
#[inline]
pub fn wants_input(talk: &Conversation) -> bool {
    let client = &*talk.client;
    let is_stuck = || match client.state {
        State::Blocked(_) => true,
        _ => client.flight.barrier == Barrier::Blocking || is_backed_up(talk),
    };
    let is_idle = || {
        client.inbox.is_starved() && matches!(client.state, State::Open) && client.flight.has_room()
    };
    !client.is_closing()
        && (client.inbox.rest().len() < READ_AHEAD_BYTES
            || is_idle()
            || (client.session.is_logged_in() && is_stuck()))
}

/// Draws the consequences once a client has sent all that it can for now.
#[inline]
pub fn after_run(talk: &mut Conversation) {
    let client = &*talk.client;
    let queued = client
        .session
        .multi
        .as_ref()
        .map_or(0, |queued| queued.bytes);
    if (client.inbox.rest().len() + queued) as u64
        > talk.shared.settings.proxy.client_query_buffer_limit
        && !client.is_closing()
    {
        return talk.reject(
            "query_buffer",
            "ERR requests exceed client-query-buffer-limit",
        );
    }
    let is_done = match client.state {
        _ if !client.has_left() => false,
        State::Open => client.inbox.is_starved() || client.flight.barrier == Barrier::Blocking,
        State::Waiting(_) => client.inbox.is_empty(),
        State::Blocked(_) | State::Replica => true,
        State::Closing => false,
    };
    if is_done {
        talk.close();
    }
}

/// Like Redis, the proxy runs what a client sent before it went away. But not if the proxy has
/// kept those requests waiting for `patience`: the client has by then taken them for failed.
pub fn drop_if_given_up(talk: &mut Conversation, patience: Duration) {
    let client = &*talk.client;
    let has_waited =
        |active| matches!(client.state, State::Waiting(_)) && talk.now - active >= patience;
    if client.has_left() && !client.inbox.is_empty() && client.active.is_none_or(has_waited) {
        talk.reject("backend_down", GAVE_UP);
    }
}

/// Whether a client that is being closed has all that it will get.
#[inline]
pub fn is_finished(talk: &Conversation) -> bool {
    let client = &*talk.client;
    client.is_closing()
        && client.flight.requests == 0
        && (client.socket == Socket::Gone || client.outbox.len() == 0)
}
