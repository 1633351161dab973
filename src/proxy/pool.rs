//! The connections to the backend: opening them, sharing them as lanes, and writing to them.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use slotmap::SlotMap;

use super::connection::{Connection, Phase, Purpose};
use super::fence::Fences;
use super::outbox::Outbox;
use super::session::LaneKey;
use crate::resp::encode;
use crate::sequencer::ConnectionId;

/// The backend's shortest idle timeout is a second.
const KEEPALIVE: Duration = Duration::from_millis(400);
/// An empty line counts as activity, and gets no reply.
const SIGN_OF_LIFE: &[u8] = b"\r\n";

/// What the driver is to do with a connection.
#[derive(Debug, Clone, Copy)]
pub enum Order {
    Connect,
    Write,
    Read,
    Close,
}

#[derive(Default)]
pub struct Pool {
    connections: SlotMap<ConnectionId, Connection>,
    lanes: HashMap<LaneKey, ConnectionId>,
    fences: Fences,
    orders: VecDeque<(Order, ConnectionId)>,
    /// Connections that have opened, closed or brought bytes.
    news: VecDeque<ConnectionId>,
}

impl Pool {
    /// What is written to it meanwhile waits until it is open.
    pub fn open(&mut self, purpose: Purpose, now: Instant) -> ConnectionId {
        let id = self.connections.insert(Connection::new(purpose, now));
        self.orders.push_back((Order::Connect, id));
        id
    }

    pub fn remove(&mut self, id: ConnectionId) -> Option<Connection> {
        let connection = self.connections.remove(id)?;
        if let Purpose::Lane { .. } = connection.purpose {
            self.retire_lane(id);
        }
        self.orders.push_back((Order::Close, id));
        Some(connection)
    }

    #[inline]
    pub fn get(&self, id: ConnectionId) -> Option<&Connection> {
        self.connections.get(id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.connections.get_mut(id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (ConnectionId, &Connection)> {
        self.connections.iter()
    }

    pub fn lane(&self, key: &LaneKey) -> Option<ConnectionId> {
        self.lanes.get(key).copied()
    }

    pub fn lanes(&self) -> impl ExactSizeIterator<Item = (&LaneKey, ConnectionId)> {
        self.lanes.iter().map(|(key, id)| (key, *id))
    }

    /// Makes a lane of a connection that has carried no client's commands.
    pub fn make_lane(&mut self, id: ConnectionId, key: LaneKey, now: Instant) {
        let db = key.db.to_string();
        let mut setup = Vec::new();
        setup.extend(key.resp3.then(|| encode::to_vec(&[b"HELLO", b"3"])));
        setup.extend((key.db != 0).then(|| encode::to_vec(&[b"SELECT", db.as_bytes()])));
        self[id].purpose = Purpose::Lane { setup: setup.len() };
        self.writer(id, now).push(&setup.concat());
        self.lanes.insert(key, id);
    }

    /// Sends no further client down this lane.
    pub fn retire_lane(&mut self, lane: ConnectionId) {
        self.lanes.retain(|_, id| *id != lane);
        if let Some(connection) = self.connections.get_mut(lane) {
            connection.is_retired = true;
        }
    }

    /// For bytes to the backend. They leave together at the end of the turn.
    #[inline]
    pub fn writer(&mut self, id: ConnectionId, now: Instant) -> &mut Outbox {
        let connection = &mut self.connections[id];
        connection.last_sent = now;
        if !std::mem::replace(&mut connection.is_listed[0], true) {
            self.orders.push_back((Order::Write, id));
        }
        &mut connection.outbox
    }

    pub fn send_fence(&mut self, id: ConnectionId, before_login: bool, now: Instant) {
        let fence = self.fences.next();
        self.writer(id, now).push(&fence.command(before_login));
        self[id].replies.expect_fence(fence);
    }

    /// Keeps the backend's idle timeout from closing a connection.
    #[inline]
    pub fn keep_alive(&mut self, id: ConnectionId, now: Instant) {
        if self.get(id).is_some_and(|c| now >= c.last_sent + KEEPALIVE) {
            self.writer(id, now).push(SIGN_OF_LIFE);
        }
    }

    #[inline]
    pub fn resume_reading(&mut self, id: ConnectionId) {
        if let Some(connection) = self.connections.get_mut(id)
            && connection.phase == Phase::Paused
        {
            connection.phase = Phase::Open;
            self.orders.push_back((Order::Read, id));
        }
    }

    #[inline]
    pub fn note_news(&mut self, id: ConnectionId) {
        if let Some(connection) = self.connections.get_mut(id)
            && !std::mem::replace(&mut connection.is_listed[1], true)
        {
            self.news.push_back(id);
        }
    }

    #[inline]
    pub fn next_news(&mut self) -> Option<ConnectionId> {
        let id = self.news.pop_front()?;
        (self.connections.get_mut(id).into_iter()).for_each(|c| c.is_listed[1] = false);
        Some(id)
    }

    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    #[inline]
    pub fn next_order(&mut self) -> Option<(Order, ConnectionId)> {
        let (order, id) = self.orders.pop_front()?;
        if let (Order::Write, Some(connection)) = (order, self.connections.get_mut(id)) {
            connection.is_listed[0] = false;
        }
        Some((order, id))
    }
}

impl Index<ConnectionId> for Pool {
    type Output = Connection;

    #[inline]
    fn index(&self, id: ConnectionId) -> &Connection {
        &self.connections[id]
    }
}

impl IndexMut<ConnectionId> for Pool {
    #[inline]
    fn index_mut(&mut self, id: ConnectionId) -> &mut Connection {
        &mut self.connections[id]
    }
}
