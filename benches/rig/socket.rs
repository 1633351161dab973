//! A connection that never blocks, and keeps what the kernel would not take yet.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags, EpollTimeout};

/// The most that one read takes.
pub const READ_BYTES: usize = 256 << 10;

pub struct Socket {
    stream: TcpStream,
    token: u64,
    interest: EpollFlags,
    unsent: Vec<u8>,
}

impl Socket {
    pub fn new(stream: TcpStream, epoll: &Epoll, token: u64) -> io::Result<Socket> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        let interest = EpollFlags::EPOLLIN;
        epoll.add(&stream, EpollEvent::new(interest, token))?;
        Ok(Socket {
            stream,
            token,
            interest,
            unsent: Vec::new(),
        })
    }

    /// Waits for the handshake, which on loopback is over when the call returns.
    pub fn connect(to: SocketAddr, epoll: &Epoll, token: u64) -> io::Result<Socket> {
        let explain = |error| io::Error::other(format!("cannot connect to {to}: {error}"));
        Socket::new(TcpStream::connect(to).map_err(explain)?, epoll, token)
    }

    /// What has arrived, which may be nothing. The end of the stream is an error.
    pub fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        match self.stream.read(buffer) {
            Ok(0) => Err(io::Error::other("the connection was closed")),
            Ok(count) => Ok(&buffer[..count]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(&[]),
            Err(error) => Err(error),
        }
    }

    /// Sends what was left over, and then `bytes`.
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.unsent.is_empty() {
            let count = write_some(&self.stream, bytes)?;
            self.unsent.extend_from_slice(&bytes[count..]);
        } else {
            self.unsent.extend_from_slice(bytes);
            let count = write_some(&self.stream, &self.unsent)?;
            self.unsent.drain(..count);
        }
        Ok(())
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unsent.len()
    }

    /// Asks to be woken for input if `reads`, and for room if something is left to send.
    pub fn watch(&mut self, epoll: &Epoll, reads: bool) -> io::Result<()> {
        let mut interest = EpollFlags::empty();
        interest.set(EpollFlags::EPOLLIN, reads);
        interest.set(EpollFlags::EPOLLOUT, !self.unsent.is_empty());
        if interest != self.interest {
            self.interest = interest;
            epoll.modify(&self.stream, &mut EpollEvent::new(interest, self.token))?;
        }
        Ok(())
    }
}

fn write_some(mut stream: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    if bytes.is_empty() {
        return Ok(0);
    }
    match stream.write(bytes) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        outcome => outcome,
    }
}

/// The events that are ready. A process that was stopped and continued gets none.
pub fn wait<'a>(
    epoll: &Epoll,
    events: &'a mut [EpollEvent],
    timeout: impl Into<EpollTimeout>,
) -> io::Result<&'a [EpollEvent]> {
    match epoll.wait(events, timeout) {
        Err(Errno::EINTR) => Ok(&[]),
        count => Ok(&events[..count?]),
    }
}
