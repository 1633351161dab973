//! Binds the client addresses and accepts connections on them.

use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, net};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tracing::{debug, error, info, warn};

use crate::backend::{Stream, tls};
use crate::config::{Listen, ServeConfig};
use crate::metrics::Metrics;
use crate::proxy::{Arrival, Origin};

/// Clients wait here while the log loads. The kernel lowers it to `somaxconn`.
const BACKLOG: i32 = 4096;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HANDSHAKES: usize = 1024;
/// Descriptors that clients may not take, so that the log and the backend can still be reached.
const RESERVED_DESCRIPTORS: u64 = 32;
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// A new client, past its TLS handshake.
pub type Accepted = (Stream, Arrival);

/// Bound addresses that nothing accepts on yet.
pub struct Listeners {
    bound: Vec<Bound>,
    tls: Option<TlsAcceptor>,
}

enum Bound {
    Tcp(net::TcpListener, SocketAddr),
    Unix(Socket, SocketFile),
}

/// Removes the socket's file when dropped.
struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Listeners {
    /// Binds every address, and then logs them with the ports that they were given.
    pub fn bind(config: &ServeConfig) -> Result<Self, String> {
        let tls = tls::acceptor(&config.tls)?;
        let bind = |listen: &Listen| {
            match listen {
                Listen::Tcp(address) => bind_tcp(address),
                Listen::Unix(path) => bind_unix(path, config.unixsocketperm),
            }
            .map_err(|error| format!("cannot listen on {listen}: {error}; change --listen"))
        };
        let bound: Vec<_> = config.listen.iter().map(bind).collect::<Result<_, _>>()?;
        for bound in &bound {
            let (address, tls) = match bound {
                Bound::Tcp(_, address) => (Listen::Tcp(address.to_string()), tls.is_some()),
                Bound::Unix(_, file) => (Listen::Unix(file.0.clone()), false),
            };
            info!(%address, tls, "listening for clients");
        }
        Ok(Self { bound, tls })
    }

    /// Accepts on the current runtime until `stop`, which also closes the sockets.
    pub fn spawn(
        self,
        metrics: Arc<Metrics>,
        accepted: mpsc::Sender<Accepted>,
        stop: CancellationToken,
    ) {
        let acceptor = Acceptor {
            metrics,
            accepted,
            has_backlog: true,
        };
        for bound in self.bound {
            let (acceptor, tls) = (acceptor.clone(), self.tls.clone());
            tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
                let ended = match bound {
                    Bound::Tcp(listener, _) => acceptor.serve_tcp(listener, tls).await,
                    Bound::Unix(socket, file) => acceptor.serve_unix(socket, file).await,
                };
                if let Err(error) = ended {
                    error!(%error, "cannot accept clients; restart the proxy");
                }
            }));
        }
    }
}

fn bind_tcp(address: &str) -> io::Result<Bound> {
    let listener = net::TcpListener::bind(address)?;
    // Accepted sockets inherit the options, which saves system calls for each client.
    Stream::tune(&listener)?;
    SockRef::from(&listener).listen(BACKLOG)?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    Ok(Bound::Tcp(listener, address))
}

