//! Handles what has come from the backend, with writes in the order in which they were sent.

use std::time::Instant;

use super::client::{State, Wait};
use super::clients::{Clients, List};
use super::connection::{Connection, Phase, Purpose};
use super::conversation::Shared;
use super::flush::{PUSH_BACKLOG_BYTES, talk_to};
use super::op::{Op, Task};
use super::pairing::{Paired, Replies};
use super::{closing, complete, replication};
use crate::mirror::Mirror;
use crate::resp::{Reply, split};
use crate::sequencer::ConnectionId;
use crate::shadow::WARM_KEYS;

/// Taking a larger request apart once more would cost more than a cache miss.
const MAX_WARMED_BYTES: usize = 2048;

enum Stop {
    NeedsBytes,
    /// The next reply is a write's, and an earlier write on another connection has none yet.
    NotItsTurn,
}

/// Goes through every connection with news, and those whose turn it thereby becomes.
pub fn receive_all(clients: &mut Clients, shared: &mut Shared, mirror: &mut Mirror, now: Instant) {
    while let Some(id) = shared.pool.next_news() {
        let Some(connection) = shared.pool.get_mut(id) else {
            continue;
        };
        let mut replies = std::mem::take(&mut connection.replies);
        let outcome = receive(id, &mut replies, clients, shared, mirror, now);
        replies.drop_used();
        let connection = &mut shared.pool[id];
        replies.take_fence_of(&mut connection.replies);
        connection.replies = replies;
        match (outcome, &connection.phase) {
            (Err(cause), _) => closing::lose(id, &cause, clients, shared, mirror, now),
            (Ok(Stop::NeedsBytes), Phase::Closed { cause, .. }) => {
                closing::lose(id, &cause.clone(), clients, shared, mirror, now)
            }
            _ => review(connection, clients),
        }
        if let Some(next) = shared.sequencer.next_to_log().filter(|&next| next != id)
            && (shared.pool.get(next)).is_some_and(|next| next.is_waiting_for_log)
        {
            shared.pool.note_news(next);
        }
    }
}

/// Lets those go on who waited for the connection, and stops reading for a client that is behind.
fn review(connection: &mut Connection, clients: &mut Clients) {
    if connection.is_ready() {
        (connection.waiters.drain(..)).for_each(|id| clients.resume(id, Wait::Connection));
    }
    if let Some(id) = connection.client()
        && connection.phase == Phase::Open
        && connection.ops.is_empty()
        && clients[id].outbox.len() > PUSH_BACKLOG_BYTES
    {
        connection.phase = Phase::Paused;
    }
}

/// An error ends the connection.
#[inline]
fn receive(
    id: ConnectionId,
    replies: &mut Replies,
    clients: &mut Clients,
    shared: &mut Shared,
    mirror: &mut Mirror,
    now: Instant,
) -> Result<Stop, String> {
    let connection = &mut shared.pool[id];
    connection.is_waiting_for_log = false;
    if std::mem::take(&mut connection.has_input) {
        connection.last_read = (now, mirror.backend().heartbeats());
    }
    while let Purpose::Lane { setup: 1.. } | Purpose::Checker | Purpose::Spare =
        shared.pool[id].purpose
    {
        let Some(frame) = replies.next_frame()? else {
            return Ok(Stop::NeedsBytes);
        };
        let reply = Reply::new(&frame);
        match &mut shared.pool[id].purpose {
            Purpose::Lane { .. } if reply.is_error() => {
                return Err(format!("its setup was answered with {reply:?}"));
            }
            Purpose::Lane { setup } => *setup -= 1,
            _ => shared.logins.reply(id, reply)?,
        }
    }
    let owner = shared.pool[id].client();
    while !replies.unread().is_empty() {
        let connection = &mut shared.pool[id];
        if let Some(op) = connection.ops.front()
            && let Some(permit) = &op.sent.permit
        {
            if !shared.sequencer.may_log(permit, now) {
                connection.is_waiting_for_log = true;
                return Ok(Stop::NotItsTurn);
            }
            warm_shadow(connection, clients, mirror);
        }
        if let Some(owner) = owner {
            let is_plain =
                !clients[owner].session.monitoring && replication::is_accepted(replies.unread());
            let asked = connection
                .ops
                .pop_front_if(|op| is_plain && matches!(op.task, Task::Replicate));
            if let Some(op) = asked {
                connection.is_stream = true;
                complete::become_replica(&mut talk_to(owner, clients, shared, mirror, now), op);
                clients.add_to(List::Run, owner);
            }
            if shared.pool[id].is_stream {
                let stream = replies.buffer().split().freeze();
                if let State::Replica = clients[owner].state {
                    clients[owner].outbox.push_frame(&stream);
                }
                clients.add_to(List::Flush, owner);
                break;
            }
        }
        let connection = &mut shared.pool[id];
        replies.take_fence_of(&mut connection.replies);
        let session = owner.map(|owner| &mut clients[owner].session);
        let client = match (replies.next(&mut connection.ops, session)?, owner) {
            (Some(Paired::Op(op, frames)), _) => {
                let client = op.sent.client;
                complete::complete(
                    &mut talk_to(client, clients, shared, mirror, now),
                    op,
                    &frames,
                );
                client
            }
            (Some(Paired::Push(frame)), Some(owner)) => {
                clients[owner].outbox.push(&frame);
                complete::check_backlog(
                    &mut talk_to(owner, clients, shared, mirror, now),
                    frame.len(),
                );
                owner
            }
            (Some(Paired::Unpaired(ops, frames)), Some(owner)) => {
                complete::complete_unpaired(
                    &mut talk_to(owner, clients, shared, mirror, now),
                    ops,
                    &frames,
                );
                owner
            }
            (Some(Paired::NeedsFence), Some(owner)) => {
                talk_to(owner, clients, shared, mirror, now).send_fence(id);
                owner
            }
            (Some(unasked), _) => {
                if let (Paired::Unasked(frame), Some(owner)) = (unasked, owner) {
                    clients[owner].outbox.push(&frame);
                }
                return Err("the backend sent a reply that nothing asked for".into());
            }
            (None, _) => break,
        };
        clients.add_to(List::Run, client);
        if shared.pool[id].is_spoilt {
            return Err("it is stuck in a transaction".into());
        }
    }
    // Messages pile up ahead of a fence while a command blocks.
    let limit = shared.settings.proxy.client_output_buffer_limit;
    let gets_pushes = owner.is_some_and(|owner| clients[owner].session.gets_pushes());
    if replies.awaits_fence() && gets_pushes && replies.unread().len() as u64 > limit {
        return Err("its messages exceed --client-output-buffer-limit".into());
    }
    Ok(Stop::NeedsBytes)
}

/// Readies the shadow for the writes that are answered next.
#[inline]
fn warm_shadow(connection: &mut Connection, clients: &Clients, mirror: &Mirror) {
    if connection.warmed > 0 || connection.ops.len() < 2 {
        return connection.warmed = connection.warmed.saturating_sub(1);
    }
    connection.warmed = connection.ops.len().min(WARM_KEYS) - 1;
    fn key(op: &Op) -> Option<&[u8]> {
        let call = op
            .task
            .calls()
            .first()
            .filter(|call| call.frame.len() <= MAX_WARMED_BYTES)?;
        split(&call.frame).get(1).copied()
    }
    let db = clients[connection.ops[0].sent.client].session.db;
    mirror
        .shadow()
        .warm(db, connection.ops.iter().take(WARM_KEYS).filter_map(key));
}
