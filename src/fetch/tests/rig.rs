//! A server whose writes are captured one at a time, without a proxy.

use std::collections::HashSet;

use tokio::runtime::{Builder, Runtime};

use crate::backend::{Connection, Target, TlsOptions};
use crate::capture::{self, Call, Context, Doubt, Effects, script};
use crate::fetch::{self, Budget, Reading, Source};
use crate::resp::{Cmd, Kind, Reply, encode, split};
use crate::shadow::Shadow;
use crate::testing::{Client, Flavor, Server, Value, now_ms, oracle, show};

/// The databases that the generator uses.
const DBS: u32 = 3;

/// [`fetch`] for a test that blocks.
pub struct Fetcher {
    runtime: Runtime,
    connection: Connection,
    pub source: Source,
    budget: Budget,
}

impl Fetcher {
    pub fn new(server: &Server) -> Fetcher {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let target = Target::parse(&server.addr(), &TlsOptions::default()).unwrap();
        let connection = runtime.block_on(Connection::open(&target)).unwrap();
        let server = capture::Server::from_info(server.client().run("INFO server").bytes());
        let source = Source {
            server,
            ..Source::default()
        };
        Fetcher {
            runtime,
            connection,
            source,
            budget: Budget::default(),
        }
    }

    pub fn ok(&mut self, line: &str) {
        let args: Vec<_> = line.split(' ').map(str::as_bytes).collect();
        let reply = self.runtime.block_on(self.connection.call(&args)).unwrap();
        assert!(!Reply::new(&reply).is_error(), "{line}: {reply:?}");
    }

    pub fn keys(
        &mut self,
        db: u32,
        keys: &[Vec<u8>],
        into: &mut Shadow,
    ) -> Result<Vec<(Vec<u8>, String)>, fetch::FetchError> {
        let mut reading = Reading::new(self.source, db, keys.iter().map(Vec::as_slice));
        let mut failures = Vec::new();
        while let Some(part) =
            (self.runtime).block_on(reading.next(&mut self.connection, &mut self.budget, into))?
        {
            let named = |(index, why): (usize, _)| (keys[index].clone(), why);
            failures.extend(part.unreadable.into_iter().map(named));
        }
        Ok(failures)
    }

    pub fn libraries(&mut self, into: &mut Shadow) -> bool {
        self.runtime
            .block_on(fetch::libraries(&mut self.connection, into))
            .unwrap()
    }

    fn key(&mut self, db: u32, key: &[u8]) -> Shadow {
        let mut truth = Shadow::default();
        self.ok(&format!("SELECT {db}"));
        assert_eq!(self.keys(db, &[key.to_vec()], &mut truth).unwrap(), []);
        truth
    }
}

/// What one call came to.
#[derive(Debug)]
pub struct Outcome {
    pub reply: Value,
    pub effects: Vec<String>,
    /// Why keys were read back, if any were. A failed expectation counts as a contradiction.
    pub doubt: Option<Doubt>,
    pub doubted: Vec<String>,
}

pub struct Rig {
    pub server: Server,
    pub shadow: Shadow,
    /// The commands, and their subcommands, that have given an effect or a doubt.
    pub logged: HashSet<String>,
    /// When set, each command is called from a script that speaks this version of RESP.
    pub script_protocol: Option<u8>,
    client: Client,
    fetcher: Fetcher,
    db: u32,
    log: Vec<u8>,
    effects: Effects,
}

impl Rig {
    /// Stream nodes are tiny, so that approximate trimming has something to do.
    pub fn new(flavor: Flavor, resp3: bool) -> Rig {
        let server = Server::start_with(flavor, &["--stream-node-max-entries", "2"]);
        let (mut client, mut fetcher) = (server.client(), Fetcher::new(&server));
        if resp3 {
            client = client.resp3();
            fetcher.ok("HELLO 3");
        }
        let (shadow, logged, log, effects) = Default::default();
        Rig {
            server,
            shadow,
            logged,
            script_protocol: None,
            client,
            fetcher,
            db: 0,
            log,
            effects,
        }
    }

    pub fn select(&mut self, db: u32) {
        self.client.ok(&format!("SELECT {db}"));
        encode::command(&mut self.log, &[b"SELECT", db.to_string().as_bytes()]);
        self.db = db;
    }

    pub fn run(&mut self, line: &str) -> Outcome {
        self.call(&line.split(' ').map(str::as_bytes).collect::<Vec<_>>())
    }

