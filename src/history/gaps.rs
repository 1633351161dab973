//! Where the stream may lack writes.

use super::time;
use crate::aof::{Gap, Position};

/// The gap that retention leaves between a sealed generation and later ones.
pub const DROPPED: &str = "dropped";

/// The log may lack writes from when a gap opens until it closes.
#[derive(Debug, Clone, Copy)]
pub struct GapEdge {
    pub position: Position,
    /// Counts the edges that share a position, as those between two files do.
    pub index: usize,
    pub time_ms: i64,
    pub reason: &'static str,
    pub open: bool,
}

impl GapEdge {
    pub fn new(position: Position, time_ms: i64, reason: &'static str, open: bool) -> GapEdge {
        GapEdge {
            position,
            index: 0,
            time_ms,
            reason,
            open,
        }
    }

    /// Whether writes that the proxy saw are missing, rather than ones that it could not see.
    pub fn is_hole(&self) -> bool {
        [Gap::LogOff.as_str(), Gap::LogError.as_str(), DROPPED].contains(&self.reason)
    }

    /// A hole that closes within a file is mended by the repairs of a restart. One that closes
    /// where a file starts is mended only in that file's base, which is no part of the stream.
    pub fn ends_hole_between_files(&self) -> bool {
        self.is_hole() && !self.open && self.position.offset == 0
    }

    /// What the gap means for whoever relies on the log.
    pub fn explain(&self) -> String {
        let cause = match self.reason {
            "sync" => "the proxy was down, or had yet to check keys against the backend",
            "log_off" => "the log was turned off",
            "log_error" => "records could not be written, or were cut away",
            "no_access" => "the proxy could not read some keys",
            _ => "retention has dropped this part",
        };
        let (time, reason) = (time::local(self.time_ms), self.reason);
        format!("a gap in the log that opened at {time} ({reason}: {cause})")
    }
}

/// The gaps that are open at some point of the stream.
#[derive(Default)]
pub struct Gaps {
    pub open: Vec<GapEdge>,
    last: Option<GapEdge>,
}

impl Gaps {
    pub fn is_open(&self, reason: &str) -> bool {
        self.open.iter().any(|open| open.reason == reason)
    }

    /// Gives the edge back if it is news: a gap can be announced by a mark, a header and a marker file.
    pub fn cross(&mut self, mut edge: GapEdge) -> Option<GapEdge> {
        if self.is_open(edge.reason) == edge.open {
            return None;
        }
        let here = self.last.filter(|last| last.position == edge.position);
        edge.index = here.map_or(0, |last| last.index + 1);
        self.open.retain(|open| open.reason != edge.reason);
        self.open.extend(edge.open.then_some(edge));
        self.last = Some(edge);
        self.last
    }
}
