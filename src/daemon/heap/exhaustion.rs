//! Logs a failed allocation. Rust then aborts, with a message to a standard error that a daemon does not have.
//!
//! The failing thread may hold any lock, so another one writes the line.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::Thread;
use std::time::{Duration, Instant};

/// Freed to make room for the line.
const RESERVE: usize = 256 << 10;
const LOG_WAIT: Duration = Duration::from_secs(2);

static REPORTER: OnceLock<Thread> = OnceLock::new();
static FAILED_SIZE: AtomicUsize = AtomicUsize::new(0);
static IS_LOGGED: AtomicBool = AtomicBool::new(false);

struct Reporting;

#[global_allocator]
static ALLOCATOR: Reporting = Reporting;

// SAFETY: every call goes to the system's allocator as it came, and its result comes back unchanged.
unsafe impl GlobalAlloc for Reporting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        checked(unsafe { System.realloc(block, layout, size) }, size)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}

fn checked(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() {
        report(size);
    }
    block
}

#[cold]
fn report(size: usize) {
    let Some(reporter) = REPORTER.get() else { return };
    FAILED_SIZE.store(size, SeqCst);
    reporter.unpark();
    let began = Instant::now();
    while !IS_LOGGED.load(SeqCst) && began.elapsed() < LOG_WAIT {
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub fn start_reporter() {
    let reserve = std::hint::black_box(Vec::<u8>::with_capacity(RESERVE));
    let wait = move || {
        while FAILED_SIZE.load(SeqCst) == 0 {
            std::thread::park();
        }
        drop(reserve);
        tracing::error!(
            "out of memory: cannot allocate {} bytes, so the daemon ends; \
             raise ulimit -v or lower --cache-size, and mount again",
            FAILED_SIZE.load(SeqCst)
        );
        IS_LOGGED.store(true, SeqCst);
    };
    match std::thread::Builder::new().name("memory".into()).spawn(wait) {
        Ok(reporter) => _ = REPORTER.set(reporter.thread().clone()),
        Err(error) => tracing::warn!("a lack of memory will not be logged: {error}"),
    }
}
