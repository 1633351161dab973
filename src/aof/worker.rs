//! Threads for what is too slow for the serving thread.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::thread::{self, JoinHandle};

/// Tells the serving thread that there is something to collect.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

type Task<T> = Box<dyn FnOnce() -> T + Send>;

/// Runs tasks in order. Its owner has a fixed few under way, which bounds both queues.
pub struct Worker<T> {
    tasks: Sender<Task<T>>,
    pub outcomes: Receiver<T>,
    /// For outcomes of work that is done elsewhere.
    pub report: SyncSender<T>,
    thread: JoinHandle<()>,
}

impl<T: Send + 'static> Worker<T> {
    pub fn spawn(name: &str, wake: Wake) -> io::Result<Worker<T>> {
        let (tasks, queue) = mpsc::channel::<Task<T>>();
        let (report, outcomes) = mpsc::sync_channel(8);
        let sender = report.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            for task in queue {
                let _ = sender.send(task());
                wake();
            }
        })?;
        Ok(Worker {
            tasks,
            outcomes,
            report,
            thread,
        })
    }

    pub fn run(&self, task: impl FnOnce() -> T + Send + 'static) {
        let _ = self.tasks.send(Box::new(task));
    }

    /// Waits for the tasks that are under way.
    pub fn finish(self) {
        drop((self.tasks, self.outcomes));
        let _ = self.thread.join();
    }
}
