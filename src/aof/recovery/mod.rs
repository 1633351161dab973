//! What a start makes of a data directory. No file changes until the whole log has loaded.
//!
//! | Found | Done |
//! |---|---|
//! | No manifest, and no file with a record | Begin a log, numbered after any history |
//! | No manifest, but a file with records | Stop |
//! | A manifest that is empty, is malformed, has lost a line or lists a missing file | Stop |
//! | A newer format version, an RDB base, or file names other than ours | Stop |
//! | A torn record, unfinished transaction or zeros at the end of the last file | Set it aside; stop under `--aof-load-truncated no` |
//! | Any other damage | Stop, naming `check --fix` |
//! | A command that cannot be applied | Stop |
//! | Temporary files, or a rewrite's files that never came into force | Delete them |
//! | Files from before the base | Move them to the history |
//! | A last file that Redis wrote or added to | Go on in a new file |
//! | A gap that is open, or has a marker | Load, and tell the log |

mod fix;
mod owner;
mod progress;
mod verify;

use std::sync::atomic::AtomicBool;

use tracing::{info, warn};

pub use self::fix::fix;
pub use self::owner::Owner;
use self::progress::Progress;
pub use self::verify::{Checked, Problem, check, check_listing};
use super::encoder::Encoder;
use super::error::{During, Error};
use super::format::{Header, Part};
use super::layout::{Layout, LogFile};
use super::manifest::Listed;
use super::paths::{self, Paths};
use super::reader::{Entry, Record};
use super::record::{Gap, Hole};
use super::writer::{IncrFile, Tail};
use super::{base, disk, rewrite};

/// Takes the database and arguments of each command in the log.
pub type Apply<'a> = &'a mut dyn FnMut(u32, &[&[u8]]) -> Result<(), String>;

pub struct Recovered {
    pub tail: Tail,
    pub open_gaps: Vec<Gap>,
    pub marked_hole: Option<Hole>,
    /// The time of the last thing that an earlier run logged.
    pub last_ms: Option<i64>,
}

pub fn recover(
    dir: &Paths,
    may_cut: bool,
    cancel: &AtomicBool,
    apply: Apply,
) -> Result<Recovered, Error> {
    let now_ms = jiff::Timestamp::now().as_millisecond();
    let mut attempt = || {
        if !dir
            .manifest()
            .try_exists()
            .during("open", &dir.manifest())?
        {
            begin_log(dir, now_ms)?;
        }
        let layout = Layout::of_manifest(&dir.manifest())?;
        require_own_layout(dir, &layout)?;
        check_listing(&layout)?;
        let verdicts = load(&layout, may_cut, cancel, apply)?;
        tidy(dir, &layout, &verdicts)?;
        resume(dir, layout, &verdicts, now_ms)
    };
    attempt().map_err(|error| advise(dir, error))
}

fn advise(dir: &Paths, error: Error) -> Error {
    let (root, log) = (dir.root.display(), dir.log.display());
    let advice = match error {
        Error::Damage { .. } => format!("`aofmirror check --fix {root}` sets the damage aside"),
        Error::Manifest { .. } | Error::Unusable { .. } => {
            format!("put the files right, or move {log} away to begin a new log from the backend")
        }
        error => return error,
    };
    let error = Box::new(error);
    Error::Advised { error, advice }
}

fn begin_log(dir: &Paths, now_ms: i64) -> Result<(), Error> {
    let mut unfinished = Vec::new();
    for name in paths::list(&dir.log)? {
        let path = dir.log.join(&name);
        let is_empty = match paths::parse_file_name(&name) {
            Some((seq, part)) => holds_nothing(&LogFile::inspect(path.clone(), part, seq, None)?),
            None if name.contains(".aof") => name.starts_with(paths::TEMP_PREFIX),
            None => continue,
        };
        if !is_empty {
            let cause = format!("the manifest is missing, but {name} is there");
            return Err(Error::manifest(&dir.manifest(), cause));
        }
        unfinished.push(path);
    }
    unfinished.iter().try_for_each(|path| disk::remove(path))?;
    let retired = paths::list(&dir.history)?;
    let retired = retired
        .iter()
        // One that is compressed must get its name back one day.
        .filter_map(|name| paths::parse_file_name(name.get(..name.rfind(".aof")? + 4)?));
    // Skipping a number shows that this log does not go on from the history.
    let seq = retired.map(|(seq, _)| seq + 2).max().unwrap_or(1);
    base::create_generation(dir, seq, now_ms, &|_| {})
}

/// Whether a file could be from an interrupted [`begin_log`].
fn holds_nothing(file: &LogFile) -> bool {
    const EMPTY_BASE_BYTES: u64 = 256;
    let has_record =
        |mut reader: super::Reader| matches!(reader.next(), Ok(Some(Entry::Record(_))));
    let is_small_base = file.part == Part::Base && file.size <= EMPTY_BASE_BYTES && !file.is_rdb;
    file.size == 0 || (is_small_base && !file.reader().is_ok_and(has_record))
}

