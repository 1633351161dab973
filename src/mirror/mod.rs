//! Owns the shadow and the log, and keeps both equal to the backend. It does no I/O.
//!
//! Writes come in through a [`Commit`]. What a commit cannot know becomes a doubt, which
//! `control` settles by reading the backend while no write to those keys is in flight.

mod awaited;
mod clock;
mod commit;
mod doubted;
mod doubts;
mod gaps;
mod hashing;
mod holds;
mod journal;
mod lingering;
mod link;
mod links;
mod own_writes;
mod repair;
mod reports;
mod requests;
mod rounds;
mod shared;
mod state;
mod store;
mod unread;

pub use awaited::{Awaited, Touched, Want};
pub use clock::{Now, Window};
pub use commit::Commit;
pub use doubted::{Doubted, Trigger, Unresolved};
pub use hashing::{KeyId, key_id};
pub use journal::Journal;
pub use link::{Link, LocalOnly, Meaning, OtherCommand, Question};
pub use requests::Bell;
pub use rounds::{Ticket, Writes};
pub use shared::SharedMirror;
pub use state::Mirror;
