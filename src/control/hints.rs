//! What a key in doubt most likely holds. A wrong type counts as an error on the backend, so a key
//! gets no hint where that is to be expected.

use crate::aof::Reason;
use crate::fetch::Hint;
use crate::mirror::Doubted;
use crate::shadow::{Shadow, Type};

pub fn hint(doubted: &Doubted, shadow: &Shadow) -> Option<Hint> {
    let (_, command) = doubted.trigger.by.as_ref()?;
    let known = shadow.get(doubted.db, &doubted.key).map(Hint::like);
    match doubted.trigger.reason {
        Reason::Script | Reason::Unknown | Reason::Expiry => known,
        Reason::Command => {
            let stored = Hint::of_type(stored_type(command)?);
            // A key of another type is left as it was if the command has failed.
            Some(known.unwrap_or(stored)).filter(|hint| hint.kind == stored.kind)
        }
        _ => None,
    }
}

fn stored_type(command: &[u8]) -> Option<Type> {
    match command {
        b"SORT" => Some(Type::List),
        b"GEORADIUS" | b"GEORADIUSBYMEMBER" | b"GEOSEARCHSTORE" => Some(Type::ZSet),
        b"PFADD" | b"PFMERGE" | b"PFCOUNT" => Some(Type::String),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::mirror::Trigger;

    #[test]
    fn the_type_comes_from_the_command_or_the_shadow_where_it_is_likely_right() {
        let mut shadow = Shadow::default();
        shadow.apply(0, &[b"SET", b"string", b"v"]).unwrap();
        for (reason, command, key, kind) in [
            (Reason::Script, "FCALL", "string", Some(Type::String)),
            (Reason::Script, "FCALL", "new", None),
            (Reason::Command, "SORT", "new", Some(Type::List)),
            (Reason::Command, "SORT", "string", None),
            (Reason::Command, "RESTORE", "string", None),
            (Reason::Contradiction, "LPUSH", "string", None),
        ] {
            let by = Some((Arc::default(), command.into()));
            let trigger = Trigger {
                by,
                ..Trigger::routine(reason)
            };
            let doubted = Doubted {
                db: 0,
                key: key.into(),
                trigger,
            };
            assert_eq!(
                hint(&doubted, &shadow).map(|hint| hint.kind),
                kind,
                "{command} {key}"
            );
        }
    }
}
