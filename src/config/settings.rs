//! The settings that can change while the proxy runs.

use std::time::Duration;

use clap::ValueEnum;

use super::value::{Age, Count, Seconds, Size, Spelling, Word, YesNo};
use crate::resp::glob_match;

/// Declares each setting once, for its flag, its default, `CONFIG GET` and `CONFIG SET`.
macro_rules! settings {
    ($(#[$doc:meta])* $group:ident, $heading:literal {
        $($(#[$help:meta])* $field:ident: $type:ty =
            $name:literal $value_name:literal, $spelling:ty, $default:literal;)*
    }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, clap::Args)]
        #[command(next_help_heading = $heading)]
        pub struct $group {
            $($(#[$help])*
            #[arg(
                long = $name,
                value_name = $value_name,
                default_value = $default,
                value_parser = <$spelling>::parse,
                action = clap::ArgAction::Set,
            )]
            pub $field: $type,)*
        }

        impl Default for $group {
            fn default() -> Self {
                Self { $($field: <$spelling>::parse($default).expect("defaults are valid"),)* }
            }
        }

        impl $group {
            fn values(&self) -> Vec<(&'static str, String)> {
                vec![$(($name, <$spelling>::spell(&self.$field)),)*]
            }

            /// `None` if this group has no such setting.
            fn set(&mut self, name: &str, text: &str) -> Option<Result<(), String>> {
                match name {
                    $($name => Some(<$spelling>::parse(text).map(|value| self.$field = value)),)*
                    _ => None,
                }
            }
        }
    };
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Fsync {
    Always,
    Everysec,
    No,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum OnLogError {
    Refuse,
    Pass,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Scripts {
    Wrap,
    Readback,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Watch {
    Auto,
    Always,
    Never,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum OnEmptyBackend {
    Adopt,
    Restore,
    Halt,
}

settings! {
    /// How the log is written, rewritten and kept.
    LogSettings, "Log" {
        /// Keep the log; with no, the proxy only forwards
        appendonly: bool = "appendonly" "yes|no", YesNo, "yes";
        /// When to fsync: before each reply, once a second, or as the kernel sees fit
        appendfsync: Fsync = "appendfsync" "always|everysec|no", Word<Fsync>, "everysec";
        /// Skip fsync while a rewrite runs
        no_appendfsync_on_rewrite: bool = "no-appendfsync-on-rewrite" "yes|no", YesNo, "no";
        /// While an fsync runs, reply first and put the write off for up to 2 s, as Redis does
        aof_postpone_flush: bool = "aof-postpone-flush" "yes|no", YesNo, "no";
        /// At start, set a torn end of the log aside; with no, refuse to start
        aof_load_truncated: bool = "aof-load-truncated" "yes|no", YesNo, "yes";
        /// Never rewrite a log that is smaller than this
        auto_aof_rewrite_min_size: u64 = "auto-aof-rewrite-min-size" "SIZE", Size<0>, "64mb";
        /// Rewrite when the log has grown this much since the last rewrite; 0 is never
        auto_aof_rewrite_percentage: u64 =
            "auto-aof-rewrite-percentage" "PERCENT", Count<u64, 0>, "100";
        /// Fsync every 32 MB during a rewrite
        aof_rewrite_incremental_fsync: bool =
            "aof-rewrite-incremental-fsync" "yes|no", YesNo, "yes";
        /// When the log cannot be written: refuse writes, or pass them on and record a gap
        on_log_error: OnLogError = "on-log-error" "refuse|pass", Word<OnLogError>, "refuse";
        /// Drop history that is older than this
        history_max_age: Duration = "history-max-age" "TIME", Age, "7d";
        /// Drop the oldest history beyond this size
        history_max_size: u64 = "history-max-size" "SIZE", Size<0>, "10gb";
    }
}

settings! {
    /// Who may connect, and how much a client may ask.
    ProxySettings, "Clients" {
        /// Refuse clients from other hosts while the backend needs no password
        protected_mode: bool = "protected-mode" "yes|no", YesNo, "yes";
        /// Most clients at once
        maxclients: usize = "maxclients" "COUNT", Count<usize, 1>, "10000";
        /// Longest argument of a command
        proto_max_bulk_len: u64 = "proto-max-bulk-len" "SIZE", Size<{ 1 << 20 }>, "512mb";
        /// Close a client whose unfinished requests exceed this
        client_query_buffer_limit: u64 =
            "client-query-buffer-limit" "SIZE", Size<{ 1 << 20 }>, "1gb";
        /// Close a client whose unread replies exceed this
        client_output_buffer_limit: u64 = "client-output-buffer-limit" "SIZE", Size<1>, "256mb";
        /// Capture a script's writes by wrapping it, or run it unchanged and read its keys back
        scripts: Scripts = "scripts" "wrap|readback", Word<Scripts>, "wrap";
        /// How long to wait for replies in flight after SIGTERM
        shutdown_timeout: Duration = "shutdown-timeout" "TIME", Seconds, "10";
    }
}

settings! {
    /// How changes that bypass the proxy are found and treated.
    MirrorSettings, "Drift" {
        /// Have the backend report evictions and outside writes; auto starts once they are seen
        watch_backend: Watch = "watch-backend" "auto|always|never", Word<Watch>, "auto";
        /// When the backend comes back empty: seal a restore point and go on, refill it, or wait
        on_empty_backend: OnEmptyBackend =
            "on-empty-backend" "adopt|restore|halt", Word<OnEmptyBackend>, "adopt";
        /// Pace of the background comparison with the backend; 0 is off
        compare_keys_per_second: u32 = "compare-keys-per-second" "COUNT", Count<u32, 0>, "500";
    }
}

/// What `MIRROR CONFIG` sees.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Settings {
    pub log: LogSettings,
    pub proxy: ProxySettings,
    pub mirror: MirrorSettings,
    /// Fixed at start, so that nobody can add to it over RESP.
    pub admin_users: Vec<String>,
}

impl Settings {
    /// The settings whose names match, in any letter case, spelled as `CONFIG GET` would.
    pub fn get(&self, glob: &[u8]) -> Vec<(&'static str, String)> {
        let glob = glob.to_ascii_lowercase();
        let groups = [self.log.values(), self.proxy.values(), self.mirror.values()];
        let all = groups.into_iter().flatten();
        all.filter(|(name, _)| glob_match(&glob, name.as_bytes()))
            .collect()
    }

    /// Changes one setting. The error is one line, fit to follow `-ERR `.
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Result<(), String> {
        let name = name[..name.len().min(128)].to_ascii_lowercase();
        let name = name.escape_ascii().to_string();
        let value = String::from_utf8_lossy(value);
        let outcome = (self.log.set(&name, &value))
            .or_else(|| self.proxy.set(&name, &value))
            .or_else(|| self.mirror.set(&name, &value));
        outcome
            .ok_or_else(|| format!("unknown setting '{name}'; MIRROR CONFIG GET * lists them"))?
            .map_err(|cause| format!("invalid value for '{name}': {cause}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_spelled_as_config_get_spells_them() {
        let mut settings = Settings::default();
        settings.set(b"AppendFsync", b"ALWAYS").unwrap();
        assert_eq!(
            settings.get(b"APPEND*"),
            [
                ("appendonly", "yes".into()),
                ("appendfsync", "always".into())
            ]
        );
        assert_eq!(settings.get(b"*min-size")[0].1, "67108864");
    }

    #[test]
    fn whatever_get_gives_can_be_set() {
        let mut settings = Settings::default();
        for (name, value) in settings.get(b"*") {
            assert_eq!(settings.set(name.as_bytes(), value.as_bytes()), Ok(()));
        }
        assert_eq!(settings, Settings::default());
    }

    #[test]
    fn a_refused_change_alters_nothing_and_says_why_in_one_line() {
        let mut settings = Settings::default();
        assert_eq!(
            settings.set(b"appendfsync", b"often").unwrap_err(),
            "invalid value for 'appendfsync': expected one of always, everysec, no"
        );
        assert!(settings.set(b"maxclients", b"0").is_err());
        assert!(!settings.set(b"a\r\n+OK", b"1").unwrap_err().contains('\n'));
        assert_eq!(settings, Settings::default());
    }
}
