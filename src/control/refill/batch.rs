//! The commands that bring keys back without touching one that exists.
//!
//! A string is one `SET NX`. Any other value is built under a staging name, and gets its own name
//! by `RENAMENX` once it is whole. That needs no transaction, which would hold a whole value in
//! the backend's memory twice, and which the proxy's user may not be allowed.

use redis_protocol::redis_keyslot;

use crate::resp::{Args, encode};
use crate::shadow::Entry;

pub const STAGING_PREFIX: &str = "aofmirror:refill:";
/// A command with many items is split at this size.
const PAGE_BYTES: usize = 64 << 10;

pub struct Staged {
    pub name: Vec<u8>,
    pub key: Vec<u8>,
    /// It or its fields have deadlines, so it may be gone before it is renamed.
    pub may_expire: bool,
}

#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    /// Where each command ends.
    ends: Vec<usize>,
    pub staged: Vec<Staged>,
}

impl Batch {
    pub fn len_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn commands(&self) -> impl Iterator<Item = &[u8]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        (starts.zip(&self.ends)).map(|(&start, &end)| &self.bytes[start..end])
    }

    pub fn add(&mut self, key: &[u8], entry: Entry, cluster: bool) {
        if let Some(value) = entry.string() {
            return match entry.deadline().map(|at| at.at_ms.to_string()) {
                Some(at_ms) => self.push(&[b"SET", key, value, b"NX", b"PXAT", at_ms.as_bytes()]),
                None => self.push(&[b"SET", key, value, b"NX"]),
            };
        }
        let name = staging_name(key, self.staged.len(), cluster);
        self.push(&[b"DEL", &name]);
        let mut may_expire = false;
        entry.commands(&name, &mut |args| {
            may_expire |= args[0].ends_with(b"PEXPIREAT");
            match args[0] {
                b"RPUSH" | b"SADD" => self.push_in_pages(args, 1),
                b"HSET" | b"ZADD" => self.push_in_pages(args, 2),
                _ => self.push(args),
            }
        });
        self.staged.push(Staged {
            name,
            key: key.to_vec(),
            may_expire,
        });
    }

    fn push(&mut self, args: &[&[u8]]) {
        encode::command(&mut self.bytes, args);
        self.ends.push(self.bytes.len());
    }

    /// For a command whose key is followed by items of `width` arguments.
    fn push_in_pages(&mut self, args: &[&[u8]], width: usize) {
        let (head, items) = args.split_at(2);
        let (mut page, mut bytes) = (Args::from_slice(head), 0);
        for item in items.chunks(width) {
            let item_bytes: usize = item.iter().map(|arg| arg.len()).sum();
            if bytes > 0 && bytes + item_bytes > PAGE_BYTES {
                self.push(&page);
                page.truncate(head.len());
                bytes = 0;
            }
            page.extend_from_slice(item);
            bytes += item_bytes;
        }
        self.push(&page);
    }
}

/// In a cluster, a name in the key's own slot.
fn staging_name(key: &[u8], number: usize, cluster: bool) -> Vec<u8> {
    let name = |tag: &[u8]| {
        let prefix = format!("{STAGING_PREFIX}{number}:{{");
        [prefix.as_bytes(), tag, b"}"].concat()
    };
    if !cluster {
        return name(b"");
    }
    let after_brace = key.splitn(2, |&byte| byte == b'{').nth(1);
    let own_tag = after_brace.and_then(|rest| rest.split(|&byte| byte == b'}').next());
    // Braces that make no tag leave only a search, which takes 16,384 tries on average.
    let searched = (0u32..).map(|tag| name(tag.to_string().as_bytes()));
    let mut names = own_tag.into_iter().chain([key]).map(name).chain(searched);
    let slot = redis_keyslot(key);
    (names.find(|name| redis_keyslot(name) == slot)).unwrap_or_default()
}
