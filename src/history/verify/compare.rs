//! How one key differs between the log and the backend.

use crate::shadow::{Entry, Shadow};

pub fn one_sided(is_logged: bool, is_live: bool) -> Option<&'static str> {
    match (is_logged, is_live) {
        (true, false) => Some("only in the log"),
        (false, true) => Some("only on the backend"),
        _ => None,
    }
}

/// What is about to expire does not count: each side drops it in its own time.
pub fn difference(
    logged: Option<Entry>,
    live: Option<Entry>,
    now_ms: i64,
    tolerance_ms: i64,
) -> Option<String> {
    let compare = |logged: Option<Entry>, live: Option<Entry>| match logged.zip(live) {
        Some((logged, live)) => logged
            .difference(live, tolerance_ms)
            .map(|what| format!("differs in {what}")),
        None => one_sided(logged.is_some(), live.is_some()).map(String::from),
    };
    compare(logged, live)?;
    let [logged, live] = [logged, live].map(|entry| without_expired(entry, now_ms + tolerance_ms));
    compare(logged.get(0, b""), live.get(0, b""))
}

/// A copy under the empty key, less all that expires before `before_ms`.
fn without_expired(entry: Option<Entry>, before_ms: i64) -> Shadow {
    let mut copy = Shadow::default();
    if let Some(entry) = entry.filter(|entry| {
        entry
            .deadline()
            .is_none_or(|deadline| deadline.at_ms >= before_ms)
    }) {
        // Neither can fail: they are the shadow's own commands, on a key of the right type.
        entry.commands(b"", &mut |args| {
            let _ = copy.apply(0, args);
        });
        for (field, _) in entry.fields_due(before_ms) {
            let _ = copy.apply(0, &[b"HDEL", b"", &field]);
        }
    }
    copy
}
