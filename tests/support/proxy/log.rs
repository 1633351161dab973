//! What the proxy's log holds, and whether that is right.

use std::fs;

use super::{Proxy, files_under};
use crate::support::{self, PATIENCE, Server, oracle};

impl Proxy {
    /// Has the log rewritten, and waits for the end.
    #[track_caller]
    pub fn rewrite(&self) {
        self.wait_metric("rewrite_in_progress", |value| value == 0.0);
        let before = self.metric("rewrites_total");
        self.client().ok("BGREWRITEAOF");
        self.wait_metric("rewrites_total", |count| count > before);
        self.wait_metric("rewrite_in_progress", |value| value == 0.0);
        let info = self.client().ok("MIRROR INFO").text();
        let status = support::info_field(&info, "aof_last_bgrewrite_status");
        assert_eq!(status, Some("ok"));
    }

    /// The incremental files in force, oldest first, as text.
    pub fn incremental_log(&self) -> String {
        let mut files = files_under(&self.dir().join("appendonlydir"));
        files.retain(|path| path.to_string_lossy().ends_with(".incr.aof"));
        files.sort_by_key(|path| (path.as_os_str().len(), path.clone()));
        let bytes = files.iter().flat_map(|path| fs::read(path).unwrap());
        String::from_utf8_lossy(&Vec::from_iter(bytes)).into_owned()
    }

    /// The commands in [`Proxy::incremental_log`] with spaces between arguments, but no SELECT.
    pub fn logged_commands(&self) -> Vec<String> {
        let log = self.incremental_log();
        let mut commands: Vec<Vec<&str>> = Vec::new();
        let mut lines = log.lines();
        while let Some(line) = lines.next() {
            if line.starts_with('*') {
                commands.push(Vec::new());
            } else if line.starts_with('$') {
                commands.last_mut().unwrap().extend(lines.next());
            }
        }
        commands.retain(|args| args[0] != "SELECT");
        commands.iter().map(|args| args.join(" ")).collect()
    }

    /// A stock server on a copy of the log as it is now.
    #[track_caller]
    pub fn load_log(&self, backend: &Server) -> Server {
        oracle::load_like(&self.dir(), backend)
    }

    /// Fails unless the log, as it is now, passes redis-check-aof and loads to what `backend` holds.
    #[track_caller]
    pub fn assert_log_equals_backend(&self, backend: &Server) {
        oracle::assert_log_equals(&self.dir(), backend);
        oracle::assert_check_aof_accepts(&self.dir());
    }

    /// For changes that the proxy has yet to notice: waits until the log equals `backend`.
    #[track_caller]
    pub fn wait_log_equals_backend(&self, backend: &Server) {
        let start = std::time::Instant::now();
        while start.elapsed() < PATIENCE {
            let copy = self.load_log(backend);
            let tolerance = oracle::TOLERANCE_MS;
            if oracle::compare(&mut backend.client(), &mut copy.client(), tolerance).is_ok() {
                break;
            }
            std::thread::sleep(start.elapsed() / 4);
        }
        self.assert_log_equals_backend(backend);
    }

    /// The log equals `backend` by capture alone.
    #[track_caller]
    pub fn assert_captured(&self, backend: &Server) {
        self.assert_log_equals_backend(backend);
        self.assert_no_readbacks();
    }
}
