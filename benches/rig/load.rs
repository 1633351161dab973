//! Clients that each hold a conversation, for a set time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::ops::Range;
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent};

use crate::conversation::{Blanks, Group, NOTATION, Step};
use crate::reply;
use crate::socket::{self, READ_BYTES, Socket};
use crate::tally::Tally;

/// How long the server may leave every client without an answer.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: usize = 64 << 20;

/// Runs groups of clients, and prints a line of JSON for each group. An "op" is one round.
///
/// When all have greeted, they warm up for a fifth of --seconds. Rounds that are under way at the
/// end are finished, so that nothing is in flight afterwards.
#[derive(clap::Args)]
#[command(after_help = NOTATION)]
pub struct Options {
    #[arg(long, value_name = "IP:PORT")]
    to: SocketAddr,
    /// How long to measure
    #[arg(long, default_value = "1", value_parser = parse_seconds)]
    seconds: Duration,
    /// How many numbers {key} is drawn from
    #[arg(long, default_value = "20000")]
    keys: NonZeroU32,
    /// The size of {value}
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u32).range(..=32 << 20))]
    value_bytes: u32,
    #[arg(value_name = "GROUP", required = true)]
    groups: Vec<Group>,
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 0.001..=86_400.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("it must be a number from 0.001 to 86400"),
    }
}

struct Client {
    number: usize,
    group: usize,
    socket: Socket,
    input: Vec<u8>,
    step: usize,
    /// Replies to the current step so far.
    replies: usize,
    key: u32,
    entry_id: Vec<u8>,
    round_began: Instant,
    /// A null reply has shown that this round did no work.
    is_void: bool,
    is_awaiting: bool,
}

struct Load<'a> {
    options: &'a Options,
    epoll: Epoll,
    rng: fastrand::Rng,
    value: Vec<u8>,
    request: Vec<u8>,
    buffer: Vec<u8>,
    /// The time that is measured. Until it is set, clients stop after their greeting.
    window: Option<Range<Instant>>,
    /// When each pausing client goes on.
    pauses: BinaryHeap<Reverse<(Instant, usize)>>,
    /// Clients that have not stopped.
    busy: usize,
    tallies: Vec<Tally>,
}

pub fn run(options: &Options) -> io::Result<()> {
    let mut load = Load {
        options,
        epoll: Epoll::new(EpollCreateFlags::empty())?,
        rng: fastrand::Rng::with_seed(1),
        value: vec![b'x'; options.value_bytes as usize],
        request: Vec::new(),
        buffer: vec![0; READ_BYTES],
        window: None,
        pauses: BinaryHeap::new(),
        busy: 0,
        tallies: options.groups.iter().map(|_| Tally::new()).collect(),
    };
    let mut clients = Vec::new();
    for (group, members) in options.groups.iter().enumerate() {
        for _ in 0..members.clients {
            clients.push(load.connect(clients.len(), group)?);
        }
    }
    load.run_until_all_stop(&mut clients)?;
    let start = Instant::now() + options.seconds / 5;
    load.window = Some(start..start + options.seconds);
    load.run_until_all_stop(&mut clients)?;
    for tally in &load.tallies {
        writeln!(io::stdout(), "{}", tally.figures(options.seconds))?;
    }
    Ok(())
}

