//! Tries blocked clients again when their keys may serve them, and ends their waits.

use std::time::Instant;

use super::attempt::Stage;
use super::blocking;
use super::client::State;
use super::clients::{Clients, List};
use super::conversation::Shared;
use super::flush::talk_to;
use crate::mirror::Mirror;

/// Asks for a permit for each blocked client that can be served, first come first.
pub fn wake(clients: &mut Clients, shared: &mut Shared, mirror: &mut Mirror, now: Instant) {
    loop {
        let available = |key: &crate::mirror::Awaited| key.available(mirror.shadow()).unwrap_or(0);
        let Some(chosen) = shared.sequencer.blocked.next_to_try(available) else {
            return;
        };
        let mut left_for_later = None;
        for (id, line, is_there) in chosen {
            let State::Blocked(parked) = &mut clients[id].state else {
                continue;
            };
            // Outside MULTI, a try that finds nothing would block its connection.
            if (parked.is_bare && !is_there) || left_for_later == Some(line) {
                shared.sequencer.close(line.key);
                left_for_later = Some(line);
            } else if let (Some(place), Stage::Idle) = (parked.place, &parked.stage) {
                parked.stage = Stage::Woken;
                shared.sequencer.blocked.begin_try(place, line);
                blocking::try_again(&mut talk_to(id, clients, shared, mirror, now));
            }
        }
    }
}

/// Sends away the blocked clients whose time is up, or whom `CLIENT UNBLOCK` has named.
pub fn dismiss(clients: &mut Clients, shared: &mut Shared, mirror: &mut Mirror, now: Instant) {
    while let Some((id, with_error)) = shared.sequencer.blocked.next_to_dismiss(now) {
        if clients.get(id).is_some() {
            blocking::dismiss(&mut talk_to(id, clients, shared, mirror, now), with_error);
            clients.add_to(List::Run, id);
        }
    }
}
