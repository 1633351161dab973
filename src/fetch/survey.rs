//! Learns the types and sizes of keys, before any value is asked for whole.

use bytes::Bytes;

use super::budget::Budget;
use super::deadlines;
use super::guess::{Guess, Guesses, Hint};
use super::trip::{FetchError, Miss, Trip};
use super::value::{self, Origin, Raw};
use crate::backend::Pipeline;
use crate::resp::Reply;
use crate::shadow::Type;

const MEMORY_USAGE: &str = "MEMORY USAGE";
/// Exact for all but the largest values, over which it would stall the server.
const SAMPLES: &[u8] = b"65536";

/// A key that exists.
#[derive(Clone, Copy)]
pub(super) struct Found<'k> {
    /// Its place among the keys that were asked for.
    pub index: usize,
    pub key: &'k [u8],
    pub kind: Type,
    /// Bytes of a string or items of a collection, if the server tells.
    pub count: Option<usize>,
    /// What the value takes in the server's memory.
    pub memory_bytes: Option<usize>,
}

impl Found<'_> {
    /// The size of the reply with the whole value, by the server's own figures.
    fn measured(&self) -> Option<usize> {
        // A number may take two bytes in memory and twenty in a reply, and a stream lists each
        // pending entry twice.
        let (factor, item_bytes) = match self.kind {
            Type::String => return self.count,
            Type::List => (1, 16),
            Type::Stream => (2, 96),
            _ => (1, 32),
        };
        let framing = self.count.unwrap_or(0).saturating_mul(item_bytes);
        Some(framing.saturating_add(self.memory_bytes?.saturating_mul(factor)))
    }

    pub fn estimate(&self, budget: &Budget) -> usize {
        budget.estimate(self.kind, self.count.unwrap_or(1), self.measured())
    }

    /// Tells `budget` how large the value turned out.
    pub fn teach(&self, budget: &mut Budget, bytes: usize) {
        if self.kind != Type::String || self.count.is_none() {
            budget.learn(self.kind, self.count.unwrap_or(1), self.measured(), bytes);
        }
    }
}

pub(super) fn number(frame: &[u8]) -> Option<usize> {
    Reply::new(frame).int()?.try_into().ok()
}

/// A key to survey.
#[derive(Clone, Copy)]
pub(super) struct Wanted<'k> {
    pub index: usize,
    pub key: &'k [u8],
    pub hint: Option<Hint>,
}

/// A value and the reply with its deadline.
pub(super) struct Fetched<'k> {
    pub found: Found<'k>,
    pub raw: Raw,
    pub deadline: Bytes,
    pub origin: Origin,
}

#[derive(Default)]
pub(super) struct Survey<'k> {
    /// Keys whose values are still to be read.
    pub found: Vec<Found<'k>>,
    /// Keys whose values were guessed at with success.
    pub fetched: Vec<Fetched<'k>>,
    /// Why each of the others is not read.
    pub misses: Vec<(usize, Miss)>,
    /// The replies to what was queued before.
    pub earlier: Vec<Bytes>,
}

/// What was asked about a key besides its type.
struct Asked {
    kind: Type,
    count_command: Option<&'static str>,
    measures: bool,
    guess: Option<Guess>,
}

/// Takes one round trip if every key is absent or as hinted, and two otherwise.
pub(super) async fn survey<'k>(
    trip: &mut Trip<'_, impl Pipeline>,
    keys: &[Wanted<'k>],
    may_guess: bool,
) -> Result<Survey<'k>, FetchError> {
    let mut survey = Survey::default();
    let must_try = |trip: &Trip<_>, hint: Hint| {
        hint.kind != Type::String
            && trip.budget.wants_sizes(trip.source)
            && trip.budget.is_allowed(MEMORY_USAGE).is_none()
    };
    let first: Vec<_> = keys
        .iter()
        .map(|&wanted| Wanted {
            hint: wanted.hint.filter(|&hint| !must_try(trip, hint)),
            ..wanted
        })
        .collect();
    let rest = survey.ask(trip, &first, true, may_guess).await?;
    if let Some(wanted) = rest
        .iter()
        .find(|wanted| wanted.hint.is_some_and(|hint| must_try(trip, hint)))
    {
        trip.call_optional(MEMORY_USAGE, &[wanted.key]).await?;
    }
    survey.ask(trip, &rest, false, may_guess).await?;
    Ok(survey)
}

