//! Asks the backend about the commands that the proxy's own table lacks.

use bytes::Bytes;

use super::{Control, Fault, Shared};
use crate::mirror::doubts::Unresolved;
use crate::resp::{Args, Cmd, Reply, split};

/// Where the backend cannot name a command's keys, this many of its arguments are taken for keys.
const GUESSED_KEYS: usize = 64;

impl<S: Shared> Control<'_, S> {
    pub(super) async fn learn_commands(&mut self) -> Result<(), Fault> {
        let frame = self.call(&[b"COMMAND"]).await?;
        let commands = Reply::new(&frame).items().map(|commands| {
            let named =
                commands.filter_map(|command| Some((command.items()?.next()?.bytes()?, command)));
            let others = named.filter(|(name, _)| Cmd::lookup(name).is_none());
            others
                .map(|(name, command)| (Bytes::from(name.to_ascii_lowercase()), writes(command)))
                .collect()
        });
        if commands.is_none() {
            self.memory.say_once("the backend refuses COMMAND: any argument of an unknown command is read back as a key");
        }
        self.shared
            .with(|mirror| mirror.backend.other_commands = commands);
        Ok(())
    }

    /// Turns unknown commands that have run into doubts about their keys.
    pub(super) async fn resolve_commands(&mut self) -> Result<(), Fault> {
        while let Some(Unresolved { db, frame, blame }) = self
            .shared
            .with(|mirror| mirror.doubts.commands.last().cloned())
        {
            let args = split(&frame);
            let name = args.first().copied().unwrap_or_default();
            // A module was loaded since the table was read.
            if self
                .shared
                .with(|mirror| mirror.backend.names_keys() && mirror.backend.writes(name).is_none())
            {
                self.learn_commands().await?;
            }
            let question: Args = [&b"COMMAND"[..], b"GETKEYS"]
                .into_iter()
                .chain(args.iter().copied())
                .collect();
            let answer = self.call(&question).await?;
            let keys: Args = match Reply::new(&answer).items() {
                Some(keys) => keys.filter_map(Reply::bytes).collect(),
                None => args.iter().skip(1).take(GUESSED_KEYS).copied().collect(),
            };
            self.shared.with(|mirror| {
                mirror.doubts.commands.pop();
                if mirror.backend.may_write(name) {
                    if mirror.backend.names_keys()
                        && Reply::new(&answer)
                            .items()
                            .is_none_or(|keys| keys.count() == 0)
                    {
                        mirror.compare_soon();
                    }
                    keys.iter()
                        .for_each(|key| mirror.doubts.add(db, key, &blame));
                }
            });
        }
        Ok(())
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
