//! Keeps bulk work off the core on which a request thread polls. It takes no special rights.
//!
//! That thread yields between polls. A bulk thread on its core would then run for a whole time slice, while the
//! next request waits and another core may be idle.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::process::getpid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

const NO_CORE: usize = usize::MAX;

static POLLING_CORE: AtomicUsize = AtomicUsize::new(NO_CORE);

thread_local! {
    static AVOIDED_CORE: Cell<usize> = const { Cell::new(NO_CORE) };
}

/// Says that this thread is serving one small request after another.
pub fn claim() {
    POLLING_CORE.store(sched_getcpu(), Relaxed);
}

/// Says that the request thread is about to sleep.
pub fn release() {
    POLLING_CORE.store(NO_CORE, Relaxed);
}

/// A bulk thread calls this before each job. It may then use all of the process's cores but a claimed one.
pub fn avoid() {
    let core = POLLING_CORE.load(Relaxed);
    if AVOIDED_CORE.replace(core) != core {
        use_all_cores_but(core);
    }
}

fn use_all_cores_but(core: usize) {
    let Ok(mut cores) = sched_getaffinity(Some(getpid())) else { return };
    if core < CpuSet::MAX_CPU && cores.count() > 1 {
        cores.unset(core);
    }
    // If this is refused, the work merely runs where it did.
    let _ = sched_setaffinity(None, &cores);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_leaves_a_core_unless_it_is_the_only_one_and_gets_it_back() {
        let check = || {
            let all = sched_getaffinity(None).unwrap();
            let core = sched_getcpu();
            use_all_cores_but(core);
            assert_eq!(sched_getaffinity(None).unwrap().is_set(core), all.count() == 1);
            use_all_cores_but(NO_CORE);
            assert!(sched_getaffinity(None).unwrap() == all);
        };
        std::thread::spawn(check).join().unwrap();
    }
}
