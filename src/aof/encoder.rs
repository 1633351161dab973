//! Turns records and marks into the batches of one incremental file, without I/O.

use hashbrown::HashMap;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::format::{self, BATCH_BYTES, Header, MAX_CLIENT_SLOTS, MAX_CLIENT_TEXT_BYTES};
use super::format::{push_field, push_number, push_select};
use super::reader::Note;
use super::record::{Cause, Client, Step, Unit};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

// Escaping triples text at most, so these keep every line under Redis's limit.
const TEXT_LINE_BYTES: usize = 256;
const MAX_COMMAND_BYTES: usize = 128;

/// Whole batches, and the time of the first thing in them.
pub struct Batches {
    pub bytes: Vec<u8>,
    pub first_ms: i64,
}

#[derive(Default)]
struct OpenRecord {
    time_ms: i64,
    is_transaction: bool,
    /// It gets `MULTI` and `EXEC` however few effects it has.
    needs_block: bool,
    effects: usize,
    /// Where `MULTI` goes if a second effect comes.
    body_at: usize,
}

/// A step is written with its first effect, since it may have none.
#[derive(Default)]
struct PendingStep {
    is_pending: bool,
    /// The lines that define its client, if the file does not know it yet.
    definition: Vec<u8>,
    new_client: Option<(u64, usize)>,
    /// Its line, so far.
    line: Vec<u8>,
    command: Vec<u8>,
    is_write: bool,
}

#[derive(Default)]
pub struct Encoder {
    out: Vec<u8>,
    /// The file offset of `out`.
    out_offset: u64,
    first_ms: Option<i64>,
    /// Where the unfinished batch starts in `out`.
    batch_at: Option<usize>,
    time_ms: Option<i64>,
    db: Option<u32>,
    slots: HashMap<u64, usize>,
    free_slots: Vec<usize>,
    /// Slots given up since the record began. A record reads one client from each slot.
    freed_slots: Vec<usize>,
    record: OpenRecord,
    step: PendingStep,
    /// Marks that came in the middle of a record.
    deferred: Vec<(i64, Note)>,
}

impl Encoder {
    /// Begins an empty file.
    pub fn start(header: &Header) -> Encoder {
        Encoder {
            out: header.start_file(),
            first_ms: Some(header.time_ms),
            ..Encoder::default()
        }
    }

    /// Goes on in a file of this size, assuming nothing about its database and client table.
    pub fn resume(size: u64) -> Encoder {
        Encoder {
            out_offset: size,
            ..Encoder::default()
        }
    }

    pub fn buffered_bytes(&self) -> usize {
        self.out.len()
    }

    pub fn first_ms(&self) -> Option<i64> {
        self.first_ms
    }

    /// Ends the batch, and returns the size of the file with all that is encoded.
    pub fn close_batch(&mut self) -> u64 {
        if let Some(at) = self.batch_at.take() {
            format::close_batch(&mut self.out, at, self.out_offset + at as u64);
        }
        self.out_offset + self.out.len() as u64
    }

    /// Takes what is encoded, and goes on in the empty buffer `spare`. Nothing in mid-record.
    pub fn take(&mut self, spare: &mut Vec<u8>) -> Option<Batches> {
        if self.record.effects > 0 {
            return None;
        }
        let first_ms = self.first_ms.take()?;
        self.out_offset = self.close_batch();
        let bytes = std::mem::replace(&mut self.out, std::mem::take(spare));
        Some(Batches { bytes, first_ms })
    }

    #[inline]
    pub fn begin(&mut self, time_ms: i64, unit: Unit) {
        self.record = OpenRecord {
            time_ms,
            is_transaction: unit == Unit::Transaction,
            needs_block: unit == Unit::Transaction,
            ..OpenRecord::default()
        };
        self.step.is_pending = false;
        self.free_slots.append(&mut self.freed_slots);
        if self.slots.len() >= MAX_CLIENT_SLOTS / 2 {
            self.slots.clear();
            self.free_slots.clear();
        }
    }

    #[inline]
    pub fn step(&mut self, step: &Step) {
        self.step.new_client = None;
        let slot = step.client.map(|client| self.slot_of(client));
        let pending = &mut self.step;
        pending.is_pending = true;
        pending.is_write = step.cause == Cause::Write;
        pending.command.clear();
        let command = &step.command[..step.command.len().min(MAX_COMMAND_BYTES)];
        pending.command.extend_from_slice(command);
        let line = &mut pending.line;
        line.clear();
        line.extend_from_slice(b"#S:");
        if let Some(slot) = slot {
            push_number(line, slot);
        }
        match step.cause {
            Cause::Write => {}
            Cause::Expiry => line.extend_from_slice(b" expiry"),
            Cause::Repair(reason) => {
                line.extend_from_slice(b" repair=");
                line.extend_from_slice(reason.as_str().as_bytes());
            }
        }
        if let Some(sha) = step.script {
            line.extend_from_slice(b" s=");
            push_text(line, sha);
            self.record.needs_block = true;
        }
    }

    #[inline]
    fn slot_of(&mut self, client: &Client) -> usize {
        if let Some(&slot) = self.slots.get(&client.id) {
            return slot;
        }
        let unused = self.slots.len() + self.freed_slots.len();
        let slot = self.free_slots.last().copied().unwrap_or(unused);
        self.step.new_client = Some((client.id, slot));
        self.step.definition.clear();
        define_client(&mut self.step.definition, slot, client);
        slot
    }

