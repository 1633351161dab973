//! A TCP relay in front of a test's own server, which can lose replies and cut connections.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use super::{Port, Server};

pub struct Relay {
    port: Port,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    sockets: Mutex<Vec<TcpStream>>,
    /// A request with this text is the last one on its connection to be answered.
    fatal_text: Mutex<Option<String>>,
    is_stopped: AtomicBool,
}

impl Relay {
    pub fn start(server: &Server) -> Relay {
        let (port, shared) = (Port::reserve(), Arc::new(Shared::default()));
        let (listener, target, state) = (port.listen(), server.addr(), shared.clone());
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                if state.is_stopped.load(SeqCst) {
                    return;
                }
                if let Ok(far) = TcpStream::connect(&target) {
                    join(near, far, state.clone());
                }
            }
        });
        Relay { port, shared }
    }

    pub fn addr(&self) -> String {
        self.port.addr()
    }

    /// The next request that contains `text` runs, but its connection is cut in place of a reply.
    pub fn lose_reply_to(&self, text: &str) {
        *self.shared.fatal_text.lock().unwrap() = Some(text.into());
    }

    /// Cuts every connection. New ones are still accepted.
    pub fn cut(&self) {
        for socket in self.shared.sockets.lock().unwrap().drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, SeqCst);
        self.cut();
        // Wakes the accepting thread.
        let _ = TcpStream::connect(self.addr());
    }
}

fn join(near: TcpStream, far: TcpStream, shared: Arc<Shared>) {
    let copy = |socket: &TcpStream| socket.try_clone().unwrap();
    shared.sockets.lock().unwrap().push(copy(&near));
    let is_doomed = Arc::new(AtomicBool::new(false));
    let doom = is_doomed.clone();
    pump(copy(&near), copy(&far), move |request| {
        let is_in = |text: &mut String| String::from_utf8_lossy(request).contains(text.as_str());
        if shared.fatal_text.lock().unwrap().take_if(is_in).is_some() {
            doom.store(true, SeqCst);
        }
        true
    });
    pump(far, near, move |_| !is_doomed.load(SeqCst));
}

/// Copies until either side closes or `pass` refuses, then closes both.
fn pump(mut from: TcpStream, mut to: TcpStream, pass: impl Fn(&[u8]) -> bool + Send + 'static) {
    thread::spawn(move || {
        let _ = to.set_nodelay(true);
        let mut buffer = vec![0; 1 << 16];
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            if !pass(&buffer[..len]) || to.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    });
}
