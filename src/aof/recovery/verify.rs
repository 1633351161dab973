//! Reads a file to its end, and judges it in its place. Start-up and `check` share this.

use std::path::PathBuf;

use crate::aof::disk;
use crate::aof::ending::Ending;
use crate::aof::error::Error;
use crate::aof::format::Part;
use crate::aof::layout::{Generation, Layout, LogFile};
use crate::aof::paths;
use crate::aof::reader::{Entry, Note, Reader, Record, Torn};
use crate::aof::record::Gap;

/// What a file was found to hold, up to its first problem.
#[derive(Debug, Clone, Default)]
pub struct Contents {
    pub records: u64,
    /// The bytes that are sound.
    pub len: u64,
    /// The latest time that they tell.
    pub time_ms: Option<i64>,
    pub is_checksummed: bool,
    pub open_gaps: Vec<Gap>,
}

/// What is wrong with a file.
#[derive(Debug)]
pub enum Problem {
    /// The end of the last file, as a crash leaves it. A start sets it aside by itself.
    Torn(Torn),
    /// Anything else. It stops a start if the file is in force.
    Damage(Error),
}

/// The verdict on one file.
#[derive(Debug)]
pub struct Checked {
    pub file: LogFile,
    pub contents: Contents,
    pub problem: Option<Problem>,
}

/// Reads the RDB part of a file and returns where it ends.
pub type SkipRdb<'a> = &'a mut dyn FnMut(&LogFile) -> Result<u64, Error>;

/// Checks every file of a log, oldest first, and changes nothing. `progress` is given the bytes
/// read so far. An `Err` is a fault in the manifest, or a file that could not be judged.
pub fn check(
    layout: &Layout,
    skip_rdb: SkipRdb,
    progress: &mut dyn FnMut(u64),
) -> Result<Vec<Checked>, Error> {
    // Beside a running proxy, a torn tail is a write in progress and files come and go.
    let is_live = || layout.paths.as_ref().is_some_and(disk::is_locked);
    let was_live = is_live();
    check_listing(layout)?;
    let (mut verdicts, mut done) = (Vec::new(), 0);
    for generation in &layout.generations {
        for file in generation.files() {
            let mut visit = |record: Record| {
                progress(done + record.position.offset);
                Ok(())
            };
            match check_file(layout, generation, file, skip_rdb, &mut visit) {
                Err(error) if was_live && error.is_not_found() => {}
                Err(error) => return Err(error),
                Ok(mut verdict) => {
                    let missing = generation.missing_file().map(Problem::Damage);
                    verdict.problem = verdict.problem.or(missing);
                    verdicts.push(verdict);
                }
            }
            done += file.size;
        }
    }
    if let Some(last) = verdicts.last_mut() {
        if was_live || is_live() {
            last.problem
                .take_if(|problem| matches!(problem, Problem::Torn(_)));
        } else {
            leftovers(layout, &last.contents)?;
        }
    }
    Ok(verdicts)
}

pub fn check_file(
    layout: &Layout,
    generation: &Generation,
    file: &LogFile,
    skip_rdb: SkipRdb,
    visit: &mut dyn FnMut(Record) -> Result<(), Error>,
) -> Result<Checked, Error> {
    let mut contents = Contents::default();
    let mut judge = || {
        let start = if file.is_rdb { skip_rdb(file)? } else { 0 };
        let mut reader = Reader::new(file.open()?, &file.path, file.seq, start);
        let read = read_all(&mut reader, &mut contents, visit);
        (contents.len, contents.time_ms) = (reader.offset(), reader.time_ms());
        contents.is_checksummed = reader.is_checksummed();
        read?;
        check_place(layout, generation, file, &contents, reader.torn())
    };
    let problem = match judge() {
        Ok(torn) => torn.map(Problem::Torn),
        Err(error) if error.is_damage() => Some(Problem::Damage(error)),
        Err(error) => return Err(error),
    };
    Ok(Checked {
        file: file.clone(),
        contents,
        problem,
    })
}

fn read_all(
    reader: &mut Reader,
    contents: &mut Contents,
    visit: &mut dyn FnMut(Record) -> Result<(), Error>,
) -> Result<(), Error> {
    while let Some(entry) = reader.next()? {
        match entry {
            Entry::Record(record) => {
                contents.records += 1;
                visit(record)?;
            }
            Entry::Mark(mark) => {
                if let Note::Gap { gap, open, .. } = mark.note {
                    contents.open_gaps.retain(|&other| other != gap);
                    contents.open_gaps.extend(open.then_some(gap));
                }
            }
        }
    }
    Ok(())
}

