//! The flags of `serve` that are fixed at start.

use std::fmt;
use std::path::PathBuf;

use clap::{ArgAction, Args, ValueEnum};

use super::environment::with_variable;
use super::value::{Spelling, Word, YesNo};
use super::{LogSettings, MirrorSettings, ProxySettings, Settings};

/// Everything that `serve` is told. It has no `Debug`, since `backend` may hold a password.
#[derive(Clone, Args)]
#[command(mut_args = with_variable)]
pub struct ServeConfig {
    /// Where clients connect: HOST:PORT or unix://PATH; several are separated by commas
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:6380")]
    #[arg(value_delimiter = ',', value_parser = Listen::parse)]
    pub listen: Vec<Listen>,

    /// Permissions of Unix sockets, in octal; 0 leaves them to the umask
    #[arg(long, value_name = "MODE", default_value = "0", value_parser = parse_mode)]
    pub unixsocketperm: u32,

    /// The server to mirror: HOST:PORT, or a redis://, rediss:// or unix:// URL
    #[arg(long, value_name = "SERVER", default_value = "127.0.0.1:6379")]
    pub backend: String,

    /// File with the proxy's own password; else AOFMIRROR_BACKEND_PASSWORD, else the URL's
    #[arg(long, value_name = "FILE")]
    pub backend_password_file: Option<PathBuf>,

    /// ACL users who may run MIRROR CONFIG SET where the backend has no CONFIG to judge that by
    #[arg(long, value_name = "USER", value_delimiter = ',')]
    pub admin_user: Vec<String>,

    /// The data directory, created if it is missing
    #[arg(long, value_name = "DIR", default_value = "data")]
    pub dir: PathBuf,

    /// Where /metrics, /healthz, /readyz and /status are served
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:9122")]
    #[arg(value_parser = parse_host_port)]
    pub metrics_listen: String,

    /// Format of the messages on standard error
    #[arg(long, value_name = "text|json", default_value = "text")]
    #[arg(value_parser = Word::<LogFormat>::parse)]
    pub log_format: LogFormat,

    /// Least severe message to print; errors always are
    #[arg(
        long,
        value_name = "debug|verbose|notice|warning|nothing",
        default_value = "notice"
    )]
    #[arg(value_parser = Word::<LogLevel>::parse)]
    pub loglevel: LogLevel,

    #[command(flatten)]
    pub log: LogSettings,
    #[command(flatten)]
    pub proxy: ProxySettings,
    #[command(flatten)]
    pub mirror: MirrorSettings,
    #[command(flatten)]
    pub tls: ListenerTls,
    #[command(flatten)]
    backend_tls: BackendTls,
}

impl ServeConfig {
    pub fn settings(&self) -> Settings {
        Settings {
            log: self.log.clone(),
            proxy: self.proxy.clone(),
            mirror: self.mirror.clone(),
            admin_users: self.admin_user.clone(),
        }
    }

    pub fn backend_tls(&self) -> TlsOptions {
        let flags = self.backend_tls.clone();
        TlsOptions {
            cacert: flags.backend_cacert,
            cert: flags.backend_cert,
            cert_key: flags.backend_cert_key,
            sni: flags.backend_sni,
            insecure: flags.backend_insecure,
        }
    }
}

/// An address to accept clients on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Listen {
    Tcp(String),
    Unix(PathBuf),
}

impl Listen {
    fn parse(text: &str) -> Result<Self, String> {
        match text.strip_prefix("unix://") {
            Some("") => Err("expected a path after unix://".into()),
            Some(path) => Ok(Self::Unix(path.into())),
            None => parse_host_port(text)
                .map(Self::Tcp)
                .map_err(|cause| cause + ", or unix://PATH"),
        }
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => f.write_str(address),
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
        }
    }
}

fn parse_host_port(text: &str) -> Result<String, String> {
    let is_name = |host: &str| !host.is_empty() && !host.contains([':', '/', '@', '[']);
    let named = |(host, port): (&str, &str)| is_name(host) && port.parse::<u16>().is_ok();
    if text.parse::<std::net::SocketAddr>().is_ok() || text.rsplit_once(':').is_some_and(named) {
        return Ok(text.into());
    }
    Err("expected HOST:PORT, such as 127.0.0.1:6380 or [::1]:6380".into())
}

fn parse_mode(text: &str) -> Result<u32, String> {
    let mode = u32::from_str_radix(text, 8).ok();
    mode.filter(|&mode| mode <= 0o777)
        .ok_or_else(|| "expected an octal mode such as 660".into())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Redis's levels, and the usual names of the middle two.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogLevel {
    Debug,
    Verbose,
    #[value(alias = "info")]
    Notice,
    #[value(alias = "warn")]
    Warning,
    Nothing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum AuthClients {
    #[value(alias = "true")]
    Yes,
    #[value(alias = "false")]
    No,
    Optional,
}

/// TLS towards clients, under Redis's names.
#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "TLS for clients")]
pub struct ListenerTls {
    /// Certificate chain in PEM; turns TLS on for every TCP address of --listen
    #[arg(long, value_name = "FILE", requires = "tls_key_file")]
    pub tls_cert_file: Option<PathBuf>,

    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_cert_file")]
    pub tls_key_file: Option<PathBuf>,

    /// Authorities that sign the certificates of clients
    #[arg(long, value_name = "FILE", requires = "tls_cert_file")]
    pub tls_ca_cert_file: Option<PathBuf>,

    /// Whether a client must show a certificate
    #[arg(long, value_name = "yes|no|optional", default_value = "yes")]
    #[arg(value_parser = Word::<AuthClients>::parse)]
    pub tls_auth_clients: AuthClients,
}

/// TLS towards a `rediss://` server. Flatten it into any subcommand that takes a server.
#[derive(Debug, Clone, Default, PartialEq, Eq, Args)]
#[command(next_help_heading = "TLS for a rediss:// server")]
pub struct TlsOptions {
    /// Authorities to trust, in PEM, in place of the system's
    #[arg(long, value_name = "FILE")]
    pub cacert: Option<PathBuf>,

    /// Client certificate chain to show
    #[arg(long, value_name = "FILE", requires = "cert_key")]
    pub cert: Option<PathBuf>,

    /// Its private key
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub cert_key: Option<PathBuf>,

    /// Name to ask for and to verify, in place of the URL's host
    #[arg(long, value_name = "NAME")]
    pub sni: Option<String>,

    /// Accept any certificate
    #[arg(long)]
    pub insecure: bool,
}

/// [`TlsOptions`] under names that tell the proxy's two sides apart.
#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "TLS for a rediss:// backend")]
struct BackendTls {
    /// Authorities to trust, in PEM, in place of the system's
    #[arg(long, value_name = "FILE")]
    backend_cacert: Option<PathBuf>,

    /// Client certificate chain to show
    #[arg(long, value_name = "FILE", requires = "backend_cert_key")]
    backend_cert: Option<PathBuf>,

    /// Its private key
    #[arg(long, value_name = "FILE", requires = "backend_cert")]
    backend_cert_key: Option<PathBuf>,

    /// Name to ask for and to verify, in place of the URL's host
    #[arg(long, value_name = "NAME")]
    backend_sni: Option<String>,

    /// Accept any certificate
    #[arg(long, value_name = "yes|no", default_value = "no")]
    #[arg(value_parser = YesNo::parse, action = ArgAction::Set)]
    backend_insecure: bool,
}
