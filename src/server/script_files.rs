//! Keeps known scripts in `DIR/scripts`, one file for each, named by its SHA.
//!
//! They are a cache: a script that is missing is read back instead of wrapped. So they are written
//! off the serving thread and never fsynced, and a file that does not match its name is dropped.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use crate::capture::script;
use crate::proxy::{MAX_SCRIPT_BYTES, MAX_SCRIPTS, ScriptChange, parse_sha};

const QUEUE: usize = 1024;

pub struct ScriptFiles {
    changes: SyncSender<ScriptChange>,
    writer: JoinHandle<()>,
}

impl ScriptFiles {
    /// Also gives the sources that were kept.
    pub fn open(data_dir: &Path) -> io::Result<(Self, Vec<Vec<u8>>)> {
        let dir = data_dir.join("scripts");
        let sources = read_all(&dir);
        let (changes, queue) = sync_channel::<ScriptChange>(QUEUE);
        let writer = thread::Builder::new().name("scripts".into()).spawn(move || {
            let mut warned = false;
            for (sha, source) in queue {
                let path = dir.join(format!("{}.lua", sha.escape_ascii()));
                let Some(source) = source else {
                    let _ = fs::remove_file(path);
                    continue;
                };
                if let Err(error) = write(&dir, &path, &source)
                    && !std::mem::replace(&mut warned, true)
                {
                    tracing::warn!(path = %path.display(), %error, "cannot keep a script; after a restart its calls will be read back");
                }
            }
        })?;
        Ok((Self { changes, writer }, sources))
    }

    /// False if too much is waiting to be written.
    pub fn store(&self, change: &ScriptChange) -> bool {
        self.changes.try_send(change.clone()).is_ok()
    }

    pub fn close(self) {
        drop(self.changes);
        let _ = self.writer.join();
    }
}

fn write(dir: &Path, path: &Path, source: &[u8]) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(0o600);
    options.open(path)?.write_all(source)
}

fn read_all(dir: &Path) -> Vec<Vec<u8>> {
    let (mut sources, mut bytes) = (Vec::new(), 0);
    let named = |path: PathBuf| {
        Some((
            parse_sha(path.file_name()?.as_encoded_bytes().strip_suffix(b".lua")?)?,
            path,
        ))
    };
    for (sha, path) in fs::read_dir(dir)
        .into_iter()
        .flatten()
        .filter_map(|entry| named(entry.ok()?.path()))
    {
        let fits = |file: fs::Metadata| {
            sources.len() < MAX_SCRIPTS
                && file.len() <= (MAX_SCRIPT_BYTES - bytes.min(MAX_SCRIPT_BYTES)) as u64
        };
        let source = path
            .metadata()
            .is_ok_and(fits)
            .then(|| fs::read(&path).ok())
            .flatten();
        match source.filter(|source| script::sha(source) == sha) {
            Some(source) => {
                bytes += source.len();
                sources.push(source);
            }
            None => drop(fs::remove_file(path)),
        }
    }
    sources
}
