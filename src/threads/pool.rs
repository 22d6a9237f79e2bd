//! A fixed set of threads that run jobs in order of arrival.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::error::{Context, Result};

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    /// The pool has been dropped.
    is_closed: bool,
}

/// Dropping it discards waiting jobs and does not wait for running ones.
pub struct Pool {
    queue: Arc<Queue>,
    threads: usize,
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

impl Pool {
    /// Each thread calls `prepare` first. With no threads, jobs run at once on the caller's.
    pub fn new(name: &str, threads: usize, prepare: fn()) -> Result<Self> {
        let pool = Self { queue: Arc::default(), threads };
        for _ in 0..threads {
            let queue = Arc::clone(&pool.queue);
            let work = move || {
                prepare();
                while let Some(job) = queue.take() {
                    // A job reports its own failure; the thread must outlive it.
                    let _ = catch_unwind(AssertUnwindSafe(job));
                }
            };
            std::thread::Builder::new()
                .name(name.into())
                .spawn(work)
                .context("cannot start a thread")?;
        }
        Ok(pool)
    }

    pub fn threads(&self) -> usize {
        self.threads
    }

    pub fn submit(&self, job: impl FnOnce() + Send + 'static) {
        if self.threads == 0 {
            return job();
        }
        self.queue.state.lock().jobs.push_back(Box::new(job));
        self.queue.changed.notify_one();
    }
}

impl Queue {
    /// Waits for a job. Gives `None` once the pool is dropped.
    fn take(&self) -> Option<Job> {
        let mut state = self.state.lock();
        while !state.is_closed {
            if let Some(job) = state.jobs.pop_front() {
                return Some(job);
            }
            self.changed.wait(&mut state);
        }
        None
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut state = self.queue.state.lock();
        state.is_closed = true;
        let discarded = std::mem::take(&mut state.jobs);
        // Dropping a job can do anything, so the lock is released first.
        drop(state);
        self.queue.changed.notify_all();
        drop(discarded);
    }
}
