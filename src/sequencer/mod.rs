//! Who may write which key now, and in what order writes reach the log. No I/O.
//!
//! For each key, at most one backend connection has writes in flight, so they run in the order in
//! which they were sent. The log takes all writes in that order too. A write that a client has
//! seen was sent before whatever that client does next, so every cut of the log could have existed.
//!
//! | File | Job |
//! |---|---|
//! | `permits` | The [`Sequencer`]: hands out a permit for a claim, and takes it back with the reply |
//! | `claim` | What a write asks for |
//! | `locks` | Which connection holds which key |
//! | `queue` | The claims that wait, by age and by key |
//! | `order` | The writes in flight, oldest first |
//! | `blocked` | Clients that wait in a blocking command |

mod blocked;
mod claim;
mod locks;
mod order;
mod permits;
mod queue;
#[cfg(test)]
mod tests;

pub use blocked::{Blocked, Place, Waiter};
pub use claim::{Claim, ClientId, ConnectionId, Keep, Scope};
pub use permits::{Permit, Sequencer};
