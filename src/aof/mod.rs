//! The aof module.
