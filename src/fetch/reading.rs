//! Reads a list of keys in parts, each of which fits the budget or is one value.

use std::collections::VecDeque;

use bytes::Bytes;

use super::budget::{Budget, FRAMING_BYTES, Source};
use super::deadlines::{self, Hash};
use super::guess::Hint;
use super::pages::Pages;
use super::survey::{Fetched, Found, Wanted, survey};
use super::trip::{FetchError, Miss, Trip};
use super::value::{self, Raw, Target};
use crate::backend::Pipeline;
use crate::shadow::{Shadow, Type};

/// A key that changes its type this often in a row is given up on.
const ATTEMPTS: u8 = 8;
/// A large value that changes between its pages is read in pages this often.
const PAGED_ATTEMPTS: u8 = 2;

/// Keys that are done with, by their places in the list.
#[derive(Debug, Default)]
pub struct Part {
    /// The shadow has these as the server does, or lacks them if the server does.
    pub read: Vec<usize>,
    /// Those of `read` that kept changing between their pages, and may be a mix of states.
    pub torn: Vec<usize>,
    /// These are left absent, each for the reason given.
    pub unreadable: Vec<(usize, String)>,
    /// In the first part, the reply to the command of [`Reading::preceded_by`].
    pub first_reply: Option<Bytes>,
}

impl Part {
    /// For so many keys of a database that the server does not have.
    pub fn all_absent(count: usize) -> Part {
        Part {
            read: (0..count).collect(),
            ..Part::default()
        }
    }
}

/// Keys to read from the database that the connection has selected.
pub struct Reading<'k> {
    source: Source,
    db: u32,
    keys: Vec<&'k [u8]>,
    attempts: Vec<u8>,
    accepts_torn: bool,
    may_guess: bool,
    first_command: Option<&'k [&'k [u8]]>,
    to_survey: Vec<Wanted<'k>>,
    to_read: VecDeque<Found<'k>>,
    part: Part,
}

impl<'k> Reading<'k> {
    pub fn new(source: Source, db: u32, keys: impl Iterator<Item = &'k [u8]>) -> Self {
        let keys: Vec<_> = keys.collect();
        Reading {
            source,
            db,
            attempts: vec![0; keys.len()],
            accepts_torn: false,
            may_guess: false,
            first_command: None,
            to_survey: keys
                .iter()
                .enumerate()
                .map(|(index, &key)| Wanted {
                    index,
                    key,
                    hint: None,
                })
                .collect(),
            keys,
            to_read: VecDeque::new(),
            part: Part::default(),
        }
    }

    /// For a caller that deals with changing keys itself: a large value is read only once.
    pub fn accepting_torn(mut self) -> Self {
        self.accepts_torn = true;
        self
    }

    /// For a caller in a hurry: takes fewer round trips over small values, at the cost of some
    /// needless commands. There is a hint, or none, for each key in order.
    pub fn guessing(mut self, hints: impl IntoIterator<Item = Option<Hint>>) -> Self {
        self.may_guess = true;
        for (wanted, hint) in self.to_survey.iter_mut().zip(hints) {
            wanted.hint = hint;
        }
        self
    }

