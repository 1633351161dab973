//! The events of one run, in virtual time.

use std::collections::BTreeMap;
use std::fmt::Arguments;
use std::hash::{DefaultHasher, Hash, Hasher};

use fastrand::Rng;

use super::backend::{Backend, Session};
use super::client::Client;
use super::data::{DBS, KEYS};
use super::driver::{Driver, Socket};
use super::history::History;
use super::journal::MemoryJournal;
use super::scenario::{Fault, MAX_DELAY, MS, Scenario};
use super::wire::{Command, parse_request, take_frame};

/// Time for the heartbeats that notice evictions, and for short deadlines to pass.
const QUIET: u64 = 1500 * MS;
const TIME_LIMIT: u64 = 60_000 * MS;
const EVENT_LIMIT: u64 = 200_000;
const EPOCH_US: i64 = 1_800_000_000_000_000;

/// The numbers are places in [`World::links`].
#[derive(Debug)]
pub enum Event {
    Start,
    Turn,
    NewClient,
    ClientSends(usize),
    Connected(usize),
    ReachesBackend(usize, Command),
    ReachesProxy(usize, String),
    CloseReachesProxy(usize),
    LogWritten(usize),
    Begins(Fault),
    Ends(Fault),
}

pub enum FarEnd {
    /// With the start of a request.
    Backend(Session, String),
    Client(Client),
    Closed,
}

/// A connection of the proxy's. Bytes keep their order in each direction.
pub struct Link {
    pub far_end: FarEnd,
    /// Its delays towards the proxy are so many times as long, so that replies overtake each other.
    slowness: u64,
    last_to_backend: u64,
    last_to_proxy: u64,
}

pub struct World {
    pub scenario: Scenario,
    pub rng: Rng,
    pub now: u64,
    pub backend: Backend,
    pub history: History,
    pub journal: MemoryJournal,
    pub links: Vec<Link>,
    /// `None` while the proxy is down.
    driver: Option<Driver>,
    events: BTreeMap<(u64, u64), Event>,
    scheduled: u64,
    next_turn: Option<(u64, u64)>,
    is_writing_log: bool,
    /// Clients that have not finished, and when a client or a fault last did something.
    active_clients: usize,
    last_busy: u64,
    hasher: DefaultHasher,
    is_traced: bool,
}

impl World {
    pub fn new(seed: u64, is_traced: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (scenario, mut backend) = (Scenario::new(&mut rng), Backend::default());
        backend.needs_password = scenario.needs_password;
        backend.allows_tracking = scenario.allows_tracking;
        Self {
            active_clients: scenario.clients,
            scenario,
            rng,
            now: 0,
            backend,
            history: History::default(),
            journal: MemoryJournal::default(),
            links: Vec::new(),
            driver: None,
            events: BTreeMap::new(),
            scheduled: 0,
            next_turn: None,
            is_writing_log: false,
            last_busy: 0,
            hasher: DefaultHasher::new(),
            is_traced,
        }
    }

    /// Runs until the clients have finished and the core has settled.
    pub fn run(&mut self) {
        self.trace(format_args!("{:?}", self.scenario));
        self.at(0, Event::Start);
        (0..self.scenario.clients).for_each(|_| self.soon(Event::NewClient));
        for fault in self.scenario.faults.clone() {
            let at = self.rng.u64(..100 * self.scenario.delay);
            self.at(at, Event::Begins(fault));
        }
        while self.active_clients > 0
            || self.now < self.last_busy + QUIET
            || !self.driver.as_ref().is_some_and(Driver::has_settled)
        {
            let ((at, _), event) = self.events.pop_first().expect("a turn is always due");
            let clients = self.active_clients;
            assert!(
                at < TIME_LIMIT && self.scheduled < EVENT_LIMIT,
                "hang: {clients} clients wait at {at} µs"
            );
            self.now = at;
            self.backend.advance(self.wall_us());
            self.send_reports();
            if !matches!(event, Event::Turn) {
                self.trace(format_args!("{event:?}"));
            }
            self.handle(event);
        }
    }

    pub fn wall_us(&self) -> i64 {
        EPOCH_US + self.now as i64
    }

    pub fn digest(mut self) -> u64 {
        format!("{:?}", self.journal.disk().records).hash(&mut self.hasher);
        self.hasher.finish()
    }

    pub fn trace(&self, text: Arguments) {
        if self.is_traced {
            println!("{:>9} {text}", self.now);
        }
    }

    fn at(&mut self, time: u64, event: Event) {
        self.scheduled += 1;
        self.events.insert((time, self.scheduled), event);
    }

    pub fn soon(&mut self, event: Event) {
        let time = self.after_delay();
        self.at(time, event);
    }

    fn after_delay(&mut self) -> u64 {
        self.now + self.scenario.delay(&mut self.rng)
    }

