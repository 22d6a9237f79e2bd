//! Lets a thread give way to everything else.

/// Lowers this thread to idle I/O priority.
pub fn yield_disk() {
    const WHO_THREAD: libc::c_int = 1;
    const CLASS_IDLE: libc::c_int = 3 << 13;
    // SAFETY: the call takes no pointer. If it is refused, the work merely runs at the usual priority.
    unsafe { libc::syscall(libc::SYS_ioprio_set, WHO_THREAD, 0, CLASS_IDLE) };
}

/// Lowers this thread to idle CPU priority too. Only for threads that take no lock that a request needs.
/// False if the system refuses.
pub fn run_when_idle() -> bool {
    yield_disk();
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
    // SAFETY: all zeros is a valid sched_param, and it outlives the call.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed()) == 0 }
}

/// For threads that work in bulk: requests get the CPU before them, but they are never starved.
pub fn run_in_bulk() {
    // SAFETY: as above.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed()) };
    let thread = Some(rustix::thread::gettid());
    let nice = rustix::process::getpriority_process(thread).unwrap_or(0);
    let _ = rustix::process::setpriority_process(thread, nice + 4);
}
