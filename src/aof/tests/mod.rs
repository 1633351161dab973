//! Tests of the log on real files. Faults of the disk are in tests/it, which preloads a shim.

mod fix;
mod format;
mod manifest;
mod recovery;
mod rewrite;

use std::collections::BTreeMap;
use std::fs;
use std::io::{Cursor, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use tempfile::TempDir;

use super::format::{Header, Part};
use super::paths::Paths;
use super::reader::{Mark, Torn, TornKind};
use super::record::Hole;
use super::*;
use crate::config::LogSettings;
use crate::metrics::Metrics;
use crate::resp::encode;
use crate::testing::{now_ms, wait_until};

type Data = BTreeMap<Vec<u8>, Vec<u8>>;

/// A log, and the strings that it should load to.
struct Rig {
    log: Option<Log>,
    data: Data,
    settings: LogSettings,
    metrics: Arc<Metrics>,
    dir: Paths,
    _home: TempDir,
}

impl Rig {
    fn closed() -> Rig {
        let home = TempDir::new().unwrap();
        Rig {
            log: None,
            data: Data::new(),
            settings: LogSettings::default(),
            metrics: Metrics::new(),
            dir: Paths::new(&home.path().join("data")),
            _home: home,
        }
    }

    fn new() -> Rig {
        let mut rig = Rig::closed();
        rig.open().unwrap();
        rig
    }

    /// A closed log in which each key was set to itself, one batch each.
    fn holding(keys: &str) -> Rig {
        let mut rig = Rig::new();
        keys.split(' ').for_each(|key| rig.set(key, key));
        rig.close();
        rig
    }

    /// A closed log whose rewrite has moved the old base to the history, but not its writes.
    fn half_retired() -> Rig {
        let mut rig = Rig::new();
        rig.set("a", "a");
        rig.rewrite();
        rig.close();
        let retired = rig.dir.history.join(paths::file_name(Part::Incr, 1));
        fs::rename(retired, rig.incr(1)).unwrap();
        rig
    }

    fn open(&mut self) -> Result<(), Error> {
        self.close();
        self.data.clear();
        let mut apply = |_, args: &[&[u8]]| match args {
            [b"SET", key, value] => {
                self.data.insert(key.to_vec(), value.to_vec());
                Ok(())
            }
            _ => Err("only SET is known here".to_owned()),
        };
        let (settings, metrics) = (self.settings.clone(), self.metrics.clone());
        let (wake, cancel) = (Arc::new(|| {}), AtomicBool::new(false));
        let log = Log::open(&self.dir.root, settings, metrics, wake, &cancel, &mut apply)?;
        self.log = Some(log);
        self.run_until_released();
        Ok(())
    }

    /// The keys that a start loads.
    fn reopen(&mut self) -> String {
        self.open().unwrap();
        let keys = self.data.keys().map(|key| String::from_utf8_lossy(key));
        keys.collect::<Vec<_>>().join(" ")
    }

    /// The error that stops a start, which must change no file.
    fn refusal(&mut self) -> Error {
        let before = self.files();
        let error = self.open().expect_err("the log was opened");
        assert_eq!(self.files(), before);
        assert!(!error.to_string().contains('\n'));
        error
    }

    fn close(&mut self) {
        if let Some(log) = self.log.take() {
            log.close().unwrap();
        }
    }

    fn log(&mut self) -> &mut Log {
        self.log.as_mut().unwrap()
    }

    /// Whether the start found that the log lacks writes.
    fn was_stale(&mut self) -> bool {
        self.log().open_gaps == [Gap::Sync]
    }

    fn configure(&mut self, change: impl FnOnce(&mut LogSettings)) {
        change(&mut self.settings);
        let settings = self.settings.clone();
        self.log().configure(now_ms(), settings);
    }

    fn append(&mut self, key: &str, value: &str) {
        let log = self.log();
        log.begin(now_ms(), Unit::Single);
        log.step(&write_by(None, b"SET"));
        log.effect(0, &set(key, value));
        log.end();
        self.data.insert(key.into(), value.into());
    }

    fn set(&mut self, key: &str, value: &str) {
        self.append(key, value);
        self.run_until_released();
    }

    /// One turn of the event loop.
    fn turn(&mut self) {
        if let Some(job) = self.log().flush(Instant::now()) {
            job.run();
        }
        self.poll();
    }

    fn poll(&mut self) {
        let (log, data) = (self.log.as_mut().unwrap(), &self.data);
        log.poll(Instant::now(), now_ms(), &|emit| {
            for (key, value) in data {
                emit(0, &[b"SET", key, value]);
            }
        });
    }

    fn run_until(&mut self, what: &str, is_done: impl Fn(&mut Rig) -> bool) {
        wait_until(what, || {
            self.turn();
            is_done(self)
        });
    }

    fn run_until_released(&mut self) {
        self.run_until("the release", |rig| {
            rig.log().released() == rig.log().appended()
        });
    }

    fn run_until_rewritten(&mut self) {
        self.run_until("the rewrite", |rig| {
            rig.metrics.rewrite_in_progress.get() + rig.metrics.rewrite_scheduled.get() == 0
        });
        self.run_until_released();
    }

    fn rewrite(&mut self) {
        assert_eq!(self.log().request_rewrite(), RewriteRequest::Started);
        self.run_until_rewritten();
        assert_eq!(self.info("aof_last_bgrewrite_status"), "ok");
    }

    fn info(&mut self, name: &str) -> String {
        let mut fields = self.log().info().into_iter();
        fields.find(|field| field.0 == name).unwrap().1
    }

    fn base(&self, seq: u64) -> PathBuf {
        self.dir.file(Part::Base, seq)
    }

    fn incr(&self, seq: u64) -> PathBuf {
        self.dir.file(Part::Incr, seq)
    }

    fn layout(&self) -> Layout {
        Layout::open(&self.dir.root).unwrap()
    }

    /// The manifest and the files beside it.
    fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let names = paths::list(&self.dir.log).unwrap().into_iter();
        let read = |name: String| (name.clone(), fs::read(self.dir.log.join(name)).unwrap());
        names.map(read).collect()
    }

    /// The keys and gaps in all incremental files, as in `a log_off+ log_off- b`.
    fn stream(&self) -> String {
        let mut words = Vec::new();
        for file in self.layout().incrs() {
            let mut reader = file.reader().unwrap();
            while let Some(entry) = reader.next().unwrap() {
                words.extend(describe(entry));
            }
        }
        words.join(" ")
    }
}

