//! A sidecar proxy for Redis and Valkey that keeps an exact log of every write.
//!
//! The product is the `aofmirror` command; [`run`] is its entry point and the whole public API.
//! A module imports only from those below it:
//!
//! | Module | Job |
//! |---|---|
//! | `sim` | Tests only: drives the core with seeded clients, faults and a model backend |
//! | `cli` | One file or folder for each subcommand; all that the tools print or ask |
//! | `http` | Metrics, health and status endpoints |
//! | `server` | The only sockets, timers and threads of `serve` |
//! | `history` | Audit, replay, restore, verify and check, as functions that return data |
//! | `proxy` | Each client's conversation: login, routing, transactions, subscriptions; without I/O |
//! | `control` | The proxy's own conversation with the backend, without I/O |
//! | `sequencer` | Who may write which key now, the order of the log, blocked clients; without I/O |
//! | `mirror` | Owns shadow and log: commit, expiry, repair |
//! | `fetch` | Reads keys from a server into a shadow, without I/O of its own |
//! | `capture` | Request and reply to effects, without I/O |
//! | `shadow` | The dataset, without I/O |
//! | `aof` | Records, manifest, writer, reader, recovery, rewrite |
//! | `backend` | Connections to a server |
//! | `config`, `metrics` | Settings and figures that those above share |
//! | `resp` | Frame scanners and the command table |

mod aof;
mod backend;
mod capture;
mod cli;
mod config;
mod control;
mod fetch;
#[cfg(fuzzing)]
pub mod fuzzing;
mod history;
mod http;
mod metrics;
mod mirror;
mod proxy;
mod resp;
mod sequencer;
mod server;
mod shadow;
#[cfg(test)]
mod sim;

#[cfg(test)]
#[path = "../tests/support/mod.rs"]
pub mod testing;

pub use cli::run;
