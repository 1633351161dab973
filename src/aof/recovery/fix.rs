//! Cuts a damaged log back to what is sound. Whatever it cuts, it keeps in `set-aside/`.

use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::owner::Owner;
use super::verify::{Checked, Problem};
use crate::aof::encoder::Encoder;
use crate::aof::error::{During, Error};
use crate::aof::format::{Header, Part};
use crate::aof::layout::{Generation, Layout, LogFile};
use crate::aof::manifest::{Listed, Manifest};
use crate::aof::packed::unread_files;
use crate::aof::paths::{self, Paths};
use crate::aof::reader::Note;
use crate::aof::record::Gap;
use crate::aof::{Home, base, disk};

/// Mends what [`check`](super::check) found, and returns a line for each thing done. It takes the
/// directory's lock, so it fails beside a running proxy.
pub fn fix(layout: &Layout, verdicts: &[Checked]) -> Result<Vec<String>, Error> {
    // Only the whole directory has the lock, and tells which files follow this one.
    if layout.paths.is_none()
        && let Some(file) = layout.current().files().next()
        && let Some(home) = Home::of_log(&file.path)
    {
        let root = home.root().display();
        let cause = format!(
            "this is part of a data directory; with the proxy stopped, run `aofmirror check --fix {root}`"
        );
        return Err(Error::unusable(&file.path, cause));
    }
    // Its writes are not lost, so no gap may take its place.
    let unread = layout.manifest_path.as_deref().map(unread_files);
    for missing in (layout.generations.iter()).filter_map(|each| each.missing_incr.as_ref()) {
        let is_packed = |path: &Path| {
            let name = path.as_os_str().as_encoded_bytes();
            name.starts_with(missing.as_os_str().as_encoded_bytes())
        };
        if let Some(file) = unread.iter().flatten().find(|file| is_packed(&file.path)) {
            let cause = "unpack this file first, or delete it to do without its writes";
            return Err(Error::unusable(&file.path, cause));
        }
    }
    let has_lock = |dir: &&Paths| dir.lock().exists();
    let _lock = (layout.paths.as_ref().filter(has_lock).map(disk::lock)).transpose()?;
    let mut mender = Mender {
        layout,
        verdicts,
        done: Vec::new(),
    };
    for (index, generation) in layout.generations.iter().enumerate() {
        mender.mend(index, generation)?;
    }
    Ok(mender.done)
}

/// Cuts a file at `offset`, and returns where the rest is kept.
pub fn cut(layout: &Layout, file: &LogFile, offset: u64) -> Result<PathBuf, Error> {
    let kept = place_aside(layout, file, offset)?;
    let mut source = disk::open_to_write(&file.path)?;
    let mut copy = disk::create(&kept)?;
    Owner::of(&file.path)?.claim(&kept)?;
    let sought = source.seek(SeekFrom::Start(offset));
    let copied = sought.and_then(|_| io::copy(&mut source, &mut copy));
    if let Err(error) = copied.and_then(|_| copy.sync_data()) {
        let _ = disk::remove(&kept);
        return Err(error).during("write", &kept);
    }
    disk::sync_parent(&kept)?;
    let cut = source.set_len(offset).and_then(|()| source.sync_data());
    cut.during("cut", &file.path).map(|()| kept)
}

/// An unused name for the bytes of `file` from `offset` on.
fn place_aside(layout: &Layout, file: &LogFile, offset: u64) -> Result<PathBuf, Error> {
    let beside = || Paths::new(disk::parent(&file.path));
    let dir = layout.paths.clone().unwrap_or_else(beside).set_aside();
    if !dir.is_dir() {
        disk::create_dir(&dir)?;
        Owner::of(disk::parent(&file.path))?.claim(&dir)?;
    }
    let name = file.path.file_name().unwrap_or_default().display();
    let mut path = dir.join(format!("{name}.from-{offset}"));
    for copy in 2.. {
        if !path.exists() {
            break;
        }
        path = dir.join(format!("{name}.from-{offset}.{copy}"));
    }
    Ok(path)
}

