//! The generator's raw material: templates.txt, and the longer values that it refers to.

use super::{Determinism, Family, Flavor};

#[derive(Clone, Copy)]
pub struct Template {
    pub family: Family,
    pub text: &'static str,
    /// Out of ten.
    pub weight: u8,
    pub determinism: Determinism,
    pub is_readback: bool,
}

/// The templates that suit this server.
pub fn all(flavor: Flavor) -> Vec<Template> {
    use Family::*;
    let families = [
        Strings,
        Bits,
        Keys,
        Expiry,
        Databases,
        Lists,
        Sets,
        SortedSets,
        Hashes,
        FieldExpiry,
        Streams,
        Geo,
        HyperLogLog,
        Blocking,
        Scripts,
        Functions,
    ];
    let foreign: &[char] = match flavor {
        Flavor::Redis62 => &['N', 'F', 'R', 'V'],
        Flavor::Redis70 => &['O', 'F', 'R', 'V'],
        Flavor::Redis82 => &['O', 'V'],
        Flavor::Valkey9 => &['O', 'R'],
    };
    let mut family = Strings;
    let mut templates = Vec::new();
    for line in include_str!("templates.txt").lines() {
        if line.starts_with('[') {
            let mut known = families.into_iter();
            family = known.find(|known| line == format!("[{known:?}]")).unwrap();
        } else if let Some((marks, text)) = line.split_once(' ')
            && marks != "#"
            && !marks.contains(foreign)
        {
            templates.push(template(family, marks, text.trim()));
        }
    }
    templates
}

pub fn migrate() -> [Template; 2] {
    [
        "MIGRATE 127.0.0.1 $port $key $db 60000 {|COPY} {|REPLACE}",
        "MIGRATE 127.0.0.1 $port $empty $db 60000 {|COPY} REPLACE KEYS $key $key",
    ]
    .map(|text| template(Family::Keys, "v3", text))
}

fn template(family: Family, marks: &str, text: &'static str) -> Template {
    let weight = marks.bytes().find(u8::is_ascii_digit);
    Template {
        family,
        text,
        weight: weight.map_or(10, |digit| digit - b'0'),
        determinism: match (marks.contains('v'), marks.contains('u')) {
            (true, _) => Determinism::Varies,
            (_, true) => Determinism::Unordered,
            _ => Determinism::Exact,
        },
        is_readback: marks.contains('r'),
    }
}

pub const FLOATS: &[&str] = &[
    "0",
    "1",
    "1",
    "2",
    "-1",
    "0.1",
    "0.2",
    "2.5",
    "-0.3",
    "1e3",
    "3.0e-5",
    "1e17",
    "inf",
    "-inf",
    "3.141592653589793",
];

/// Each takes a counter and a list as keys, and one argument.
pub const SCRIPTS: &[&str] = &[
    "return redis.call('INCR', KEYS[1])",
    "redis.call('RPUSH', KEYS[2], ARGV[1]) return redis.call('HINCRBYFLOAT', 'hash:b', 'n', 0.1)",
    "redis.call('SET', 'str:b', ARGV[1]) redis.call('LPUSH', 'str:b', 1) return 'unreached'",
    "redis.call('HSET', 'hash:a', 'n', 1 / 3) return redis.error_reply('MINE after a write')",
    "local job = redis.call('LPOP', KEYS[2]) if job then redis.call('ZADD', 'zset:a', 2.5, job) end \
     return {job, 3.9, true}",
    "redis.call('SET', KEYS[1], 7, 'EX', 50000000) return redis.status_reply('FINE')",
];

pub const LIBRARY: &str = "#!lua name=NAME
redis.register_function('NAME_push', function(keys, args)
  return redis.call('RPUSH', keys[1], args[1])
end)
redis.register_function{function_name = 'NAME_type', flags = {'no-writes'},
  callback = function(keys) return redis.call('TYPE', keys[1]) end}";

/// What Redis 6.2 gives as the DUMP of a string, a list, a set, a hash and a sorted set.
pub const PAYLOADS: &[&[u8]] = &[
    b"\x00\x01\x76\x09\x00\x41\xfa\x9f\x7e\x4d\xbe\xe9\x7f",
    b"\x0e\x01\x11\x11\x00\x00\x00\x0d\x00\x00\x00\x02\x00\x00\x01\x61\x03\x01\x62\xff\x09\x00\x54\x36\x08\xec\x97\x04\x64\x4a",
    b"\x0b\x0c\x02\x00\x00\x00\x02\x00\x00\x00\x01\x00\x02\x00\x09\x00\xbf\x8b\x69\x7d\x60\x6d\x43\x9f",
    b"\x0d\x10\x10\x00\x00\x00\x0d\x00\x00\x00\x02\x00\x00\x01\x61\x03\xf2\xff\x09\x00\xe0\xa8\x24\x5f\x3d\x06\xbd\x8f",
    b"\x0c\x13\x13\x00\x00\x00\x0d\x00\x00\x00\x02\x00\x00\x01\x61\x03\x03\x31\x2e\x35\xff\x09\x00\xed\x4f\x6c\xd4\xd7\x85\x59\xd9",
];
