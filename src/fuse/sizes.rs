//! Makes the kernel ask again for the attributes of files whose stored size has changed.

use std::sync::Arc;

use super::Connection;
use crate::error::{Context, Result};
use crate::fs::Fs;

#[derive(Clone)]
pub struct SizePublisher {
    fs: Arc<Fs>,
    connection: Arc<Connection>,
}

impl SizePublisher {
    /// Publishes after each timed commit, until the store's timers stop.
    pub fn start(fs: &Arc<Fs>, connection: &Arc<Connection>) -> Result<Self> {
        fs.track_stale_sizes();
        let publisher = Self { fs: Arc::clone(fs), connection: Arc::clone(connection) };
        let for_thread = publisher.clone();
        let run = move || {
            while for_thread.fs.store().wait_for_timed_commit() {
                for_thread.publish();
            }
        };
        let thread = std::thread::Builder::new().name("sizes".into());
        thread.spawn(run).context("cannot start a thread")?;
        Ok(publisher)
    }

    pub fn publish(&self) {
        for ino in self.fs.take_stale_sizes() {
            self.connection.drop_cached_attributes(ino);
        }
    }
}
