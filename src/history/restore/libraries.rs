//! Restores function libraries to a server.

use super::options::{Existing, Options};
use super::selection::Selection;
use crate::history::error::Error;
use crate::history::send::Sender;
use crate::history::text;
use crate::resp::Reply;

/// A flush leaves libraries alone, so they are often there already, and that is no conflict.
pub fn load(sender: &mut Sender, selection: &Selection, options: &Options) -> Result<(), Error> {
    let replaces = options.existing == Existing::Replace;
    for (name, code) in selection.libraries() {
        let (mut differs, mut refusal) = (false, None);
        for node in sender.remote.masters() {
            let request: [&[u8]; _] = [b"FUNCTION", b"LIST", b"LIBRARYNAME", name, b"WITHCODE"];
            let listed = sender.remote.call(node, &request)?;
            let theirs = code_of(Reply::new(&listed), name);
            differs |= theirs.is_some_and(|theirs| theirs != code);
            if options.dry_run || theirs.is_some_and(|theirs| theirs == code || !replaces) {
                continue;
            }
            let option: &[&[u8]] = if replaces { &[b"REPLACE"] } else { &[] };
            let request = [&[&b"FUNCTION"[..], b"LOAD"], option, &[code]].concat();
            let reply = sender.remote.call(node, &request)?;
            match Reply::new(&reply).error() {
                // It would not list its own, so nothing says that the two are the same.
                Some(text) if text.starts_with(b"ERR Library") && text.ends_with(b"exists") => {
                    differs = true;
                }
                Some(_) => refusal = Some(reply),
                None => {}
            }
        }
        let (target, name) = (sender.remote.target(), text::word(name));
        if let Some(refusal) = refusal {
            let cause = text::error(Reply::new(&refusal));
            sender
                .sink
                .error(format_args!("function library {name}: {cause}"));
            sender.errors += 1;
        } else if differs && replaces {
            sender.sink.note(format_args!(
                "{target} has another version of function library {name}, which --force replaces"
            ));
        } else if differs {
            sender.sink.warn(format_args!(
                "{target} keeps its own version of function library {name}; \
                 --force replaces it with the log's, and any keys that exist too"
            ));
        }
    }
    Ok(())
}

fn code_of<'a>(listed: Reply<'a>, name: &[u8]) -> Option<&'a [u8]> {
    let is_it =
        |library: &Reply| library.field("library_name").and_then(Reply::bytes) == Some(name);
    listed.items()?.find(is_it)?.field("library_code")?.bytes()
}
