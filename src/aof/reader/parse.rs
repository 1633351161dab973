//! Turns commands and annotations into records and marks.

use std::ops::Range;

use percent_encoding::percent_decode;

use super::note::Note;
use super::scan;
use crate::aof::format::{Flaw, Header, MAX_CLIENT_SLOTS, MAX_CLIENT_TEXT_BYTES, parse_u64};
use crate::aof::record::{Cause, Client, Gap, Reason, Unit};
use crate::resp::{self, is, parse_int};

const MALFORMED: Flaw = Flaw::Bad("an annotation is malformed");

/// Offsets are from the start of the record.
pub struct StepIndex {
    pub cause: Cause,
    pub slot: Option<usize>,
    /// In [`Parser::names`].
    pub command: Range<usize>,
    pub script_at: Option<usize>,
    pub effects: Range<usize>,
}

pub struct EffectIndex {
    pub db: u32,
    pub frame: Range<usize>,
}

pub enum Item {
    /// Its steps and effects are in the parser.
    Record(Unit),
    Mark(Note),
    Header(Header),
    /// The last line of a base.
    End,
    /// Changed at most the parser's state.
    Other,
}

/// The state that runs through a file, and the index of its latest record.
#[derive(Default)]
pub struct Parser {
    pub time_ms: Option<i64>,
    db: u32,
    clients: Vec<Option<Box<Client>>>,
    /// The slot that `#CN` and `#CU` add to.
    defined_slot: usize,
    pub steps: Vec<StepIndex>,
    pub effects: Vec<EffectIndex>,
    pub names: Vec<u8>,
    /// Whether parsing stopped between `MULTI` and `EXEC`.
    pub in_block: bool,
}

impl Parser {
    pub fn client(&self, slot: usize) -> Option<&Client> {
        self.clients.get(slot)?.as_deref()
    }

    /// Parses the item that `bytes` start with, and returns its length. Unless it is `framed`
    /// in a batch, Redis wrote it, and it may be tried again with more bytes.
    #[inline]
    pub fn item(&mut self, bytes: &[u8], framed: bool) -> Result<(Item, usize), Flaw> {
        self.in_block = false;
        if bytes.first() == Some(&b'#') && !(framed && bytes.starts_with(b"#S:")) {
            let (text, len) = scan::annotation(bytes, 0)?;
            return Ok((self.annotation(text, framed)?, len));
        }
        let before = (self.db, self.time_ms);
        let parsed = self.record(bytes, framed);
        if parsed.is_err() {
            (self.db, self.time_ms) = before;
        }
        parsed
    }

    #[inline]
    fn record(&mut self, bytes: &[u8], framed: bool) -> Result<(Item, usize), Flaw> {
        self.steps.clear();
        self.effects.clear();
        self.names.clear();
        let (mut at, mut unit, mut annotated) = (0, Unit::Single, false);
        loop {
            if bytes.get(at) == Some(&b'#') {
                let (text, next) = scan::annotation(bytes, at)?;
                if let Some(fields) = text.strip_prefix(b"S:").filter(|_| framed) {
                    self.step(fields, at, &mut unit)?;
                    annotated = true;
                } else {
                    self.annotation(text, framed)?;
                }
                at = next;
                continue;
            }
            let (name, end) = scan::command(bytes, at)?;
            let (name, frame) = (&bytes[name], at..end);
            at = end;
            if is(name, "SELECT") {
                let db = resp::split(&bytes[frame]).get(1).copied();
                let db = db.and_then(resp::parse_db);
                self.db = db.ok_or(Flaw::Bad("SELECT names no database"))?;
                if !annotated && !self.in_block {
                    return Ok((Item::Other, at));
                }
            } else if is(name, "MULTI") {
                if std::mem::replace(&mut self.in_block, true) {
                    return Err(Flaw::Bad("a transaction starts inside another"));
                }
                if !annotated {
                    unit = Unit::Transaction;
                }
            } else if is(name, "EXEC") {
                if !std::mem::take(&mut self.in_block) {
                    return Err(Flaw::Bad("EXEC comes without MULTI"));
                }
                self.steps.retain(|step| !step.effects.is_empty());
                if self.steps.is_empty() {
                    return Ok((Item::Other, at));
                }
                return Ok((Item::Record(unit), at));
            } else {
                if !annotated {
                    self.push_step();
                }
                self.effect(name, frame);
                if !self.in_block {
                    self.steps.retain(|step| !step.effects.is_empty());
                    return Ok((Item::Record(unit), at));
                }
            }
        }
    }

    #[inline]
    fn push_step(&mut self) {
        self.steps.push(StepIndex {
            cause: Cause::Write,
            slot: None,
            command: 0..0,
            script_at: None,
            effects: self.effects.len()..self.effects.len(),
        });
    }

    #[inline]
    fn effect(&mut self, name: &[u8], frame: Range<usize>) {
        self.effects.push(EffectIndex { db: self.db, frame });
        let Some(step) = self.steps.last_mut() else {
            return;
        };
        if step.effects.is_empty() && step.command.is_empty() && step.cause == Cause::Write {
            step.command = push_name(&mut self.names, name.iter().copied());
        }
        step.effects.end += 1;
    }

