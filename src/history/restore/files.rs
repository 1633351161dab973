//! Restores to a directory or a single file. Neither ever appears half written.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Component, Path, PathBuf};

use super::options::Existing;
use super::selection::Selection;
use crate::aof::{self, Home, Layout, Owner};
use crate::history::error::Error;
use crate::history::sink::Sink;
use crate::history::{text, time};
use crate::resp::encode;

const LOG_DIR: &str = "appendonlydir";

fn refuse(path: &Path, why: &str) -> Result<(), Error> {
    Err(Error::Failed(format!("{} {why}", path.display())))
}

fn parent(path: &Path) -> &Path {
    path.parent()
        .filter(|dir| !dir.as_os_str().is_empty())
        .unwrap_or(".".as_ref())
}

/// Whether replacing `path`, or what is under it, would touch a file of the input.
fn holds_input(path: &Path, layout: &Layout) -> bool {
    let Ok(path) = path.canonicalize() else {
        return false;
    };
    let files = layout
        .generations
        .iter()
        .flat_map(|each| each.files())
        .map(|file| &file.path);
    let mut files = files
        .chain(&layout.manifest_path)
        .filter_map(|file| file.canonicalize().ok());
    files.any(|file| file.starts_with(&path))
}

/// Where a path leads, though its last parts may not exist yet.
fn resolve(path: &Path) -> Result<PathBuf, Error> {
    let mut resolved = PathBuf::new();
    for part in (std::path::absolute(path).map_err(Error::io("find", path))?).components() {
        match part {
            Component::ParentDir => drop(resolved.pop()),
            part => resolved.push(part),
        }
        resolved = resolved.canonicalize().unwrap_or(resolved);
    }
    Ok(resolved)
}

/// Refuses a place inside the directory that is being read, or inside any proxy's.
fn check_outside(path: &Path, input: &Path, layout: &Layout) -> Result<(), Error> {
    let log_dir = layout.manifest_path.as_deref().map(parent);
    let read = [Some(input).filter(|input| input.is_dir()), log_dir].into_iter();
    let read: Vec<_> = read.filter_map(|dir| dir?.canonicalize().ok()).collect();
    let is_taken = |dir: &&Path| read.iter().any(|read| read == dir) || Home::at(dir).is_some();
    match resolve(path)?.ancestors().skip(1).find(is_taken) {
        Some(dir) => refuse(
            path,
            &format!(
                "is inside {}, which holds a log; name a place outside it",
                dir.display()
            ),
        ),
        None => Ok(()),
    }
}

pub fn check_directory(
    dir: &Path,
    input: &Path,
    layout: &Layout,
    existing: Existing,
) -> Result<(), Error> {
    check_outside(dir, input, layout)?;
    let mut entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        entries => entries.map_err(Error::io("list", dir))?,
    };
    let is_in_use = dir.join("lock").exists() || dir.join("history").exists();
    if is_in_use || holds_input(&dir.join(LOG_DIR), layout) {
        return refuse(
            dir,
            "holds a log with its own past, which a restore never replaces; name a new directory",
        );
    }
    if entries.next().is_some() && existing != Existing::Replace {
        return refuse(
            dir,
            "is not empty; name a new directory, or replace its log with --force",
        );
    }
    Ok(())
}

pub fn check_file(
    file: &Path,
    input: &Path,
    layout: &Layout,
    existing: Existing,
) -> Result<(), Error> {
    check_outside(file, input, layout)?;
    fs::read_dir(parent(file)).map_err(Error::io("write into", parent(file)))?;
    match file.symlink_metadata() {
        Err(_) => Ok(()),
        Ok(facts) if !facts.is_file() => refuse(file, "is not a plain file; name a new one"),
        Ok(_) if holds_input(file, layout) => {
            refuse(file, "is part of the log being read; name a new file")
        }
        Ok(_) if existing == Existing::Replace => Ok(()),
        Ok(_) => refuse(file, "exists; name a new file, or replace it with --force"),
    }
}

