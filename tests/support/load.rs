//! Many clients at once, and bulk data.

use std::thread;

use super::{Client, Generator};

/// Runs `work` on `count` threads, each with its number, and gives the results in order.
pub fn in_parallel<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|n| scope.spawn(move || work(n))).collect();
        let results = threads.into_iter().map(|thread| thread.join());
        results
            .map(|result| result.expect("a client failed"))
            .collect()
    })
}

/// Eight clients, half of them on RESP3, each send `commands` random commands in pipelines of
/// varying depth. `generator` is given a different seed for each client and `round`.
pub fn race(addr: &str, round: u64, commands: usize, generator: impl Fn(u64) -> Generator + Sync) {
    in_parallel(8, |number| {
        let seed = round * 8 + number as u64;
        let (mut generator, mut rng) = (generator(seed), fastrand::Rng::with_seed(seed));
        let mut client = Client::connect(addr);
        if number % 2 == 1 {
            client = client.resp3();
        }
        let mut sent = 0;
        while sent < commands {
            sent += client.pipeline(&generator.batch(rng.usize(1..24))).len();
        }
    });
}

/// Sends `template` for each number below `count`, with the number in place of every `#`.
/// Fails on an error reply.
#[track_caller]
pub fn repeat(client: &mut Client, count: usize, template: &str) {
    let command = |n: usize| -> Vec<String> {
        let line = template.replace('#', &n.to_string());
        line.split(' ').map(String::from).collect()
    };
    let replies = client.pipeline(&Vec::from_iter((0..count).map(command)));
    let error = replies.iter().find(|reply| reply.is_error());
    assert!(error.is_none(), "{template} gave {error:?}");
}
