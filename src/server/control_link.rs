//! Carries the control conversation over a socket.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use bytes::Buf;

use super::socket::{READS_PER_TURN, Socket};
use crate::backend::{self, Stream, Target};
use crate::control::{Control, Request};

enum Done {
    Connect(Result<Stream, backend::Error>),
    Reread(bool),
}

pub struct ControlLink {
    target: Target,
    waker: Waker,
    socket: Option<Socket>,
    task: Option<Pin<Box<dyn Future<Output = Done> + Send>>>,
}

impl ControlLink {
    /// `waker` brings about a call of [`ControlLink::read`].
    pub fn new(target: Target, waker: Waker) -> Self {
        Self {
            target,
            waker,
            socket: None,
            task: None,
        }
    }

    pub fn read(&mut self, control: &mut Control, scratch: &mut [u8]) {
        let cx = &mut Context::from_waker(&self.waker);
        if let Some(Poll::Ready(done)) = self.task.as_mut().map(|task| task.as_mut().poll(cx)) {
            self.task = None;
            match done {
                Done::Reread(has_changed) => control.password_reread(has_changed),
                Done::Connect(stream) => {
                    let socket = stream.map(|stream| Socket::new(stream, self.waker.clone()));
                    control.connected(socket.map(|socket| self.socket = Some(socket)));
                }
            }
        }
        let Some(socket) = &mut self.socket else {
            return;
        };
        for _ in 0..READS_PER_TURN {
            match socket.read(scratch) {
                Ok(None) => return,
                Ok(Some(0)) => {
                    return self.fail(control, io::Error::other("it closed the connection"));
                }
                Ok(Some(len)) => control.received(&scratch[..len]),
                Err(error) => return self.fail(control, error),
            }
        }
        self.waker.wake_by_ref();
    }

    /// Does what the conversation has asked for.
    pub fn write(&mut self, control: &mut Control) {
        while let Some(request) = control.next_request() {
            let target = self.target.clone();
            match request {
                Request::Close => self.socket = None,
                Request::Connect { log_in } => {
                    self.task = Some(Box::pin(async move {
                        Done::Connect(backend::connect(&target, log_in).await)
                    }))
                }
                Request::RereadPassword => {
                    self.task = Some(Box::pin(async move {
                        Done::Reread(target.reread_password().await)
                    }))
                }
            }
            self.waker.wake_by_ref();
        }
        let Some(socket) = &mut self.socket else {
            return;
        };
        let output = control.output();
        let mut send = || {
            while !output.is_empty() {
                match socket.write(&[IoSlice::new(output)])? {
                    0 => return Ok(()),
                    len => output.advance(len),
                }
            }
            socket.flush()
        };
        if let Err(error) = send() {
            self.fail(control, error);
        }
    }

    fn fail(&mut self, control: &mut Control, error: io::Error) {
        self.socket = None;
        control.closed(error);
    }
}
