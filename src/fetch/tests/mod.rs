//! Capture, shadow and fetch together, against real servers.

mod cases;
mod commands;
mod random;
mod reading;
mod rig;
