//! The figures that `/metrics` and `/status` show. Each field is a metric without its prefix.

use std::sync::Arc;

use prometheus::core::{Atomic, Collector, GenericCounter, GenericGauge};
use prometheus::proto::MetricFamily;
use prometheus::{
    Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
};

/// Why a key is read back or repaired: the names of `aof::Reason`.
const REASONS: &[&str] = &[
    "sync",
    "command",
    "unknown",
    "script",
    "expiry",
    "contradiction",
    "lost",
    "drift",
    "evicted",
    "empty_backend",
];
const REJECTIONS: &[&str] = &[
    "maxclients",
    "protected_mode",
    "protocol",
    "query_buffer",
    "output_buffer",
    "descriptors",
    "backend_down",
    "tls",
];
const LOG_OPERATIONS: &[&str] = &["write", "fsync", "manifest", "history"];

// Histogram buckets, in seconds.
const QUICK: &[f64] = &[
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0,
    5.0, 10.0,
];
const SLOW: &[f64] = &[
    0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 900.0,
];

/// Declares each metric once. Its doc comment is its help text.
macro_rules! metrics {
    ($(#[doc = $help:literal] $name:ident: $type:ty = $make:ident($($arg:expr),*),)*) => {
        pub struct Metrics {
            $(#[doc = $help] pub $name: $type,)*
            registry: Registry,
        }

        impl Metrics {
            /// A fresh set in a registry of its own, every label value present at 0.
            pub fn new() -> Arc<Self> {
                let registry = Registry::new();
                register(&registry, build_info());
                Arc::new(Self {
                    $($name: {
                        let opts = Opts::new(stringify!($name), $help.trim());
                        register(&registry, $make(opts.namespace("aofmirror") $(, $arg)*))
                    },)*
                    registry,
                })
            }
        }
    };
}

metrics! {
    /// 1 while clients are served.
    ready: IntGauge = gauge(),
    /// 1 while the log is loaded at start.
    loading: IntGauge = gauge(),
    /// 1 while the proxy waits for a person, because the backend came back empty.
    halted: IntGauge = gauge(),

    /// 1 while the log is turned on.
    aof_enabled: IntGauge = gauge(),
    /// 1 unless the last write or fsync of the log failed.
    aof_last_write_ok: IntGauge = gauge(),
    /// Size of the current base and incremental files.
    aof_current_size_bytes: IntGauge = gauge(),
    /// Size of the log after the last rewrite.
    aof_base_size_bytes: IntGauge = gauge(),
    /// Records that wait in memory to be written.
    aof_buffer_bytes: IntGauge = gauge(),
    /// Failed operations on the log.
    log_errors_total: IntCounterVec = counters("op", LOG_OPERATIONS),
    /// Writes answered with MISCONF because the log could not be written.
    refused_writes_total: IntCounter = counter(),
    /// Time that an fsync of the log took.
    fsync_duration_seconds: Histogram = histogram(QUICK),
    /// Writes of the log that went ahead while an fsync had been running for over 2 s.
    delayed_fsync_total: IntCounter = counter(),
    /// Age of the oldest write that is not fsynced.
    fsync_lag_seconds: Gauge = gauge(),
    /// Space left for the data directory.
    disk_free_bytes: IntGauge = gauge(),
    /// Size of the file system that holds the data directory.
    disk_size_bytes: IntGauge = gauge(),

    /// 1 while a rewrite runs.
    rewrite_in_progress: IntGauge = gauge(),
    /// 1 while a rewrite waits to start.
    rewrite_scheduled: IntGauge = gauge(),
    /// Size of the log at which the next rewrite starts; 0 if automatic rewrites are off.
    rewrite_trigger_bytes: IntGauge = gauge(),
    /// When the latest rewrite started.
    rewrite_started_timestamp_seconds: IntGauge = gauge(),
    /// Rewrites that have ended.
    rewrites_total: IntCounterVec = counters("result", &["ok", "error"]),
    /// Time that a rewrite took.
    rewrite_duration_seconds: Histogram = histogram(SLOW),
    /// Time that serving paused for a fork.
    fork_duration_seconds: Histogram = histogram(QUICK),
    /// Memory that was copied on write during the last rewrite.
    rewrite_cow_bytes: IntGauge = gauge(),
    /// Size of the files that rewrites have retired.
    history_size_bytes: IntGauge = gauge(),
    /// The earliest time that can be restored.
    history_oldest_timestamp_seconds: IntGauge = gauge(),

    /// 1 while the proxy's own connection to the backend works.
    backend_up: IntGauge = gauge(),
    /// Times that the backend was lost.
    backend_disconnects_total: IntCounter = counter(),
    /// Times that the backend came back with less than half of the keys in the log.
    backend_emptied_total: IntCounter = counter(),
    /// 1 while no key awaits a check against the backend.
    in_sync: IntGauge = gauge(),
    /// 1 while the backend reports its changes to the proxy.
    watching_backend: IntGauge = gauge(),
    /// Keys read from the backend because they were in doubt.
    readbacks_total: IntCounterVec = counters("reason", REASONS),
    /// Keys that differed from the backend and were replaced in the log.
    repairs_total: IntCounterVec = counters("reason", REASONS),
    /// Keys whose expiry was logged.
    expired_keys_total: IntCounter = counter(),
    /// Keys in the proxy's copy of the dataset.
    shadow_keys: IntGauge = gauge(),
    /// Estimated memory of that copy.
    shadow_memory_bytes: IntGauge = gauge(),

    /// Connected clients.
    clients: IntGauge = gauge(),
    /// Clients that wait in a blocking command.
    blocked_clients: IntGauge = gauge(),
    /// Backend connections that clients share.
    lanes: IntGauge = gauge(),
    /// Clients accepted.
    connections_total: IntCounter = counter(),
    /// Clients that were turned away or closed.
    rejected_clients_total: IntCounterVec = counters("reason", REJECTIONS),
    /// Commands received from clients.
    commands_total: IntCounterVec = counters("kind", &["read", "write", "other"]),
    /// Time from a request's arrival to its reply.
    request_duration_seconds: Histogram = histogram(QUICK),
}

impl Metrics {
    pub fn count_rejection(&self, reason: &str) {
        self.rejected_clients_total
            .with_label_values(&[reason])
            .inc();
    }

    /// The present value of every metric.
    pub fn gather(&self) -> Vec<MetricFamily> {
        self.registry.gather()
    }
}

fn register<T: Collector + Clone + 'static>(registry: &Registry, made: prometheus::Result<T>) -> T {
    let metric = made.expect("metric names and buckets are valid");
    let registered = registry.register(Box::new(metric.clone()));
    registered.expect("field names are distinct");
    metric
}

fn gauge<P: Atomic>(opts: Opts) -> prometheus::Result<GenericGauge<P>> {
    GenericGauge::with_opts(opts)
}

fn counter<P: Atomic>(opts: Opts) -> prometheus::Result<GenericCounter<P>> {
    GenericCounter::with_opts(opts)
}

/// A series that first appears at 1 shows no increase, so each starts at 0.
fn counters(opts: Opts, label: &str, values: &[&str]) -> prometheus::Result<IntCounterVec> {
    let counters = IntCounterVec::new(opts, &[label])?;
    for value in values {
        counters.get_metric_with_label_values(&[value])?;
    }
    Ok(counters)
}

fn histogram(opts: Opts, buckets: &[f64]) -> prometheus::Result<Histogram> {
    Histogram::with_opts(HistogramOpts::from(opts).buckets(buckets.to_vec()))
}

fn build_info() -> prometheus::Result<IntGauge> {
    let help = "Always 1; the label is the version of aofmirror.";
    let opts = Opts::new("aofmirror_build_info", help);
    let info = IntGauge::with_opts(opts.const_label("version", env!("CARGO_PKG_VERSION")))?;
    info.set(1);
    Ok(info)
}
