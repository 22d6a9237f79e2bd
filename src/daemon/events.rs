//! What can end the serving of a mount. The daemon's main thread waits for the first of these.

use std::sync::mpsc;

use crate::error::Result;

pub enum Event {
    /// The kernel has let go of the filesystem, or the session has failed.
    SessionEnded(Result<()>),
    TerminationSignal,
    /// Our namespace has lost its last mount, and others still hold copies.
    LastOwnMountGone,
}

pub struct Events {
    pub sender: mpsc::Sender<Event>,
    pub receiver: mpsc::Receiver<Event>,
}

impl Events {
    pub fn new() -> Self {
        let (sender, receiver) = mpsc::channel();
        Self { sender, receiver }
    }
}
