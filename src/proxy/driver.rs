//! Carries the control conversation over a socket.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use bytes::Buf;
use tokio::time::Sleep;

use super::wire::{READS_PER_TURN, Wire};
use crate::backend::{self, Stream, Target};
use crate::control::{Control, Request};
use crate::mirror::{Now, SharedMirror};

pub fn now() -> Now {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    Now {
        instant: Instant::now(),
        wall_us: since_epoch.map_or(0, |elapsed| elapsed.as_micros() as i64),
    }
}

enum Done {
    Connect(Result<Stream, backend::Error>),
    Reread(bool),
}

pub struct Driver {
    control: Control,
    mirror: SharedMirror,
    target: Target,
    waker: std::task::Waker,
    wire: Option<Wire>,
    task: Option<Pin<Box<dyn Future<Output = Done> + Send>>>,
    timer: Pin<Box<Sleep>>,
    scratch: Vec<u8>,
}

impl Driver {
    /// Must be called within the runtime. `waker` brings about the next turn.
    pub fn new(
        control: Control,
        mirror: SharedMirror,
        target: Target,
        waker: std::task::Waker,
    ) -> Self {
        let timer = Box::pin(tokio::time::sleep_until(Instant::now().into()));
        Self {
            control,
            mirror,
            target,
            waker,
            wire: None,
            task: None,
            timer,
            scratch: vec![0; 64 << 10],
        }
    }

    /// Returns whether the conversation may have changed the mirror, or has more to read.
    pub fn turn(&mut self) -> bool {
        self.poll_task();
        let has_more = self.read().unwrap_or_else(|error| self.fail(error));
        let now = now();
        self.mirror.lock().set_time(now);
        let is_due = self.control.deadline().is_some_and(|at| at <= now.instant);
        self.control.advance();
        while let Some(request) = self.control.next_request() {
            let target = self.target.clone();
            match request {
                Request::Close => self.wire = None,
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
        }
        if let Some(wire) = &mut self.wire {
            match wire.write(self.control.output()) {
                Ok((written, _)) => self.control.output().advance(written),
                Err(error) => return self.fail(error),
            }
        }
        let Some(deadline) = self.control.deadline() else {
            return is_due || has_more;
        };
        if self.timer.deadline() != deadline.into() {
            self.timer.as_mut().reset(deadline.into());
        }
        is_due
            || has_more
            || self
                .timer
                .as_mut()
                .poll(&mut Context::from_waker(&self.waker))
                .is_ready()
    }

    fn poll_task(&mut self) {
        let cx = &mut Context::from_waker(&self.waker);
        let Some(Poll::Ready(done)) = self.task.as_mut().map(|task| task.as_mut().poll(cx)) else {
            return;
        };
        self.task = None;
        match done {
            Done::Reread(has_changed) => self.control.password_reread(has_changed),
            Done::Connect(stream) => {
                let wire = stream.map(|stream| Wire::new(stream, self.waker.clone()));
                self.control
                    .connected(wire.map(|wire| self.wire = Some(wire)));
            }
        }
    }

    fn read(&mut self) -> io::Result<bool> {
        let Some(wire) = &mut self.wire else {
            return Ok(false);
        };
        for _ in 0..READS_PER_TURN {
            match wire.read(&mut self.scratch)? {
                None => return Ok(false),
                Some(0) => return Err(io::Error::other("it closed the connection")),
                Some(len) => self.control.received(&self.scratch[..len]),
            }
        }
        Ok(true)
    }

    fn fail(&mut self, error: io::Error) -> bool {
        self.wire = None;
        self.control.closed(error);
        true
    }
}
