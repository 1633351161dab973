//! Compares the log's dataset with a live server, which may be taking writes.
//!
//! A key that differs is only a suspect, since the log trails the server. It is reported if it
//! differs again, and the log then goes on for a while without touching it.

mod compare;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use compare::{difference, one_sided};
use tokio::runtime::Runtime;

use super::dataset::Dataset;
use super::error::Error;
use super::filter::{Keys, dbs_replaced, keys_of};
use super::gaps::GapEdge;
use super::range::Range;
use super::runtime::runtime;
use super::sink::{Report, Sink, Task};
use super::stream::Event;
use super::{listing, text, time};
use crate::backend::{Connection, Target};
use crate::capture::Server;
use crate::fetch::{self, Budget, FetchError, Reading, Source, Usage};
use crate::resp::{Cmd, Reply, parse_db};
use crate::shadow::Shadow;

const KEYS_PER_TRIP: usize = 256;
const NAMES_PER_TRIP: usize = 1000;
/// The log's time to catch up after each look. The last outlasts `--aof-postpone-flush`.
const WAITS_MS: [u64; 3] = [50, 250, 2200];

pub struct Comparison {
    pub logged_keys: usize,
    /// Libraries first, then by database and key.
    pub differences: Vec<Difference>,
    /// Keys that changed too often to be compared.
    pub busy_keys: usize,
    /// The gaps in which the log ends.
    pub open_gaps: Vec<GapEdge>,
}

pub struct Difference {
    /// `None` for a function library.
    pub db: Option<u32>,
    pub name: Vec<u8>,
    pub what: String,
}

struct Suspect {
    difference: String,
    /// The log has changed it since it was compared.
    is_touched: bool,
}

/// By database and key. Function libraries have no database.
type Suspects = BTreeMap<Option<u32>, BTreeMap<Vec<u8>, Suspect>>;

struct Verifier<'a> {
    target: &'a Target,
    sink: &'a Sink,
    runtime: Runtime,
    connection: Connection,
    source: Source,
    budget: Budget,
    dataset: Dataset,
    tolerance_ms: i64,
    suspects: Suspects,
}

pub fn compare(
    path: &Path,
    target: &Target,
    tolerance_ms: i64,
    sink: &Sink,
) -> Result<Comparison, Error> {
    let runtime = runtime()?;
    let mut connection = runtime.block_on(Connection::open(target))?;
    let source = runtime.block_on(identify(&mut connection, target))?;
    let layout = listing::open(path, true, sink)?;
    sink.report(Report::Begin(Task::Loading, 0));
    let dataset = Dataset::load(
        path,
        &layout,
        Range::default(),
        &Keys::default(),
        true,
        sink,
    )?;
    let suspects = Suspects::new();
    let mut verifier = Verifier {
        target,
        sink,
        runtime,
        connection,
        source,
        budget: Budget::default(),
        dataset,
        tolerance_ms,
        suspects,
    };
    verifier.compare_all()?;
    for wait_ms in WAITS_MS {
        verifier.compare_suspects()?;
        if verifier.suspects.is_empty() {
            break;
        }
        std::thread::sleep(Duration::from_millis(wait_ms));
        verifier.catch_up()?;
    }
    sink.report(Report::End);
    Ok(verifier.into_comparison())
}

async fn identify(connection: &mut Connection, target: &Target) -> Result<Source, Error> {
    let info = connection.call(&[b"INFO"]).await?;
    let Some(info) = Reply::new(&info).bytes() else {
        return Err(Error::Failed(format!(
            "{target} refused INFO: {}",
            text::error(Reply::new(&info))
        )));
    };
    let clock = connection.call(&[b"TIME"]).await?;
    Ok(Source {
        server: Server::from_info(info),
        cluster: memchr::memmem::find(info, b"cluster_enabled:1").is_some(),
        usage: Usage::from_info(info),
        has_named_user: connection.has_named_user(),
        clock_offset_ms: time::of_server(Reply::new(&clock)).map_or(0, |ms| ms - time::now_ms()),
    })
}

