//! Where a finished incremental file must end. Checksums cannot tell that whole batches are gone
//! from the end, so the evidence lies outside the file.

use std::path::Path;

use super::disk;
use super::format::{Header, Part};
use super::layout::LogFile;
use super::paths::{self, LOG_DIR, Paths};
use super::record::Gap;

/// What is known of a file's end.
pub struct Ending {
    pub size: Option<u64>,
    /// Its last lines say that the log was turned off.
    is_log_off: bool,
}

impl Ending {
    /// `next` is the file with the next number, if the caller has listed it.
    pub fn of(file: &LogFile, next: Option<&LogFile>) -> Ending {
        let mut next = next.and_then(|next| next.header);
        let place = disk::parent(&file.path);
        let mut size = None;
        // A file that is still beside the manifest may have grown since it was listed.
        if file.path.ends_with(paths::file_name(Part::Incr, file.seq)) && !is_in_force(place) {
            next = next.or_else(|| find_header(place, file.seq + 1));
            let names = paths::list(place).unwrap_or_default();
            let mut ends = names
                .iter()
                .filter_map(|name| paths::parse_end_marker(name));
            size = ends.find(|end| end.file == file.seq).map(|end| end.offset);
        }
        let hole = next.and_then(|next| next.hole);
        Ending {
            size: next.and_then(|next| next.follows).or(size),
            is_log_off: hole.is_some_and(|hole| hole.gap == Gap::LogOff),
        }
    }

    /// How it shows that the file is cut short, if it reads to `len` and leaves these gaps open.
    pub fn shortfall(&self, len: u64, is_open: impl Fn(Gap) -> bool) -> Option<String> {
        let evidence = match self.size {
            // A file that `check --fix` has cut says so itself.
            _ if is_open(Gap::LogError) => return None,
            Some(size) if size > len => format!("it had {size} bytes when the next file began"),
            None if self.is_log_off && !is_open(Gap::LogOff) => {
                "the next file says that it went on until the log was turned off".into()
            }
            _ => return None,
        };
        Some(format!("it is cut short; {evidence}"))
    }
}

fn is_in_force(place: &Path) -> bool {
    place.ends_with(LOG_DIR) || place.join(paths::MANIFEST).exists()
}

/// That of an incremental file in `place`, or in force if `place` is the history.
fn find_header(place: &Path, seq: u64) -> Option<Header> {
    let dir = Paths::new(disk::parent(place));
    let in_force = (place.ends_with(paths::HISTORY_DIR)).then(|| dir.file(Part::Incr, seq));
    let beside = place.join(paths::file_name(Part::Incr, seq));
    let mut candidates = [beside].into_iter().chain(in_force);
    candidates.find_map(|path| LogFile::inspect(path, Part::Incr, seq, None).ok()?.header)
}
