//! Tries a new mount out before it is announced.
//!
//! fuser's threads all begin by reading the device. One request for each brings them under the scheduler, and shows
//! that each has got its memory.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;

use super::{Connection, Settings};
use crate::error::{Context, Error, Result};

/// `session` is the thread that starts the others. This returns early if that has ended.
pub fn send(
    settings: &Settings,
    connection: &Connection,
    has_seen_syncfs: &AtomicBool,
    session: &JoinHandle<Result<()>>,
) -> Result<()> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("first".into());
        let asking =
            thread.spawn_scoped(scope, || ask_each_thread(settings, connection, session))?;
        asking.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
    .context("the new mount does not answer")?;
    if settings.waits_on_sync && !has_seen_syncfs.load(SeqCst) {
        return Err(Error::Refused(
            "--wait-on-sync needs Linux 6.18 or later, since this kernel does not pass sync on: \
             leave it out, and use crimpfs sync"
                .into(),
        ));
    }
    Ok(())
}

fn ask_each_thread(
    settings: &Settings,
    connection: &Connection,
    session: &JoinHandle<Result<()>>,
) -> std::io::Result<()> {
    close_descriptors_of_this_thread();
    while !connection.scheduler.has_all_threads() && !session.is_finished() {
        ask_for_space(&settings.mountpoint, connection)?;
    }
    // The thread at the device went there before the others had joined, and must learn that it is alone.
    ask_for_space(&settings.mountpoint, connection)?;
    if settings.waits_on_sync {
        rustix::fs::syncfs(std::fs::File::open(&settings.mountpoint)?)?;
    }
    Ok(())
}

/// An error from the daemon is an answer too.
fn ask_for_space(mountpoint: &Path, connection: &Connection) -> std::io::Result<()> {
    let requests_before = connection.requests();
    let answer = rustix::fs::statfs(mountpoint);
    if connection.requests() == requests_before {
        answer?;
        return Err(std::io::Error::other("its mount point does not lead to it"));
    }
    Ok(())
}

/// Leaves this thread without the device. If the daemon is killed while the thread waits for an answer, the
/// device then closes, which ends the wait. A sandbox may forbid the call, and only that safeguard is lost.
/// The thread must not log afterwards.
pub fn close_descriptors_of_this_thread() {
    // SAFETY: the thread gets a table of descriptors of its own first, and uses none of the closed ones.
    unsafe {
        libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, libc::CLOSE_RANGE_UNSHARE)
    };
}
