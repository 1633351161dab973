//! The mirror module.
