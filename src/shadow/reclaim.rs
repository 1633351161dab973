//! Frees large values on a thread of their own, as `UNLINK` does.

use std::sync::LazyLock;
use std::sync::mpsc::{SyncSender, sync_channel};

/// Less than this is freed in about the time it takes to wake a thread.
const LARGE_BYTES: usize = 256 << 10;
const QUEUE_LEN: usize = 1024;

static QUEUE: LazyLock<SyncSender<Box<dyn Send>>> = LazyLock::new(|| {
    let (sender, receiver) = sync_channel(QUEUE_LEN);
    // Without the thread the channel is closed, and `discard` frees in place.
    let _ = std::thread::Builder::new()
        .name("reclaim".into())
        .spawn(move || receiver.into_iter().for_each(drop));
    sender
});

/// Drops `garbage`, which takes up `bytes`: here if it is small, or if the queue is full.
pub fn discard(garbage: impl Send + 'static, bytes: usize) {
    if bytes >= LARGE_BYTES {
        let _ = QUEUE.try_send(Box::new(garbage));
    }
}