    /// Runs commands separated by `; `, none of which may fail or be read back. Gives the effects
    /// of the last one in the same form.
    #[track_caller]
    pub fn ok(&mut self, lines: &str) -> String {
        let mut effects = String::new();
        for line in lines.split("; ") {
            let outcome = self.run(line);
            let flavor = self.server.flavor;
            assert!(
                !outcome.reply.is_error() && outcome.doubt.is_none(),
                "{flavor:?}: {line}: {outcome:?}"
            );
            effects = outcome.effects.join("; ");
        }
        effects
    }

    /// Does what the proxy does with a command, then checks its keys against the server.
    pub fn call(&mut self, args: &[&[u8]]) -> Outcome {
        let cmd = Cmd::lookup(args[0]).unwrap();
        let earliest_ms = now_ms();
        let (frame, probe) = match self.script_protocol {
            Some(protocol) => self.call_in_script(protocol, args),
            None => {
                let frame = match cmd.kind() {
                    Kind::Blocking => self.call_in_transaction(args),
                    _ => self.client.call_raw(args),
                };
                (
                    frame,
                    capture::probe(cmd, args).map(|probe| self.client.call_raw(&probe)),
                )
            }
        };
        let latest_ms = now_ms();
        let (reply, probe) = (Reply::new(&frame), probe.as_deref().map(Reply::new));
        let call = Call {
            cmd,
            db: self.db,
            args,
            reply,
            probe,
        };
        let context = Context {
            shadow: &self.shadow,
            server: self.fetcher.source.server,
            now_ms: earliest_ms.midpoint(latest_ms),
            earliest_ms,
            latest_ms,
        };
        capture::effects(&call, &context, &mut self.effects);
        self.shadow.set_slack(match self.effects.is_relative() {
            true => (latest_ms - earliest_ms).try_into().unwrap(),
            false => 0,
        });
        let outcome = self.commit(&call);
        if !outcome.effects.is_empty() || outcome.doubt.is_some() {
            self.logged.insert(cmd.name().into());
            let verb = String::from_utf8_lossy(args.get(1).unwrap_or(&args[0])).to_uppercase();
            self.logged.insert(format!("{}|{verb}", cmd.name()));
        }
        for (db, key) in cmd
            .keys(self.db, args)
            .into_iter()
            .filter(|key| key.0 < DBS)
        {
            let truth = self.fetcher.key(db, key);
            let (ours, theirs) = (self.shadow.get(db, key), truth.get(db, key));
            let same = match ours.zip(theirs) {
                Some((ours, theirs)) => ours.difference(theirs, 0).is_none(),
                None => ours.is_none() && theirs.is_none(),
            };
            assert!(
                same,
                "{:?}: {}: {outcome:?}\nshadow: {:#?}\nserver: {:#?}",
                self.server.flavor,
                show(args),
                describe(&self.shadow, db, key),
                describe(&truth, db, key)
            );
        }
        outcome
    }

    fn call_in_transaction(&mut self, args: &[&[u8]]) -> Vec<u8> {
        self.client.ok("MULTI");
        self.client.call(args);
        let replies = self.client.call_raw(&["EXEC"]);
        let inner = Reply::new(&replies)
            .items()
            .and_then(|mut items| items.next());
        inner.map_or(replies.clone(), |reply| reply.frame().to_vec())
    }

    /// The reply and the probe's as a wrapped script records them; an error if it records nothing.
    fn call_in_script(&mut self, protocol: u8, args: &[&[u8]]) -> (Vec<u8>, Option<Vec<u8>>) {
        let server = self.fetcher.source.server;
        let body = format!("redis.setresp({protocol}) redis.pcall(unpack(ARGV))");
        let wrapped = script::wrap(body.as_bytes(), server).unwrap();
        let frame = self
            .client
            .call_raw(&[&[b"EVAL", &wrapped[..], b"0"], args].concat());
        let (sha, wrapped_sha) = (&script::sha(body.as_bytes()), &script::sha(&wrapped));
        let identity = script::Identity {
            sha,
            wrapped_sha,
            server,
            resp3: false,
        };
        let mut recorded = (b"-ERR not recorded\r\n".to_vec(), None);
        let outcome = script::unwrap(
            Reply::new(&frame),
            &identity,
            &mut Vec::new(),
            &mut |_, reply, probe| {
                recorded = (
                    reply.frame().to_vec(),
                    probe.map(|probe| probe.frame().to_vec()),
                );
            },
        );
        assert_eq!(outcome, script::Outcome::Complete);
        recorded
    }

