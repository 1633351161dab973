//! Writes a dataset as a base file.

use std::io::{self, Write};
use std::path::Path;

use super::disk;
use super::error::{During, Error};
use super::format::{self, BATCH_BYTES, Header, Part};
use super::manifest::Manifest;
use super::paths::Paths;
use crate::resp::encode;

/// Calls its argument with the database and arguments of each command that builds a dataset.
pub type Dump<'a> = &'a dyn Fn(&mut dyn FnMut(u32, &[&[u8]]));

/// Returns the size of the base. `out` gets whole batches, and needs no buffer of its own.
pub fn write(out: &mut impl Write, header: &Header, dump: Dump) -> io::Result<u64> {
    let mut batch = header.start_file();
    let mut size = batch.len() as u64;
    let mut outcome = out.write_all(&batch);
    let mut flush = |batch: &mut Vec<u8>| {
        if outcome.is_ok() {
            format::close_batch(batch, 0, size);
            size += batch.len() as u64;
            outcome = out.write_all(batch);
        }
        batch.clear();
        format::open_batch(batch);
    };
    batch.clear();
    format::open_batch(&mut batch);
    format::push_field(&mut batch, b"#TS:", header.time_ms.div_euclid(1000));
    format::push_field(&mut batch, b"\r\n#T:", header.time_ms.rem_euclid(1000));
    batch.extend_from_slice(b"\r\n");
    let mut selected = None;
    dump(&mut |db, args| {
        if selected.replace(db) != Some(db) {
            format::push_select(&mut batch, db);
        }
        encode::command(&mut batch, args);
        if batch.len() >= BATCH_BYTES {
            flush(&mut batch);
        }
    });
    batch.extend_from_slice(b"#END:\r\n");
    flush(&mut batch);
    outcome.map(|()| size)
}

/// Makes `dir` a data directory that holds this dataset as of `time_ms`. Redis starts on it, and
/// so does `serve`. It replaces the files of generation 1, and the manifest.
pub fn create(dir: &Path, time_ms: i64, dump: Dump) -> Result<(), Error> {
    create_generation(&Paths::new(dir), 1, time_ms, dump)
}

pub(super) fn create_generation(
    dir: &Paths,
    seq: u64,
    time_ms: i64,
    dump: Dump,
) -> Result<(), Error> {
    disk::create_dir(&dir.log)?;
    let path = dir.file(Part::Base, seq);
    let mut file = disk::create(&path)?;
    let header = Header::new(Part::Base, seq, time_ms);
    let size = write(&mut file, &header, dump).during("write", &path)?;
    file.sync_data().during("fsync", &path)?;
    disk::create(&dir.file(Part::Incr, seq))?;
    Manifest::generation(seq, size).store(&dir.manifest())
}
