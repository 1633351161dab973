//! Captures what a Lua script writes, by running a wrapped copy that also returns its calls.
//!
//! [`wrap`] keeps every line where it was and puts the body under `xpcall`. Where the source shows
//! every use of `redis.call` and `redis.pcall`, the calls stay in place, so their errors are the
//! server's own: a read is left as it is, and a write becomes `record(redis.call('SET', k, v),
//! '2SET', k, v)`, or `sift(redis.call(note(...)))` where its arguments cannot be evaluated twice.
//! A script that passes them around as values gets a stand-in `redis` table, which is slower.
//! [`unwrap`] takes the record off the reply again.
//!
//! # What Lua does to a recorded reply
//!
//! A reply has been a Lua value, and is written out again as RESP. Its protocol is the script's
//! (RESP2 until `redis.setresp(3)`), whatever the client speaks.
//!
//! | The command gave | The record has |
//! |---|---|
//! | A string, status or array | The same |
//! | An integer | The same up to 2^53; beyond that the nearest double, so not to be relied on |
//! | Any null, or RESP3's false | `$-1` |
//! | RESP3: an array that ends in nulls | The array without them; other nulls stay |
//! | RESP3: a map or set | `%` or `~`, in no particular order |
//! | RESP3: a double | `,` with the same value, perhaps spelled differently |
//! | An error | Nothing: the call is left out. Only a probe's reply can be an error |
//! | Anything, from a command that is not in the table | `$-1` |

mod lexer;
mod number;
mod packed;
mod parser;
mod policy;
mod runtime;
#[cfg(test)]
mod tests;
mod unwrap;
mod wrap;

pub use unwrap::{Identity, Outcome, unwrap};
pub use wrap::{is_read_only, wrap};

use super::Server;

/// The name that a server gives this script, in lower-case hex.
pub fn sha(body: &[u8]) -> [u8; 40] {
    let digest = sha1_smol::Sha1::from(body).digest().bytes();
    std::array::from_fn(|at| {
        let shift = if at % 2 == 0 { 4 } else { 0 };
        b"0123456789abcdef"[usize::from(digest[at / 2] >> shift & 15)]
    })
}

/// Before 7.0 there are no shebangs, and an error is a string instead of a table.
fn is_before_7(server: Server) -> bool {
    server.version < (7, 0)
}
