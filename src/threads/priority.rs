//! Sets the priority of a thread, and the core on which it runs.

use rustix::process::{getpriority_process, setpriority_process};
use rustix::thread::{CpuSet, Pid, gettid, sched_setaffinity};

const WHO_THREAD: libc::c_int = 1;
/// An I/O priority is a class, shifted this far, and a level.
const CLASS_SHIFT: u32 = 13;
const DISK_USUAL: libc::c_int = 2 << CLASS_SHIFT | 4;
const DISK_IDLE: libc::c_int = 3 << CLASS_SHIFT;
const LOWEST_NICE: i32 = 19;
/// At this distance a bulk thread gets less than half of a request thread's share.
const BULK_NICE_STEP: i32 = 4;

/// False if the system refuses.
fn set_scheduler(thread: Pid, policy: libc::c_int) -> bool {
    // SAFETY: all zeros is a valid sched_param, and it outlives the call.
    unsafe { libc::sched_setscheduler(thread.as_raw_pid(), policy, &std::mem::zeroed()) == 0 }
}

pub fn scheduler() -> libc::c_int {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sched_getscheduler(0) }
}

fn set_disk_priority(thread: Pid, priority: libc::c_int) {
    // SAFETY: the call takes no pointer. If it is refused, the work merely runs at the usual priority.
    unsafe { libc::syscall(libc::SYS_ioprio_set, WHO_THREAD, thread.as_raw_pid(), priority) };
}

/// Lowers this thread to idle I/O priority.
pub fn yield_disk() {
    set_disk_priority(gettid(), DISK_IDLE);
}

/// Lowers this thread to idle CPU priority too. Only for threads that take no lock that a request needs.
/// False if the system refuses.
pub fn run_when_idle() -> bool {
    yield_disk();
    let _ = setpriority_process(Some(gettid()), LOWEST_NICE);
    set_scheduler(gettid(), libc::SCHED_IDLE)
}

/// For threads that work in bulk: requests get the CPU before them, but they are never starved.
pub fn run_in_bulk() {
    set_scheduler(gettid(), libc::SCHED_BATCH);
    let nice = getpriority_process(Some(gettid())).unwrap_or(0);
    let _ = setpriority_process(Some(gettid()), nice + BULK_NICE_STEP);
}

/// Gives a thread idle CPU priority until `restore`.
pub fn lower(thread: Pid) -> bool {
    // SAFETY: the call takes no pointer.
    let disk = unsafe { libc::syscall(libc::SYS_ioprio_get, WHO_THREAD, thread.as_raw_pid()) };
    // An I/O priority that was never set would follow, and I/O that is queued cannot be restored.
    if disk >> CLASS_SHIFT == 0 {
        set_disk_priority(thread, DISK_USUAL);
    }
    set_scheduler(thread, libc::SCHED_IDLE)
}

pub fn restore(thread: Pid) -> bool {
    set_scheduler(thread, libc::SCHED_OTHER)
}

/// Whether `restore` undoes `lower`, which takes root or a raised RLIMIT_NICE.
pub fn can_restore() -> bool {
    let probe = || scheduler() == libc::SCHED_OTHER && lower(gettid()) && restore(gettid());
    // The probe has a thread of its own, which may be left at idle priority.
    match std::thread::Builder::new().spawn(probe) {
        Ok(thread) => thread.join().unwrap_or(false),
        Err(_) => false,
    }
}

/// Confines a thread to one core. False if that core is not among the allowed ones, or the system refuses.
pub fn pin(thread: Pid, core: usize, allowed_cores: &CpuSet) -> bool {
    if core >= CpuSet::MAX_CPU || !allowed_cores.is_set(core) {
        return false;
    }
    let mut only = CpuSet::new();
    only.set(core);
    sched_setaffinity(Some(thread), &only).is_ok()
}
