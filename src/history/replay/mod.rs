//! Sends the stream to a server again: [`Plan::new`] looks at both ends, and [`Plan::run`] sends.

mod deadlines;
mod guard;
mod options;
mod outlet;
mod plan;
mod project;
mod run;

pub use options::Options;
pub use plan::Plan;
pub use run::{Controls, Replayed};
