//! The connection to the kernel, as the request threads and the rest of the daemon share it.

mod barrier;

use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use fuser::Notifier;

use super::Settings;
use super::device::Device;
use super::scheduler::Scheduler;
use super::transfers::Transfers;

pub struct Connection {
    pub transfers: Transfers,
    pub(super) device: Arc<Device>,
    pub(super) scheduler: Scheduler,
    /// Set once INIT is answered, before any other request.
    pub(super) notifier: OnceLock<Notifier>,
}

impl Connection {
    pub(super) fn new(device: OwnedFd, settings: &Settings) -> Self {
        let device = Arc::new(Device(device));
        let scheduler = Scheduler::new(Arc::clone(&device), settings.threads, settings.scheduling);
        Self { transfers: Transfers::default(), device, scheduler, notifier: OnceLock::new() }
    }

    pub fn is_mounted(&self) -> bool {
        self.device.is_connected()
    }

    /// The number of requests so far.
    pub fn requests(&self) -> u64 {
        self.scheduler.requests()
    }
}
