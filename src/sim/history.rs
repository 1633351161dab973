//! Every request of a run, and what became of it.
//!
//! A lane does not show whose a request is. So no two requests on keys are spelt alike: those with
//! the same arguments differ in which letters of their names are small.

use std::collections::HashMap;

use super::backend::Login;
use super::data::{Slot, Value};
use super::wire::Command;

/// What the backend did for a request.
#[derive(Debug)]
pub struct Run {
    pub reply: String,
    /// The request whose write the reply shows.
    pub shows: Option<usize>,
    pub written: Vec<Slot>,
}

/// The moment at which a reply left the proxy.
#[derive(Debug, Clone, Copy)]
pub struct Answer {
    /// How many requests had been made.
    pub requests: usize,
    /// How many records the log had released.
    pub released: usize,
}

#[derive(Debug)]
pub struct Request {
    pub client: usize,
    /// With its name in capitals.
    pub command: Command,
    /// What it would run as on a direct connection.
    pub login: Login,
    pub is_in_multi: bool,
    /// For each time that it reached the backend: as whom, and the immediate reply.
    pub receipts: Vec<(Login, String)>,
    /// Reads and blocking commands can run several times. This is the last.
    pub run: Option<Run>,
    /// Present once its client has the reply of `run`.
    pub answer: Option<Answer>,
}

#[derive(Default)]
pub struct History {
    pub requests: Vec<Request>,
    /// The requests that wrote, in the order in which they ran.
    pub writes: Vec<usize>,
    /// Each value that a key has had, with the request that left it there.
    pub versions: Vec<(Slot, Value, usize)>,
    by_spelling: HashMap<Command, usize>,
}

/// The proxy changes a timeout, and nothing else.
fn lasting_part(command: &[String]) -> &[String] {
    let has_timeout = command[0].eq_ignore_ascii_case("BLPOP");
    &command[..command.len() - usize::from(has_timeout)]
}

/// What the log shows of a write: its name, the key that it writes first, and any unique value.
pub fn signature<'a>(name: &'a str, args: &'a [String]) -> (&'a str, &'a [String]) {
    match name {
        "SET" | "APPEND" | "RPUSH" => (name, &args[..args.len().min(2)]),
        "SORT" => (name, &args[args.len() - 1..]),
        _ => (name, &args[..args.len().min(1)]),
    }
}

impl Request {
    pub fn name(&self) -> &str {
        &self.command[0]
    }

    pub fn has_written(&self) -> bool {
        self.run.as_ref().is_some_and(|run| !run.written.is_empty())
    }
}

impl History {
    /// A spelling that will stand for the next request, unless all are taken.
    pub fn spell(&mut self, command: &Command) -> Option<Command> {
        let (name, mut spelt) = (&command[0], command.clone());
        (1..1 << name.len()).find(|small| {
            let letter = |(at, c): (usize, char)| {
                if small >> at & 1 == 1 {
                    c.to_ascii_lowercase()
                } else {
                    c
                }
            };
            spelt[0] = name.char_indices().map(letter).collect();
            self.find(&spelt).is_none()
        })?;
        self.by_spelling
            .insert(lasting_part(&spelt).into(), self.requests.len());
        Some(spelt)
    }

    pub fn find(&self, spelt: &Command) -> Option<usize> {
        self.by_spelling.get(lasting_part(spelt)).copied()
    }

    pub fn find_by_signature(&self, client: usize, wanted: (&str, &[String])) -> Option<usize> {
        (self.requests.iter())
            .position(|r| r.client == client && signature(r.name(), &r.command[1..]) == wanted)
    }

    pub fn note_run(&mut self, id: usize, run: Run) {
        let request = &mut self.requests[id];
        assert!(!request.has_written(), "a write ran twice: {request:?}");
        self.writes.extend((!run.written.is_empty()).then_some(id));
        request.run = Some(run);
    }
}
