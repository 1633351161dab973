//! The backend module.
