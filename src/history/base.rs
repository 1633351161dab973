//! Reads what a generation starts from: a base in either form, or an RDB preamble.

use std::io::{BufReader, Read};

use super::error::Error;
use super::rdb::{self, Fault};
use super::sink::{Meter, Sink};
use crate::aof::{self, Entry, Generation, LogFile, Reader};

/// Takes a database and a command.
pub type Visit<'a> = &'a mut dyn FnMut(u32, &[&[u8]]) -> Result<(), Error>;

/// The file that holds the generation's starting dataset, if any does.
fn file_of(generation: &Generation) -> Option<&LogFile> {
    let preamble = generation.incrs.first().filter(|file| file.is_rdb);
    generation.base.as_ref().or(preamble)
}

/// Visits the commands that build the starting dataset. Returns its time, if the file tells.
pub fn read(generation: &Generation, sink: &Sink, visit: Visit) -> Result<Option<i64>, Error> {
    let Some(file) = file_of(generation) else {
        return Ok(None);
    };
    let (mut reader, rdb) = open(file, sink, visit)?;
    for module in &rdb.modules_with_own_data {
        let path = file.path.display();
        sink.warn(format_args!(
            "{path}: module {module} has data outside keys, which no command can carry"
        ));
    }
    if generation.base.is_none() {
        return Ok(rdb.created_ms);
    }
    let mut meter = Meter::new(sink);
    while let Some(entry) = reader.next()? {
        if let Entry::Record(record) = entry {
            meter.reach(record.position.offset - rdb.len);
            record
                .effects()
                .try_for_each(|effect| visit(effect.db, &effect.args()))?;
        }
    }
    match reader.torn() {
        // An old single file becomes the base when Redis 7 takes it over, torn tail and all.
        Some(torn) if !generation.incrs.is_empty() => Err(Error::damage(
            &file.path,
            torn.offset,
            format!("the base ends with {}", torn.kind),
        )),
        _ => Ok(reader.time_ms().or(rdb.created_ms)),
    }
}

/// Visits the file's RDB part, if it has one, and gives a reader for the commands after it.
pub fn open(file: &LogFile, sink: &Sink, visit: Visit) -> Result<(Reader, rdb::Summary), Error> {
    if !file.is_rdb {
        return Ok((file.reader()?, rdb::Summary::default()));
    }
    let source = file.open()?;
    let (mut meter, mut outcome) = (Meter::new(sink), Ok(()));
    let summary = rdb::read(
        BufReader::with_capacity(1 << 16, &source),
        &mut |offset, db, args| {
            meter.reach(offset);
            outcome = visit(db, args);
            outcome.is_ok()
        },
    );
    outcome?;
    let summary = summary.map_err(|(offset, fault)| rdb_error(file, offset, fault))?;
    Ok((
        Reader::new(source, &file.path, file.seq, summary.len),
        summary,
    ))
}

/// Fails for an RDB version that is unknown, and so may come with commands that are too.
pub fn check_version(file: &LogFile) -> Result<(), Error> {
    if !file.is_rdb {
        return Ok(());
    }
    match rdb::read(file.open()?.take(9), &mut |_, _, _| true) {
        Err((offset, fault @ Fault::UnknownVersion(_))) => {
            Err(rdb_error(file, offset, fault).into())
        }
        _ => Ok(()),
    }
}

pub fn rdb_error(file: &LogFile, offset: u64, fault: Fault) -> aof::Error {
    let path = file.path.clone();
    match fault {
        Fault::Io(source) => aof::Error::Io {
            action: "read",
            path,
            source,
        },
        Fault::UnknownVersion(_) | Fault::UnknownType(_) => {
            let cause = format!("at offset {offset}: {fault}");
            aof::Error::Unusable { path, cause }
        }
        _ => aof::Error::Damage {
            path,
            offset,
            cause: fault.to_string(),
        },
    }
}