struct Mender<'a> {
    layout: &'a Layout,
    verdicts: &'a [Checked],
    done: Vec<String>,
}

impl<'a> Mender<'a> {
    fn problem_of(&self, file: &LogFile) -> Option<(&'a Checked, &'a Problem)> {
        let verdict = self
            .verdicts
            .iter()
            .find(|each| each.file.path == file.path)?;
        Some((verdict, verdict.problem.as_ref()?))
    }

    fn is_in_force(&self, index: usize) -> bool {
        index + 1 == self.layout.generations.len()
    }

    /// Mends the first problem of a generation. What follows it cannot be trusted to apply.
    fn mend(&mut self, index: usize, generation: &Generation) -> Result<(), Error> {
        let files: Vec<&LogFile> = generation.files().collect();
        let mut manifest = self.layout.manifest.clone();
        for (at, &file) in files.iter().enumerate() {
            let (verdict, offset) = match self.problem_of(file) {
                None => continue,
                Some((_, Problem::Torn(torn))) => return self.cut(file, torn.offset),
                Some((verdict, Problem::Damage(Error::Damage { offset, .. })))
                    if !file.is_rdb || verdict.contents.len > 0 =>
                {
                    (verdict, *offset)
                }
                Some((_, Problem::Damage(Error::Manifest { path, .. })))
                    if generation.missing_incr.as_ref() == Some(path) =>
                {
                    return self.stand_in(path, file, generation.time_ms().unwrap_or(0));
                }
                Some(_) => return Err(Error::unusable(&file.path, "cutting cannot mend this")),
            };
            let is_ours = files.iter().any(|file| file.header.is_some());
            if is_ours && file.part == Part::Base && self.layout.manifest_path.is_some() {
                if self.replace_base(index, file, &mut manifest)? {
                    continue;
                }
                return self.start_afresh(&files);
            }
            let later = &files[at + 1..];
            if let Some(path) = &self.layout.manifest_path
                && self.is_in_force(index)
                && !later.is_empty()
            {
                manifest.incrs.truncate(manifest.incrs.len() - later.len());
                store(&manifest, path)?;
            }
            later.iter().try_for_each(|file| self.set_aside(file))?;
            self.cut(file, offset)?;
            if is_ours
                && file.part == Part::Incr
                && (verdict.contents.is_checksummed || offset == 0)
            {
                let before = files[..at]
                    .last()
                    .filter(|before| before.part == Part::Incr);
                let time_ms = verdict.contents.time_ms.or(generation.time_ms());
                let mut header = Header::new(Part::Incr, file.seq, time_ms.unwrap_or(0));
                header.follows = before.map(|before| before.size);
                mark_gap(file, offset, &header)?;
            }
            break;
        }
        Ok(())
    }

    /// A base only repeats what the generation before it ends with, so that one can stand in for
    /// it. Returns false if the base is in force and has no stand-in.
    fn replace_base(
        &mut self,
        index: usize,
        base: &LogFile,
        manifest: &mut Manifest,
    ) -> Result<bool, Error> {
        let generations = &self.layout.generations;
        if let Some(dir) = self
            .layout
            .paths
            .as_ref()
            .filter(|_| self.is_in_force(index))
        {
            let is_whole = |earlier: &&Generation| {
                let next = generations[index].incrs.first();
                next.is_some_and(|next| next.header.is_some() && earlier.is_continued_by(next))
                    && !earlier.is_baseless()
                    && earlier.files().all(|file| self.problem_of(file).is_none())
            };
            let Some(earlier) = generations[..index].last().filter(is_whole) else {
                return Ok(false);
            };
            for file in earlier.files() {
                disk::rename(&file.path, &dir.file(file.part, file.seq))?;
            }
            let listed = |file: &LogFile| Listed::new(file.part, file.seq);
            manifest.base = earlier.base.as_ref().map(listed);
            manifest.incrs.splice(..0, earlier.incrs.iter().map(listed));
            store(manifest, &dir.manifest())?;
            let line = "put the previous generation back in force, which loses nothing";
            self.done.push(line.into());
        } else if self.is_in_force(index) {
            return Ok(false);
        }
        self.set_aside(base).map(|()| true)
    }

