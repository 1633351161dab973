//! Puts a server further away.

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::socket::{self, READ_BYTES, Socket};

/// A side is not read while this much of what it sent is still on its way.
const WINDOW_BYTES: usize = 4 << 20;
// A link's tokens are twice its number for the client, and one more for the server.
const LISTENER: u64 = u64::MAX;
const TIMER: u64 = u64::MAX - 1;

/// Forwards connections to a server, and makes each round trip longer.
///
/// Requests bear the whole delay, which takes half the timers of delaying both ways.
/// Connecting is not delayed.
#[derive(clap::Args)]
pub struct Options {
    #[arg(long, value_name = "IP:PORT")]
    listen: SocketAddr,
    #[arg(long, value_name = "IP:PORT")]
    to: SocketAddr,
    /// Microseconds to add to a round trip
    #[arg(long, default_value_t = 500)]
    delay_us: u32,
}

/// A side that has ended is `None`. The other goes once it has got all that was sent to it.
struct Link {
    client: Option<Socket>,
    server: Option<Socket>,
    held_bytes: usize,
}

struct Held {
    due: Instant,
    link: u64,
    bytes: Vec<u8>,
}

struct Relay {
    epoll: Epoll,
    /// Numbers are never reused, so bytes that outlive their link reach nobody else.
    links: HashMap<u64, Link>,
    links_opened: u64,
    /// One delay for all keeps this in order of time.
    held: VecDeque<Held>,
    buffer: Vec<u8>,
}

pub fn run(options: &Options) -> io::Result<()> {
    let explain = |error| format!("cannot listen on {}: {error}", options.listen);
    let listener = TcpListener::bind(options.listen).map_err(|e| io::Error::other(explain(e)))?;
    listener.set_nonblocking(true)?;
    // epoll's own timeout counts whole milliseconds.
    let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::empty())?;
    let epoll = Epoll::new(EpollCreateFlags::empty())?;
    epoll.add(&listener, EpollEvent::new(EpollFlags::EPOLLIN, LISTENER))?;
    // Triggered by the edge, the timer need not be read.
    let on_edge = EpollFlags::EPOLLIN | EpollFlags::EPOLLET;
    epoll.add(&timer, EpollEvent::new(on_edge, TIMER))?;
    let mut relay = Relay {
        epoll,
        links: HashMap::default(),
        links_opened: 0,
        held: VecDeque::new(),
        buffer: vec![0; READ_BYTES],
    };
    let delay = Duration::from_micros(options.delay_us.into());
    let (mut events, mut timer_due) = ([EpollEvent::empty(); 256], None);
    loop {
        let ready = socket::wait(&relay.epoll, &mut events, EpollTimeout::NONE)?;
        for event in ready {
            match event.data() {
                TIMER => timer_due = None,
                LISTENER => {
                    let accepted = listener.accept();
                    let opened = accepted.and_then(|(client, _)| relay.open(client, options.to));
                    opened.unwrap_or_else(|error| eprintln!("rig: {error}"));
                }
                _ => relay.serve(event, delay)?,
            }
        }
        relay.release(Instant::now())?;
        if let Some(next) = relay.held.front()
            && timer_due.replace(next.due) != Some(next.due)
        {
            // Zero would switch the timer off.
            let left = (next.due - Instant::now()).max(Duration::from_nanos(1));
            timer.set(Expiration::OneShot(left.into()), TimerSetTimeFlags::empty())?;
        }
    }
}

impl Relay {
    fn open(&mut self, client: TcpStream, to: SocketAddr) -> io::Result<()> {
        let number = self.links_opened;
        self.links_opened += 1;
        let link = Link {
            client: Some(Socket::new(client, &self.epoll, 2 * number)?),
            server: Some(Socket::connect(to, &self.epoll, 2 * number + 1)?),
            held_bytes: 0,
        };
        self.links.insert(number, link);
        Ok(())
    }

    fn serve(&mut self, event: &EpollEvent, delay: Duration) -> io::Result<()> {
        let (number, is_server) = (event.data() / 2, event.data() % 2 == 1);
        let Some(link) = self.links.get_mut(&number) else {
            return Ok(());
        };
        if is_server {
            let replies = exchange(&mut link.server, event, &mut self.buffer);
            send(&mut link.client, replies);
        } else if let requests @ [_, ..] = exchange(&mut link.client, event, &mut self.buffer) {
            link.held_bytes += requests.len();
            self.held.push_back(Held {
                due: Instant::now() + delay,
                link: number,
                bytes: requests.to_vec(),
            });
        }
        self.settle(number)
    }

    fn release(&mut self, now: Instant) -> io::Result<()> {
        while let Some(held) = self.held.pop_front_if(|held| held.due <= now) {
            if let Some(link) = self.links.get_mut(&held.link) {
                link.held_bytes -= held.bytes.len();
                send(&mut link.server, &held.bytes);
                self.settle(held.link)?;
            }
        }
        Ok(())
    }

    /// Closes a link that has nothing more to deliver, or else says what it waits for.
    fn settle(&mut self, number: u64) -> io::Result<()> {
        let Some(link) = self.links.get_mut(&number) else {
            return Ok(());
        };
        let to_client = link.client.as_ref().map(Socket::unsent_bytes);
        let to_server = link.server.as_ref().map(Socket::unsent_bytes);
        let to_server = to_server.map(|unsent| unsent + link.held_bytes);
        if let (None, None | Some(0)) | (Some(0), None) = (to_client, to_server) {
            self.links.remove(&number);
            return Ok(());
        }
        for (side, on_its_way) in [(&mut link.client, to_server), (&mut link.server, to_client)] {
            if let Some(socket) = side {
                socket.watch(&self.epoll, on_its_way.unwrap_or(0) < WINDOW_BYTES)?;
            }
        }
        Ok(())
    }
}

/// Sends what a side is still owed, and gives what it has sent.
fn exchange<'a>(side: &mut Option<Socket>, event: &EpollEvent, buffer: &'a mut [u8]) -> &'a [u8] {
    send(side, &[]);
    if event.events() == EpollFlags::EPOLLOUT {
        return &[];
    }
    let received = side.as_mut().and_then(|socket| socket.receive(buffer).ok());
    if received.is_none() {
        *side = None;
    }
    received.unwrap_or_default()
}

fn send(side: &mut Option<Socket>, bytes: &[u8]) {
    side.take_if(|socket| socket.send(bytes).is_err());
}
