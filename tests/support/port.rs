//! Loopback ports that stay a test's own, even while nothing listens on them.

use std::net::{SocketAddr, TcpListener, UdpSocket};

use socket2::{Domain, Socket, Type};

/// A reserved TCP port.
///
/// It lies below the kernel's ephemeral range, so no outgoing connection takes it, and so does a
/// cluster's bus port, 10,000 higher. Tests in all processes keep off each other's ports by
/// holding the UDP port of the same number.
pub struct Port(UdpSocket);

impl Port {
    pub fn reserve() -> Port {
        super::wait_for("a free port", || {
            let address = SocketAddr::from(([127, 0, 0, 1], fastrand::u16(12_000..22_000)));
            let claim = UdpSocket::bind(address).ok()?;
            // A trial that does not listen is harmless if a forking thread inherits it.
            let trial = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            trial.set_reuse_address(true).unwrap();
            trial.bind(&address.into()).ok()?;
            Some(Port(claim))
        })
    }

    pub fn number(&self) -> u16 {
        self.0.local_addr().unwrap().port()
    }

    /// `127.0.0.1:PORT`.
    pub fn addr(&self) -> String {
        format!("127.0.0.1:{}", self.number())
    }

    pub fn listen(&self) -> TcpListener {
        TcpListener::bind(self.addr()).unwrap()
    }
}
