//! One turn of the event loop: read every ready socket, advance the core, and write.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use slotmap::SecondaryMap;
use tokio::sync::mpsc;
use tokio::time::Sleep;

use super::control_link::ControlLink;
use super::listener::Accepted;
use super::script_files::ScriptFiles;
use super::socket::{READS_PER_TURN, Ready, Socket, Token};
use crate::aof::WriteJob;
use crate::backend::{Stream, Target};
use crate::mirror::Now;
use crate::proxy::{Action, Core, Peer};
use crate::sequencer::{ClientId, ConnectionId};

const READ_BYTES: usize = 128 << 10;

pub fn now() -> Now {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    Now {
        instant: Instant::now(),
        wall_us: since_epoch.map_or(0, |elapsed| elapsed.as_micros() as i64),
    }
}

type Connecting = Pin<Box<dyn Future<Output = io::Result<Stream>> + Send>>;

#[derive(Default)]
struct Sockets {
    clients: SecondaryMap<ClientId, Socket>,
    backend: SecondaryMap<ConnectionId, Socket>,
    connecting: SecondaryMap<ConnectionId, (Connecting, Waker)>,
}

impl Sockets {
    #[inline]
    fn get(&mut self, peer: Peer) -> Option<&mut Socket> {
        match peer {
            Peer::Client(id) => self.clients.get_mut(id),
            Peer::Backend(id) => self.backend.get_mut(id),
        }
    }
}

pub struct EventLoop {
    pub core: Core,
    pub scripts: ScriptFiles,
    target: Target,
    sockets: Sockets,
    control: ControlLink,
    accepted: (mpsc::Receiver<Accepted>, Waker),
    ready: Arc<Ready>,
    tokens: Vec<Token>,
    timer: (Pin<Box<Sleep>>, Waker),
    scratch: Vec<u8>,
    stop_by: Option<Instant>,
}

impl EventLoop {
    /// Must be called within the runtime.
    pub fn new(
        core: Core,
        scripts: ScriptFiles,
        target: Target,
        accepted: mpsc::Receiver<Accepted>,
        ready: Arc<Ready>,
    ) -> Self {
        ready.push(Token::Accept);
        Self {
            core,
            scripts,
            sockets: Sockets::default(),
            control: ControlLink::new(target.clone(), ready.waker(Token::Control)),
            target,
            accepted: (accepted, ready.waker(Token::Accept)),
            tokens: Vec::new(),
            timer: (
                Box::pin(tokio::time::sleep(Duration::ZERO)),
                ready.waker(Token::Nudge),
            ),
            ready,
            scratch: vec![0; READ_BYTES],
            stop_by: None,
        }
    }

    pub fn nudge(&self) {
        self.ready.push(Token::Nudge);
    }

    /// Does all that can be done now. Gives a write of the log for the caller to run before the
    /// next turn, or `None` once the proxy has stopped.
    pub fn turn(&mut self, cx: &mut Context) -> Poll<Option<WriteJob>> {
        let mut tokens = std::mem::take(&mut self.tokens);
        self.ready.take(&mut tokens, cx.waker());
        let mut now = now();
        self.core.follow_log(now);
        self.serve_clients();
        if !tokens.is_empty()
            || self.core.deadline() <= now.instant
            || self.core.proxy.has_waiters()
        {
            tokens
                .drain(..)
                .for_each(|token| self.read(token, now.instant));
            now = self::now();
            self.core.advance(now);
            self.serve_backend();
            self.core
                .proxy
                .store_scripts(|change| self.scripts.store(change));
        }
        self.tokens = tokens;

        let gathering_until = {
            let mirror = &mut *self.core.mirror.lock();
            let expects_more = self.core.proxy.has_writes_in_flight();
            let until = expects_more
                .then(|| mirror.journal_mut().gather(now.instant))
                .flatten();
            if until.is_none()
                && let Some(job) = mirror.journal_mut().flush(now.instant)
            {
                return Poll::Ready(Some(job));
            }
            self.core.proxy.release_replies(mirror, now.instant);
            until
        };
        self.serve_clients();
        self.serve_backend();
        if self
            .stop_by
            .is_some_and(|by| !self.core.proxy.has_clients() || by <= now.instant)
        {
            return Poll::Ready(None);
        }
        self.wake_at(
            gathering_until
                .into_iter()
                .fold(self.core.deadline(), Instant::min),
            now.instant,
        );
        Poll::Pending
    }

    /// Takes no more requests, and stops when those that have arrived are answered.
    pub fn begin_stopping(&mut self, within: Duration) {
        self.stop_by = Some(Instant::now() + within.min(Duration::from_secs(1 << 30)));
        self.accepted.0.close();
        for id in Vec::from_iter(self.sockets.clients.keys()) {
            self.read_peer(Peer::Client(id));
        }
        self.core.proxy.begin_stopping();
        self.nudge();
    }

