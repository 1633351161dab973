//! `aofmirror serve`: checks what it was told, opens the ports and runs the proxy.

mod log_line;

use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;
use std::process::ExitCode;
use std::{env, fs};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{AccessFlags, access};
use tracing::level_filters::LevelFilter;
use tracing::{info, warn};

use self::log_line::LogLine;
use super::failure::Failure;
use super::{signals, slips};
use crate::aof::Home;
use crate::backend::Target;
use crate::config::{LogFormat, LogLevel, PASSWORD_VARIABLE, ServeConfig, variable_warnings};
use crate::http;
use crate::metrics::Metrics;
use crate::server::{self, Listeners};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  aofmirror serve --backend 127.0.0.1:6379 --dir /var/lib/aofmirror
  aofmirror serve --backend unix:///run/redis/redis.sock --appendfsync always
  aofmirror serve --backend rediss://mirror@cache.example:6380 --backend-password-file secret

A SIZE is bytes, or has a unit as in 64mb. A TIME is seconds, or has a unit as in 15m, 12h or 7d.
MIRROR CONFIG SET changes the settings under Log, Clients and Drift while the proxy runs.")]
pub struct Args {
    #[command(flatten)]
    config: ServeConfig,
}

pub fn run(Args { config }: &Args) -> Result<ExitCode, Failure> {
    start_tracing(config);
    match serve(config) {
        Ok(()) => Ok(ExitCode::SUCCESS),
        Err(failure) if config.log_format == LogFormat::Json => Ok(failure.log()),
        Err(failure) => Err(failure),
    }
}

/// Whatever can be wrong with the flags fails before the first message is logged.
fn serve(config: &ServeConfig) -> Result<(), Failure> {
    signals::outlive_hangup_and_log_stray()?;
    let target = backend(config)?;
    let (dir, address) = (&config.dir, &config.metrics_listen);
    check_for_slips(config)?;
    prepare_directory(dir).map_err(|error| {
        let dir = dir.display();
        format!("cannot use data directory {dir}: {error}; change --dir or its permissions")
    })?;
    let http = http::Server::bind(address)
        .map_err(|error| format!("cannot listen on {address}: {error}; change --metrics-listen"))?;
    let listeners = Listeners::bind(config)?;

    let metrics = Metrics::new();
    let address = http.spawn(metrics.clone())?;
    info!(%address, "serving metrics");
    raise_descriptor_limit(config.proxy.maxclients as u64);
    let version = env!("CARGO_PKG_VERSION");
    info!(version, backend = %target, dir = %dir.display(), "starting");
    server::serve(dir, config.settings(), target, listeners, metrics)
        .map_err(|error| Failure::new(&error, error.is_damage()))
}

fn check_for_slips(config: &ServeConfig) -> Result<(), Failure> {
    let dir = &config.dir;
    slips::require_local("--dir", dir, "the server's address goes in --backend")?;
    let home = Home::of_log(dir);
    if let Some(root) = home
        .as_ref()
        .map(Home::root)
        .filter(|_| Home::at(dir).is_none())
    {
        let (dir, root) = (dir.display(), root.display());
        return Err(format!("{dir} is a part of a data directory; give --dir {root}").into());
    }
    let password_file = config.backend_password_file.as_deref();
    let warnings = (variable_warnings::<ServeConfig>().into_iter())
        .chain(password_file.and_then(slips::password_warning))
        .chain(slips::unread_warnings(dir));
    warnings.for_each(|warning| warn!("{warning}"));
    let owner = |path: &Path| path.metadata().ok().map(|facts| facts.uid());
    if let Some(uid @ 1..) = owner(&dir.join("lock"))
        && owner("/proc/self".as_ref()) == Some(0)
    {
        warn!("running as root on the log of user {uid}, who will not be able to open new files");
    }
    Ok(())
}

fn backend(config: &ServeConfig) -> Result<Target, Failure> {
    let target = Target::parse(&config.backend, &config.backend_tls())
        .map_err(|error| format!("--backend: {error}"))?;
    let variable = env::var_os(PASSWORD_VARIABLE).filter(|password| !password.is_empty());
    if target.db().is_some_and(|db| db != 0) {
        return Err("--backend: every database is mirrored, so leave the number out".into());
    }
    Ok(match (&config.backend_password_file, variable) {
        (Some(path), _) => target.with_password_file(path)?,
        (None, Some(password)) => target.with_password(password.into_vec()),
        (None, None) => target,
    })
}

fn prepare_directory(dir: &Path) -> io::Result<()> {
    if dir.exists() && !dir.is_dir() {
        return Err(io::ErrorKind::NotADirectory.into());
    }
    let mut builder = fs::DirBuilder::new();
    builder.recursive(true).mode(0o700).create(dir)?;
    let needed = AccessFlags::R_OK | AccessFlags::W_OK | AccessFlags::X_OK;
    Ok(access(dir, needed)?)
}

fn start_tracing(config: &ServeConfig) {
    let level = match config.loglevel {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::ERROR,
    };
    let subscriber = tracing_subscriber::fmt()
        .with_writer(|| LogLine)
        .with_max_level(level)
        .with_target(false)
        // Its report of a failed write would panic on that same closed stderr.
        .log_internal_errors(false);
    match config.log_format {
        LogFormat::Json => subscriber.json().flatten_event(true).init(),
        LogFormat::Text if io::stderr().is_terminal() => subscriber.init(),
        LogFormat::Text => subscriber.with_ansi(false).init(),
    }
}

fn raise_descriptor_limit(maxclients: u64) {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else {
        return;
    };
    // A client may have its own backend connection.
    let needed = 2 * maxclients + 64;
    // An unlimited hard limit cannot be taken as it is.
    let raised = [hard, needed.min(hard)]
        .into_iter()
        .find(|&limit| limit > soft && setrlimit(Resource::RLIMIT_NOFILE, limit, hard).is_ok());
    let limit = raised.unwrap_or(soft);
    if limit < maxclients + 64 {
        warn!(
            limit,
            needed, "too few open files are allowed for --maxclients; raise ulimit -n"
        );
    }
}
