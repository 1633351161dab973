//! A small blocking client.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::Path;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

use super::{PATIENCE, Value, info_field, show};

/// Appends a command to `out`.
pub fn encode(args: &[impl AsRef<[u8]>], out: &mut Vec<u8>) {
    write!(out, "*{}\r\n", args.len()).unwrap();
    for arg in args {
        write!(out, "${}\r\n", arg.as_ref().len()).unwrap();
        out.extend_from_slice(arg.as_ref());
        out.extend_from_slice(b"\r\n");
    }
}

/// Methods that take a `line` split it at spaces; those that take `args` are binary safe.
/// Push frames come in their place among the replies.
pub struct Client(BufReader<Socket>);

impl Client {
    #[track_caller]
    pub fn connect(addr: &str) -> Client {
        Client::try_connect(addr).unwrap_or_else(|error| panic!("cannot reach {addr}: {error}"))
    }

    pub fn try_connect(addr: &str) -> io::Result<Client> {
        let stream = TcpStream::connect(addr)?;
        stream.set_nodelay(true)?;
        Ok(Client::over(stream.into()))
    }

    /// Connects from another loopback address, such as 127.0.0.2.
    pub fn connect_from(source: &str, addr: &str) -> Client {
        let source = SocketAddr::new(source.parse::<IpAddr>().unwrap(), 0);
        let target: SocketAddr = addr.parse().unwrap();
        let socket = Socket::new(Domain::for_address(source), Type::STREAM, None).unwrap();
        socket.bind(&source.into()).unwrap();
        socket.connect(&target.into()).unwrap();
        Client::over(socket)
    }

    pub fn connect_unix(path: &Path) -> Client {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
        socket.connect(&SockAddr::unix(path).unwrap()).unwrap();
        Client::over(socket)
    }

    fn over(socket: Socket) -> Client {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Client(BufReader::new(socket))
    }

    /// Switches to RESP3.
    pub fn resp3(mut self) -> Client {
        self.ok("HELLO 3");
        self
    }

    pub fn socket(&self) -> &Socket {
        self.0.get_ref()
    }

    pub fn try_send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.try_send_raw(bytes).expect("cannot send");
    }

    #[track_caller]
    pub fn send(&mut self, args: &[impl AsRef<[u8]>]) {
        self.send_all(&[args]);
    }

    /// Sends commands in one write.
    #[track_caller]
    pub fn send_all<A: AsRef<[u8]>>(&mut self, commands: &[impl AsRef<[A]>]) {
        let mut bytes = Vec::new();
        for command in commands {
            encode(command.as_ref(), &mut bytes);
        }
        self.send_raw(&bytes);
    }

    /// Sends commands separated by `; ` in one write, and gives their number.
    #[track_caller]
    pub fn start(&mut self, lines: &str) -> usize {
        let commands: Vec<_> = lines.split("; ").map(words).collect();
        self.send_all(&commands);
        commands.len()
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.0, &mut Vec::new())
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("no reply")
    }

    /// The next frame, byte for byte.
    #[track_caller]
    pub fn read_raw(&mut self) -> Vec<u8> {
        let mut raw = Vec::new();
        Value::read(&mut self.0, &mut raw).expect("no reply");
        raw
    }

    pub fn try_call(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        let mut bytes = Vec::new();
        encode(args, &mut bytes);
        self.try_send_raw(&bytes)?;
        self.try_read()
    }

    #[track_caller]
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Value {
        match self.try_call(args) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {}: {error}", show(&args[..args.len().min(20)])),
        }
    }

    #[track_caller]
    pub fn call_raw(&mut self, args: &[impl AsRef<[u8]>]) -> Vec<u8> {
        self.send(args);
        self.read_raw()
    }

    #[track_caller]
    pub fn run(&mut self, line: &str) -> Value {
        self.call(&words(line))
    }

    /// Runs commands separated by `; ` one by one, failing on an error. Gives the last reply.
    #[track_caller]
    pub fn ok(&mut self, lines: &str) -> Value {
        let mut reply = Value::Nil;
        for line in lines.split("; ") {
            reply = self.run(line);
            assert!(!reply.is_error(), "{line} gave {reply:?}");
        }
        reply
    }

    /// Pipelines commands separated by `; `, and gives their replies as one array.
    #[track_caller]
    pub fn burst(&mut self, lines: &str) -> Value {
        let count = self.start(lines);
        Value::Array((0..count).map(|_| self.read()).collect())
    }

    /// Pipelines any number of commands.
    pub fn pipeline<A: AsRef<[u8]>>(&mut self, commands: &[impl AsRef<[A]>]) -> Vec<Value> {
        let mut replies = Vec::with_capacity(commands.len());
        for chunk in commands.chunks(1000) {
            self.send_all(chunk);
            replies.extend(chunk.iter().map(|_| self.read()));
        }
        replies
    }

    /// One field of `INFO everything`.
    #[track_caller]
    pub fn info(&mut self, name: &str) -> String {
        let info = self.ok("INFO everything").text();
        let value = info_field(&info, name);
        value.unwrap_or_else(|| panic!("INFO has no {name}")).into()
    }

    /// Whether nothing arrives for a moment. A busy machine can only make this true.
    pub fn is_silent(&mut self) -> bool {
        let moment = Duration::from_millis(100);
        self.socket().set_read_timeout(Some(moment)).unwrap();
        let silent = self.0.fill_buf().is_err_and(|error| timed_out(&error));
        self.socket().set_read_timeout(Some(PATIENCE)).unwrap();
        silent
    }

    /// Waits until the peer closes the connection, and gives the replies that came first.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<Value> {
        let frames = self.read_raw_until_closed();
        frames.iter().map(|frame| Value::parse(frame)).collect()
    }

    #[track_caller]
    pub fn read_raw_until_closed(&mut self) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        loop {
            let mut raw = Vec::new();
            match Value::read(&mut self.0, &mut raw) {
                Ok(_) => frames.push(raw),
                Err(error) if timed_out(&error) => panic!("still open after {}", show(&frames)),
                Err(_) => return frames,
            }
        }
    }

    /// Waits until the peer closes the connection without another word.
    #[track_caller]
    pub fn assert_closed(&mut self) {
        let replies = self.read_until_closed();
        assert!(replies.is_empty(), "got {replies:?} before the close");
    }
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

fn timed_out(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}
