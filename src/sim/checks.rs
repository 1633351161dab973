//! What must hold after a run. Replies are checked as they come, in `client`.

use std::collections::BTreeMap;

use super::data::{Data, Value};
use super::history::{History, signature};
use super::journal::{Disk, LoggedStep};
use super::scenario::{MAX_DELAY, MS, Scenario};
use super::world::World;
use crate::aof::{Cause, Reason};

/// For each request that the log has: its record, and its step in that record. A write whose reply
/// was lost has none, as only a repair shows it.
type Places = Vec<Option<(usize, usize)>>;

pub fn check(world: &World) {
    let (disk, history) = (&*world.journal.disk(), &world.history);
    for (at, record) in disk.records.iter().enumerate() {
        world.trace(format_args!("record {at}: {record:?}"));
    }
    requests_ran_as_their_clients(history);
    let places = find_places(disk, history);
    acknowledged_writes_were_logged(history, &places, &world.scenario);
    keys_keep_their_order(history, &places);
    cuts_are_causal(history, &places);
    let loaded = load(disk, history, &places);
    log_equals_the_model(loaded, &world.backend.data);
    if !world.scenario.may_mislead() {
        only_read_backs_are_repairs(disk);
    }
}

fn requests_ran_as_their_clients(history: &History) {
    for request in &history.requests {
        let is_own = request
            .receipts
            .iter()
            .all(|(login, _)| *login == request.login);
        assert!(is_own, "identity: it ran under another login: {request:?}");
    }
}

/// Also checks that each step names the client that sent it, and that client's user.
fn find_places(disk: &Disk, history: &History) -> Places {
    let mut places = vec![None; history.requests.len()];
    for (record, steps) in disk.records.iter().map(|record| &record.steps).enumerate() {
        for (at, step) in steps.iter().enumerate() {
            let Some(id) = request_of(step, history) else {
                continue;
            };
            let (request, client) = (&history.requests[id], step.client.as_ref().unwrap());
            let is_own = request.login.user.map(str::as_bytes) == Some(&client.user);
            assert!(
                is_own || client.is_user_uncertain,
                "identity: {request:?} is logged as {client:?}"
            );
            assert!(request.run.is_some(), "logged, but never run: {request:?}");
            let earlier = places[id].replace((record, at));
            assert!(
                earlier.is_none() || request.is_in_multi,
                "logged twice: {request:?}"
            );
        }
    }
    places
}

fn request_of(step: &LoggedStep, history: &History) -> Option<usize> {
    let args = &step.effects[0].1[1..];
    let wanted = match (step.cause, &step.command[..]) {
        (Cause::Write, name) => signature(name, args),
        (Cause::Repair(Reason::Command), "SORT") => signature("SORT", &args[..1]),
        _ => return None,
    };
    let client = step
        .client
        .as_ref()
        .and_then(|client| client.addr.parse().ok());
    let found = client.and_then(|client| history.find_by_signature(client, wanted));
    assert!(
        found.is_some(),
        "identity: its client did not send {step:?}"
    );
    found
}

fn acknowledged_writes_were_logged(history: &History, places: &Places, scenario: &Scenario) {
    for &id in &history.writes {
        let request = &history.requests[id];
        let Some(answer) = request.answer else {
            continue;
        };
        let was_logged = match places[id] {
            Some((record, _)) => record < answer.released,
            // What does not fit the shadow is read back. A SET always fits.
            None => scenario.may_mislead() && request.name() != "SET",
        };
        assert!(was_logged, "durability: {request:?} is at {:?}", places[id]);
    }
}

fn keys_keep_their_order(history: &History, places: &Places) {
    let mut last = BTreeMap::new();
    for &id in &history.writes {
        let request = &history.requests[id];
        // Its read-back follows the whole transaction.
        if places[id].is_none() || (request.is_in_multi && request.name() == "SORT") {
            continue;
        }
        for slot in request.run.iter().flat_map(|run| &run.written) {
            if let Some(before) = last.insert(slot, id) {
                let first = &history.requests[before];
                assert!(
                    places[before] < places[id],
                    "key order: {first:?} ran before {request:?}"
                );
            }
        }
    }
}

fn cuts_are_causal(history: &History, places: &Places) {
    for (id, seen) in history.requests.iter().enumerate() {
        let (Some(answer), Some(run)) = (seen.answer, &seen.run) else {
            continue;
        };
        let later = (answer.requests..places.len())
            .filter(|&later| history.requests[later].client == seen.client);
        let Some((place, effect)) = later
            .filter_map(|later| Some((places[later]?, later)))
            .min()
        else {
            continue;
        };
        for cause in run.shows.into_iter().chain([id]) {
            let (is_ahead, requests) = (places[cause] < Some(place), &history.requests);
            assert!(
                is_ahead,
                "causality: {:?} was seen by {seen:?}, but is logged behind {:?}",
                requests[cause], requests[effect]
            );
        }
    }
}

/// Also checks that each repair has a value that its key has had, and none that is yet to be logged.
fn load(disk: &Disk, history: &History, places: &Places) -> Data {
    let mut loaded = Data::default();
    for (at, record) in disk.records.iter().enumerate() {
        for (db, command) in record.steps.iter().flat_map(|step| &step.effects) {
            let reply = loaded.run(*db, false, &command[0], &command[1..]);
            assert!(
                !reply.starts_with('-'),
                "exactness: {command:?} loads with {reply:?}"
            );
        }
        let written = std::mem::take(&mut loaded.written);
        let is_repair = record
            .steps
            .iter()
            .any(|step| matches!(step.cause, Cause::Repair(_)));
        for slot in written.iter().filter(|_| is_repair) {
            let is_past = |(value, _): &(Value, _)| {
                history.versions.iter().any(|(key, version, id)| {
                    (key, version) == (slot, value) && places[*id].is_none_or(|place| place.0 <= at)
                })
            };
            assert!(
                loaded.keys.get(slot).is_none_or(is_past),
                "early repair: record {at} is ahead of its write: {record:?}"
            );
        }
    }
    loaded
}

fn log_equals_the_model(mut loaded: Data, model: &Data) {
    loaded.advance(model.now_ms);
    // The proxy knows a relative deadline only to within the time in flight.
    let is_close = |a: i64, b: i64| a.abs_diff(b) <= 3 * MAX_DELAY / MS;
    let is_same = loaded.keys.len() == model.keys.len()
        && loaded
            .keys
            .iter()
            .zip(&model.keys)
            .all(|((slot, a), (other, b))| {
                (slot, &a.0) == (other, &b.0) && is_close(a.1.unwrap_or(0), b.1.unwrap_or(0))
            });
    assert!(
        is_same,
        "exactness: the log has {:?}, the backend {:?}",
        loaded.keys, model.keys
    );
}

fn only_read_backs_are_repairs(disk: &Disk) {
    for step in disk.records.iter().flat_map(|record| &record.steps) {
        let is_read_back = step.cause == Cause::Repair(Reason::Command) && step.command == "SORT";
        assert!(
            step.cause == Cause::Write || is_read_back,
            "needless repair: {step:?}"
        );
    }
}