    fn wake_at(&mut self, deadline: Instant, now: Instant) {
        let (timer, waker) = &mut self.timer;
        if deadline <= now {
            return waker.wake_by_ref();
        }
        // One that goes off too soon costs an idle turn, which is less than moving it every time.
        if timer.is_elapsed() || timer.deadline() > deadline.into() {
            timer.as_mut().reset(deadline.into());
        }
        if timer
            .as_mut()
            .poll(&mut Context::from_waker(waker))
            .is_ready()
        {
            waker.wake_by_ref();
        }
    }

    fn read(&mut self, token: Token, now: Instant) {
        match token {
            Token::Peer(peer) => {
                if let Peer::Backend(id) = peer
                    && !self.sockets.connecting.is_empty()
                {
                    self.poll_connect(id);
                }
                self.read_peer(peer);
                if self
                    .sockets
                    .get(peer)
                    .is_some_and(|socket| socket.is_behind)
                {
                    self.write(peer);
                }
            }
            Token::Control => self.control.read(&mut self.core.control, &mut self.scratch),
            Token::Accept => self.accept_all(now),
            Token::Nudge => {}
        }
    }

    fn accept_all(&mut self, now: Instant) {
        while let Poll::Ready(Some((stream, arrival))) = self
            .accepted
            .0
            .poll_recv(&mut Context::from_waker(&self.accepted.1))
        {
            match self.core.proxy.accept(arrival, now) {
                Ok(id) => {
                    let waker = self.ready.waker(Token::Peer(Peer::Client(id)));
                    self.sockets.clients.insert(id, Socket::new(stream, waker));
                    self.read_peer(Peer::Client(id));
                }
                Err(refusal) => {
                    let mut socket = Socket::new(stream, self.ready.waker(Token::Nudge));
                    let _ = socket.write(&[IoSlice::new(&refusal)]);
                    socket.close();
                }
            }
        }
    }

    fn poll_connect(&mut self, id: ConnectionId) {
        let Some((connecting, waker)) = self.sockets.connecting.get_mut(id) else {
            return;
        };
        let Poll::Ready(stream) = connecting.as_mut().poll(&mut Context::from_waker(waker)) else {
            return;
        };
        match (stream, self.sockets.connecting.remove(id)) {
            (Ok(stream), Some((_, waker))) => {
                self.sockets.backend.insert(id, Socket::new(stream, waker));
                self.core.proxy.connected(id);
            }
            (stream, _) => {
                let cause = stream.err().map(|error| error.to_string());
                self.core
                    .proxy
                    .closed(Peer::Backend(id), &cause.unwrap_or_default());
            }
        }
    }

    #[inline]
    fn read_peer(&mut self, peer: Peer) {
        let (Some(socket), proxy) = (self.sockets.get(peer), &mut self.core.proxy) else {
            return;
        };
        for _ in 0..READS_PER_TURN {
            let Some(buffer) = proxy.input(peer) else {
                return;
            };
            match socket.append_to(buffer, &mut self.scratch) {
                Ok(None) => return,
                Ok(Some(0)) => return proxy.closed(peer, "the backend closed it"),
                Ok(Some(_)) => {}
                Err(error) => return proxy.closed(peer, &error.to_string()),
            }
        }
        self.ready.push(Token::Peer(peer));
    }

    #[inline]
    fn write(&mut self, peer: Peer) {
        let (Some(socket), proxy) = (self.sockets.get(peer), &mut self.core.proxy) else {
            return;
        };
        let mut send = || loop {
            let slices = proxy.output(peer);
            if slices.is_empty() {
                return socket.flush();
            }
            let len = socket.write(&slices)?;
            drop(slices);
            match len {
                0 => return Ok(()),
                len => proxy.wrote(peer, len),
            }
        };
        if send().is_err() {
            socket.is_behind = false;
            proxy.write_failed(peer);
        }
    }

    fn serve_backend(&mut self) {
        while let Some(action) = self.core.proxy.next_backend_action() {
            self.act(action);
        }
        self.control.write(&mut self.core.control);
    }

    fn serve_clients(&mut self) {
        while let Some(action) = self.core.next_client_action() {
            self.act(action);
        }
    }

    #[inline]
    fn act(&mut self, action: Action) {
        match action {
            Action::Write(peer) => self.write(peer),
            Action::Read(peer) => self.ready.push(Token::Peer(peer)),
            Action::Connect(id) => {
                let (target, token) = (self.target.clone(), Token::Peer(Peer::Backend(id)));
                let connecting: Connecting = Box::pin(async move { target.connect().await });
                self.sockets
                    .connecting
                    .insert(id, (connecting, self.ready.waker(token)));
                self.poll_connect(id);
                if self.sockets.backend.contains_key(id) {
                    self.ready.push(token);
                }
            }
            Action::Close(Peer::Client(id)) => self
                .sockets
                .clients
                .remove(id)
                .into_iter()
                .for_each(Socket::close),
            Action::Close(Peer::Backend(id)) => {
                self.sockets.connecting.remove(id);
                self.sockets.backend.remove(id);
            }
        }
    }
}
