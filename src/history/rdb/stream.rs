//! A stream as the commands that build it, with its groups and pending entries.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use super::format::{Emit, Fault};
use super::input::Input;
use super::packed::{self, Items};
use crate::resp::{Args, parse_int};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Id(u64, u64);

impl Id {
    fn read(input: &mut Input<impl Read>) -> Result<Id, Fault> {
        Ok(Id(input.length()?, input.length()?))
    }

    fn from_raw(raw: [u8; 16]) -> Id {
        let both = u128::from_be_bytes(raw);
        Id((both >> 64) as u64, both as u64)
    }

    fn text(self) -> Vec<u8> {
        format!("{}-{}", self.0, self.1).into_bytes()
    }
}

fn digits(number: impl ToString) -> Vec<u8> {
    number.to_string().into_bytes()
}

/// The entries of one node that are not marked deleted.
fn entries(first: Id, node: &[u8]) -> Option<Vec<(Id, Items)>> {
    let items = packed::listpack(node)?;
    let rest = &mut items.as_slice();
    let int = |rest: &mut &[Vec<u8>]| parse_int(rest.split_off_first()?);
    let count = |rest: &mut &[Vec<u8>]| usize::try_from(int(rest)?).ok();
    rest.split_off(..2)?;
    let shared = count(rest)?;
    let shared_fields = rest.split_off(..shared)?;
    int(rest)?;
    let mut entries = Vec::new();
    while !rest.is_empty() {
        let flags = int(rest)?;
        let (deleted, same_fields) = (flags & 1 != 0, flags & 2 != 0);
        let id = Id(
            first.0.wrapping_add_signed(int(rest)?),
            first.1.wrapping_add_signed(int(rest)?),
        );
        let pairs = if same_fields {
            let pairs = shared_fields.iter().zip(rest.split_off(..shared)?);
            pairs
                .flat_map(|(field, value)| [field.clone(), value.clone()])
                .collect()
        } else {
            let len = count(rest)?.checked_mul(2)?;
            rest.split_off(..len)?.to_vec()
        };
        int(rest)?;
        if !deleted {
            entries.push((id, pairs));
        }
    }
    Some(entries)
}

/// Type 19 added the counters, and type 21 a consumer's time of activity.
pub(super) fn read(
    input: &mut Input<impl Read>,
    code: u8,
    key: &[u8],
    emit: Emit,
) -> Result<(), Fault> {
    let nodes = (0..input.length()?).map(|_| {
        let raw = input
            .string()?
            .try_into()
            .map_err(|_| Fault::Invalid("stream ID"))?;
        Ok((Id::from_raw(raw), input.string()?))
    });
    let nodes = nodes.collect::<Result<Vec<_>, Fault>>()?;
    let (len, last) = (input.length()?, Id::read(input)?);
    let (mut max_deleted, mut added) = (Id::default(), len);
    if code >= 19 {
        Id::read(input)?;
        (max_deleted, added) = (Id::read(input)?, input.length()?);
    }
    let (mut group_commands, mut pending) = (Vec::new(), BTreeSet::new());
    for _ in 0..input.length()? {
        read_group(input, code, key, &mut group_commands, &mut pending)?;
    }

    // Only an entry that exists can be claimed, so each deleted one that is still pending gets a
    // stand-in until the claims are made. An empty stream needs one to come into being.
    if len == 0 && pending.is_empty() {
        pending.insert(Id(0, 1));
    }
    let (mut stand_ins, mut first) = (Vec::new(), None);
    let mut stand_in = |id: Id, emit: Emit| {
        stand_ins.push(id);
        emit(&[b"XADD", key, &id.text(), b"", b""])
    };
    for (start, node) in &nodes {
        for (id, pairs) in entries(*start, node).ok_or(Fault::Invalid("stream node"))? {
            pending.remove(&id);
            while let Some(&missing) = pending.first().filter(|&&missing| missing < id) {
                pending.pop_first();
                stand_in(missing, emit)?;
            }
            first.get_or_insert(id);
            let id = id.text();
            let head = [b"XADD", key, &id].into_iter();
            emit(
                &head
                    .chain(pairs.iter().map(Vec::as_slice))
                    .collect::<Args>(),
            )?;
        }
    }
    pending.into_iter().try_for_each(|id| stand_in(id, emit))?;
    for command in &group_commands {
        emit(&command.iter().map(Vec::as_slice).collect::<Args>())?;
    }
    // Trimming, unlike XDEL, leaves the greatest deleted ID alone.
    match first {
        None => emit(&[b"XTRIM", key, b"MAXLEN", b"0"])?,
        Some(first) => {
            if stand_ins.first().is_some_and(|&id| id < first) {
                emit(&[b"XTRIM", key, b"MINID", &first.text()])?;
            }
            for id in stand_ins.iter().filter(|&&id| id > first) {
                emit(&[b"XDEL", key, &id.text()])?;
            }
        }
    }
    if code < 19 {
        return emit(&[b"XSETID", key, &last.text()]);
    }
    let (last, added, max_deleted) = (last.text(), digits(added), max_deleted.text());
    emit(&[
        b"XSETID",
        key,
        &last,
        b"ENTRIESADDED",
        &added,
        b"MAXDELETEDID",
        &max_deleted,
    ])
}

fn read_group(
    input: &mut Input<impl Read>,
    code: u8,
    key: &[u8],
    commands: &mut Vec<Items>,
    pending: &mut BTreeSet<Id>,
) -> Result<(), Fault> {
    let mut add = |args: &[&[u8]]| commands.push(args.iter().map(|arg| arg.to_vec()).collect());
    let (group, last) = (input.string()?, Id::read(input)?.text());
    let read = if code >= 19 {
        input.length()? as i64
    } else {
        -1
    };
    let create: [&[u8]; 7] = [
        b"XGROUP",
        b"CREATE",
        key,
        &group,
        &last,
        b"ENTRIESREAD",
        &digits(read),
    ];
    add(&create[..if read < 0 { 5 } else { 7 }]);
    let mut deliveries = BTreeMap::new();
    for _ in 0..input.length()? {
        let id = Id::from_raw(input.array()?);
        deliveries.insert(id, (input.millis()?, input.length()?));
    }
    for _ in 0..input.length()? {
        let consumer = input.string()?;
        input.bytes(if code >= 21 { 16 } else { 8 })?;
        add(&[b"XGROUP", b"CREATECONSUMER", key, &group, &consumer]);
        for _ in 0..input.length()? {
            let id = Id::from_raw(input.array()?);
            let (time_ms, count) = deliveries
                .remove(&id)
                .ok_or(Fault::Invalid("pending entry"))?;
            pending.insert(id);
            let (id, time, count) = (id.text(), digits(time_ms), digits(count));
            let entry: [&[u8]; 6] = [b"XCLAIM", key, &group, &consumer, b"0", &id];
            add(&[
                entry,
                [b"TIME", &time, b"RETRYCOUNT", &count, b"JUSTID", b"FORCE"],
            ]
            .concat());
        }
    }
    Ok(())
}
