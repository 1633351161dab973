//! All clients, and which of them have something to do.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use slotmap::SlotMap;

use super::client::{Client, State, Wait};
use crate::sequencer::ClientId;

/// The lists that a client can be on, once each.
#[derive(Clone, Copy)]
pub enum List {
    /// It may have a request to send.
    Run,
    /// It may have replies to be sent, or be at its end.
    Flush,
    /// Some of its replies wait for the log.
    Held,
    /// It waits for an answer or a hand-over, which nothing announces to it.
    Recheck,
    /// It may have sent bytes.
    Fed,
    /// It has sent its last byte.
    Left,
    /// Its socket is to be read again.
    Read,
}

const LISTS: usize = List::Read as usize + 1;

#[derive(Default)]
pub struct Clients {
    slots: SlotMap<ClientId, (Client, [bool; LISTS])>,
    lists: [VecDeque<ClientId>; LISTS],
}

impl Clients {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn insert(&mut self, client: Client) -> ClientId {
        self.slots.insert((client, [false; LISTS]))
    }

    pub fn remove(&mut self, id: ClientId) -> Option<Client> {
        Some(self.slots.remove(id)?.0)
    }

    #[inline]
    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        Some(&mut self.slots.get_mut(id)?.0)
    }

    #[inline]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        Some(&self.slots.get(id)?.0)
    }

    pub fn ids(&self) -> Vec<ClientId> {
        self.slots.keys().collect()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (ClientId, &mut Client)> {
        self.slots.iter_mut().map(|(id, slot)| (id, &mut slot.0))
    }

    #[inline]
    pub fn add_to(&mut self, list: List, id: ClientId) {
        if let Some((_, listed)) = self.slots.get_mut(id)
            && !std::mem::replace(&mut listed[list as usize], true)
        {
            self.lists[list as usize].push_back(id);
        }
    }

    #[inline]
    pub fn next_on(&mut self, list: List) -> Option<ClientId> {
        loop {
            let id = self.lists[list as usize].pop_front()?;
            if let Some((_, listed)) = self.slots.get_mut(id) {
                listed[list as usize] = false;
                return Some(id);
            }
        }
    }

    #[inline]
    pub fn count_on(&self, list: List) -> usize {
        self.lists[list as usize].len()
    }

    /// Lets a client go on, if this is what it waits for. A blocked one finds that out itself.
    pub fn resume(&mut self, id: ClientId, from: Wait) {
        if let Some(client) = self.get_mut(id) {
            if client.waits_for(from) {
                client.state = State::Open;
            }
            self.add_to(List::Run, id);
        }
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        &self.slots[id].0
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        &mut self.slots[id].0
    }
}