/// Generations are told apart by their names alone, so those must be ours.
fn require_own_layout(dir: &Paths, layout: &Layout) -> Result<(), Error> {
    let current = layout.current();
    let is_named = |file: &LogFile| file.path.ends_with(paths::file_name(file.part, file.seq));
    let has_own_files = current.files().any(|file| file.header.is_some());
    let starts_well =
        |base: &LogFile| base.seq <= current.position().file && (base.size > 0 || has_own_files);
    if current.files().all(|file| is_named(file) && !file.is_rdb)
        && current.base.as_ref().map_or(has_own_files, starts_well)
    {
        return Ok(());
    }
    let cause = "this is a log that Redis keeps, and the proxy needs a directory of its own";
    Err(Error::unusable(&dir.log, cause))
}

fn load(
    layout: &Layout,
    may_cut: bool,
    cancel: &AtomicBool,
    apply: Apply,
) -> Result<Vec<Checked>, Error> {
    let current = layout.current();
    let mut progress = Progress::new(current.size(), cancel);
    let mut verdicts = Vec::new();
    for file in current.files() {
        let mut visit = |record: Record| {
            for effect in record.effects() {
                apply(effect.db, &effect.args()).map_err(|cause| {
                    let offset = record.position.offset;
                    let cause = format!("the record at offset {offset} cannot be loaded: {cause}");
                    Error::unusable(&file.path, cause)
                })?;
            }
            progress.reach(record.position.offset)
        };
        let verdict = verify::check_file(layout, current, file, &mut |_| Ok(0), &mut visit)?;
        match verdict.problem {
            Some(Problem::Damage(error)) => return Err(error),
            Some(Problem::Torn(torn)) if !may_cut => {
                let cause = format!("it ends in {}, and --aof-load-truncated is no", torn.kind);
                return Err(Error::damage(&file.path, torn.offset, cause));
            }
            _ => verdicts.push(verdict),
        }
        progress.finish_file(file.size);
    }
    progress.finish(verdicts.iter().map(|each| each.contents.records).sum());
    Ok(verdicts)
}

fn tidy(dir: &Paths, layout: &Layout, verdicts: &[Checked]) -> Result<(), Error> {
    let (Some(first), Some(last)) = (verdicts.first(), verdicts.last()) else {
        return Ok(());
    };
    for path in verify::leftovers(layout, &last.contents)? {
        info!(path = %path.display(), "deleting what an interrupted rewrite left");
        disk::remove(&path)?;
    }
    if let Some(Problem::Torn(torn)) = last.problem {
        let kept = fix::cut(layout, &last.file, torn.offset)?;
        warn!(
            "{} ended in {} at offset {}; those {} bytes are set aside in {}",
            last.file.path.display(),
            torn.kind,
            torn.offset,
            torn.len,
            kept.display(),
        );
    }
    // The manifest may be one whose fsync a crash cut off; the old files go only once it is safe.
    disk::sync_dir(&dir.log)?;
    if let Err(error) = rewrite::retire(dir, first.file.seq) {
        warn!("{error}; the next rewrite or start moves the old files to the history");
    }
    Ok(())
}

/// Opens the file that the stream goes on in.
fn resume(
    dir: &Paths,
    layout: Layout,
    verdicts: &[Checked],
    now_ms: i64,
) -> Result<Recovered, Error> {
    let mut manifest = layout.manifest;
    let sizes = || verdicts.iter().map(|verdict| verdict.contents.len);
    manifest.baseline_bytes = manifest.baseline_bytes.or(sizes().next());
    let mut incrs: Vec<&Checked> = verdicts
        .iter()
        .filter(|each| each.file.part == Part::Incr)
        .collect();
    // A file that is still empty has not repeated the gaps of the one before it.
    let latest = incrs.iter().rfind(|each| each.contents.len > 0);
    let open_gaps = latest.map_or(Vec::new(), |each| each.contents.open_gaps.clone());

    let last_ms = latest.and_then(|each| each.contents.time_ms);

    let last_seq = verdicts.last().map_or(1, |last| last.file.seq);
    let is_writable = |last: &mut &Checked| last.contents.is_checksummed || last.contents.len == 0;
    let (seq, len) = match incrs.pop_if(is_writable) {
        Some(last) => (last.file.seq, last.contents.len),
        None => {
            if let Some(last) = verdicts.last() {
                let synced = last.file.open()?.sync_data();
                synced.during("fsync", &last.file.path)?;
            }
            let seq = last_seq + u64::from(!incrs.is_empty());
            disk::create(&dir.file(Part::Incr, seq))?;
            manifest.incrs.push(Listed::new(Part::Incr, seq));
            manifest.store(&dir.manifest())?;
            (seq, 0)
        }
    };
    let path = dir.file(Part::Incr, seq);
    let file = disk::open_to_write(&path)?;
    // What a killed process wrote may still be in the page cache only.
    file.sync_data().during("fsync", &path)?;

    let mut encoder = Encoder::resume(len);
    if len == 0 {
        let mut header = Header::new(Part::Incr, seq, now_ms);
        header.follows = incrs.last().map(|before| before.contents.len);
        encoder = Encoder::start(&header);
        for &gap in &open_gaps {
            encoder.mark(now_ms, super::Note::still(gap));
        }
    }
    Ok(Recovered {
        tail: Tail {
            incr: IncrFile { file, path, seq },
            len,
            earlier_bytes: sizes().sum::<u64>() - len,
            manifest,
            encoder,
        },
        open_gaps,
        last_ms,
        marked_hole: dir.marked_holes()?.first().copied(),
    })
}