    /// Part of a base is no state that the dataset ever had, so the log starts again from nothing.
    fn start_afresh(&mut self, files: &[&LogFile]) -> Result<(), Error> {
        let (Some(dir), Some(last)) = (&self.layout.paths, files.last()) else {
            return Err(Error::unusable(
                &files[0].path,
                "cutting cannot mend a base",
            ));
        };
        let (seq, now_ms) = (last.seq + 1, jiff::Timestamp::now().as_millisecond());
        let (owner, manifest_owner) = (Owner::of(&last.path)?, Owner::of(&dir.manifest())?);
        base::create_generation(dir, seq, now_ms, &|_| {})?;
        manifest_owner.claim(&dir.manifest())?;
        for part in [Part::Base, Part::Incr] {
            owner.claim(&dir.file(part, seq))?;
        }
        let incr = LogFile::inspect(dir.file(Part::Incr, seq), Part::Incr, seq, None)?;
        mark_gap(&incr, 0, &Header::new(Part::Incr, seq, now_ms))?;
        files.iter().try_for_each(|file| self.set_aside(file))?;
        let line = "began an empty log, which the next start fills from the backend";
        self.done.push(line.into());
        Ok(())
    }

    /// Puts a file that says that its writes are missing in the place of one that is lost.
    fn stand_in(&mut self, path: &Path, base: &LogFile, time_ms: i64) -> Result<(), Error> {
        let seq = base.seq;
        disk::create(path)?;
        Owner::of(&base.path)?.claim(path)?;
        let incr = LogFile::inspect(path.to_owned(), Part::Incr, seq, None)?;
        mark_gap(&incr, 0, &Header::new(Part::Incr, seq, time_ms))?;
        disk::sync_parent(path)?;
        (self.done).push(format!("marked a gap in place of {}", path.display()));
        Ok(())
    }

    fn cut(&mut self, file: &LogFile, offset: u64) -> Result<(), Error> {
        let kept = cut(self.layout, file, offset)?;
        let (path, kept) = (file.path.display(), kept.display());
        (self.done).push(format!(
            "cut {path} at offset {offset}, and kept the rest in {kept}"
        ));
        Ok(())
    }

    fn set_aside(&mut self, file: &LogFile) -> Result<(), Error> {
        let kept = place_aside(self.layout, file, 0)?;
        disk::rename(&file.path, &kept)?;
        disk::sync_parent(&kept)?;
        disk::sync_parent(&file.path)?;
        let (path, kept) = (file.path.display(), kept.display());
        self.done.push(format!("moved {path} to {kept}"));
        Ok(())
    }
}

/// Replaces a manifest with one of the same owner and mode.
fn store(manifest: &Manifest, path: &Path) -> Result<(), Error> {
    manifest.stage(path)?;
    Owner::of(path)?.claim(&paths::temp(path))?;
    Manifest::publish(path)
}

/// Ends a file of `len` bytes by saying that writes are missing since the time in `header`.
fn mark_gap(file: &LogFile, len: u64, header: &Header) -> Result<(), Error> {
    let mut encoder = match len {
        0 => Encoder::start(header),
        _ => Encoder::resume(len),
    };
    encoder.mark(header.time_ms, Note::gap(Gap::LogError, true));
    let bytes = encoder.take(&mut Vec::new()).map(|batches| batches.bytes);
    let out = disk::open_to_write(&file.path)?;
    let written = out.write_all_at(&bytes.unwrap_or_default(), len);
    written
        .and_then(|()| out.sync_data())
        .during("write", &file.path)
}
