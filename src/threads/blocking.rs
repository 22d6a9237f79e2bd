//! Lets a request thread pass the reading of requests to another just before it does something slow.

use super::readers;

/// Says that this thread is about to wait for the disk, a codec or another thread.
/// It does nothing on a thread that serves no requests.
pub fn announce() {
    readers::hand_over_before_blocking();
}
