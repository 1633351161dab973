//! What the log says between its records.

use crate::aof::record::Gap;

/// What a mark says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Note {
    /// A gap opens or closes. One that is `repeated` was opened in an earlier file.
    Gap {
        gap: Gap,
        open: bool,
        repeated: bool,
    },
    /// The backend's clock, which deadlines are in, less the proxy's, which times are in.
    ClockOffset { backend_minus_proxy_ms: i64 },
    /// A restore point that retention leaves alone.
    Sealed,
}

impl Note {
    pub(in crate::aof) fn gap(gap: Gap, open: bool) -> Note {
        let repeated = false;
        Note::Gap {
            gap,
            open,
            repeated,
        }
    }

    pub(in crate::aof) fn still(gap: Gap) -> Note {
        let (open, repeated) = (true, true);
        Note::Gap {
            gap,
            open,
            repeated,
        }
    }

    pub(in crate::aof) fn clock_offset(backend_minus_proxy_ms: i64) -> Note {
        Note::ClockOffset {
            backend_minus_proxy_ms,
        }
    }
}