    fn commit(&mut self, call: &Call) -> Outcome {
        let mut doubts = self.effects.doubts().to_vec();
        let mut doubt = (!doubts.is_empty()).then(|| self.effects.doubt_reason());
        let mut effects = Vec::new();
        for effect in self.effects.iter() {
            let args = effect.frame.map_or(call.args.into(), split);
            let result = self.shadow.apply(call.db, &args);
            if result.is_ok() {
                encode::command(&mut self.log, &args);
            }
            effects.push(text(&args));
            if !result.is_ok_and(|number| effect.expect.is_none_or(|expect| expect == number)) {
                doubt = Some(Doubt::Contradiction);
                doubts.extend(
                    call.cmd
                        .keys(call.db, call.args)
                        .iter()
                        .map(|&(db, key)| (db, key.to_vec())),
                );
            }
        }
        for (db, key) in &doubts {
            let mut truth = vec![encode::to_vec(&[b"DEL", key])];
            if let Some(entry) = self.fetcher.key(*db, key).get(*db, key) {
                entry.commands(key, &mut |args| truth.push(encode::to_vec(args)));
            }
            self.shadow.set_slack(1000);
            self.repair(*db, &truth);
        }
        if self.effects.doubts_functions() {
            let (mut truth, mut frames) = (
                Shadow::default(),
                vec![encode::to_vec(&[b"FUNCTION", b"FLUSH"])],
            );
            assert!(self.fetcher.libraries(&mut truth));
            truth.dump(&mut |_, args| frames.push(encode::to_vec(args)));
            self.repair(call.db, &frames);
            doubt = Some(Doubt::Command);
        }
        let doubted = doubts.iter().map(|(_, key)| text(&[key])).collect();
        Outcome {
            reply: Value::parse(call.reply.frame()),
            effects,
            doubt,
            doubted,
        }
    }

    fn repair(&mut self, db: u32, frames: &[Vec<u8>]) {
        encode::command(&mut self.log, &[b"SELECT", db.to_string().as_bytes()]);
        for frame in frames {
            self.shadow.apply(db, &split(frame)).unwrap();
            self.log.extend(frame);
        }
        encode::command(&mut self.log, &[b"SELECT", self.db.to_string().as_bytes()]);
    }

    /// Makes the log as it would be if the deadline `at_ms`, of 13 digits, were long past by now.
    pub fn backdate(&mut self, at_ms: &str) {
        while let Some(at) = memchr::memmem::find(&self.log, at_ms.as_bytes()) {
            self.log[at..at + 13].copy_from_slice(b"1000000000000");
        }
    }

    /// Fails unless stock servers that load the effects, the shadow, and what is fetched now all
    /// equal the live one.
    pub fn assert_exact(&mut self) {
        let (mut fetched, mut client) = (Shadow::default(), self.server.client());
        for db in 0..DBS {
            let keys = client.ok(&format!("SELECT {db}; KEYS *"));
            let keys: Vec<_> = keys
                .items()
                .iter()
                .map(|key| key.bytes().to_vec())
                .collect();
            self.fetcher.ok(&format!("SELECT {db}"));
            assert_eq!(self.fetcher.keys(db, &keys, &mut fetched).unwrap(), []);
        }
        assert_eq!(
            self.fetcher.libraries(&mut fetched),
            self.server.flavor != Flavor::Redis62
        );
        for aof in [&self.log, &dump(&self.shadow), &dump(&fetched)] {
            oracle::assert_same(&self.server, &load(self.server.flavor, aof));
        }
        let loader = self.server.flavor.loader();
        if loader != self.server.flavor {
            oracle::assert_same(&self.server, &load(loader, &self.log));
        }
    }
}

fn text(args: &[&[u8]]) -> String {
    let words: Vec<_> = args
        .iter()
        .map(|arg| arg.escape_ascii().to_string())
        .collect();
    words.join(" ")
}

/// The commands that rebuild a key.
pub fn describe(shadow: &Shadow, db: u32, key: &[u8]) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(entry) = shadow.get(db, key) {
        entry.commands(key, &mut |args| lines.push(text(args)));
    }
    lines
}

fn dump(shadow: &Shadow) -> Vec<u8> {
    let mut aof = Vec::new();
    shadow.dump(&mut |db, args| {
        encode::command(&mut aof, &[b"SELECT", db.to_string().as_bytes()]);
        encode::command(&mut aof, args);
    });
    aof
}

/// Every version loads a single file in the classic place.
fn load(flavor: Flavor, aof: &[u8]) -> Server {
    let mut server = Server::stopped(flavor, &["--appendonly", "yes", "--appendfsync", "no"]);
    std::fs::write(server.dir().join("appendonly.aof"), aof).unwrap();
    server.restart();
    let log = server.log();
    assert!(!log.contains("CRITICAL"), "a logged command failed:\n{log}");
    server
}
