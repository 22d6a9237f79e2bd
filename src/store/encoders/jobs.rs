//! Counts the buffers that the encoders have yet to finish, and lets others wait for them.

use std::collections::BTreeMap;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::threads::blocking;

/// Given out in the order of arrival.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct JobNumber(u64);

#[derive(Default)]
pub(super) struct Jobs {
    unfinished: Mutex<Unfinished>,
    one_has_finished: Condvar,
}

#[derive(Default)]
struct Unfinished {
    costs: BTreeMap<JobNumber, u64>,
    total_cost: u64,
    next: JobNumber,
}

impl Jobs {
    pub fn add(&self, cost: u64) -> JobNumber {
        let mut unfinished = self.unfinished.lock();
        let number = unfinished.next;
        unfinished.next.0 += 1;
        unfinished.total_cost += cost;
        unfinished.costs.insert(number, cost);
        number
    }

    pub fn finish(&self, number: JobNumber) {
        let mut unfinished = self.unfinished.lock();
        if let Some(cost) = unfinished.costs.remove(&number) {
            unfinished.total_cost -= cost;
        }
        self.one_has_finished.notify_all();
    }

    /// Waits until the jobs cost no more than `budget`, or are too few to keep every thread busy.
    pub fn wait_for_capacity(&self, budget: u64, threads: usize) {
        self.wait_while(None, |jobs| jobs.total_cost > budget && jobs.costs.len() >= threads);
    }

    /// Waits for the jobs that have arrived so far, and not for later ones.
    pub fn wait_for_all(&self) {
        let first_later = self.unfinished.lock().next;
        self.wait_while(None, |jobs| jobs.costs.range(..first_later).next().is_some());
    }

    /// Asks `is_done` after each job. Gives up at the deadline, or when no job is left.
    pub fn wait_until(&self, deadline: Instant, is_done: impl Fn() -> bool) {
        self.wait_while(Some(deadline), |_| !is_done());
    }

    fn wait_while(&self, deadline: Option<Instant>, must_wait: impl Fn(&Unfinished) -> bool) {
        let mut unfinished = self.unfinished.lock();
        while !unfinished.costs.is_empty() && must_wait(&unfinished) {
            blocking::announce();
            match deadline {
                // The thread that has the job runs only once this one gives way.
                #[cfg(test)]
                None if crate::simulation::locks::is_exploring() => {
                    parking_lot::MutexGuard::unlocked(&mut unfinished, shuttle::thread::yield_now)
                }
                None => self.one_has_finished.wait(&mut unfinished),
                Some(deadline) => {
                    if self.one_has_finished.wait_until(&mut unfinished, deadline).timed_out() {
                        return;
                    }
                }
            }
        }
    }
}