    /// Sends a command with a small reply ahead of the others in the first round trip.
    pub fn preceded_by(mut self, command: &'k [&'k [u8]]) -> Self {
        self.first_command = Some(command);
        self
    }

    /// Replaces some more of the keys in `into`, and says which. `None` once all are done with.
    /// A fresh shadow for each call bounds the caller's memory too.
    pub async fn next(
        &mut self,
        connection: &mut impl Pipeline,
        budget: &mut Budget,
        into: &mut Shadow,
    ) -> Result<Option<Part>, FetchError> {
        let source = self.source;
        let mut trip = Trip::new(connection, &source, budget);
        if self.to_read.is_empty() {
            match self.first_command.take() {
                Some(command) => trip.push(command),
                None if self.to_survey.is_empty() => return Ok(None),
                None => {}
            }
            let wanted = std::mem::take(&mut self.to_survey);
            let mut survey = survey(&mut trip, &wanted, self.may_guess).await?;
            self.part.first_reply = survey.earlier.pop();
            self.to_read = survey.found.into();
            for (index, miss) in survey.misses {
                self.settle(index, Err(miss), into)?;
            }
            // These need not wait for the others.
            if !survey.fetched.is_empty() {
                learn_sizes(&mut trip, &survey.fetched);
                self.store(&mut trip, &survey.fetched, into).await?;
                return Ok(Some(std::mem::take(&mut self.part)));
            }
        }
        let (small, bytes) = self.take_small(&trip);
        if !small.is_empty() {
            for found in &small {
                trip.push(&value::request(found.kind, found.key));
            }
            trip.expected = (bytes, false);
            self.finish(&mut trip, &small, None, into).await?;
        } else if let Some(large) = self.to_read.pop_front() {
            match self.read_large(&mut trip, large).await {
                Ok(raw) => self.finish(&mut trip, &[large], Some(raw), into).await?,
                Err(miss) => self.settle(large.index, Err(miss), into)?,
            }
        }
        Ok(Some(std::mem::take(&mut self.part)))
    }

    /// The next keys whose values fit the budget together, and about how large they are.
    fn take_small(&mut self, trip: &Trip<impl Pipeline>) -> (Vec<Found<'k>>, usize) {
        let (mut small, mut bytes) = (Vec::new(), 0_usize);
        let mut estimates = trip.budget.values.count(usize::MAX);
        while let Some(found) = self.to_read.front() {
            let size = found.estimate(trip.budget).saturating_add(FRAMING_BYTES);
            if size > trip.budget_bytes() - bytes || is_estimated(found) && estimates == 0 {
                break;
            }
            estimates -= usize::from(is_estimated(found));
            bytes += size;
            small.extend(self.to_read.pop_front());
        }
        (small, bytes)
    }

    async fn read_large(
        &mut self,
        trip: &mut Trip<'_, impl Pipeline>,
        found: Found<'k>,
    ) -> Result<Raw, Miss> {
        let bytes = found.estimate(trip.budget);
        let is_restless = self.attempts[found.index] >= PAGED_ATTEMPTS;
        // Only a single reply is a snapshot.
        if !(is_restless && trip.budget.can_spare(bytes, self.source.usage)) {
            let mut pages = Pages::new(trip, found);
            let (result, is_torn, bytes_read) =
                (pages.read().await, pages.is_torn, pages.bytes_read);
            match result {
                Err(Miss::NoPages) => {}
                Ok(_) if is_torn && !is_restless && !self.accepts_torn => {
                    return Err(Miss::Changed);
                }
                Ok(raw) => {
                    found.teach(trip.budget, bytes_read);
                    self.part.torn.extend(is_torn.then_some(found.index));
                    return Ok(raw);
                }
                Err(miss) => return Err(miss),
            }
        }
        if trip.budget.is_fatal(bytes) {
            return Err(Miss::Refused(format!(
                "its value of about {bytes} bytes cannot be read in pages, and the server closes \
                 the connection over so large a reply; see client-output-buffer-limit and \
                 maxmemory-clients"
            )));
        }
        trip.expected = (bytes, true);
        let frame = trip.call(&value::request(found.kind, found.key)).await?;
        trip.budget.note_whole_read(bytes);
        found.teach(trip.budget, frame.len());
        Ok(Raw::Reply(frame))
    }

    /// Reads the deadlines of `keys` and stores them. Their values are queued, or one is `given`.
    async fn finish(
        &mut self,
        trip: &mut Trip<'_, impl Pipeline>,
        keys: &[Found<'k>],
        given: Option<Raw>,
        shadow: &mut Shadow,
    ) -> Result<(), FetchError> {
        let names: Vec<_> = keys.iter().map(|found| found.key).collect();
        let (replies, deadlines, origin) = deadlines::of_keys(trip, &names).await?;
        let queued = replies.len();
        let values = replies.into_iter().map(Raw::Reply).chain(given);
        let fetched: Vec<_> = (keys.iter().zip(values).zip(deadlines))
            .map(|((&found, raw), deadline)| Fetched {
                found,
                raw,
                deadline,
                origin,
            })
            .collect();
        learn_sizes(trip, &fetched[..queued]);
        self.store(trip, &fetched, shadow).await
    }

    /// Puts values into the shadow, and reads the deadlines of their fields.
    async fn store(
        &mut self,
        trip: &mut Trip<'_, impl Pipeline>,
        fetched: &[Fetched<'k>],
        shadow: &mut Shadow,
    ) -> Result<(), FetchError> {
        let (db, mut hashes) = (self.db, Vec::new());
        for Fetched {
            found,
            raw,
            deadline,
            origin,
        } in fetched
        {
            let key = found.key;
            let mut target = Target { shadow, db, key };
            let loaded = target.load(found.kind, raw);
            match loaded.and_then(|()| target.set_deadline(Miss::check(deadline)?, *origin)) {
                Ok(()) if found.kind == Type::Hash && self.source.server.has_field_deadlines() => {
                    let (index, fields) = (found.index, raw.field_names());
                    hashes.push(Hash { index, key, fields });
                }
                result => self.settle(found.index, result, shadow)?,
            }
        }
        let mut misses = deadlines::of_fields(trip, &hashes, db, shadow).await?;
        for Hash { index, .. } in hashes {
            let at = misses.iter().position(|miss| miss.0 == index);
            let result = at.map_or(Ok(()), |at| Err(misses.swap_remove(at).1));
            self.settle(index, result, shadow)?;
        }
        Ok(())
    }

    fn settle(
        &mut self,
        index: usize,
        result: Result<(), Miss>,
        shadow: &mut Shadow,
    ) -> Result<(), FetchError> {
        let Err(miss) = result else {
            self.part.read.push(index);
            return Ok(());
        };
        let (db, key) = (self.db, self.keys[index]);
        Target { shadow, db, key }.delete();
        self.part.torn.retain(|&torn| torn != index);
        self.attempts[index] += 1;
        match miss {
            Miss::Absent => self.part.read.push(index),
            Miss::Refused(text) => self.part.unreadable.push((index, text)),
            Miss::Failed(error) => return Err(error),
            Miss::Changed | Miss::NoPages if self.attempts[index] < ATTEMPTS => {
                self.to_survey.push(Wanted {
                    index,
                    key,
                    hint: None,
                });
            }
            Miss::Changed | Miss::NoPages => {
                let text = "it keeps changing its type".to_owned();
                self.part.unreadable.push((index, text));
            }
        }
        Ok(())
    }
}

/// Tells the budget how large the values of one round trip turned out.
fn learn_sizes(trip: &mut Trip<impl Pipeline>, fetched: &[Fetched]) {
    let (mut estimated, mut bytes) = (0, 0);
    for Fetched { found, raw, .. } in fetched {
        if let Raw::Reply(reply) = raw
            && is_estimated(found)
        {
            found.teach(trip.budget, reply.len());
            (estimated, bytes) = (estimated + 1, bytes + reply.len());
        }
    }
    if estimated > 0 {
        let budget_bytes = trip.budget_bytes();
        trip.budget.values.learn(estimated, bytes, budget_bytes);
    }
}

/// Only the size of a string is known for certain.
fn is_estimated(found: &Found) -> bool {
    found.kind != Type::String || found.count.is_none()
}
