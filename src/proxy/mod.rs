//! The proxy module.

mod listener;

pub use listener::Listeners;