impl Load<'_> {
    fn connect(&self, number: usize, group: usize) -> io::Result<Client> {
        Ok(Client {
            number,
            group,
            socket: Socket::connect(self.options.to, &self.epoll, number as u64)?,
            input: Vec::new(),
            step: 0,
            replies: 0,
            key: 0,
            entry_id: Vec::new(),
            round_began: Instant::now(),
            is_void: false,
            is_awaiting: false,
        })
    }

    fn run_until_all_stop(&mut self, clients: &mut [Client]) -> io::Result<()> {
        self.busy = clients.len();
        for client in &mut *clients {
            self.proceed(client)?;
        }
        let (mut events, mut last_progress) = ([EpollEvent::empty(); 256], Instant::now());
        while self.busy > 0 {
            let next_pause = self.pauses.peek().map(|Reverse((end, _))| *end);
            let timeout_ms = next_pause.map_or(1000, |end| (end - Instant::now()).as_millis() + 1);
            let ready = socket::wait(&self.epoll, &mut events, timeout_ms.min(1000) as u16)?;
            for event in ready {
                let client = &mut clients[event.data() as usize];
                self.serve(client).map_err(|e| self.explain(client, &e))?;
            }
            let now = Instant::now();
            if !ready.is_empty() || next_pause.is_some() {
                last_progress = now;
            } else if now - last_progress > PATIENCE
                && let Some(client) = clients.iter().find(|client| client.is_awaiting)
            {
                return Err(self.explain(client, &io::ErrorKind::TimedOut.into()));
            }
            while let Some(&Reverse((end, number))) = self.pauses.peek()
                && end <= now
            {
                self.pauses.pop();
                self.proceed(&mut clients[number])?;
            }
        }
        Ok(())
    }

    fn explain(&self, client: &Client, error: &io::Error) -> io::Error {
        let step = match self.options.groups[client.group].steps.get(client.step) {
            Some(Step::Send(batch)) if client.is_awaiting => &batch.text,
            _ => "no command",
        };
        io::Error::other(format!(
            "client {}, awaiting {step}: {error}",
            client.number
        ))
    }

    /// Takes a client's replies, and its next step if that was the last of them.
    fn serve(&mut self, client: &mut Client) -> io::Result<()> {
        client.socket.send(&[])?;
        client.socket.watch(&self.epoll, true)?;
        let received = client.socket.receive(&mut self.buffer)?;
        client.input.extend_from_slice(received);
        if client.input.len() > MAX_REPLY_BYTES {
            return Err(io::Error::other("a reply is over 64 MiB"));
        }
        let due = match self.options.groups[client.group].steps.get(client.step) {
            Some(Step::Send(batch)) if client.is_awaiting => &batch.may_be_null[..],
            _ => &[],
        };
        let mut taken = 0;
        while let Some(reply) = reply::scan(&client.input[taken..])? {
            taken += reply.len;
            if reply.is_push {
                continue;
            }
            let surplus = || io::Error::other("got a reply too many");
            let may_be_null = due.get(client.replies).ok_or_else(surplus)?;
            client.replies += 1;
            client.is_void |= reply.is_null && !may_be_null;
            if let Some(entry_id) = reply.entry_id {
                entry_id.clone_into(&mut client.entry_id);
            }
        }
        client.input.drain(..taken);
        if client.is_awaiting && client.replies == due.len() {
            (client.is_awaiting, client.replies) = (false, 0);
            client.step += 1;
            self.proceed(client)?;
        }
        Ok(())
    }

    /// Takes steps until the client has to wait, or stops.
    fn proceed(&mut self, client: &mut Client) -> io::Result<()> {
        let group = &self.options.groups[client.group];
        loop {
            if client.step == group.steps.len() || client.is_void && client.step > group.round_start
            {
                self.count_round(client);
                client.step = group.round_start;
            }
            if client.step == group.round_start && !self.begin_round(client) {
                self.busy -= 1;
                return Ok(());
            }
            match &group.steps[client.step] {
                Step::Send(batch) => {
                    let (mut key, mut number) = (itoa::Buffer::new(), itoa::Buffer::new());
                    let blanks = Blanks {
                        key: key.format(client.key).as_bytes(),
                        client: number.format(client.number).as_bytes(),
                        value: &self.value,
                        entry_id: &client.entry_id,
                    };
                    self.request.clear();
                    batch.encode(&blanks, &mut self.request);
                    client.is_awaiting = true;
                    client.socket.send(&self.request)?;
                    return client.socket.watch(&self.epoll, true);
                }
                Step::Pause(length) => {
                    let end = Instant::now() + *length;
                    self.pauses.push(Reverse((end, client.number)));
                    client.step += 1;
                    return Ok(());
                }
                Step::Reconnect => {
                    let token = client.number as u64;
                    client.socket = Socket::connect(self.options.to, &self.epoll, token)?;
                    client.input.clear();
                    client.step += 1;
                }
            }
        }
    }

    /// False if it is not the time for one.
    fn begin_round(&mut self, client: &mut Client) -> bool {
        client.round_began = Instant::now();
        client.key = self.rng.u32(..self.options.keys.get());
        client.is_void = false;
        let window = self.window.as_ref();
        window.is_some_and(|window| client.round_began < window.end)
    }

    fn count_round(&mut self, client: &Client) {
        let now = Instant::now();
        if let Some(window) = &self.window
            && now >= window.start
            && !client.is_void
        {
            self.tallies[client.group].add(now - client.round_began, now < window.end);
        }
    }
}