impl Verifier<'_> {
    fn call(&mut self, args: &[&[u8]]) -> Result<bytes::Bytes, Error> {
        let reply = self.runtime.block_on(self.connection.call(args))?;
        match Reply::new(&reply) {
            error if error.is_error() => {
                Err(self.refusal(&text::word(args[0]).to_string(), text::error(error)))
            }
            _ => Ok(reply),
        }
    }

    fn refusal(&self, what: &str, cause: impl std::fmt::Display) -> Error {
        Error::Failed(format!("{} refused {what}: {cause}", self.target))
    }

    fn select(&mut self, db: u32) -> Result<(), Error> {
        self.call(&[b"SELECT", db.to_string().as_bytes()]).map(drop)
    }

    fn catch_up(&mut self) -> Result<(), Error> {
        let Dataset {
            shadow,
            loader,
            stream,
            ..
        } = &mut self.dataset;
        let visit = |event: Event, _: &_| {
            let Event::Record(record) = event else {
                return Ok(true);
            };
            for effect in record.effects() {
                touch(&mut self.suspects, effect.db, &effect.args());
                loader.apply(shadow, record.time_ms, effect.db, &effect.args())?;
            }
            Ok(true)
        };
        stream.read(visit).map(drop)
    }

    fn compare_all(&mut self) -> Result<(), Error> {
        let keyspace = self.call(&[b"INFO", b"keyspace"])?;
        let lines = keyspace.split(|&byte| byte == b'\n');
        let listed = lines.filter_map(|line| {
            parse_db(
                line.strip_prefix(b"db")?
                    .split(|&byte| byte == b':')
                    .next()?,
            )
        });
        let dbs: std::collections::BTreeSet<u32> = listed
            .chain(self.dataset.shadow.dbs().map(|(db, _)| db))
            .collect();
        let total = self.dataset.shadow.key_count() as u64;
        self.sink.report(Report::Begin(Task::Comparing, total));
        for db in dbs {
            self.select(db)?;
            let (mut cursor, mut keys) = (0, Vec::new());
            loop {
                cursor = self
                    .dataset
                    .shadow
                    .scan(db, cursor, &mut |key, _| keys.push(key.to_vec()));
                if cursor == 0 || keys.len() >= KEYS_PER_TRIP {
                    self.sink.report(Report::Advance(keys.len() as u64));
                    self.compare(db, &std::mem::take(&mut keys))?;
                }
                if cursor == 0 {
                    break;
                }
            }
            self.compare_unlogged(db)?;
        }
        self.compare_libraries()
    }

    fn compare_unlogged(&mut self, db: u32) -> Result<(), Error> {
        let mut cursor = b"0".to_vec();
        loop {
            let count = self.budget.names.count(NAMES_PER_TRIP).to_string();
            let page = self.call(&[b"SCAN", &cursor, b"COUNT", count.as_bytes()])?;
            let parts = Reply::new(&page)
                .items()
                .and_then(|mut parts| Some((parts.next()?.bytes()?, parts.next()?.items()?)));
            let (next, keys) =
                parts.ok_or_else(|| self.refusal("SCAN", "its reply is malformed"))?;
            let (seen, budget_bytes) = (keys.clone().count(), self.budget.bytes(self.source.usage));
            self.budget.names.learn(seen, page.len(), budget_bytes);
            let keys = keys
                .filter_map(Reply::bytes)
                .filter(|key| self.dataset.shadow.get(db, key).is_none());
            self.compare(db, &keys.map(<[u8]>::to_vec).collect::<Vec<_>>())?;
            if next == b"0" {
                return Ok(());
            }
            cursor = next.to_vec();
        }
    }

    fn compare_suspects(&mut self) -> Result<(), Error> {
        for (db, suspects) in std::mem::take(&mut self.suspects) {
            match db {
                None => self.compare_libraries()?,
                Some(db) => {
                    self.select(db)?;
                    self.compare(db, &suspects.into_keys().collect::<Vec<_>>())?;
                }
            }
        }
        Ok(())
    }

    /// `db` is selected already.
    fn compare(&mut self, db: u32, keys: &[Vec<u8>]) -> Result<(), Error> {
        for keys in keys.chunks(KEYS_PER_TRIP) {
            // A value that changes between its pages is a suspect like any other that changes.
            let names = keys.iter().map(Vec::as_slice);
            let mut reading = Reading::new(self.source, db, names).accepting_torn();
            while self.compare_part(db, keys, &mut reading)? {}
        }
        Ok(())
    }

    /// Returns whether any of `keys` were left to compare.
    fn compare_part(
        &mut self,
        db: u32,
        keys: &[Vec<u8>],
        reading: &mut Reading,
    ) -> Result<bool, Error> {
        self.catch_up()?;
        let mut live = Shadow::default();
        let next = reading.next(&mut self.connection, &mut self.budget, &mut live);
        let fetched = self.runtime.block_on(next);
        let Some(part) = fetched.map_err(|error| self.fetch_error(error))? else {
            return Ok(false);
        };
        let now_ms = time::now_ms() + self.source.clock_offset_ms;
        for key in part.read.iter().map(|&index| &keys[index]) {
            let logged = self.dataset.shadow.get(db, key);
            if let Some(difference) =
                difference(logged, live.get(db, key), now_ms, self.tolerance_ms)
            {
                self.suspect(Some(db), key, difference);
            }
        }
        for (index, cause) in part.unreadable {
            let key = &keys[index];
            if cause.contains("NOPERM") {
                return Err(self.refusal(&format!("to read {}", text::word(key)), cause));
            }
            let difference = format!("cannot be read: {}", cause.escape_debug());
            self.suspect(Some(db), key, difference);
        }
        Ok(true)
    }

    fn compare_libraries(&mut self) -> Result<(), Error> {
        let mut live = Shadow::default();
        let fetched = self
            .runtime
            .block_on(fetch::libraries(&mut self.connection, &mut live));
        if !fetched.map_err(|error| self.fetch_error(error))? {
            return Ok(());
        }
        let owned = |(name, code): (&[u8], &[u8])| (name.to_vec(), code.to_vec());
        let [logged, live] = [&self.dataset.shadow, &live]
            .map(|side| BTreeMap::from_iter(side.libraries().map(owned)));
        for name in logged
            .keys()
            .chain(live.keys())
            .filter(|&name| logged.get(name) != live.get(name))
        {
            let side = one_sided(logged.contains_key(name), live.contains_key(name));
            self.suspect(None, name, side.unwrap_or("code differs").into());
        }
        Ok(())
    }

    fn suspect(&mut self, db: Option<u32>, name: &[u8], difference: String) {
        let suspect = Suspect {
            difference,
            is_touched: false,
        };
        self.suspects
            .entry(db)
            .or_default()
            .insert(name.to_vec(), suspect);
    }

    fn fetch_error(&self, error: FetchError) -> Error {
        match error {
            FetchError::Later(cause) => self.refusal("a read", format!("{cause}; try again later")),
            FetchError::Connection(error) => error.into(),
        }
    }

    fn into_comparison(self) -> Comparison {
        let (mut differences, mut busy_keys) = (Vec::new(), 0);
        for (db, suspects) in self.suspects {
            for (name, suspect) in suspects {
                let what = suspect.difference;
                match suspect.is_touched {
                    true => busy_keys += 1,
                    false => differences.push(Difference { db, name, what }),
                }
            }
        }
        Comparison {
            logged_keys: self.dataset.shadow.key_count(),
            differences,
            busy_keys,
            open_gaps: self.dataset.stream.state.gaps.open,
        }
    }
}

fn touch(suspects: &mut Suspects, db: u32, args: &[&[u8]]) {
    let cmd = Cmd::lookup(args[0]);
    for (db, key) in keys_of(cmd, db, args) {
        if let Some(suspect) = suspects
            .get_mut(&Some(db))
            .and_then(|keys| keys.get_mut(key))
        {
            suspect.is_touched = true;
        }
    }
    let replaced = dbs_replaced(cmd, db, args);
    let is_hit = |place: Option<u32>| match place {
        None => cmd == Some(Cmd::Function),
        Some(db) => cmd == Some(Cmd::FlushAll) || replaced.is_some_and(|dbs| dbs.contains(&db)),
    };
    for (_, keys) in suspects.iter_mut().filter(|(place, _)| is_hit(**place)) {
        keys.values_mut()
            .for_each(|suspect| suspect.is_touched = true);
    }
}
