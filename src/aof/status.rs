//! What the log tells about itself, in metrics and in `MIRROR INFO`.

use std::time::Duration;

use super::log::Log;

impl Log {
    /// The size after the last rewrite.
    pub(super) fn baseline_bytes(&self) -> u64 {
        self.writer.manifest.baseline_bytes.unwrap_or(0)
    }

    /// A log that was turned on counts as on only once its first rewrite is done.
    fn is_enabled(&self) -> bool {
        self.settings.appendonly && (self.hole.is_none() || self.hole_cause.is_some())
    }

    fn is_rewrite_scheduled(&self) -> bool {
        let is_needed = self.settings.appendonly && self.hole.is_some();
        self.rewrites.is_scheduled || (is_needed && self.rewrites.running_since().is_none())
    }

    pub(super) fn publish_state(&self) {
        let metrics = &*self.metrics;
        for (gauge, value) in [
            (&metrics.aof_enabled, self.is_enabled().into()),
            (&metrics.aof_last_write_ok, self.trouble().is_none().into()),
            (&metrics.aof_current_size_bytes, self.writer.size_bytes()),
            (&metrics.aof_base_size_bytes, self.baseline_bytes()),
            (
                &metrics.aof_buffer_bytes,
                self.writer.buffered_bytes() as u64,
            ),
            (
                &metrics.rewrite_in_progress,
                self.rewrites.running_since().is_some().into(),
            ),
            (
                &metrics.rewrite_scheduled,
                self.is_rewrite_scheduled().into(),
            ),
            (
                &metrics.rewrite_trigger_bytes,
                self.rewrite_trigger_bytes().unwrap_or(0),
            ),
        ] {
            gauge.set(i64::try_from(value).unwrap_or(i64::MAX));
        }
    }

    /// The `aof_*` fields of Redis's `INFO persistence`, and the directory's identity.
    pub fn info(&self) -> Vec<(&'static str, String)> {
        let flag = |is_set: bool| u8::from(is_set).to_string();
        let status = |is_ok: bool| if is_ok { "ok" } else { "err" }.to_owned();
        let seconds = |time: Option<Duration>| time.map_or(-1, |t| t.as_secs() as i64).to_string();
        let (rewrites, metrics) = (&self.rewrites, &self.metrics);
        let running = rewrites.running_since().map(|since| since.elapsed());
        let failures = rewrites.failures_in_a_row;
        vec![
            ("aof_enabled", flag(self.is_enabled())),
            ("aof_rewrite_in_progress", flag(running.is_some())),
            ("aof_rewrite_scheduled", flag(self.is_rewrite_scheduled())),
            ("aof_last_rewrite_time_sec", seconds(rewrites.last_duration)),
            ("aof_current_rewrite_time_sec", seconds(running)),
            ("aof_last_bgrewrite_status", status(failures == 0)),
            ("aof_rewrites", rewrites.started.to_string()),
            ("aof_rewrites_consecutive_failures", failures.to_string()),
            ("aof_last_write_status", status(self.trouble().is_none())),
            (
                "aof_last_cow_size",
                metrics.rewrite_cow_bytes.get().to_string(),
            ),
            ("aof_current_size", self.writer.size_bytes().to_string()),
            ("aof_base_size", self.baseline_bytes().to_string()),
            ("aof_pending_rewrite", flag(self.is_rewrite_scheduled())),
            (
                "aof_buffer_length",
                self.writer.buffered_bytes().to_string(),
            ),
            ("aof_directory_id", self.directory_id.clone()),
            ("aof_pending_bio_fsync", flag(self.writer.is_syncing())),
            (
                "aof_delayed_fsync",
                metrics.delayed_fsync_total.get().to_string(),
            ),
        ]
    }
}
