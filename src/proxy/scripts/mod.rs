//! What is known of scripts and functions, and how each is sent.

mod conduct;
mod decide;
mod registry;

pub use decide::{Decision, Sending, Setting, has_escapes};
pub use registry::{
    Facts, MAX_SCRIPT_BYTES, MAX_SCRIPTS, Question, Registry, Script, ScriptChange, parse_sha,
};
