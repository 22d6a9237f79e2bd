//! A flag that wakes one waiting thread.

use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const RAISED: u8 = 1;
const HURRY: u8 = 2;
const CLOSED: u8 = 4;

/// Wakes one waiting thread; raising it again costs a single load.
#[derive(Default)]
pub struct Signal {
    flags: AtomicU8,
    lock: Mutex<()>,
    wake: Condvar,
}

impl Signal {
    fn set(&self, flags: u8) {
        if self.flags.load(Ordering::SeqCst) & flags != flags {
            self.flags.fetch_or(flags, Ordering::SeqCst);
            let _lock = self.lock.lock();
            self.wake.notify_all();
        }
    }

    pub fn raise(&self) {
        self.set(RAISED);
    }

    /// Raises it and cuts the waiter's delay short.
    pub fn hurry(&self) {
        self.set(RAISED | HURRY);
    }

    pub fn close(&self) {
        self.set(CLOSED);
    }

    /// Waits until raised and for `delay` more, or until `deadline`. False once closed.
    pub fn wait(&self, delay: Duration, deadline: Option<Instant>) -> bool {
        let mut lock = self.lock.lock();
        let none_of = |flags: u8| move |_: &mut ()| self.flags.load(Ordering::SeqCst) & flags == 0;
        let timed_out = match deadline {
            Some(deadline) => self
                .wake
                .wait_while_until(&mut lock, none_of(RAISED | CLOSED), deadline)
                .timed_out(),
            None => {
                self.wake.wait_while(&mut lock, none_of(RAISED | CLOSED));
                false
            }
        };
        if !timed_out {
            self.wake.wait_while_for(&mut lock, none_of(HURRY | CLOSED), delay);
        }
        self.flags.fetch_and(CLOSED, Ordering::SeqCst) & CLOSED == 0
    }
}