    #[inline]
    pub fn effect(&mut self, db: u32, frame: &[u8]) {
        if self.record.effects == 0 {
            self.enter_batch(self.record.time_ms);
        }
        if std::mem::take(&mut self.step.is_pending) {
            self.write_step(frame);
        }
        if self.record.effects == 0 {
            self.record.body_at = self.out.len();
        }
        // Inserting it now moves one effect at most.
        if self.record.effects == 1 {
            self.insert_multi();
        }
        if self.db.replace(db) != Some(db) {
            push_select(&mut self.out, db);
        }
        self.out.extend_from_slice(frame);
        self.record.effects += 1;
    }

    fn insert_multi(&mut self) {
        let (at, end) = (self.record.body_at, self.out.len());
        self.out.extend_from_slice(MULTI);
        self.out.copy_within(at..end, at + MULTI.len());
        self.out[at..at + MULTI.len()].copy_from_slice(MULTI);
    }

    #[inline]
    fn write_step(&mut self, first_frame: &[u8]) {
        let (step, out) = (&self.step, &mut self.out);
        if let Some((id, slot)) = step.new_client {
            self.free_slots.pop();
            self.slots.insert(id, slot);
            out.extend_from_slice(&step.definition);
        }
        out.extend_from_slice(&step.line);
        if self.record.is_transaction && self.record.effects == 0 {
            out.extend_from_slice(b" tx");
        }
        let is_implied = step.is_write && is_named(first_frame, &step.command);
        if !is_implied && !step.command.is_empty() {
            out.extend_from_slice(b" c=");
            push_text(out, &step.command);
        }
        out.extend_from_slice(b"\r\n");
    }

    /// Returns whether the record had any effect.
    #[inline]
    pub fn end(&mut self) -> bool {
        let effects = std::mem::take(&mut self.record.effects);
        if effects == 1 && self.record.needs_block {
            self.insert_multi();
        }
        if effects > 1 || (effects == 1 && self.record.needs_block) {
            self.out.extend_from_slice(EXEC);
        }
        if !self.deferred.is_empty() {
            for (time_ms, note) in std::mem::take(&mut self.deferred) {
                self.mark(time_ms, note);
            }
        }
        effects > 0
    }

    pub fn forget_client(&mut self, id: u64) {
        self.freed_slots.extend(self.slots.remove(&id));
    }

    /// Returns the mark's offset in the file, between records.
    pub fn mark(&mut self, time_ms: i64, note: Note) -> u64 {
        if self.record.effects > 0 {
            self.deferred.push((time_ms, note));
            return self.out_offset + self.out.len() as u64;
        }
        // In a batch of its own the length never needs more digits, which would move the mark.
        self.close_batch();
        self.enter_batch(time_ms);
        let (offset, out) = (self.out_offset + self.out.len() as u64, &mut self.out);
        match note {
            Note::Gap {
                gap,
                open,
                repeated,
            } => {
                out.extend_from_slice(b"#GAP:");
                out.extend_from_slice(gap.as_str().as_bytes());
                out.extend_from_slice(match (open, repeated) {
                    (false, _) => b" closed",
                    (true, false) => b" open",
                    (true, true) => b" still",
                });
            }
            Note::ClockOffset {
                backend_minus_proxy_ms,
            } => push_field(out, b"#CLOCK:", backend_minus_proxy_ms),
            Note::Sealed => out.extend_from_slice(b"#SEAL:"),
        }
        out.extend_from_slice(b"\r\n");
        self.close_batch();
        offset
    }

    /// Makes sure that a batch is open and that the file tells this time.
    #[inline]
    fn enter_batch(&mut self, time_ms: i64) {
        self.first_ms.get_or_insert(time_ms);
        let before = self.time_ms.replace(time_ms);
        let (seconds, millis) = (time_ms.div_euclid(1000), time_ms.rem_euclid(1000));
        let is_new_second = before.is_none_or(|before| before.div_euclid(1000) != seconds);
        // redis-check-aof cuts a file at a `#TS`, which must not tear the records before it.
        let is_full = |at: usize| self.out.len() - at >= BATCH_BYTES;
        if is_new_second || self.batch_at.is_none_or(is_full) {
            self.close_batch();
            self.batch_at = Some(format::open_batch(&mut self.out));
        }
        if is_new_second {
            push_field(&mut self.out, b"#TS:", seconds);
            self.out.extend_from_slice(b"\r\n");
        }
        if before != Some(time_ms) {
            push_field(&mut self.out, b"#T:", millis);
            self.out.extend_from_slice(b"\r\n");
        }
    }
}

fn define_client(out: &mut Vec<u8>, slot: usize, client: &Client) {
    push_field(out, b"#C:", slot);
    push_field(out, b" ", client.id);
    out.push(b' ');
    let addr = client.addr.as_bytes();
    push_text(out, &addr[..addr.len().min(TEXT_LINE_BYTES)]);
    if client.is_user_uncertain {
        out.extend_from_slice(b" uncertain");
    }
    out.extend_from_slice(b"\r\n");
    for (tag, text) in [(b"#CN:", &client.name), (b"#CU:", &client.user)] {
        for piece in text[..text.len().min(MAX_CLIENT_TEXT_BYTES)].chunks(TEXT_LINE_BYTES) {
            out.extend_from_slice(tag);
            push_text(out, piece);
            out.extend_from_slice(b"\r\n");
        }
    }
}

fn push_text(out: &mut Vec<u8>, text: &[u8]) {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
    for piece in percent_encode(text, ESCAPED) {
        out.extend_from_slice(piece.as_bytes());
    }
}

/// Whether the command in `frame` has this name, in any letter case.
#[inline]
fn is_named(frame: &[u8], name: &[u8]) -> bool {
    let mut lines = frame.splitn(3, |&byte| byte == b'\n');
    let rest = lines
        .nth(2)
        .and_then(|rest| rest.split_at_checked(name.len()));
    rest.is_some_and(|(own, after)| own.eq_ignore_ascii_case(name) && after.starts_with(b"\r\n"))
}
