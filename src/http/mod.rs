//! The read-only HTTP port: `/metrics`, `/healthz`, `/readyz` and `/status`.
//!
//! It has a thread of its own and reads nothing but metrics, so it answers while the log loads or
//! the disk stalls.

mod process;
mod routes;
mod status;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::ready;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::metrics::Metrics;
use routes::Routes;

const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// A connection carries one request, and has this long for all of it.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// A bound port that does not answer yet.
pub struct Server {
    listener: TcpListener,
    runtime: Runtime,
}

impl Server {
    pub fn bind(address: &str) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let listener = runtime.block_on(TcpListener::bind(address))?;
        Ok(Self { listener, runtime })
    }

    /// Answers from now until the process ends. Returns the address.
    pub fn spawn(self, metrics: Arc<Metrics>) -> io::Result<SocketAddr> {
        let Self { listener, runtime } = self;
        let address = listener.local_addr()?;
        let routes = Arc::new(Routes::new(metrics));
        let thread = thread::Builder::new().name("http".into());
        thread.spawn(move || runtime.block_on(accept(listener, routes)))?;
        Ok(address)
    }
}

async fn accept(listener: TcpListener, routes: Arc<Routes>) {
    let mut open: VecDeque<JoinHandle<()>> = VecDeque::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(RETRY_DELAY).await;
            continue;
        };
        open.retain(|connection| !connection.is_finished());
        // The oldest makes room, so idle connections cannot lock a liveness probe out.
        if open.len() >= MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        open.push_back(tokio::spawn(answer(socket, routes.clone())));
        // In a burst, requests that have arrived are answered before they become the oldest.
        tokio::task::yield_now().await;
    }
}

async fn answer(socket: TcpStream, routes: Arc<Routes>) {
    let service = service_fn(|request| {
        let response = routes.respond(request.method(), request.uri().path());
        ready(Ok::<_, Infallible>(response))
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(socket), service);
    if let Ok(Err(error)) = timeout(CONNECTION_TIMEOUT, connection).await {
        tracing::debug!(%error, "HTTP request failed");
    }
}
