//! Runs a batch on a cluster, keeping each slot's commands in order.

use std::ops::Range;

use hashbrown::HashMap;

use super::batch::{Batch, Command};
use super::node::{OnReply, Outcome, deliver};
use super::pieces::PIECE_BYTES;
use super::remote::Remote;
use crate::history::error::Error;

/// Each slot's commands become a transaction, so a round ends when one of those is heavy.
pub(super) fn run(remote: &mut Remote, batch: &Batch, on_reply: OnReply) -> Result<(), Error> {
    let (mut first, mut end, mut weights) = (0, 0, HashMap::<_, usize>::new());
    for unit in batch.commands.chunk_by(Command::shares_transaction) {
        let weight = weights.entry(unit[0].route.slot).or_default();
        *weight += (end..end + unit.len())
            .map(|index| batch.weight_of(index))
            .sum::<usize>();
        end += unit.len();
        if *weight >= PIECE_BYTES || end == batch.len() {
            run_round(remote, batch, first..end, on_reply)?;
            weights.clear();
            first = end;
        }
    }
    Ok(())
}

fn run_round(
    remote: &mut Remote,
    batch: &Batch,
    round: Range<usize>,
    on_reply: OnReply,
) -> Result<(), Error> {
    let slot = |index: usize| batch.commands[index].route.slot;
    let mut order: Vec<usize> = round.collect();
    order.sort_by_key(|&index| slot(index));
    let (keyless, keyed) = order.split_at(order.partition_point(|&index| slot(index).is_none()));
    for master in if keyless.is_empty() {
        Vec::new()
    } else {
        remote.masters()
    } {
        let node = &mut remote.nodes[master];
        keyless
            .iter()
            .for_each(|&index| node.write(batch, [index].into_iter(), false));
        node.read_all(&mut |outcome| deliver(outcome, on_reply))?;
    }

    // All of a slot's commands go as one transaction. So a redirect refuses all of them or none,
    // and none can overtake an earlier one that has to be sent again.
    for group in keyed.chunk_by(|&a, &b| slot(a) == slot(b)) {
        let owner = remote.owner(slot(group[0]));
        remote.nodes[owner].write(batch, group.iter().copied(), false);
    }
    let mut refused = Vec::new();
    for node in &mut remote.nodes {
        node.read_all(&mut |outcome| match outcome {
            Outcome::Ran(index, reply) => on_reply(index, reply),
            Outcome::Refused { commands, .. } => refused.extend_from_slice(commands),
        })?;
    }
    for unit in refused.chunk_by(|&a, &b| batch.commands[a].shares_transaction(&batch.commands[b]))
    {
        run_alone(remote, batch, unit, on_reply)?;
    }
    Ok(())
}

fn run_alone(
    remote: &mut Remote,
    batch: &Batch,
    unit: &[usize],
    on_reply: OnReply,
) -> Result<(), Error> {
    let mut blamed = unit[0];
    let refusal = remote.follow(batch.commands[unit[0]].route.slot, |node, asking| {
        let mut refusal = None;
        node.write(batch, unit.iter().copied(), asking);
        node.read_all(&mut |outcome| match outcome {
            Outcome::Ran(index, reply) => on_reply(index, reply),
            Outcome::Refused { culprit, error, .. } => {
                (blamed, refusal) = (culprit, error.cloned())
            }
        })?;
        Ok(refusal)
    })?;
    if let Some(error) = refusal {
        on_reply(blamed, crate::resp::Reply::new(&error));
    }
    Ok(())
}
