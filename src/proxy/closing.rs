//! The end of connections and of clients, and what keeps the others from timing out.

use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};

use super::client::{State, Wait};
use super::clients::{Clients, List};
use super::connection::{Connection, Phase, Purpose};
use super::conversation::Shared;
use super::flush::{drop_if_given_up, talk_to};
use super::op::Task;
use super::session::Login;
use super::{complete, identify};
use crate::mirror::Mirror;
use crate::sequencer::{ClientId, ConnectionId};

const LANE_RETRY: Duration = Duration::from_secs(5);
/// How long a client that is being closed may leave its last replies unread.
const LINGER: Duration = Duration::from_secs(10);
const UNFINISHED_REPLY: Duration = Duration::from_secs(3);

/// Ends a connection. No write that was in flight is sent again: its client is closed, as it
/// would have been.
pub fn lose(
    id: ConnectionId,
    cause: &str,
    clients: &mut Clients,
    shared: &mut Shared,
    mirror: &mut Mirror,
    now: Instant,
) {
    let Some(connection) = shared.pool.remove(id) else {
        return;
    };
    let was_open = !matches!(
        connection.phase,
        Phase::Connecting
            | Phase::Closed {
                was_open: false,
                ..
            }
    );
    let ended = match connection.purpose {
        Purpose::Own { client, .. } => {
            clients[client].routes.own = None;
            if !was_open && !clients[client].is_closing() {
                identify::turn_away(&mut talk_to(client, clients, shared, mirror, now), cause);
            }
            vec![client]
        }
        Purpose::Lane { setup } => {
            tracing::debug!("a lane has closed: {cause}");
            mirror.look_at_backend();
            leave_lane(id, &connection, setup == 0, clients, now)
        }
        Purpose::Checker | Purpose::Spare => {
            shared.logins.closed(id, cause);
            Vec::new()
        }
    };
    for &waiter in &connection.waiters {
        if let Some(client) = clients.get_mut(waiter) {
            client.routes.no_lane_until = Some(now + LANE_RETRY);
            clients.resume(waiter, Wait::Connection);
        }
    }
    for op in connection.ops {
        let client = op.sent.client;
        complete::abandon(&mut talk_to(client, clients, shared, mirror, now), op);
        clients.add_to(List::Run, client);
    }
    for client in ended {
        talk_to(client, clients, shared, mirror, now).close();
        clients.add_to(List::Run, client);
    }
    shared
        .sequencer
        .next_to_log()
        .into_iter()
        .for_each(|next| shared.pool.note_news(next));
}

/// Returns the clients that end with the lane.
///
/// A lane that closes while idle was killed or timed out, which its clients would have been too.
/// One that closes under load may have been too much for the backend's limits on a client, so its
/// reads are tried again apart, where each meets those limits alone.
fn leave_lane(
    id: ConnectionId,
    lane: &Connection,
    was_ready: bool,
    clients: &mut Clients,
    now: Instant,
) -> Vec<ClientId> {
    let mut reads: HashMap<ClientId, Vec<_>> = HashMap::new();
    for op in &lane.ops {
        let frames = reads.entry(op.sent.client).or_default();
        if let (Task::Read(frame), false) = (&op.task, op.sent.is_muted) {
            frames.push(frame.clone());
        }
    }
    let mut ended = Vec::new();
    for (client_id, client) in clients.iter_mut() {
        client.routes.wrote_on.take_if(|lane| *lane == id);
        let is_member =
            client.routes.lane.take_if(|lane| *lane == id).is_some() && !lane.is_retired;
        match reads.get(&client_id) {
            None if is_member && !was_ready => {}
            Some(frames)
                if frames.len() == client.flight.requests
                    && !client.findings.is_muted
                    && !client.is_closing() =>
            {
                client.inbox.put_back(frames)
            }
            None if !is_member || client.routes.own.is_some() || !reads.is_empty() => continue,
            _ => ended.push(client_id),
        }
        client.routes.no_lane_until = Some(now + LANE_RETRY);
    }
    ended
}

