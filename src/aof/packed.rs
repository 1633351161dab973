//! Compressed files and archives, which stand where a log should and must be unpacked first.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::disk;
use super::paths::{self, LOG_DIR, Paths};

/// The offset of a format's magic bytes, those bytes, and what a file with them is.
const FORMATS: &[(usize, &[u8], &str)] = &[
    (0, b"\x1f\x8b", "compressed with gzip"),
    (0, b"\x1f\x9d", "compressed with compress"),
    (0, b"BZh", "compressed with bzip2"),
    (0, b"\xfd7zXZ\0", "compressed with xz"),
    (0, b"\x5d\0\0", "compressed with lzma"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (1, b"\x2a\x4d\x18", "compressed with zstd"),
    (0, b"\x04\x22\x4d\x18", "compressed with lz4"),
    (0, b"\x02\x21\x4c\x18", "compressed with lz4"),
    (0, b"LZIP", "compressed with lzip"),
    (0, b"\x89LZO", "compressed with lzop"),
    (4, b"sNaPpY", "compressed with snappy"),
    (0, b"PK\x03\x04", "a zip archive"),
    (0, b"PK\x05\x06", "a zip archive"),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7z archive"),
    (0, b"Rar!\x1a\x07", "a RAR archive"),
    (0, b"MSCF\0", "a cabinet archive"),
    (0, b"07070", "a cpio archive"),
    (0, b"\xc7\x71", "a cpio archive"),
    (257, b"ustar", "a tar archive"),
];

/// How a file is packed, in words that follow "it is".
pub fn packing(path: &Path) -> Option<&'static str> {
    let mut start = Vec::new();
    // Opening a pipe may never return.
    let file = path.is_file().then(|| File::open(path))?.ok()?;
    file.take(512).read_to_end(&mut start).ok()?;
    // A value in a log may spell any magic.
    if start.starts_with(b"*") || start.starts_with(b"#") || super::reader::is_rdb(&start) {
        return None;
    }
    let has = |at: usize, magic| start.get(at..).is_some_and(|rest| rest.starts_with(magic));
    let known = FORMATS.iter().find(|(at, magic, _)| has(*at, magic));
    known.map(|format| format.2)
}

/// A file that seems to hold a part of a log, in a form or under a name that nothing reads.
pub struct Unread {
    pub path: PathBuf,
    packing: Option<&'static str>,
}

impl std::fmt::Display for Unread {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let path = self.path.display();
        match self.packing {
            Some(packing) => write!(f, "{path} is {packing}, so it is left out; unpack it first"),
            None => write!(
                f,
                "{path} is left out; unpack it, or give it its own name back"
            ),
        }
    }
}

/// Those in and around the log at `path`, unless the plain file is there as well.
pub fn unread_files(path: &Path) -> Vec<Unread> {
    let given = match path.extension() {
        _ if path.is_dir() => path,
        Some(end) if end == "manifest" => disk::parent(path),
        _ => return Vec::new(),
    };
    let dir = Paths::around(given);
    let mut unread = Vec::new();
    for place in [&dir.root, &dir.log, &dir.history] {
        let names = paths::list(place).unwrap_or_default();
        for name in &names {
            let plain = name.match_indices('.').map(|(at, _)| &name[..at]);
            let plain = plain.chain([name.as_str()]).find(|name| is_of_log(name));
            let path = place.join(name);
            let is_unread = match plain {
                Some(plain) => plain != name && !names.iter().any(|other| other == plain),
                None if *place == dir.history => packing(&path).is_some(),
                None => {
                    let stem = name.split('.').next().unwrap_or_default();
                    let is_dir_gone = [paths::HISTORY_DIR, LOG_DIR].contains(&stem)
                        && paths::list(&place.join(stem)).is_ok_and(|names| names.is_empty());
                    is_dir_gone && packing(&path).is_some()
                }
            };
            if is_unread {
                let packing = packing(&path);
                unread.push(Unread { path, packing });
            }
        }
    }
    unread
}

fn is_of_log(name: &str) -> bool {
    name == paths::MANIFEST
        || paths::parse_file_name(name).is_some()
        || paths::parse_seal_marker(name).is_some()
}
