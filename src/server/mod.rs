//! The only sockets, timers and threads of `serve`. They drive the core in `proxy`.

mod control_link;
mod event_loop;
mod listener;
mod load;
mod run;
mod script_files;
mod signals;
mod socket;
mod standby;

pub use listener::Listeners;
pub use run::serve;
