//! What the targets in `fuzz/` run. Each panics only when it has found a fault.

pub use crate::aof::fuzzing::{manifest, reader};
use crate::resp::{Cmd, Limits, Reply, ReplyScanner, Request, RequestScanner, encode, split};

/// Both scanners must find the same frame whether it arrives at once or in pieces.
pub fn frames(data: &[u8]) {
    let Some((&first, data)) = data.split_first() else {
        return;
    };
    let limits = Limits {
        max_bulk_bytes: 1 << 20,
        logged_in: first & 1 == 0,
    };
    let piece = usize::from(first >> 4) + 1;
    let pieces = || (piece..data.len()).step_by(piece).chain([data.len()]);

    let request = RequestScanner::default().scan(data, limits);
    let mut scanner = RequestScanner::default();
    let mut scans = pieces().map(|len| scanner.scan(&data[..len], limits));
    assert_eq!(
        request,
        scans.find(|scan| *scan != Ok(None)).unwrap_or(Ok(None))
    );
    match request {
        Ok(Some(Request::Array { len })) => take_apart(&data[..len]),
        Ok(Some(Request::Inline { frame, .. })) => take_apart(&frame),
        _ => {}
    }

    let reply = ReplyScanner::default().scan(data);
    let mut scanner = ReplyScanner::default();
    let mut scans = pieces().map(|len| scanner.scan(&data[..len]));
    assert_eq!(
        reply,
        scans.find(|scan| *scan != Ok(None)).unwrap_or(Ok(None))
    );
    if let Ok(Some(len)) = reply {
        let mut unseen = vec![Reply::new(&data[..len])];
        while let Some(reply) = unseen.pop() {
            std::hint::black_box((reply.error(), reply.int(), reply.bytes(), reply.field("a")));
            unseen.extend(reply.items().into_iter().flatten());
        }
    }
}

fn take_apart(frame: &[u8]) {
    let args = split(frame);
    assert_eq!(split(&encode::to_vec(&args)), args);
    if let Some(cmd) = Cmd::lookup(args[0]) {
        std::hint::black_box((
            cmd.keys(0, &args),
            cmd.kind_of(&args),
            cmd.timeout_at(&args),
        ));
    }
}
