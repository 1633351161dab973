//! Capture, shadow and fetch together, against real servers.

mod cases;
mod commands;
mod guessing;
mod paging;
mod random;
mod reading;
mod rig;
mod scales;
