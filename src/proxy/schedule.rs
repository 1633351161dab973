//! The order in which clients get to send within one turn of the event loop.

use std::time::Instant;

use super::client::{Client, Socket, State, Wait};
use super::clients::{Clients, List};
use super::conversation::Shared;
use super::flush::{self, talk_to};
use super::{dispatch, identify, waking};
use crate::mirror::Mirror;
use crate::sequencer::ClientId;

/// Blocked clients come first, then those who have waited for a permit, and last those who have
/// only just been answered or heard from.
pub fn run_all(clients: &mut Clients, shared: &mut Shared, mirror: &mut Mirror, now: Instant) {
    while let Some((id, finding)) = shared.logins.next_finding() {
        if clients.get(id).is_some() {
            identify::take_finding(&mut talk_to(id, clients, shared, mirror, now), finding);
            clients.resume(id, Wait::Login);
        }
    }
    waking::dismiss(clients, shared, mirror, now);
    shared.sequencer.begin_turn(mirror);
    shared.sequencer.blocked.follow(mirror.touched_mut());
    waking::wake(clients, shared, mirror, now);
    for _ in 0..clients.count_on(List::Recheck) {
        if let Some(id) = clients.next_on(List::Recheck)
            && is_polled(&clients[id])
        {
            clients[id].state = State::Open;
            run(id, clients, shared, mirror, now);
        }
    }
    loop {
        if let Some(id) = shared.sequencer.next_ready(mirror) {
            let asked = shared.sequencer.asked();
            clients.resume(id, Wait::Permit);
            run(id, clients, shared, mirror, now);
            // It may have found something else to wait for.
            if shared.sequencer.asked() == asked {
                shared.sequencer.cancel(id);
            }
        } else if let Some(id) = clients.next_on(List::Run) {
            run(id, clients, shared, mirror, now);
        } else {
            return waking::wake(clients, shared, mirror, now);
        }
    }
}

fn is_polled(client: &Client) -> bool {
    client.waits_for(Wait::Answer) || client.waits_for(Wait::HandOver)
}

#[inline]
fn run(
    id: ClientId,
    clients: &mut Clients,
    shared: &mut Shared,
    mirror: &mut Mirror,
    now: Instant,
) {
    while dispatch::run(&mut talk_to(id, clients, shared, mirror, now)) {
        waking::wake(clients, shared, mirror, now);
    }
    let mut talk = talk_to(id, clients, shared, mirror, now);
    flush::after_run(&mut talk);
    let (wants_input, client) = (flush::wants_input(&talk), talk.client);
    let is_polled = is_polled(client);
    match (client.socket, wants_input) {
        (Socket::Open, false) => client.socket = Socket::Paused,
        (Socket::Paused, true) => {
            (client.socket, client.active) = (Socket::Open, Some(now));
            clients.add_to(List::Read, id);
        }
        _ => {}
    }
    if is_polled {
        clients.add_to(List::Recheck, id);
    }
    clients.add_to(List::Flush, id);
}
