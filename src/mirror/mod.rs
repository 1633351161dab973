//! Owns the shadow and the log, and keeps both equal to the backend.
//!
//! Writes come in through a [`Commit`]. What a commit cannot know becomes a doubt, which the
//! `control` task settles by reading the backend while no write is in flight.

mod awaited;
mod clock;
mod commit;
mod control;
mod doubts;
mod gaps;
mod link;
mod remains;
mod repair;
mod state;
mod store;
mod unread;
mod watch;

pub use awaited::{Awaited, Touched, Want};
pub use commit::Commit;
pub use control::{Shared, run_control};
pub use link::{Link, LocalOnly, Meaning, Question};
pub use state::{Mirror, Ticket};
pub use store::key_id;