    /// Starts a step from the fields of the `#S:` line at `at`.
    #[inline]
    fn step(&mut self, fields: &[u8], at: usize, unit: &mut Unit) -> Result<(), Flaw> {
        self.push_step();
        let last = self.steps.len() - 1;
        let step = &mut self.steps[last];
        let mut field_at = at + b"#S:".len();
        for field in fields.split(|&byte| byte == b' ') {
            match field {
                [b'0'..=b'9', ..] => {
                    let defined = |&slot: &usize| matches!(self.clients.get(slot), Some(Some(_)));
                    let slot = parse_slot(field).filter(defined);
                    step.slot = Some(slot.ok_or(Flaw::Bad("a step names an unknown client"))?);
                }
                b"tx" => *unit = Unit::Transaction,
                b"expiry" => step.cause = Cause::Expiry,
                [b'c', b'=', name @ ..] => {
                    step.command = push_name(&mut self.names, percent_decode(name));
                }
                [b's', b'=', sha @ ..] if sha.len() == 40 => step.script_at = Some(field_at + 2),
                _ => {
                    if let Some(reason) = field.strip_prefix(b"repair=") {
                        let reason = Reason::from_word(reason).unwrap_or(Reason::Unknown);
                        step.cause = Cause::Repair(reason);
                    }
                }
            }
            field_at += field.len() + 1;
        }
        Ok(())
    }

    fn annotation(&mut self, text: &[u8], framed: bool) -> Result<Item, Flaw> {
        let Some(colon) = text.iter().position(|&byte| byte == b':') else {
            return Ok(Item::Other);
        };
        let (tag, value) = (&text[..colon], &text[colon + 1..]);
        let mut words = value.split(|&byte| byte == b' ');
        let first = words.next().unwrap_or_default();
        match tag {
            b"TS" => {
                let time_ms = parse_int(first).and_then(|seconds| seconds.checked_mul(1000));
                self.time_ms = Some(time_ms.ok_or(MALFORMED)?);
            }
            b"B" | b"FILE" if !framed => {
                return Err(Flaw::Bad(
                    "a batch comes after bytes that no checksum covers",
                ));
            }
            _ if !framed => {}
            b"T" => {
                let millis = parse_int(first).filter(|millis| (0..1000).contains(millis));
                let (time_ms, millis) = self.time_ms.zip(millis).ok_or(MALFORMED)?;
                let second_ms = time_ms.saturating_sub(time_ms.rem_euclid(1000));
                self.time_ms = Some(second_ms.saturating_add(millis));
            }
            b"C" => self.define_client(first, words).ok_or(MALFORMED)?,
            b"CN" | b"CU" => self.extend_client(tag, first).ok_or(MALFORMED)?,
            b"GAP" => {
                let state = words.next().ok_or(MALFORMED)?;
                return Ok(Item::Mark(Note::Gap {
                    gap: Gap::from_word(first).unwrap_or(Gap::LogError),
                    open: state != b"closed",
                    repeated: state == b"still",
                }));
            }
            b"CLOCK" => {
                return Ok(Item::Mark(Note::ClockOffset {
                    backend_minus_proxy_ms: parse_int(first).ok_or(MALFORMED)?,
                }));
            }
            b"SEAL" => return Ok(Item::Mark(Note::Sealed)),
            b"FILE" => {
                let header = Header::parse(value).ok_or(MALFORMED)?;
                self.time_ms = Some(header.time_ms);
                return Ok(Item::Header(header));
            }
            b"END" => return Ok(Item::End),
            _ => {}
        }
        Ok(Item::Other)
    }

    fn define_client<'a>(
        &mut self,
        slot: &[u8],
        mut words: impl Iterator<Item = &'a [u8]>,
    ) -> Option<()> {
        let slot = parse_slot(slot)?;
        let id = std::str::from_utf8(words.next()?).ok()?.parse().ok()?;
        if self.clients.len() <= slot {
            self.clients.resize(slot + 1, None);
        }
        self.defined_slot = slot;
        let client = self.clients[slot].get_or_insert_default();
        client.id = id;
        client.addr.clear();
        client.addr += &percent_decode(words.next()?).decode_utf8_lossy();
        client.name.clear();
        client.user.clear();
        client.is_user_uncertain = words.any(|word| word == b"uncertain");
        Some(())
    }

    fn extend_client(&mut self, tag: &[u8], piece: &[u8]) -> Option<()> {
        let client = self.clients.get_mut(self.defined_slot)?.as_mut()?;
        let text = match tag {
            b"CN" => &mut client.name,
            _ => &mut client.user,
        };
        text.extend(percent_decode(piece));
        text.truncate(MAX_CLIENT_TEXT_BYTES);
        Some(())
    }
}

#[inline]
fn parse_slot(text: &[u8]) -> Option<usize> {
    let slot = usize::try_from(parse_u64(text)?).ok()?;
    (slot < MAX_CLIENT_SLOTS).then_some(slot)
}

#[inline]
fn push_name(names: &mut Vec<u8>, name: impl Iterator<Item = u8>) -> Range<usize> {
    let start = names.len();
    names.extend(name.map(|byte| byte.to_ascii_uppercase()));
    start..names.len()
}
