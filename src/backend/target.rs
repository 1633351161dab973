//! A server to connect to, and how.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::password_file::PasswordFile;
use super::url::{Address, Url};
use super::{Error, Stream, TlsOptions, tls};

/// For each step: the look-up, each address tried, the handshake and the login.
const STEP_TIMEOUT: Duration = Duration::from_secs(5);

/// Cheap to clone. Neither `Display` nor `Debug` shows the login.
#[derive(Clone)]
pub struct Target {
    url: Arc<Url>,
    /// Takes the place of the URL's password.
    password_file: Option<Arc<PasswordFile>>,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Target {
    /// Takes `HOST:PORT` or a `redis://`, `rediss://` or `unix://` URL, and reads the TLS files.
    pub fn parse(text: &str, options: &TlsOptions) -> Result<Self, Error> {
        let url = Url::parse(text)
            .map_err(|cause| Error::Config(format!("invalid server address: {cause}")))?;
        let tls = match &url.address {
            Address::Tcp { host, .. } if url.tls => {
                let name = options.sni.as_ref().unwrap_or(host);
                let name = ServerName::try_from(name.clone())
                    .map_err(|_| Error::Config(format!("{name:?} is not a TLS server name")))?;
                Some((tls::connector(options).map_err(Error::Config)?, name))
            }
            // Whoever gave these expects encryption, and must not get plain text in silence.
            _ if *options != TlsOptions::default() => {
                let cause = "TLS options were given, but the server address is not a rediss:// URL";
                return Err(Error::Config(cause.into()));
            }
            _ => None,
        };
        let url = Arc::new(url);
        Ok(Self {
            url,
            password_file: None,
            tls,
        })
    }

    /// The same server, with this password in place of the URL's.
    pub fn with_password(mut self, password: impl Into<Vec<u8>>) -> Self {
        Arc::make_mut(&mut self.url).password = Some(password.into());
        self.password_file = None;
        self
    }

    /// The same server, with the password that this file holds at each login.
    pub fn with_password_file(mut self, path: &Path) -> Result<Self, Error> {
        self.password_file = Some(Arc::new(PasswordFile::open(path).map_err(Error::Config)?));
        Ok(self)
    }

    /// Reads the password file again, if there is one. True if it holds a new password.
    pub async fn reread_password(&self) -> bool {
        let Some(file) = self.password_file.clone() else {
            return false;
        };
        // A file system that hangs must not stop the thread that serves clients.
        let reading = tokio::task::spawn_blocking(move || file.reread());
        matches!(timeout(STEP_TIMEOUT, reading).await, Ok(Ok(true)))
    }

    /// The same server, for a connection that does not log in.
    pub(super) fn without_login(&self) -> Self {
        let mut target = self.clone();
        let url = Arc::make_mut(&mut target.url);
        (url.user, url.password, target.password_file) = (None, None, None);
        target
    }

    /// Another node of the same cluster: the same login and TLS settings at a new address.
    pub fn with_address(&self, host: &str, port: u16) -> Self {
        let mut target = self.clone();
        let host = host.into();
        Arc::make_mut(&mut target.url).address = Address::Tcp { host, port };
        target
    }

    /// The host name or IP address; `None` for a Unix socket.
    pub fn host(&self) -> Option<&str> {
        match &self.url.address {
            Address::Tcp { host, .. } => Some(host),
            Address::Unix(_) => None,
        }
    }

    /// The database that the URL names. Nothing here selects it.
    pub fn db(&self) -> Option<u32> {
        self.url.db
    }

    /// The user that the URL names.
    pub fn user(&self) -> Option<&[u8]> {
        self.url.user.as_deref()
    }

    /// Whether it logs in as a user other than `default`.
    pub fn has_named_user(&self) -> bool {
        self.user().is_some_and(|user| user != b"default")
    }

    pub fn has_password(&self) -> bool {
        self.url.password.is_some() || self.password_file.is_some()
    }

    /// The `AUTH` command, if there is a login. A `nopass` user takes any password.
    pub(super) fn login(&self) -> Option<Vec<Vec<u8>>> {
        let from_file = self.password_file.as_ref().map(|file| file.password());
        let (auth, password) = (b"AUTH".to_vec(), from_file.or(self.url.password.clone()));
        match self.url.user.clone() {
            None => Some(vec![auth, password?]),
            Some(user) => Some(vec![auth, user, password.unwrap_or_default()]),
        }
    }

    /// Connects without logging in. A host name is resolved anew each time.
    pub async fn connect(&self) -> io::Result<Stream> {
        let socket = match &self.url.address {
            Address::Unix(path) => return UnixStream::connect(path).await.map(Stream::Unix),
            Address::Tcp { host, port } => connect_tcp(host, *port).await?,
        };
        Stream::tune(&socket)?;
        let Some((connector, name)) = &self.tls else {
            return Ok(Stream::Tcp(socket));
        };
        let handshake = step("the TLS handshake", connector.connect(name.clone(), socket));
        Ok(Stream::Tls(Box::new(handshake.await??.into())))
    }
}

/// Tries each address in turn, so that one that drops packets does not hide the others.
async fn connect_tcp(host: &str, port: u16) -> io::Result<TcpStream> {
    let mut failure = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    for address in step("the name look-up", lookup_host((host, port))).await?? {
        match step("connecting", TcpStream::connect(address)).await {
            // A free local port in the ephemeral range can end up connected to itself.
            Ok(Ok(socket)) if socket.local_addr()? == address => {
                failure = io::ErrorKind::ConnectionRefused.into();
            }
            Ok(Ok(socket)) => return Ok(socket),
            Ok(Err(error)) | Err(error) => failure = error,
        }
    }
    Err(failure)
}

pub(super) async fn step<T>(what: &str, work: impl Future<Output = T>) -> io::Result<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, format!("{what} timed out"));
    timeout(STEP_TIMEOUT, work).await.map_err(late)
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls.is_some() { "rediss://" } else { "" };
        match &self.url.address {
            Address::Tcp { host, port } if host.contains(':') => {
                write!(f, "{scheme}[{host}]:{port}")
            }
            Address::Tcp { host, port } => write!(f, "{scheme}{host}:{port}"),
            Address::Unix(path) => write!(f, "unix://{}", path.display()),
        }
    }
}

impl fmt::Debug for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