impl<'k> Survey<'k> {
    /// One round trip. Unless it `asks_types`, the hints are known to be right.
    /// Returns the keys that exist but lacked the right hint, with that hint.
    async fn ask(
        &mut self,
        trip: &mut Trip<'_, impl Pipeline>,
        keys: &[Wanted<'k>],
        asks_types: bool,
        may_guess: bool,
    ) -> Result<Vec<Wanted<'k>>, FetchError> {
        let earlier = trip.queued();
        let measures = trip.budget.is_allowed(MEMORY_USAGE) == Some(true);
        let hinted = keys.iter().filter(|wanted| wanted.hint.is_some()).count();
        let mut guesses = may_guess.then(|| Guesses::new(trip, hinted, measures));
        let (mut questions, mut guessed) = (Vec::with_capacity(keys.len()), Vec::new());
        for &Wanted { key, hint, .. } in keys {
            if asks_types {
                trip.push(&[b"TYPE", key]);
            }
            let asked = hint.map(|hint| Asked::push(trip, key, hint, measures, guesses.as_mut()));
            guessed.extend(
                asked
                    .iter()
                    .filter(|asked| asked.guess.is_some())
                    .map(|_| key),
            );
            questions.push(asked);
        }

        let (replies, deadlines, origin) = deadlines::of_keys(trip, &guessed).await?;
        let (mut replies, mut deadlines) = (replies.into_iter(), deadlines.into_iter());
        self.earlier.extend(replies.by_ref().take(earlier));
        let mut rest = Vec::new();
        for (&wanted, asked) in keys.iter().zip(questions) {
            let kind = match asks_types {
                true => Miss::check(&replies.next().unwrap_or_default())
                    .and_then(|reply| reply.bytes().and_then(value::kind).ok_or(Miss::Absent)),
                false => wanted.hint.map(|hint| hint.kind).ok_or(Miss::Absent),
            };
            let deadline = asked
                .as_ref()
                .and_then(|asked| asked.guess.as_ref())
                .and_then(|_| deadlines.next());
            let answer = asked.map(|asked| asked.take(trip, wanted, &mut replies));
            match (kind, answer) {
                (Err(miss), _) => self.misses.push((wanted.index, miss)),
                (Ok(kind), Some((found, value))) if found.kind == kind => match value.zip(deadline)
                {
                    Some((value, deadline)) => self.fetched.push(Fetched {
                        found,
                        raw: Raw::Reply(value),
                        deadline,
                        origin,
                    }),
                    None => self.found.push(found),
                },
                (Ok(kind), _) => rest.push(Wanted {
                    hint: Some(Hint::of_type(kind)),
                    ..wanted
                }),
            }
        }
        Ok(rest)
    }
}

impl Asked {
    fn push(
        trip: &mut Trip<impl Pipeline>,
        key: &[u8],
        hint: Hint,
        measures: bool,
        guesses: Option<&mut Guesses>,
    ) -> Self {
        let kind = hint.kind;
        let count_command = value::count_command(kind)
            .filter(|command| trip.budget.is_allowed(command) != Some(false));
        if let Some(command) = count_command {
            trip.push(&[command.as_bytes(), key]);
        }
        let measures = measures && kind != Type::String;
        if measures {
            trip.push(&[b"MEMORY", b"USAGE", key, b"SAMPLES", SAMPLES]);
        }
        let guess = count_command
            .and(guesses)
            .and_then(|guesses| guesses.push(trip, key, hint));
        Self {
            kind,
            count_command,
            measures,
            guess,
        }
    }

    /// Takes the replies. Returns the sizes, and the value if the guess got all of it.
    fn take<'k>(
        self,
        trip: &mut Trip<impl Pipeline>,
        Wanted { index, key, .. }: Wanted<'k>,
        replies: &mut impl Iterator<Item = Bytes>,
    ) -> (Found<'k>, Option<Bytes>) {
        let mut size = |command| {
            let frame = replies.next()?;
            trip.note_outcome(command, &Miss::check(&frame));
            number(&frame)
        };
        let count = self.count_command.and_then(&mut size);
        let memory_bytes = self.measures.then_some(MEMORY_USAGE).and_then(size);
        let value = self
            .guess
            .and_then(|guess| guess.whole(trip, replies.next()?, count));
        (
            Found {
                index,
                key,
                kind: self.kind,
                count,
                memory_bytes,
            },
            value,
        )
    }
}
