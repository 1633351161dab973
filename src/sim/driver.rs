//! One process of the proxy: steps the core as `server` does, over simulated sockets.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use super::world::{Event, FarEnd, World};
use crate::aof::Gap;
use crate::config::Settings;
use crate::control::{Control, Request};
use crate::metrics::Metrics;
use crate::mirror::{Journal, Link, Mirror, Now, SharedMirror};
use crate::proxy::{Action, Arrival, Core, Origin, Peer, Proxy};
use crate::shadow::Shadow;

const LOADED_SLACK_MS: u16 = 1000;

#[derive(Default)]
pub struct Socket {
    /// `None` for the control connection.
    peer: Option<Peer>,
    /// It has connected, and the core has yet to hear of that.
    pub is_new: bool,
    is_connected: bool,
    pub unread: String,
    pub has_ended: bool,
}

pub struct Driver {
    core: Core,
    /// The instant that stands for virtual time 0.
    origin: Instant,
    /// By the number of their link.
    pub sockets: BTreeMap<usize, Socket>,
}

fn clocks(origin: Instant, world: &World) -> Now {
    Now {
        instant: origin + Duration::from_micros(world.now),
        wall_us: world.wall_us(),
    }
}

impl Driver {
    /// Starts from what the journal holds.
    pub fn start(world: &World) -> Self {
        let (origin, metrics) = (Instant::now(), Metrics::new());
        let (now, mut journal) = (clocks(origin, world), world.journal.clone());
        let mut shadow = Shadow::default();
        shadow.set_slack(LOADED_SLACK_MS);
        for (db, command) in journal.disk().effects() {
            let args = Vec::from_iter(command.iter().map(String::as_bytes));
            shadow.apply(*db as u32, &args).expect("the log loads");
        }
        if world.now > 0 {
            journal.gap(now.wall_ms(), Gap::Sync, true);
        }
        let mut settings = Settings::default();
        // The routine comparison would mend what the checks are there to find.
        settings.mirror.compare_keys_per_second = 0;
        let mirror = Mirror::new(
            shadow,
            Box::new(journal),
            settings.mirror.clone(),
            metrics.clone(),
            now,
        );
        let mirror = SharedMirror::new(mirror);
        let core = Core {
            control: Control::new(mirror.clone(), false, "the model".into(), metrics.clone()),
            proxy: Proxy::new(settings, None, Vec::new(), metrics, now.instant),
            mirror,
        };
        Self {
            core,
            origin,
            sockets: BTreeMap::new(),
        }
    }

    pub fn is_serving(&self) -> bool {
        self.core.mirror.lock().backend().link() == Link::Up
    }

    pub fn has_settled(&self) -> bool {
        let (proxy, mirror) = (&self.core.proxy, self.core.mirror.lock());
        !proxy.has_clients()
            && !proxy.has_writes_in_flight()
            && mirror.is_in_sync()
            && mirror.journal().is_stored()
    }

    /// The client's address is the number of its link.
    pub fn accept(&mut self, link: usize, world: &World) {
        let arrival = Arrival {
            addr: link.to_string(),
            origin: Origin::Local,
            has_waited: false,
        };
        let id = self
            .core
            .proxy
            .accept(arrival, clocks(self.origin, world).instant);
        let peer = Some(Peer::Client(id.expect("there is room")));
        self.sockets.insert(
            link,
            Socket {
                peer,
                is_connected: true,
                ..Socket::default()
            },
        );
    }

    /// Returns when the next turn is due.
    pub fn turn(&mut self, world: &mut World) -> u64 {
        let now = clocks(self.origin, world);
        self.core.follow_log(now);
        self.serve_clients(world);
        self.read();
        self.core.advance(now);
        self.serve_backend(world);
        self.core.follow_log(now);
        self.serve_clients(world);
        self.serve_backend(world);
        let is_readable = |socket: &Socket| socket.is_connected && !socket.unread.is_empty();
        match self.sockets.values().any(is_readable) {
            true => world.now,
            false => (self.core.deadline() - self.origin).as_micros() as u64,
        }
    }

    fn read(&mut self) {
        let Core { proxy, control, .. } = &mut self.core;
        for socket in self.sockets.values_mut() {
            if std::mem::take(&mut socket.is_new) {
                socket.is_connected = true;
                match socket.peer {
                    Some(Peer::Backend(id)) => proxy.connected(id),
                    _ => control.connected(Ok(())),
                }
            }
            if !socket.is_connected || (socket.unread.is_empty() && !socket.has_ended) {
                continue;
            }
            match socket.peer.map(|peer| proxy.input(peer)) {
                None => control.received(socket.unread.as_bytes()),
                Some(Some(buffer)) => buffer.extend_from_slice(socket.unread.as_bytes()),
                Some(None) => continue,
            }
            socket.unread.clear();
            match (std::mem::take(&mut socket.has_ended), socket.peer) {
                (true, Some(peer)) => proxy.closed(peer, "it was cut"),
                (true, None) => control.closed(io::Error::other("it was cut")),
                (false, _) => {}
            }
        }
    }

    fn serve_clients(&mut self, world: &mut World) {
        while let Some(action) = self.core.next_client_action() {
            self.act(action, world);
        }
    }

    fn serve_backend(&mut self, world: &mut World) {
        while let Some(action) = self.core.proxy.next_backend_action() {
            self.act(action, world);
        }
        while let Some(request) = self.core.control.next_request() {
            match request {
                Request::Connect { log_in } => self.connect(None, log_in, world),
                Request::Close => self.close(None, world),
                Request::RereadPassword => self.core.control.password_reread(false),
            }
        }
        if let Some(link) = self
            .link_of(None)
            .filter(|_| !self.core.control.output().is_empty())
        {
            world.write(
                link,
                &String::from_utf8_lossy(&self.core.control.output().split()),
            );
        }
    }

    fn act(&mut self, action: Action, world: &mut World) {
        match action {
            Action::Connect(id) => self.connect(Some(Peer::Backend(id)), false, world),
            Action::Close(peer) => self.close(Some(peer), world),
            // Each turn reads every socket.
            Action::Read(_) => {}
            Action::Write(peer) => {
                let Some(link) = self
                    .link_of(Some(peer))
                    .filter(|link| self.sockets[link].is_connected)
                else {
                    return;
                };
                let bytes: String = (self.core.proxy.output(peer).iter())
                    .map(|slice| String::from_utf8_lossy(slice))
                    .collect();
                if !bytes.is_empty() {
                    self.core.proxy.wrote(peer, bytes.len());
                    world.write(link, &bytes);
                }
            }
        }
    }

    fn link_of(&self, peer: Option<Peer>) -> Option<usize> {
        let found = self.sockets.iter().find(|(_, socket)| socket.peer == peer);
        found.map(|(link, _)| *link)
    }

    fn connect(&mut self, peer: Option<Peer>, log_in: bool, world: &mut World) {
        let mut session = world.backend.open();
        session.login.user = session.login.user.or(log_in.then_some("default"));
        let link = world.open(FarEnd::Backend(session, String::new()));
        self.sockets.insert(
            link,
            Socket {
                peer,
                ..Socket::default()
            },
        );
        world.soon(Event::Connected(link));
    }

    fn close(&mut self, peer: Option<Peer>, world: &mut World) {
        if let Some(link) = self.link_of(peer) {
            self.sockets.remove(&link);
            world.proxy_closes(link);
        }
    }
}