fn temporary(dir: &Path) -> PathBuf {
    dir.join(format!("temp-restore-{}", std::process::id()))
}

fn sync_directory(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

/// The server that could read the log in `old` must be able to start on the one in `new`.
fn inherit_owners(new: &Path, old: &Path) -> Result<(), Error> {
    let files = |dir| {
        let entries = fs::read_dir(dir).into_iter().flatten().flatten();
        entries
            .map(|entry| entry.path())
            .filter(|path| path.is_file())
    };
    let Some(model) = files(old).next() else {
        return Ok(());
    };
    let owner = Owner::of(&model)?;
    files(new).try_for_each(|file| owner.claim(&file))?;
    Ok(Owner::of(old)?.claim(new)?)
}

pub fn write_directory(dir: &Path, selection: &Selection) -> Result<(), Error> {
    let (temp, log) = (temporary(dir), dir.join(LOG_DIR));
    let written =
        aof::create(&temp, time::now_ms(), &|emit| selection.dump(emit)).map_err(Error::from);
    let placed = written.and_then(|()| {
        inherit_owners(&temp.join(LOG_DIR), &log)?;
        let swap = || {
            if log.exists() {
                fs::rename(&log, temp.join("replaced"))?;
            }
            fs::rename(temp.join(LOG_DIR), &log)?;
            sync_directory(dir)
        };
        swap().map_err(Error::io("write", &log))
    });
    let removed = fs::remove_dir_all(&temp).map_err(Error::io("remove", &temp));
    placed.and(removed)
}

pub fn write_file(path: &Path, selection: &Selection, existing: Existing) -> Result<(), Error> {
    let temp = temporary(parent(path));
    let write = || {
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&temp)?;
        let mut out = BufWriter::with_capacity(1 << 18, &file);
        let (mut outcome, mut selected, mut frame) = (Ok(()), None, Vec::new());
        selection.dump(&mut |db, args| {
            frame.clear();
            if selected.replace(db) != Some(db) {
                encode::command(&mut frame, &[b"SELECT", db.to_string().as_bytes()]);
            }
            encode::command(&mut frame, args);
            if outcome.is_ok() {
                outcome = out.write_all(&frame);
            }
        });
        outcome
            .and_then(|()| out.flush())
            .and_then(|()| file.sync_data())?;
        if existing != Existing::Replace {
            // Claims the name, in case something took it during the load.
            File::create_new(path)?;
        } else if let Ok(owner) = Owner::of(path) {
            owner.claim(&temp).map_err(io::Error::other)?;
        }
        fs::rename(&temp, path)?;
        sync_directory(parent(path))
    };
    write().map_err(|error| {
        let _ = fs::remove_file(&temp);
        Error::io("write", path)(error)
    })
}

/// Names the data that Redis 6.2 has no commands for.
pub fn warn_of_newer_data(selection: &Selection, sink: &Sink) {
    let warn = |what: String, needs| {
        sink.warn(format_args!(
            "Redis 6.2 cannot load this file: {what} need {needs}; --key restores other keys alone"
        ));
    };
    if let Some((name, _)) = selection.libraries().next() {
        warn(
            format!("function libraries, such as {},", text::word(name)),
            "Redis 7",
        );
    }
    let (mut hash, mut opaque) = (None, None);
    selection.for_each(&mut |_, key, entry| {
        if hash.is_none() && !entry.fields_due(i64::MAX).is_empty() {
            hash = Some(text::word(key).to_string());
        } else if opaque.is_none() && entry.kind() == crate::shadow::Type::Opaque {
            opaque = Some(text::word(key).to_string());
        }
    });
    if let Some(key) = hash {
        warn(
            format!("hash fields with deadlines, as in {key},"),
            "Redis 7.4 or Valkey 9",
        );
    }
    if let Some(key) = opaque {
        warn(
            format!("module values, such as {key},"),
            "their module and the server version that wrote them",
        );
    }
}
