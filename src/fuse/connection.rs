//! The connection to the kernel, as the request threads and the rest of the daemon share it.

mod barrier;

use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use fuser::{INodeNo, Notifier};

use super::device::Device;
use super::scheduler::Scheduler;
use super::transfers::Transfers;
use super::{Settings, WriteMode};
use crate::error::{Error, Result};
use crate::meta::Ino;

/// As the offset of a notice, it drops a file's attributes and leaves its pages.
const ATTRIBUTES_ONLY: i64 = -1;

pub struct Connection {
    pub transfers: Transfers,
    pub write_mode: WriteMode,
    /// Reads set access times. A remount may change that.
    pub records_reads: AtomicBool,
    pub(super) device: Arc<Device>,
    pub(super) scheduler: Scheduler,
    /// Set once INIT is answered, before any other request.
    pub(super) notifier: OnceLock<Notifier>,
}

impl Connection {
    pub(super) fn new(device: OwnedFd, settings: &Settings) -> Result<Self> {
        let device = Arc::new(Device(device));
        let scheduler = Scheduler::new(Arc::clone(&device), settings.threads, settings.scheduling)?;
        Ok(Self {
            transfers: Transfers::default(),
            records_reads: AtomicBool::new(settings.records_reads),
            device,
            scheduler,
            notifier: OnceLock::new(),

            write_mode: settings.write_mode,
        })
    }

    pub fn is_mounted(&self) -> bool {
        self.device.is_connected()
    }

    /// The kernel takes no lock of the file for this, so a request may call it.
    pub(super) fn drop_cached_attributes(&self, ino: Ino) {
        // It fails if the kernel has forgotten the file meanwhile.
        let _ = self.notifier.wait().inval_inode(INodeNo(ino.0), ATTRIBUTES_ONLY, 0);
    }

    pub fn check_page_writes_since(&self, since: SystemTime) -> Result<()> {
        match self.transfers.failure_since(since) {
            None => Ok(()),
            Some(errno) => Err(Error::Failed(format!(
                "not all that was written could be stored: {}",
                Error::from(errno)
            ))),
        }
    }

    /// The number of requests so far.
    pub fn requests(&self) -> u64 {
        self.scheduler.requests()
    }
}
