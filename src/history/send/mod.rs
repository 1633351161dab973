//! Sends commands to a server or a cluster, pipelined, and reports what it refuses.

mod batch;
mod cluster;
mod node;
mod pieces;
mod remote;
mod sender;

pub use batch::{Batch, Route};
pub use pieces::{PIECE_BYTES, split, weight};
pub use remote::Remote;
pub use sender::Sender;
