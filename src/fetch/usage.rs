//! How full a server is.

/// What `INFO` says about memory. All zero for a server that does not tell.
#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    /// What counts against `maxmemory`.
    pub used_bytes: usize,
    /// Zero for no limit.
    pub max_bytes: usize,
    /// At the limit it drops keys, where another would refuse writes.
    pub evicts: bool,
    pub evicted_keys: usize,
}

impl Usage {
    pub fn from_info(info: &[u8]) -> Usage {
        let info = String::from_utf8_lossy(info);
        let field = |name| {
            let mut lines = info.lines();
            lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
        };
        let number = |name| field(name).and_then(|text| text.parse().ok()).unwrap_or(0);
        let (used, max_bytes): (usize, _) = (number("used_memory"), number("maxmemory"));
        Usage {
            used_bytes: used.saturating_sub(number("mem_not_counted_for_evict")),
            max_bytes,
            evicts: max_bytes > 0 && field("maxmemory_policy") != Some("noeviction"),
            evicted_keys: number("evicted_keys"),
        }
    }

    pub fn free_bytes(self) -> usize {
        match self.max_bytes {
            0 => usize::MAX,
            max => max.saturating_sub(self.used_bytes),
        }
    }
}