fn describe(entry: Entry) -> Vec<String> {
    match entry {
        Entry::Record(record) => {
            let key = |effect: Effect| String::from_utf8_lossy(effect.args()[1]).into_owned();
            record.effects().map(key).collect()
        }
        Entry::Mark(Mark { note, .. }) => match note {
            Note::Gap {
                repeated: true,
                gap,
                ..
            } => vec![format!("{}=", gap.as_str())],
            Note::Gap {
                open: true, gap, ..
            } => vec![format!("{}+", gap.as_str())],
            Note::Gap { gap, .. } => vec![format!("{}-", gap.as_str())],
            Note::ClockOffset {
                backend_minus_proxy_ms,
            } => vec![format!("{backend_minus_proxy_ms}ms")],
            Note::Sealed => vec!["sealed".into()],
        },
    }
}

fn set(key: &str, value: &str) -> Vec<u8> {
    encode::to_vec(&[b"SET", key.as_bytes(), value.as_bytes()])
}

fn write_by<'a>(client: Option<&'a Client>, command: &'a [u8]) -> Step<'a> {
    Step {
        cause: Cause::Write,
        client,
        command,
        script: None,
    }
}

fn reader_of(bytes: &[u8]) -> Reader<Cursor<&[u8]>> {
    Reader::new(Cursor::new(bytes), "memory".as_ref(), 1, 0)
}

fn add_to(path: &Path, bytes: &[u8]) {
    let mut file = fs::File::options().append(true).open(path).unwrap();
    file.write_all(bytes).unwrap();
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// Flips a bit in the last occurrence of `text`.
fn spoil(path: &Path, text: &str) {
    edit(path, |bytes| {
        let at = memchr::memmem::rfind(bytes, text.as_bytes()).unwrap();
        bytes[at] ^= 1;
    });
}

/// The names in a directory, without the part that they all share.
fn names(dir: &Path) -> String {
    let names = paths::list(dir).unwrap().join(" ");
    names.replace("appendonly.aof.", "").replace(".aof", "")
}