    /// A turn comes a little late, so that it may find several events.
    fn turn_by(&mut self, time: u64) {
        let time = time.max(self.now) + self.rng.u64(10..self.scenario.delay / 2);
        if self.next_turn.is_none_or(|(next, _)| time < next) {
            self.next_turn.and_then(|key| self.events.remove(&key));
            self.at(time, Event::Turn);
            self.next_turn = Some((time, self.scheduled));
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Start => {
                self.driver = Some(Driver::start(self));
                self.turn_by(self.now);
            }
            Event::Turn => self.turn(),
            Event::NewClient => self.connect_client(),
            Event::ClientSends(link) => self.client_sends(link),
            Event::Connected(link) => self.tell(link, |socket| socket.is_new = true),
            Event::ReachesProxy(link, bytes) => self.tell(link, |socket| socket.unread += &bytes),
            Event::CloseReachesProxy(link) => self.tell(link, |socket| socket.has_ended = true),
            Event::ReachesBackend(link, command) => {
                if let FarEnd::Backend(session, _) = &mut self.links[link].far_end {
                    let reply = self.backend.receive(session, command, &mut self.history);
                    self.trace(format_args!("  {reply:?}"));
                    self.send_to_proxy(link, reply);
                    self.send_reports();
                }
            }
            Event::LogWritten(records) => {
                let mut disk = self.journal.disk();
                if !disk.is_failing {
                    disk.released = records;
                }
                drop(disk);
                self.is_writing_log = false;
                self.turn_by(self.now);
            }
            Event::Begins(fault) if self.has_requests_left() => self.begin(fault),
            Event::Begins(_) => {}
            Event::Ends(fault) => self.end(fault),
        }
    }

    fn turn(&mut self) {
        self.next_turn = None;
        let Some(mut driver) = self.driver.take() else {
            return;
        };
        let due = driver.turn(self);
        self.driver = Some(driver);
        self.turn_by(due);
        let disk = self.journal.disk();
        let (records, is_due) = (
            disk.records.len(),
            disk.released < disk.records.len() && !disk.is_failing,
        );
        drop(disk);
        if is_due && !std::mem::replace(&mut self.is_writing_log, true) {
            self.soon(Event::LogWritten(records));
        }
    }

    fn tell(&mut self, link: usize, change: impl FnOnce(&mut Socket)) {
        if let Some(socket) = self
            .driver
            .as_mut()
            .and_then(|driver| driver.sockets.get_mut(&link))
        {
            change(socket);
            self.turn_by(self.now);
        }
    }

    pub fn open(&mut self, far_end: FarEnd) -> usize {
        let is_slow = matches!(far_end, FarEnd::Backend(..)) && self.rng.u8(..3) == 0;
        self.links.push(Link {
            slowness: if is_slow { 10 } else { 1 },
            far_end,
            last_to_backend: 0,
            last_to_proxy: 0,
        });
        self.links.len() - 1
    }

    fn schedule_to_proxy(&mut self, link: usize, event: Event) {
        let delay = self.scenario.delay(&mut self.rng) * self.links[link].slowness;
        let time = (self.now + delay.min(MAX_DELAY)).max(self.links[link].last_to_proxy);
        self.links[link].last_to_proxy = time;
        self.at(time, event);
    }

    fn send_to_proxy(&mut self, link: usize, mut bytes: String) {
        if self.rng.u8(..8) == 0 {
            let rest = bytes.split_off(self.rng.usize(1..bytes.len()));
            let first = std::mem::replace(&mut bytes, rest);
            self.schedule_to_proxy(link, Event::ReachesProxy(link, first));
        }
        self.schedule_to_proxy(link, Event::ReachesProxy(link, bytes));
    }

    fn send_reports(&mut self) {
        let reports = std::mem::take(&mut self.backend.reports);
        for link in (0..self.links.len()).take_while(|_| !reports.is_empty()) {
            if matches!(&self.links[link].far_end, FarEnd::Backend(session, _) if session.is_tracking)
            {
                self.send_to_proxy(link, reports.clone());
            }
        }
    }

    /// Takes what the proxy writes. A client has it at once, which gives the log the least time.
    pub fn write(&mut self, link: usize, bytes: &str) {
        (self.now, link, bytes).hash(&mut self.hasher);
        self.trace(format_args!("the proxy writes to {link}: {bytes:?}"));
        match &mut self.links[link].far_end {
            FarEnd::Backend(_, unread) => {
                *unread += bytes;
                let frames = Vec::from_iter(std::iter::from_fn(|| take_frame(unread)));
                for command in frames
                    .iter()
                    .map(|frame| parse_request(frame))
                    .filter(|c| !c.is_empty())
                {
                    let time = self.after_delay().max(self.links[link].last_to_backend);
                    self.links[link].last_to_backend = time;
                    self.at(time, Event::ReachesBackend(link, command));
                }
            }
            FarEnd::Client(client) => {
                let released = self.journal.disk().released;
                client.receive(bytes, released, &self.scenario, &mut self.history);
                if !client.is_waiting() || self.rng.u8(..8) == 0 {
                    let time = self.now + self.rng.u64(..self.scenario.delay / 4);
                    self.at(time, Event::ClientSends(link));
                }
            }
            FarEnd::Closed => {}
        }
    }

