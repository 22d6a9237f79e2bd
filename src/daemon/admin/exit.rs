//! Passes the result of closing the store to the clients that wait for it.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::error::Result;

/// How long the daemon stays for clients that have yet to be told.
const LAST_REPLIES: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Exit {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    closed: Option<Result<()>>,
    waiters: usize,
}

/// Keeps the daemon from exiting; drop it once the client has its reply.
pub struct Waiter<'a>(&'a Exit);

impl Exit {
    pub fn waiter(&self) -> Waiter<'_> {
        self.state.lock().waiters += 1;
        Waiter(self)
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed.is_some()
    }

    pub fn wait_until_closed(&self) -> Result<()> {
        let mut state = self.state.lock();
        loop {
            if let Some(closed) = &state.closed {
                return closed.clone();
            }
            self.changed.wait(&mut state);
        }
    }

    pub fn announce(&self, closed: &Result<()>) {
        let mut state = self.state.lock();
        state.closed = Some(closed.clone());
        self.changed.notify_all();
        self.changed.wait_while_for(&mut state, |state| state.waiters > 0, LAST_REPLIES);
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.state.lock().waiters -= 1;
        self.0.changed.notify_all();
    }
}