/// Closes a client's own connection, unless a write there still has to be logged.
pub fn close_own(
    id: ClientId,
    clients: &mut Clients,
    shared: &mut Shared,
    mirror: &mut Mirror,
    now: Instant,
) {
    if let Some(own) = clients[id].routes.own
        && shared.pool[own]
            .ops
            .iter()
            .all(|op| op.sent.permit.is_none())
    {
        lose(own, "its client has left", clients, shared, mirror, now);
    }
}

/// Closes what nobody needs or what will never end, and keeps the rest from timing out.
pub fn tend(clients: &mut Clients, shared: &mut Shared, mirror: &mut Mirror, now: Instant) {
    let (mut used, mut lacks_lane) = (HashSet::new(), HashSet::new());
    for id in clients.ids() {
        let mut talk = talk_to(id, clients, shared, mirror, now);
        drop_if_given_up(&mut talk, LINGER);
        let (client, routes) = (&*talk.client, &talk.client.routes);
        let is_serving =
            |&lane: &ConnectionId| talk.shared.pool.get(lane).is_some_and(|c| !c.is_retired);
        used.extend(
            routes
                .lane
                .filter(is_serving)
                .into_iter()
                .chain(routes.wrote_on),
        );
        if let (Login::Verified(account), None) = (&client.session.login, routes.lane) {
            lacks_lane.insert(account.clone());
        }
        let is_on_own = routes.own == Some(client.flight.route);
        let waits_elsewhere = (client.flight.requests > 0 && !is_on_own)
            || matches!(client.state, State::Waiting(_) | State::Blocked(_))
            || client.outbox.is_held();
        if let Some(own) = routes
            .own
            .filter(|_| waits_elsewhere && !client.session.has_prefix)
        {
            talk.shared.pool.keep_alive(own, now);
        }
        let is_stuck =
            client.outbox.sendable_len() > 0 || (is_on_own && client.flight.requests > 0);
        if client.is_closing()
            && is_stuck
            && client.active.is_some_and(|since| now - since > LINGER)
        {
            talk.disconnect();
            close_own(id, clients, shared, mirror, now);
        }
        // A blocked client that was woken while writes were refused is tried again.
        if matches!(clients[id].state, State::Closing | State::Blocked(_)) {
            clients.add_to(List::Run, id);
        }
    }
    for (key, _) in shared.pool.lanes() {
        lacks_lane.remove(&key.account);
    }
    let is_idle_lane =
        |c: &Connection| matches!(c.purpose, Purpose::Lane { setup: 0 }) && c.ops.is_empty();
    let lanes = shared
        .pool
        .iter()
        .filter(|(_, connection)| is_idle_lane(connection));
    let mut idle: Vec<_> = lanes.map(|(id, _)| (id, used.contains(&id))).collect();
    idle.extend(
        shared
            .logins
            .idle_connections(|account| lacks_lane.remove(account), now),
    );
    for (id, is_needed) in idle {
        if is_needed {
            shared.pool.keep_alive(id, now);
        } else {
            shared.logins.closed(id, "");
            let waiters = shared.pool.remove(id).into_iter().flat_map(|c| c.waiters);
            waiters.for_each(|waiter| clients.resume(waiter, Wait::Connection));
        }
    }
    shared.logins.accounts.tidy(now);
    end_unfinished_reply(clients, shared, mirror, now);
}

/// A reply may never end: a module's can be short of an item, and a fence can go unanswered.
/// Whoever wants that write's keys would wait with it.
fn end_unfinished_reply(
    clients: &mut Clients,
    shared: &mut Shared,
    mirror: &mut Mirror,
    now: Instant,
) {
    let Some((id, _)) = shared.sequencer.oldest() else {
        return;
    };
    let connection = &shared.pool[id];
    let (at, heartbeats) = connection.last_read;
    let is_stale = now - at > UNFINISHED_REPLY && mirror.backend().heartbeats() > heartbeats + 3;
    if is_stale && connection.client().is_some() && !connection.replies.unread().is_empty() {
        tracing::warn!(
            "closed a client whose write got half a reply from a backend that answers others"
        );
        lose(id, "half a reply", clients, shared, mirror, now);
    }
}