    /// What the proxy has sent to the backend before still runs.
    pub fn proxy_closes(&mut self, link: usize) {
        self.trace(format_args!("the proxy closes {link}"));
        if let FarEnd::Client(_) = self.links[link].far_end {
            assert!(
                self.scenario.loses_connections(),
                "client {link} was closed without cause"
            );
            self.hang_up(link);
        }
    }

    fn hang_up(&mut self, link: usize) {
        if let FarEnd::Client(_) = std::mem::replace(&mut self.links[link].far_end, FarEnd::Closed)
        {
            self.soon(Event::NewClient);
        }
        self.schedule_to_proxy(link, Event::CloseReachesProxy(link));
    }

    fn has_requests_left(&self) -> bool {
        self.history.requests.len() < self.scenario.requests
    }

    fn connect_client(&mut self) {
        self.last_busy = self.last_busy.max(self.now);
        if !self.has_requests_left() {
            return self.active_clients -= 1;
        }
        let Some(mut driver) = self.driver.take() else {
            return self.at(self.now + MAX_DELAY, Event::NewClient);
        };
        let link = self.open(FarEnd::Client(Client::new(
            self.links.len(),
            &self.scenario,
        )));
        driver.accept(link, self);
        self.driver = Some(driver);
        self.client_sends(link);
    }

    fn client_sends(&mut self, link: usize) {
        let goes_on = self.has_requests_left() && self.rng.u8(..30) > 0;
        let FarEnd::Client(client) = &mut self.links[link].far_end else {
            return;
        };
        if goes_on {
            let bytes = client.send(&mut self.rng, &self.scenario, &mut self.history);
            self.send_to_proxy(link, bytes);
        } else if !client.is_waiting() {
            self.hang_up(link);
        }
    }

    fn begin(&mut self, fault: Fault) {
        let mut lasts = 0;
        match fault {
            Fault::CutConnection | Fault::ClientLeaves => {
                let sockets = self
                    .driver
                    .iter()
                    .flat_map(|driver| driver.sockets.keys().copied());
                let links =
                    Vec::from_iter(sockets.filter(|&link| match self.links[link].far_end {
                        FarEnd::Backend(..) => fault == Fault::CutConnection,
                        FarEnd::Client(_) => fault == Fault::ClientLeaves,
                        FarEnd::Closed => false,
                    }));
                if let Some(link) = self.rng.choice(links) {
                    self.trace(format_args!("  {link} is cut"));
                    self.hang_up(link);
                    // Half of the cuts lose what is on its way to the proxy.
                    if self.rng.bool() {
                        self.events.retain(
                            |_, event| !matches!(event, Event::ReachesProxy(to, _) if *to == link),
                        );
                    }
                }
            }
            Fault::Eviction => {
                let key = KEYS[self.rng.usize(..self.scenario.keys)];
                self.backend.evict(&(self.rng.usize(..DBS), key.into()));
            }
            Fault::Crash => {
                let sockets = self.driver.take().map(|driver| driver.sockets);
                (sockets.into_iter().flatten()).for_each(|(link, _)| self.proxy_closes(link));
                self.events
                    .retain(|_, event| !matches!(event, Event::LogWritten(_)));
                self.is_writing_log = false;
                let mut disk = self.journal.disk();
                disk.released = self.rng.usize(disk.released..=disk.records.len());
                let kept = disk.released;
                disk.records.truncate(kept);
                disk.is_failing = false;
                // By then the backend has run all that the old process sent.
                lasts = MAX_DELAY;
            }
            Fault::OutOfMemory => {
                self.backend.is_full = true;
                lasts = self.rng.u64(..20 * self.scenario.delay);
            }
            // A proxy that starts with a failing log and an empty backend waits for a person.
            Fault::LogFails if !self.driver.as_ref().is_some_and(Driver::is_serving) => {
                lasts = self.scenario.delay;
            }
            Fault::LogFails => {
                self.journal.disk().is_failing = true;
                let longest =
                    [20 * self.scenario.delay, 3000 * MS][usize::from(self.rng.u8(..4) == 0)];
                lasts = self.rng.u64(..longest);
            }
        }
        self.last_busy = self.last_busy.max(self.now + lasts);
        self.at(self.now + lasts, Event::Ends(fault));
    }

    fn end(&mut self, fault: Fault) {
        let mut pause = 60 * self.scenario.delay;
        match fault {
            Fault::Crash => {
                self.handle(Event::Start);
                pause += 10 * MAX_DELAY;
            }
            Fault::OutOfMemory => self.backend.is_full = false,
            Fault::LogFails => self.journal.disk().is_failing = false,
            _ => {}
        }
        self.turn_by(self.now);
        let time = self.now + self.rng.u64(..pause);
        self.at(time, Event::Begins(fault));
    }
}
