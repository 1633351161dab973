//! The fields of `INFO` that the proxy acts on.

use crate::capture::Server;
use crate::fetch::Usage;

#[derive(Debug, Clone, Default)]
pub struct Info {
    pub server: Server,
    pub run_id: String,
    pub cluster: bool,
    pub loading: bool,
    /// For a replica, the history that it follows.
    pub follows: Option<String>,
    pub usage: Usage,
    pub evicted_keys: u64,
    /// In bytes, or 0 for no limit.
    pub maxmemory: usize,
    /// The bytes that count against that limit, if reaching it evicts keys.
    evictable_use: Option<usize>,
    /// Reading a key changes which keys the backend evicts.
    pub evicts_by_use: bool,
    /// Databases that hold keys, and how many.
    pub dbs: Vec<(u32, usize)>,
}

impl Info {
    pub fn parse(text: &[u8]) -> Self {
        let server = Server::from_info(text);
        let usage = Usage::from_info(text);
        let text = String::from_utf8_lossy(text);
        let fields = || text.lines().filter_map(|line| line.split_once(':'));
        let field = |name: &str| {
            fields()
                .find(|field| field.0 == name)
                .map_or("", |field| field.1)
        };
        let db = |(name, value): (&str, &str)| {
            let keys = value.strip_prefix("keys=")?.split(',').next()?;
            Some((name.strip_prefix("db")?.parse().ok()?, keys.parse().ok()?))
        };
        let policy = field("maxmemory_policy");
        let bytes = |name| field(name).parse::<usize>().unwrap_or(0);
        let maxmemory = bytes("maxmemory");
        let used = bytes("used_memory").saturating_sub(bytes("mem_not_counted_for_evict"));
        Self {
            server,
            maxmemory,
            evictable_use: (maxmemory > 0 && policy != "noeviction").then_some(used),
            run_id: field("run_id").into(),
            cluster: field("cluster_enabled") == "1",
            loading: field("loading") == "1",
            follows: (field("role") == "slave").then(|| field("master_replid").into()),
            usage,
            evicted_keys: field("evicted_keys").parse().unwrap_or(0),
            evicts_by_use: field("maxmemory") != "0"
                && (policy.ends_with("lru") || policy.ends_with("lfu")),
            dbs: fields()
                .filter_map(db)
                .filter(|&(_, keys)| keys > 0)
                .collect(),
        }
    }

    /// How many more bytes the backend can take before it evicts a key, less some for the
    /// buffers of its connections.
    pub fn room_before_eviction(&self) -> usize {
        let limit = self.maxmemory - (self.maxmemory / 16).min(1 << 20);
        let left = |used| limit.saturating_sub(used);
        self.evictable_use.map_or(usize::MAX, left)
    }

    pub fn keys(&self) -> usize {
        self.dbs
            .iter()
            .fold(0, |sum, (_, keys)| sum.saturating_add(*keys))
    }
}
