//! Tries a new mount out before it is announced.
//!
//! fuser's threads all begin by reading the device. One request for each brings them under `Turns`, and shows
//! that each has got its memory.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;

use super::{Settings, Turns};
use crate::error::{Context, Error, Result};

/// Tells whether the kernel passes `syncfs` on.
pub type SawSync = Arc<AtomicBool>;

/// `session` is the thread that starts the others. This returns early if that has ended.
pub fn send(
    settings: &Settings,
    turns: &Turns,
    saw_sync: &SawSync,
    session: &JoinHandle<Result<()>>,
) -> Result<()> {
    let mountpoint = &settings.mountpoint;
    let ask = || {
        let_go_of_descriptors();
        while !turns.has_all_threads() && !session.is_finished() {
            ask_for_space(mountpoint, turns)?;
        }
        // The thread at the device went there before the others were in.
        ask_for_space(mountpoint, turns)?;
        if settings.waits_on_sync {
            rustix::fs::syncfs(std::fs::File::open(mountpoint)?)?;
        }
        std::io::Result::Ok(())
    };
    std::thread::scope(|scope| {
        let asking = std::thread::Builder::new().name("first".into()).spawn_scoped(scope, ask)?;
        asking.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
    .context("the new mount does not answer")?;
    if settings.waits_on_sync && !saw_sync.load(SeqCst) {
        return Err(Error::Refused(
            "--wait-on-sync needs Linux 6.18 or later, since this kernel does not pass sync on: \
             leave it out, and use crimpfs sync"
                .into(),
        ));
    }
    Ok(())
}

/// An error from the daemon is an answer too.
fn ask_for_space(mountpoint: &Path, turns: &Turns) -> std::io::Result<()> {
    let served = turns.served();
    let answer = rustix::fs::statfs(mountpoint);
    if turns.served() == served {
        answer?;
        return Err(std::io::Error::other("its mount point does not lead to it"));
    }
    Ok(())
}

/// Leaves this thread without the device. If the daemon is killed while the thread waits for an answer, the
/// device then closes, which ends the wait. A sandbox may forbid the call, and only that safeguard is lost.
pub(super) fn let_go_of_descriptors() {
    // SAFETY: the thread gets a table of descriptors of its own first, and uses none of the closed ones.
    unsafe {
        libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, libc::CLOSE_RANGE_UNSHARE)
    };
}
