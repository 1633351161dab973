//! Serves clients: one state machine, the `Engine`, that never blocks.
//!
//! A request goes through `dispatch` to an upstream connection, either a shared lane or the
//! client's own (`routes`), and a write first takes the `turn`. Its reply comes back through
//! `replies` and `answer`, which commit it to the mirror, and waits in the client's `output`
//! until the log has it.

mod account;
mod admin;
mod answer;
mod attempt;
mod blocked;
mod blocking;
mod client;
mod dispatch;
mod downstream;
mod driver;
mod engine;
mod fence;
mod hello;
mod lanes;
mod listener;
mod local;
mod local_only;
mod login;
mod op;
mod output;
mod pairing;
mod probes;
mod pubsub;
mod replicas;
mod replies;
mod results;
mod routes;
mod scripts;
mod serve;
mod session;
mod transaction;
mod turn;
mod upstream;
mod waking;
mod wire;

pub use listener::Listeners;
pub use serve::serve;

type ClientId = usize;
type UpstreamId = usize;
