//! Reads keys from a server into a shadow, with ordinary read commands.
//!
//! A reply waits in the server's output buffer, which counts against `maxmemory` and the limits on
//! clients. So sizes are asked for first, and each round trip keeps to a [`Budget`] in bytes.
//!
//! | File | Job |
//! |---|---|
//! | `reading` | Takes a list of keys through the steps below |
//! | `survey` | Their types and sizes |
//! | `guess` | A small value in the same round trip as its size |
//! | `pages` | A large value, a page at a time |
//! | `deadlines` | The deadlines of keys and hash fields |
//! | `value`, `stream` | Replies to values |

mod budget;
mod deadlines;
mod guess;
mod libraries;
mod pages;
mod reading;
mod stream;
mod survey;
#[cfg(test)]
mod tests;
mod trip;
mod usage;
mod value;

pub use budget::{Budget, Pace, Source};
pub use guess::Hint;
pub use libraries::libraries;
pub use reading::{Part, Reading};
pub use trip::FetchError;
pub use usage::Usage;
pub use value::count_command;
