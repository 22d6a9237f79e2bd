//! Whether the store takes changes, and why it has stopped taking them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use rustix::io::Errno;

use crate::disk::{Access, Disk};
use crate::error::{Error, Result};

pub(super) struct Health {
    disk: Arc<dyn Disk>,
    access: Access,
    failure: OnceLock<Error>,
}

impl Health {
    pub fn new(disk: Arc<dyn Disk>, access: Access) -> Self {
        Self { disk, access, failure: OnceLock::new() }
    }

    pub fn access(&self) -> Access {
        self.access
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    /// What a change asks. It gets EROFS, as on any read-only filesystem.
    pub fn check_writable(&self) -> Result<()> {
        if self.access == Access::ReadOnly || self.failure().is_some() {
            return Err(Errno::ROFS.into());
        }
        Ok(())
    }

    /// What a commit asks. It gets EIO, since changes that were accepted will never be durable.
    pub fn check_not_failed(&self) -> Result<()> {
        match self.failure() {
            None => Ok(()),
            Some(cause) => Err(Error::TurnedReadOnly(Arc::new(cause.clone()))),
        }
    }

    /// What is synced to a store that has been removed is not durable.
    pub fn check_intact(&self) -> Result<()> {
        let result = self.disk.check_intact();
        self.stop_on_failure(result.map_err(|error| Error::StoreTakenAway(Arc::new(error))))
    }

    /// Passes on the result of a write or sync. After a failure, what the disk holds is unknown and a retry could
    /// succeed falsely, so nothing more is written. A full disk and an outage are not failures.
    pub fn stop_on_failure<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && error.is_failure()
            && self.failure.set(error.clone()).is_ok()
        {
            tracing::error!("the store is now read-only: {error}");
        }
        result
    }

    /// As `stop_on_failure`, where a panic is a failure too. `worker` is what the message calls the culprit.
    pub fn stop_on_panic(
        &self,
        worker: &'static str,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        match catch_unwind(AssertUnwindSafe(work)) {
            Ok(result) => self.stop_on_failure(result),
            Err(_) => self.stop_on_failure(Err(Error::Panicked(worker))),
        }
    }
}
