//! All that a server holds, read with ordinary commands into a form that compares across versions.

use std::collections::{BTreeMap, BTreeSet};

use super::{Client, Value, now_ms, show};

/// Database and key.
pub type Name = (u32, Vec<u8>);

#[derive(Debug, Clone, Default)]
pub struct Snapshot {
    pub keys: BTreeMap<Name, Key>,
    /// Name and code of each function library.
    pub libraries: BTreeMap<String, String>,
}

#[derive(Debug, Clone, Default)]
pub struct Key {
    pub kind: String,
    /// Sorted where order has no meaning. Empty for a module's type.
    pub items: Vec<Value>,
    /// A stream's last ID, groups, consumers and pending entries.
    pub facts: BTreeMap<String, String>,
    /// Facts that only Redis 7 and later keep.
    pub counters: BTreeMap<String, String>,
    /// When the key and its fields expire, in Unix milliseconds.
    pub deadlines: BTreeMap<String, i64>,
    /// When pending entries were delivered.
    pub deliveries: BTreeMap<String, i64>,
}

impl Snapshot {
    /// `client` must speak RESP2. It is left in database 0.
    pub fn take(client: &mut Client) -> Snapshot {
        let mut snapshot = Snapshot::default();
        // A replica in a cluster would redirect every read.
        client.run("READONLY");
        let keyspace = client.ok("INFO keyspace").text();
        for line in keyspace.lines().filter_map(|line| line.strip_prefix("db")) {
            let db = line.split(':').next().unwrap().parse().unwrap();
            client.ok(&format!("SELECT {db}"));
            let names = client.ok("KEYS *");
            let names: BTreeSet<_> = names.items().iter().map(Value::bytes).collect();
            let keys = read_keys(client, &Vec::from_iter(names));
            let named = keys.into_iter().map(|(name, key)| ((db, name), key));
            snapshot.keys.extend(named);
        }
        client.ok("SELECT 0");
        if let Value::Array(libraries) = client.run("FUNCTION LIST WITHCODE") {
            for library in libraries {
                let text = |name| field(&library, name).text();
                let (name, code) = (text("library_name"), text("library_code"));
                snapshot.libraries.insert(name, code);
            }
        }
        snapshot
    }
}

/// Leaves out keys that expire meanwhile.
fn read_keys(client: &mut Client, names: &[&[u8]]) -> Vec<(Vec<u8>, Key)> {
    let types: Vec<_> = names.iter().map(|&name| [b"TYPE", name]).collect();
    let kinds: Vec<_> = client.pipeline(&types).iter().map(Value::text).collect();
    let is_absolute = !client.run("PEXPIRETIME k").is_error();
    let mut reads = Vec::new();
    for (&name, kind) in names.iter().zip(&kinds) {
        let line = match kind.as_str() {
            "string" => "GET _",
            "list" => "LRANGE _ 0 -1",
            "set" => "SMEMBERS _",
            "zset" => "ZRANGE _ 0 -1 WITHSCORES",
            "hash" => "HGETALL _",
            "stream" => "XINFO STREAM _ FULL COUNT 0",
            _ => "EXISTS _",
        };
        for line in [
            line,
            if is_absolute {
                "PEXPIRETIME _"
            } else {
                "PTTL _"
            },
        ] {
            let fill = |word: &'static str| if word == "_" { name } else { word.as_bytes() };
            reads.push(line.split(' ').map(fill).collect::<Vec<_>>());
        }
    }
    let mut keys = Vec::new();
    for (chunk, reads) in reads.chunks(200).enumerate() {
        let replies = client.pipeline(reads);
        let base_ms = if is_absolute { 0 } else { now_ms() };
        for (at, pair) in replies.chunks(2).enumerate() {
            let (name, kind) = (names[chunk * 100 + at], &kinds[chunk * 100 + at]);
            // A hash lingers for a while after its last field has expired.
            if pair[1] == -2 || (kind == "hash" && pair[0].items().is_empty()) {
                continue;
            }
            let mut key = Key::new(kind, &pair[0]);
            if pair[1] != -1 {
                key.deadlines.insert("key".into(), base_ms + pair[1].int());
            }
            keys.push((name.to_vec(), key));
        }
    }
    if !client.run("HPEXPIRETIME").words().contains("unknown") {
        read_field_deadlines(client, &mut keys);
    }
    keys
}

