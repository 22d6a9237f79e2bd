//! A fixed set of threads that run jobs in order of arrival.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::error::{Context, Result};

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    /// `None` once the pool is dropped.
    jobs: Mutex<Option<VecDeque<Job>>>,
    ready: Condvar,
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
        *pool.queue.jobs.lock() = Some(VecDeque::new());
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
        if let Some(jobs) = self.queue.jobs.lock().as_mut() {
            jobs.push_back(Box::new(job));
        }
        self.queue.ready.notify_one();
    }
}

impl Queue {
    fn take(&self) -> Option<Job> {
        let mut jobs = self.jobs.lock();
        loop {
            if let Some(job) = jobs.as_mut()?.pop_front() {
                return Some(job);
            }
            self.ready.wait(&mut jobs);
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let _discarded = self.queue.jobs.lock().take();
        self.queue.ready.notify_all();
    }
}
