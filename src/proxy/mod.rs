//! Each client's conversation with the backend. No I/O: a driver tells [`Proxy`] of bytes, closed
//! connections and the time, and carries out the [`Action`]s that it returns.
//!
//! | Files | Job |
//! |---|---|
//! | `core` | [`Core`]: the proxy, the control conversation and the mirror, stepped together |
//! | `events`, `schedule`, `timers` | [`Proxy`], and the phases of one turn of the event loop |
//! | `client`, `session`, `inbox`, `outbox` | One client's state |
//! | `pool`, `connection` | Lanes, and clients' own connections to the backend |
//! | `login`, `identify`, `account`, `hello` | Who a client is |
//! | `conversation` | One client, with the means to route, send and answer |
//! | `dispatch`, `gate`, `plan`, `claims` | A request's way to the backend |
//! | `receive`, `pairing`, `complete`, `answer` | A reply's way to the log and the client |
//! | `transaction`, `blocking`, `scripts`, `replication`, `admin` | Kinds of request that need more |
//! | `flush`, `closing` | Replies leaving, and the end of clients and connections |

mod account;
mod admin;
mod answer;
mod attempt;
mod blocking;
mod claims;
mod client;
mod clients;
mod closing;
mod complete;
mod connection;
mod conversation;
mod core;
mod dispatch;
mod events;
mod fence;
mod flush;
mod gate;
mod hello;
mod identify;
mod inbox;
mod local;
mod local_only;
mod login;
mod op;
mod outbox;
mod pairing;
mod plan;
mod pool;
mod probes;
mod pubsub;
mod receive;
mod replication;
mod results;
mod schedule;
mod scripts;
mod session;
mod timers;
mod transaction;
mod waking;

pub use self::core::Core;
pub use client::{Arrival, Origin};
pub use events::{Action, Peer, Proxy};
pub use scripts::{MAX_SCRIPT_BYTES, MAX_SCRIPTS, ScriptChange, parse_sha};
