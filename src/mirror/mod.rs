//! The mirror module.

pub mod fetch;
