//! What a caller hears while the work goes on.

use std::fmt::Arguments;
use std::rc::Rc;

/// A stretch of work that has its own measure of progress.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Task {
    Reading,
    Checking,
    Loading,
    Comparing,
    Restoring,
    Replaying,
}

#[derive(Debug, Clone, Copy)]
pub enum Report<'a> {
    Note(Arguments<'a>),
    Warning(Arguments<'a>),
    /// Something failed and the work goes on. The result counts it.
    Error(Arguments<'a>),
    /// A task begins, with this many units of work known so far.
    Begin(Task, u64),
    MoreWork(u64),
    Advance(u64),
    /// The task is over, or has only waiting left.
    End,
}

/// Where reports go. Cheap to clone.
#[derive(Clone)]
pub struct Sink(Rc<dyn Fn(Report)>);

impl Sink {
    pub fn new(receive: impl Fn(Report) + 'static) -> Sink {
        Sink(Rc::new(receive))
    }

    /// For a look at the log that is not the work itself.
    pub fn silent() -> Sink {
        Sink::new(|_| {})
    }

    pub fn report(&self, report: Report) {
        self.0(report);
    }

    pub fn note(&self, message: Arguments) {
        self.report(Report::Note(message));
    }

    pub fn warn(&self, message: Arguments) {
        self.report(Report::Warning(message));
    }

    pub fn error(&self, message: Arguments) {
        self.report(Report::Error(message));
    }
}

/// Reports a file's offsets as progress, seldom enough to cost nothing.
pub struct Meter {
    sink: Sink,
    reported: u64,
}

impl Meter {
    pub fn new(sink: &Sink) -> Meter {
        let sink = sink.clone();
        Meter { sink, reported: 0 }
    }

    #[inline]
    pub fn reach(&mut self, offset: u64) {
        if offset > self.reported + (1 << 20) {
            let before = std::mem::replace(&mut self.reported, offset);
            self.sink.report(Report::Advance(offset - before));
        }
    }
}