/// Whether a file that reads well is the one that its neighbours expect.
fn check_place(
    layout: &Layout,
    generation: &Generation,
    file: &LogFile,
    contents: &Contents,
    torn: Option<Torn>,
) -> Result<Option<Torn>, Error> {
    let damage = |offset, cause: String| Err(Error::damage(&file.path, offset, cause));
    if let Some(own) = file
        .header
        .filter(|own| (own.part, own.seq) != (file.part, file.seq))
    {
        let name = paths::file_name(own.part, own.seq);
        return damage(0, format!("its header says that it is {name}"));
    }
    // Redis writes an empty base for an empty dataset; ours has a header at least.
    let is_ours = generation.incrs.iter().any(|incr| incr.header.is_some());
    if file.part == Part::Base && contents.len == 0 && is_ours {
        return damage(0, "the base is cut short".into());
    }
    let is_last = generation
        .files()
        .last()
        .is_some_and(|last| last.path == file.path);
    if let Some(torn) = torn.filter(|_| !is_last) {
        return damage(
            torn.offset,
            format!("{} is followed by another file", torn.kind),
        );
    }
    if file.part == Part::Base {
        return Ok(torn);
    }
    let ending = Ending::of(file, layout.incrs().find(|next| next.seq == file.seq + 1));
    let is_open = |gap| contents.open_gaps.contains(&gap) && is_last;
    // A file that `check --fix` has cut says so itself.
    let size = ending.size.filter(|_| !is_open(Gap::LogError));
    match (size, ending.shortfall(contents.len, is_open)) {
        (_, Some(cause)) => damage(contents.len, cause),
        (Some(size), _) if size < contents.len => {
            let cause = format!("the next file says that this one ends at offset {size}");
            damage(size, cause)
        }
        _ => Ok(torn),
    }
}

/// Whether a manifest of ours has lost a line.
pub fn check_listing(layout: &Layout) -> Result<(), Error> {
    let (Some(path), current) = (&layout.manifest_path, layout.current()) else {
        return Ok(());
    };
    let lacks = |part, seq| {
        let name = paths::file_name(part, seq);
        Err(Error::manifest(
            path,
            format!("the manifest does not list {name}"),
        ))
    };
    let mut expected = None;
    match (&current.base, current.incrs.first()) {
        (Some(base), None) if base.header.is_some() => return lacks(Part::Incr, base.seq),
        (Some(base), _) if base.header.is_some() => expected = Some(base.seq),
        (None, Some(first)) if first.header.is_some() => return lacks(Part::Base, first.seq),
        _ => {}
    }
    for incr in &current.incrs {
        match expected {
            Some(seq) if seq != incr.seq && incr.header.is_some() => return lacks(Part::Incr, seq),
            _ => expected = Some(incr.seq + 1),
        }
    }
    Ok(())
}

/// The files that an interrupted rewrite left beside the log, none of which it needs. An unlisted
/// file that may hold writes is an error. `last` is what the last listed file holds.
pub fn leftovers(layout: &Layout, last: &Contents) -> Result<Vec<PathBuf>, Error> {
    let Some(dir) = &layout.paths else {
        return Ok(Vec::new());
    };
    let current = layout.current();
    let (first, newest) = (current.files().next(), current.files().last());
    let is_hole = |gap: &Gap| matches!(gap, Gap::LogOff | Gap::LogError);
    let has_hole = last.open_gaps.iter().any(is_hole) || !dir.marked_holes()?.is_empty();
    let mut leftovers = Vec::new();
    for name in paths::list(&dir.log)? {
        let path = dir.log.join(&name);
        if name.starts_with(paths::TEMP_PREFIX) {
            leftovers.push(path);
            continue;
        }
        let is_listed = layout
            .manifest
            .files()
            .any(|(_, listed)| listed.name == name);
        let is_retired = |seq| first.is_some_and(|first| seq < first.seq);
        let parsed = paths::parse_file_name(&name).filter(|&(seq, _)| !is_retired(seq));
        let Some((seq, part)) = parsed.filter(|_| !is_listed) else {
            continue;
        };
        let file = LogFile::inspect(path, part, seq, None)?;
        let is_ahead = newest.is_some_and(|newest| seq > newest.seq);
        let would_end_hole = has_hole && file.header.is_none_or(|own| own.hole.is_some());
        if is_ahead && file.size > 0 && !would_end_hole {
            let cause = format!("the manifest does not list {name}");
            return Err(Error::manifest(&dir.manifest(), cause));
        }
        if part == Part::Base || is_ahead {
            leftovers.push(file.path);
        }
    }
    Ok(leftovers)
}
