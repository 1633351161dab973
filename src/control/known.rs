//! What outlives a connection.

use std::sync::Arc;

use super::info::Info;
use crate::fetch::Budget;
use crate::metrics::Metrics;
use crate::mirror::SharedMirror;

/// How far the proxy has come with a backend that is empty.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Emptiness {
    Unseen,
    Seen,
    SealFailed,
    Sealed,
}

pub struct KnownBackend {
    pub mirror: SharedMirror,
    pub metrics: Arc<Metrics>,
    /// The proxy logs in as a user other than `default`.
    pub has_named_user: bool,
    /// The backend whose dataset the shadow follows, if there has been one.
    pub followed: Option<Info>,
    /// It has loaded a dataset since.
    pub reloaded: bool,
    pub emptiness: Emptiness,
    /// A check was under way or change reports were on, so something may have been missed.
    pub missed: bool,
    pub budget: Budget,
    said: Vec<&'static str>,
}

impl KnownBackend {
    pub fn new(mirror: SharedMirror, metrics: Arc<Metrics>, has_named_user: bool) -> Self {
        Self {
            mirror,
            metrics,
            has_named_user,
            followed: None,
            reloaded: false,
            emptiness: Emptiness::Unseen,
            missed: false,
            budget: Budget::default(),
            said: Vec::new(),
        }
    }

    pub fn say_once(&mut self, message: &'static str) {
        if !self.said.contains(&message) {
            self.said.push(message);
            tracing::warn!("{message}");
        }
    }
}
