//! The proxy's own conversation with the backend. It watches the backend's state and clock, reads
//! keys back, and compares datasets. It never runs a client's command.
//!
//! It is async code without a runtime: [`Control`] polls it, and its owner does the I/O.
//!
//! | File | Job |
//! |---|---|
//! | `stepper`, `port` | [`Control`], and how the async code waits for its owner |
//! | `reconnect`, `no_login` | Keeping a connection, and the time without one |
//! | `connected`, `attach` | The loop of one connection, and its start |
//! | `sweep`, `retries`, `read_back`, `hints` | Comparing keys with the backend |
//! | `monitor`, `tracking`, `schedule` | The heartbeat, change reports, and which sweeps are owed |
//! | `empty`, `refill` | A backend that has lost its data |
//! | `commands`, `questions`, `poll` | What the serving side wants to know |
//! | `session`, `connection`, `known` | The backend as one connection sees it, and what outlives that |

mod attach;
mod backoff;
mod commands;
mod connected;
mod connection;
mod empty;
mod fault;
mod hints;
mod info;
mod known;
mod monitor;
mod no_login;
mod poll;
mod port;
mod questions;
mod read_back;
mod reconnect;
mod refill;
mod retries;
mod schedule;
mod session;
mod stepper;
mod sweep;
mod tracking;

pub use port::Request;
pub use stepper::Control;
