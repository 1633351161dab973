//! Flags that the commands on a log share.

mod filter;
mod login;
mod range;

pub use filter::{KeyFlags, SenderFlags};
pub use login::Login;
pub(super) use range::with_time_forms;
pub use range::{End, Start, start_position};
