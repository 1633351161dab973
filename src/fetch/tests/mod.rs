//! Capture, shadow and fetch together, against real servers.

mod cases;
mod commands;
mod paging;
mod random;
mod reading;
mod rig;
