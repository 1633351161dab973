//! What the mirror needs of a log, so that a simulator can keep one in memory.

use std::io;
use std::path::Path;
use std::time::Instant;

use crate::aof::{self, Dump, Gap, Log, Marker, Position, RewriteRequest, Step, Unit, WriteJob};
use crate::config::LogSettings;

/// Each operation means what that of [`Log`] with the same name does.
pub trait Journal: Send {
    /// Starts a record, which loads whole or not at all.
    fn begin(&mut self, now_ms: i64, unit: Unit);
    fn step(&mut self, step: &Step);
    fn effect(&mut self, db: u32, frame: &[u8]);
    fn end(&mut self);
    fn forget_client(&mut self, id: u64);
    /// A reply taken at this mark may leave once `released` reaches it.
    fn appended(&self) -> u64;
    fn released(&self) -> u64;
    /// Whether all so far would outlive a crash of the process.
    fn is_stored(&self) -> bool;
    fn is_congested(&self) -> bool;
    fn is_on(&self) -> bool;
    /// Why it cannot be written.
    fn trouble(&self) -> Option<&str>;
    /// Why writes must be refused for now.
    fn failure(&self) -> Option<&str>;
    fn gap(&mut self, now_ms: i64, gap: Gap, open: bool);
    fn has_open_gap(&self) -> bool;
    /// Why the log that was loaded lacks writes, if it does.
    fn inherited_gap(&self) -> Option<Gap>;
    fn clock_offset(&mut self, now_ms: i64, offset_ms: i64);
    fn has_marker(&self, marker: Marker) -> bool;
    fn set_marker(&mut self, marker: Marker, is_set: bool);
    /// Makes a restore point.
    fn seal(&mut self, now_ms: i64) -> io::Result<Position>;
    fn directory(&self) -> &Path;
    /// Collects finished work, and starts more.
    fn poll(&mut self, now: Instant, now_ms: i64, dump: Dump);
    /// Until when a caller that expects more records should put off `flush`.
    fn gather(&mut self, now: Instant) -> Option<Instant>;
    /// Ends the batch. The caller runs the job at once.
    fn flush(&mut self, now: Instant) -> Option<WriteJob>;
    fn request_rewrite(&mut self) -> RewriteRequest;
    fn configure(&mut self, now_ms: i64, settings: LogSettings);
    fn info(&self) -> Vec<(&'static str, String)>;
    fn close(self: Box<Self>) -> Result<(), aof::Error>;
}

impl Journal for Log {
    fn begin(&mut self, now_ms: i64, unit: Unit) {
        Log::begin(self, now_ms, unit)
    }

    fn step(&mut self, step: &Step) {
        Log::step(self, step)
    }

    fn effect(&mut self, db: u32, frame: &[u8]) {
        Log::effect(self, db, frame)
    }

    fn end(&mut self) {
        Log::end(self)
    }

    fn forget_client(&mut self, id: u64) {
        Log::forget_client(self, id)
    }

    fn appended(&self) -> u64 {
        Log::appended(self)
    }

    fn released(&self) -> u64 {
        Log::released(self)
    }

    fn is_stored(&self) -> bool {
        Log::is_stored(self)
    }

    fn is_congested(&self) -> bool {
        Log::is_congested(self)
    }

    fn is_on(&self) -> bool {
        Log::is_on(self)
    }

    fn trouble(&self) -> Option<&str> {
        Log::trouble(self)
    }

    fn failure(&self) -> Option<&str> {
        Log::failure(self)
    }

    fn gap(&mut self, now_ms: i64, gap: Gap, open: bool) {
        Log::gap(self, now_ms, gap, open)
    }

    fn has_open_gap(&self) -> bool {
        Log::has_open_gap(self)
    }

    fn inherited_gap(&self) -> Option<Gap> {
        Log::inherited_gap(self)
    }

    fn clock_offset(&mut self, now_ms: i64, offset_ms: i64) {
        Log::clock_offset(self, now_ms, offset_ms)
    }

    fn has_marker(&self, marker: Marker) -> bool {
        Log::has_marker(self, marker)
    }

    fn set_marker(&mut self, marker: Marker, is_set: bool) {
        Log::set_marker(self, marker, is_set)
    }

    fn seal(&mut self, now_ms: i64) -> io::Result<Position> {
        Log::seal(self, now_ms)
    }

    fn directory(&self) -> &Path {
        Log::directory(self)
    }

    fn poll(&mut self, now: Instant, now_ms: i64, dump: Dump) {
        Log::poll(self, now, now_ms, dump)
    }

    fn gather(&mut self, now: Instant) -> Option<Instant> {
        Log::gather(self, now)
    }

    fn flush(&mut self, now: Instant) -> Option<WriteJob> {
        Log::flush(self, now)
    }

    fn request_rewrite(&mut self) -> RewriteRequest {
        Log::request_rewrite(self)
    }

    fn configure(&mut self, now_ms: i64, settings: LogSettings) {
        Log::configure(self, now_ms, settings)
    }

    fn info(&self) -> Vec<(&'static str, String)> {
        Log::info(self)
    }

    fn close(self: Box<Self>) -> Result<(), aof::Error> {
        Log::close(*self)
    }
}
