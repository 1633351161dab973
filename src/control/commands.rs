//! Asks the backend about the commands that the proxy's own table lacks.

use bytes::Bytes;

use super::fault::Fault;
use super::session::Session;
use crate::mirror::{OtherCommand, Unresolved};
use crate::resp::{Args, Cmd, Reply, split};

/// Where the backend cannot name a command's keys, this many of its arguments are taken for keys.
const GUESSED_KEYS: usize = 64;

pub async fn learn_commands(session: &mut Session<'_>) -> Result<(), Fault> {
    let frame = session.connection.call(&[b"COMMAND"]).await?;
    let commands = Reply::new(&frame).items().map(|commands| {
        let named =
            commands.filter_map(|command| Some((command.items()?.next()?.bytes()?, command)));
        let others = named.filter(|(name, _)| Cmd::lookup(name).is_none());
        others
            .map(|(name, command)| (Bytes::from(name.to_ascii_lowercase()), describe(command)))
            .collect()
    });
    if commands.is_none() {
        session.known.say_once(
            "the backend refuses COMMAND: any argument of an unknown command is read back as a key",
        );
    }
    session
        .mirror
        .with(|mirror| mirror.backend_mut().learn_commands(commands));
    Ok(())
}

/// Turns unknown commands that have run into doubts about their keys.
pub async fn resolve_commands(session: &mut Session<'_>) -> Result<(), Fault> {
    while let Some(Unresolved { frame, .. }) =
        session.mirror.with(|mirror| mirror.doubts().next_command())
    {
        let args = split(&frame);
        let name = args.first().copied().unwrap_or_default();
        // A module was loaded since the table was read.
        if session
            .mirror
            .with(|mirror| mirror.backend().names_keys() && mirror.backend().writes(name).is_none())
        {
            learn_commands(session).await?;
        }
        let question: Args = [&b"COMMAND"[..], b"GETKEYS"]
            .into_iter()
            .chain(args.iter().copied())
            .collect();
        let answer = session.connection.call(&question).await?;
        let keys: Args = match Reply::new(&answer).items() {
            Some(keys) => keys.filter_map(Reply::bytes).collect(),
            None => args.iter().skip(1).take(GUESSED_KEYS).copied().collect(),
        };
        let are_named = Reply::new(&answer)
            .items()
            .is_some_and(|keys| keys.count() > 0);
        session
            .mirror
            .with(|mirror| mirror.resolve_command(name, &keys, are_named));
    }
    Ok(())
}

fn describe(command: Reply) -> OtherCommand {
    let parts: Vec<_> = command.items().into_iter().flatten().collect();
    let number = |index: usize| parts.get(index)?.int();
    let keys = || {
        let is_irregular = |flag: Reply| matches!(flag.bytes(), Some(b"movablekeys" | b"blocking"));
        parts
            .get(2)?
            .items()?
            .all(|flag| !is_irregular(flag))
            .then_some(())?;
        let positive = |index| {
            usize::try_from(number(index)?)
                .ok()
                .filter(|&number| number > 0)
        };
        Some((
            positive(3)?,
            isize::try_from(number(4)?).ok()?,
            positive(5)?,
        ))
    };
    OtherCommand {
        writes: writes(command),
        keys: keys(),
    }
}

/// Whether an entry of `COMMAND`, or one of its subcommands, is flagged as a write.
fn writes(command: Reply) -> bool {
    let part =
        |command, index| Reply::items(command).and_then(|mut parts| parts.nth(index)?.items());
    let is_flagged = |command| {
        part(command, 2).is_none_or(|mut flags| flags.any(|flag| flag.bytes() == Some(b"write")))
    };
    is_flagged(command)
        || part(command, 9).is_some_and(|mut subcommands| subcommands.any(is_flagged))
}
