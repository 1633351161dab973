//! A log in memory, which releases records when the simulator says so.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use super::wire::{Command, parse_request};
use crate::aof::{self, Cause, Dump, Gap, Marker, Position, RewriteRequest, Step, Unit, WriteJob};
use crate::config::LogSettings;
use crate::mirror::Journal;

#[derive(Debug)]
pub struct LoggedStep {
    pub cause: Cause,
    pub client: Option<aof::Client>,
    pub command: String,
    pub effects: Vec<(usize, Command)>,
}

#[derive(Debug)]
pub struct Record {
    pub steps: Vec<LoggedStep>,
    /// The gaps that are open behind it.
    gaps: Vec<Gap>,
}

#[derive(Default)]
pub struct Disk {
    pub records: Vec<Record>,
    pub released: usize,
    pub is_failing: bool,
    steps: Vec<LoggedStep>,
    markers: Vec<Marker>,
}

impl Disk {
    fn gaps(&self) -> &[Gap] {
        self.records.last().map_or(&[], |record| &record.gaps)
    }

    pub fn effects(&self) -> impl Iterator<Item = &(usize, Command)> {
        let steps = self.records.iter().flat_map(|record| &record.steps);
        steps.flat_map(|step| &step.effects)
    }
}

#[derive(Clone, Default)]
pub struct MemoryJournal(Arc<Mutex<Disk>>);

impl MemoryJournal {
    pub fn disk(&self) -> MutexGuard<'_, Disk> {
        self.0.lock().unwrap()
    }
}

impl Journal for MemoryJournal {
    fn begin(&mut self, _: i64, _: Unit) {
        assert!(
            self.disk().steps.is_empty(),
            "a record began within another"
        );
    }

    fn step(&mut self, step: &Step) {
        self.disk().steps.push(LoggedStep {
            cause: step.cause,
            client: step.client.cloned(),
            command: String::from_utf8_lossy(step.command).to_ascii_uppercase(),
            effects: Vec::new(),
        });
    }

    fn effect(&mut self, db: u32, frame: &[u8]) {
        let mut command = parse_request(&String::from_utf8_lossy(frame));
        command[0].make_ascii_uppercase();
        let disk = &mut *self.disk();
        let step = disk.steps.last_mut().expect("an effect has a step");
        step.effects.push((db as usize, command));
    }

    fn end(&mut self) {
        let disk = &mut *self.disk();
        let (mut steps, gaps) = (std::mem::take(&mut disk.steps), disk.gaps().into());
        steps.retain(|step| !step.effects.is_empty());
        if !steps.is_empty() {
            disk.records.push(Record { steps, gaps });
        }
    }

    fn appended(&self) -> u64 {
        self.disk().records.len() as u64
    }

    fn released(&self) -> u64 {
        self.disk().released as u64
    }

    fn is_stored(&self) -> bool {
        self.released() == self.appended()
    }

    fn is_congested(&self) -> bool {
        self.appended() - self.released() > 12
    }

    fn is_on(&self) -> bool {
        true
    }

    fn trouble(&self) -> Option<&str> {
        self.disk().is_failing.then_some("No space left on device")
    }

    fn failure(&self) -> Option<&str> {
        self.trouble()
    }

    fn gap(&mut self, _: i64, gap: Gap, open: bool) {
        let disk = &mut *self.disk();
        if disk.gaps().contains(&gap) != open {
            let others = disk.gaps().iter().copied().filter(|&other| other != gap);
            let gaps = others.chain(open.then_some(gap)).collect();
            disk.records.push(Record {
                steps: Vec::new(),
                gaps,
            });
        }
    }

    fn has_open_gap(&self) -> bool {
        !self.disk().gaps().is_empty()
    }

    fn inherited_gap(&self) -> Option<Gap> {
        let is_whole = self.has_marker(Marker::Whole);
        self.disk().gaps().last().copied().filter(|_| !is_whole)
    }

    fn has_marker(&self, marker: Marker) -> bool {
        self.disk().markers.contains(&marker)
    }

    fn set_marker(&mut self, marker: Marker, is_set: bool) {
        let markers = &mut self.disk().markers;
        markers.retain(|&other| other != marker);
        markers.extend(is_set.then_some(marker));
    }

    fn seal(&mut self, _: i64) -> io::Result<Position> {
        Ok(Position {
            file: 1,
            offset: self.appended(),
        })
    }

    fn directory(&self) -> &Path {
        Path::new("memory")
    }

    fn gather(&mut self, _: Instant) -> Option<Instant> {
        None
    }

    fn flush(&mut self, _: Instant) -> Option<WriteJob> {
        None
    }

    fn request_rewrite(&mut self) -> RewriteRequest {
        RewriteRequest::LogOff
    }

    fn info(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    fn close(self: Box<Self>) -> Result<(), aof::Error> {
        Ok(())
    }

    fn forget_client(&mut self, _: u64) {}
    fn clock_offset(&mut self, _: i64, _: i64) {}
    fn poll(&mut self, _: Instant, _: i64, _: Dump) {}
    fn configure(&mut self, _: i64, _: LogSettings) {}
}
