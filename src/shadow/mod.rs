//! The shadow module.