fn bind_unix(path: &Path, mode: u32) -> io::Result<Bound> {
    if is_abandoned_socket(path) {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    let file = SocketFile(path.into());
    if mode != 0 {
        fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    }
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(Bound::Unix(socket, file))
}

/// What a killed process leaves behind. A live socket, or any other file, is not ours to remove.
fn is_abandoned_socket(path: &Path) -> bool {
    let connect = || {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        socket.connect(&SockAddr::unix(path)?)
    };
    fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && connect().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

#[derive(Clone)]
struct Acceptor {
    metrics: Arc<Metrics>,
    accepted: mpsc::Sender<Accepted>,
    /// Clients that connected before it opened are still waiting.
    has_backlog: bool,
}

impl Acceptor {
    async fn serve_tcp(
        mut self,
        socket: net::TcpListener,
        tls: Option<TlsAcceptor>,
    ) -> io::Result<()> {
        let listener = TcpListener::from_std(socket)?;
        let mut handshakes = JoinSet::new();
        loop {
            while handshakes.try_join_next().is_some() {}
            if handshakes.len() >= MAX_HANDSHAKES {
                handshakes.join_next().await;
            }
            self.has_backlog = self.has_backlog && is_readable(&listener);
            let (socket, peer) = retry(|| listener.accept()).await;
            if !self.has_room(SockRef::from(&socket)) {
                continue;
            }
            match &tls {
                None => self.admit_tcp(Stream::Tcp(socket), peer).await,
                Some(tls) => drop(handshakes.spawn(self.clone().greet(tls.clone(), socket, peer))),
            }
        }
    }

    async fn serve_unix(mut self, socket: Socket, file: SocketFile) -> io::Result<()> {
        let listener = UnixListener::from_std(socket.into())?;
        let addr = format!("{}:0", file.0.display());
        loop {
            self.has_backlog = self.has_backlog && is_readable(&listener);
            let (socket, _) = retry(|| listener.accept()).await;
            if self.has_room(SockRef::from(&socket)) {
                self.admit(Stream::Unix(socket), addr.clone(), Origin::Local)
                    .await;
            }
        }
    }

    async fn greet(self, tls: TlsAcceptor, socket: TcpStream, peer: SocketAddr) {
        let handshake = timeout(HANDSHAKE_TIMEOUT, tls.accept(socket)).await;
        match handshake.unwrap_or_else(|late| Err(late.into())) {
            Ok(stream) => {
                let stream = Stream::Tls(Box::new(stream.into()));
                self.admit_tcp(stream, peer).await;
            }
            // A load balancer's check connects and leaves.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
            Err(error) => {
                debug!(%peer, %error, "TLS handshake failed");
                self.count_rejection("tls");
            }
        }
    }

    async fn admit_tcp(&self, stream: Stream, mut peer: SocketAddr) {
        // A socket on [::] reports an IPv4 peer as ::ffff:a.b.c.d.
        peer.set_ip(peer.ip().to_canonical());
        let origin = match peer.ip() {
            ip if ip == Ipv4Addr::LOCALHOST || ip == Ipv6Addr::LOCALHOST => Origin::Local,
            ip if ip.is_loopback() => Origin::Loopback,
            _ => Origin::Remote,
        };
        self.admit(stream, peer.to_string(), origin).await;
    }

    async fn admit(&self, stream: Stream, addr: String, origin: Origin) {
        let client = Arrival {
            addr,
            origin,
            has_waited: self.has_backlog,
        };
        // The receiver is gone only during shutdown.
        let _ = self.accepted.send((stream, client)).await;
    }

    /// Turns the client away unless descriptors are to spare. The kernel hands out the lowest free
    /// one, so a high number means that all below it are taken.
    fn has_room(&self, socket: SockRef<'_>) -> bool {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
        if u64::from(socket.as_raw_fd().unsigned_abs()) + RESERVED_DESCRIPTORS < limit {
            return true;
        }
        if self.count_rejection("descriptors").is_power_of_two() {
            warn!(limit, "turning clients away: raise the limit on open files");
        }
        let _ = (&*socket).write_all(b"-ERR max number of clients reached\r\n");
        false
    }

    fn count_rejection(&self, reason: &str) -> u64 {
        let rejected = &self.metrics.rejected_clients_total;
        let counter = rejected.with_label_values(&[reason]);
        counter.inc();
        counter.get()
    }
}

fn is_readable(listener: &impl AsFd) -> bool {
    let mut sockets = [PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
    poll(&mut sockets, PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
}

/// Waits out a lack of descriptors or memory, during which clients stay in the backlog.
async fn retry<T, F: Future<Output = io::Result<T>>>(accept: impl Fn() -> F) -> T {
    let mut warned = false;
    loop {
        match accept().await {
            Ok(client) => return client,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut warned, true) {
                    warn!(%error, "cannot accept a client; retrying");
                }
                sleep(RETRY_DELAY).await;
            }
        }
    }
}