fn read_field_deadlines(client: &mut Client, keys: &mut [(Vec<u8>, Key)]) {
    for (name, key) in keys.iter_mut().filter(|(_, key)| key.kind == "hash") {
        let count = key.items.len().to_string();
        let mut args = vec![b"HPEXPIRETIME", &name[..], b"FIELDS", count.as_bytes()];
        args.extend(key.items.iter().map(|pair| pair[0].bytes()));
        let Value::Array(times) = client.call(&args) else {
            continue;
        };
        for (pair, time) in key.items.iter().zip(times).filter(|(_, time)| *time != -1) {
            // A field that has just expired gives -2, which reads as a deadline long past.
            let label = format!("field {:?}", pair[0]);
            key.deadlines.insert(label, time.int());
        }
    }
}

impl Key {
    fn new(kind: &str, content: &Value) -> Key {
        let mut key = Key {
            kind: kind.into(),
            ..Key::default()
        };
        let pairs = || content.items().chunks(2);
        // Versions spell scores differently, and a small sorted set does not keep the sign of zero.
        let score = |text: &Value| (text.text().parse::<f64>().unwrap() + 0.0).to_string();
        match kind {
            "string" => key.items.push(content.clone()),
            "list" | "set" => key.items = content.items().to_vec(),
            "hash" => key.items = pairs().map(|pair| Value::Array(pair.to_vec())).collect(),
            "zset" => {
                let scored = |pair: &[Value]| vec![pair[0].clone(), Value::Number(score(&pair[1]))];
                key.items = pairs().map(scored).map(Value::Array).collect();
            }
            "stream" => key.read_stream(content),
            _ => {}
        }
        if matches!(kind, "set" | "hash") {
            key.items.sort();
        }
        key
    }

    /// The digest tells -0 from 0, which Redis itself does not keep apart across a reload.
    pub(super) fn has_zero_score(&self) -> bool {
        self.kind == "zset" && self.items.iter().any(|pair| pair[1] == "0")
    }

    fn read_stream(&mut self, stream: &Value) {
        self.items = field(stream, "entries").items().to_vec();
        let last_id = field(stream, "last-generated-id").text();
        self.facts.insert("last ID".into(), last_id);
        for name in ["entries-added", "max-deleted-entry-id"] {
            let counter = stream.get(name).map(|value| (name.into(), value.words()));
            self.counters.extend(counter);
        }
        for group in field(stream, "groups").items() {
            let label = format!("group {}", show(&[field(group, "name").bytes()]));
            let position = field(group, "last-delivered-id").text();
            self.facts.insert(format!("{label} position"), position);
            if let Some(read) = group.get("entries-read") {
                let name = format!("{label} entries-read");
                self.counters.insert(name, read.words());
            }
            for consumer in field(group, "consumers").items() {
                let name = format!("{label} consumer {:?}", field(consumer, "name"));
                self.facts.insert(name, "exists".into());
            }
            for entry in field(group, "pending").items() {
                let name = format!("{label} pending {}", entry[0].text());
                let state = format!("owner {:?}, count {:?}", entry[1], entry[3]);
                self.deliveries.insert(name.clone(), entry[2].int());
                self.facts.insert(name, state);
            }
        }
    }
}

#[track_caller]
fn field<'a>(map: &'a Value, name: &str) -> &'a Value {
    map.get(name)
        .unwrap_or_else(|| panic!("no {name} in {map:?}"))
}
