//! Judges every file of a log, and has the damage cut away if asked.

use std::io::BufReader;
use std::path::Path;

use super::error::Error;
use super::sink::{Meter, Report, Sink, Task};
use super::{advice, base, listing, rdb};
use crate::aof::{self, Checked, Layout, LogFile, Problem};

pub struct Findings {
    layout: Layout,
    /// Oldest first.
    pub files: Vec<Checked>,
    /// The manifest was of no use, so the files were taken by name.
    pub is_salvaged: bool,
    salvage_cause: Option<aof::Error>,
}

/// Reads the whole log. Findings that are to be mended need a sound manifest.
pub fn examine(path: &Path, will_mend: bool, sink: &Sink) -> Result<Findings, Error> {
    let (layout, salvage_cause) = match will_mend {
        true => (Layout::open(path)?, None),
        false => Layout::salvage(path)?,
    };
    let size = layout.generations.iter().map(|each| each.size()).sum();
    sink.report(Report::Begin(Task::Checking, size));
    let mut meter = Meter::new(sink);
    let files = aof::check(&layout, &mut |file| check_rdb(file, sink), &mut |done| {
        meter.reach(done)
    });
    sink.report(Report::End);
    Ok(Findings {
        layout,
        files: files?,
        is_salvaged: salvage_cause.is_some(),
        salvage_cause,
    })
}

impl Findings {
    /// How many files have a problem.
    pub fn problems(&self) -> usize {
        self.files
            .iter()
            .filter(|each| each.problem.is_some())
            .count()
    }

    /// Incremental files that have lost their base. It is no damage, since a crash during
    /// retention leaves the same.
    pub fn baseless(&self) -> impl Iterator<Item = &LogFile> {
        let baseless = (self.layout.generations.iter()).filter(|each| each.is_baseless());
        baseless.flat_map(|each| &each.incrs)
    }

    /// Fails if the manifest is damaged, and warns if there is none.
    pub fn judge_manifest(&mut self, path: &Path, sink: &Sink) -> Result<(), Error> {
        match self.salvage_cause.take() {
            Some(cause) if cause.is_damage() => return Err(cause.into()),
            Some(cause) => listing::warn_of_salvage(path, &cause, sink),
            None => {}
        }
        Ok(())
    }

    /// What an editor or a compressor has done to a file, which cutting would not mend.
    pub fn edit(&self) -> Option<String> {
        self.files.iter().find_map(|each| match &each.problem {
            Some(Problem::Damage(error)) => advice::for_edited_file(error),
            _ => None,
        })
    }

    /// Whether this is a single file that cutting would leave without any data.
    pub fn is_no_log(&self) -> bool {
        let ([only], None) = (&self.files[..], &self.layout.manifest_path) else {
            return false;
        };
        let Checked { file, contents, .. } = only;
        only.problem.is_some() && contents.records == 0 && file.header.is_none() && !file.is_rdb
    }

    /// Cuts the damage away, tells `on_step` each thing done, and gives what is found afterwards.
    pub fn mend(
        mut self,
        path: &Path,
        sink: &Sink,
        mut on_step: impl FnMut(&str),
    ) -> Result<Findings, Error> {
        // Mending one file can bring the next problem to light.
        for _ in 0..=self.files.len() {
            if self.problems() == 0 {
                break;
            }
            for step in aof::fix(&self.layout, &self.files)? {
                on_step(&step);
            }
            self = examine(path, true, sink)?;
        }
        Ok(self)
    }
}

fn check_rdb(file: &LogFile, sink: &Sink) -> Result<u64, aof::Error> {
    let mut meter = Meter::new(sink);
    let summary = rdb::read(BufReader::new(file.open()?), &mut |offset, _, _| {
        meter.reach(offset);
        true
    });
    Ok(summary
        .map_err(|(offset, fault)| base::rdb_error(file, offset, fault))?
        .len)
}
