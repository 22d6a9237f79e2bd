//! Keeps the request thread running between two requests that follow each other closely.

use std::time::{Duration, Instant};

use crate::fuse::device::Device;
use crate::threads::polling_core;

/// Most programs make their next request within this time. An idle mount then sleeps in `read`.
const POLL_FOR: Duration = Duration::from_micros(150);

/// Returns as soon as a request is waiting, and shortly after in any case.
pub fn wait_briefly(device: &Device) {
    let began = Instant::now();
    loop {
        std::thread::yield_now();
        if !device.is_idle() {
            return;
        }
        if began.elapsed() >= POLL_FOR {
            return polling_core::release();
        }
    }
}
