//! Which server the backend is.

/// A product and its own major and minor version.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Server {
    pub valkey: bool,
    pub version: (u16, u16),
}

impl Server {
    /// Reads the text of `INFO server`. Valkey also gives a `redis_version`, fixed at 7.2.
    pub fn from_info(info_server: &[u8]) -> Server {
        let info = String::from_utf8_lossy(info_server);
        let version_after = |name: &str| {
            let text = info.lines().find_map(|line| line.strip_prefix(name))?;
            let mut numbers = text.trim().split('.').map(str::parse);
            Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
        };
        let valkey = version_after("valkey_version:");
        let version = valkey.or_else(|| version_after("redis_version:"));
        Server {
            valkey: valkey.is_some(),
            version: version.unwrap_or_default(),
        }
    }

    /// Whether the server has what Redis had in this version. Valkey parted from Redis at 7.2.
    pub fn has_redis(self, major: u16, minor: u16) -> bool {
        (major, minor) <= if self.valkey { (7, 2) } else { self.version }
    }

    /// Whether hash fields can have deadlines.
    pub fn has_field_deadlines(self) -> bool {
        self.version >= if self.valkey { (9, 0) } else { (7, 4) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn valkey_is_known_by_its_own_version() {
        let redis = Server::from_info(b"# Server\r\nredis_version:8.2.3\r\n");
        assert_eq!((redis.valkey, redis.version), (false, (8, 2)));
        let valkey = Server::from_info(b"redis_version:7.2.4\r\nvalkey_version:8.1.2\r\n");
        assert_eq!((valkey.valkey, valkey.version), (true, (8, 1)));
        assert!(redis.has_field_deadlines() && !valkey.has_field_deadlines());
        assert_eq!(Server::from_info(b"redis_version:x"), Server::default());
    }
}
