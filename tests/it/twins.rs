//! Two like servers, one of them behind the proxy, for tests of transparency.

use std::time::Duration;

use crate::proxy::Proxy;
use crate::support::{Client, Flavor, Server, encode, show};

pub struct Twins {
    pub proxy: Proxy,
    pub backend: Server,
    pub direct: Server,
}

impl Twins {
    pub fn start(flavor: Flavor) -> Twins {
        Twins::start_with(flavor, &[], &[])
    }

    pub fn start_with(flavor: Flavor, server_args: &[&str], flags: &[&str]) -> Twins {
        // Timeouts of blocking commands are only as fine as the server's tick.
        let args = [&["--hz", "200"], server_args].concat();
        let [backend, direct] = [(); 2].map(|()| Server::start_with(flavor, &args));
        Twins {
            proxy: Proxy::start_with(&backend, flags),
            backend,
            direct,
        }
    }

    /// One through the proxy, then one to its twin.
    pub fn clients(&self) -> [Client; 2] {
        [self.proxy.client(), Client::connect(&self.direct.addr())]
    }

    /// Each session is one connection's commands, separated by `; `.
    #[track_caller]
    pub fn assert_alike(&self, sessions: &[&str]) {
        for session in sessions {
            let split = |line| Vec::from_iter(str::split_whitespace(line));
            self.assert_commands_alike(&Vec::from_iter(session.split("; ").map(split)));
        }
    }

    /// [`Twins::assert_alike`] without pipelining, for failed logins: newer servers leave those
    /// unanswered while an earlier reply is unsent.
    #[track_caller]
    pub fn assert_alike_in_step(&self, sessions: &[&str]) {
        for session in sessions {
            let mut clients = self.clients();
            for line in session.split("; ") {
                let [through, direct] = clients.each_mut().map(|client| {
                    client.send(&Vec::from_iter(
                        line.split(' ').map(|word| word.replace('~', " ")),
                    ));
                    show(&[without_id(client.read_raw())])
                });
                assert_eq!(through, direct, "{line} in {session}");
            }
        }
    }

    #[track_caller]
    pub fn assert_commands_alike<'a>(&self, commands: &[impl AsRef<[&'a str]>]) {
        let frame = |command: &[&str]| {
            let mut bytes = Vec::new();
            encode(command, &mut bytes);
            bytes
        };
        let frames: Vec<_> = commands.iter().map(|args| frame(args.as_ref())).collect();
        self.assert_bytes_alike(&[frames.concat()]);
        self.assert_bytes_alike(&frames);
    }

    /// Sends the pieces a moment apart, then QUIT, and compares all that comes back.
    #[track_caller]
    pub fn assert_bytes_alike(&self, pieces: &[impl AsRef<[u8]>]) {
        let mut clients = self.clients();
        for piece in pieces.iter().map(AsRef::as_ref).chain([&b"QUIT\r\n"[..]]) {
            for client in &mut clients {
                // The server may have closed the connection, which the transcript then shows.
                let _ = client.try_send_raw(piece);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        let [through, direct] = &mut clients;
        let direct = transcript(direct);
        let through = transcript(through);
        let same = through.iter().zip(&direct).take_while(|(a, b)| a == b);
        let at = same.count();
        assert!(
            through == direct,
            "reply {at} differs\nthrough the proxy: {}\ndirect: {}\nsent: {}",
            show(&through[at..through.len().min(at + 3)]),
            show(&direct[at..direct.len().min(at + 3)]),
            show(pieces).replace("\\r\\n", " "),
        );
    }
}

#[track_caller]
fn transcript(client: &mut Client) -> Vec<Vec<u8>> {
    let frames = client.read_raw_until_closed();
    frames.into_iter().map(without_id).collect()
}

/// Takes the connection's ID out of a reply to HELLO.
fn without_id(mut frame: Vec<u8>) -> Vec<u8> {
    const ID: &[u8] = b"$2\r\nid\r\n:";
    if let Some(at) = frame.windows(ID.len()).position(|window| window == ID) {
        let start = at + ID.len();
        let digits = frame[start..].iter().take_while(|b| b.is_ascii_digit());
        frame.drain(start..start + digits.count());
    }
    frame
}
