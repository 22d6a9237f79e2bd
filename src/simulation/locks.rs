//! The filesystem's locks as tests have them: inside `explore`, threads take turns, and may change at each lock.

use std::cell::Cell;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::lock_api::{self, RawMutex, RawMutexFair, RawMutexTimed, RawRwLock};
use shuttle::scheduler::{Schedule, Scheduler, Task, TaskId};

pub type Mutex<T> = lock_api::Mutex<Switching<parking_lot::RawMutex>, T>;
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, Switching<parking_lot::RawMutex>, T>;
pub type RwLock<T> = lock_api::RwLock<Switching<parking_lot::RawRwLock>, T>;
pub type RwLockReadGuard<'a, T> =
    lock_api::RwLockReadGuard<'a, Switching<parking_lot::RawRwLock>, T>;
pub type RwLockWriteGuard<'a, T> =
    lock_api::RwLockWriteGuard<'a, Switching<parking_lot::RawRwLock>, T>;
pub type MappedRwLockReadGuard<'a, T> =
    lock_api::MappedRwLockReadGuard<'a, Switching<parking_lot::RawRwLock>, T>;

/// Threads that are all waiting for each other reach this within a second.
const MAX_SWITCHES: usize = 5_000_000;

thread_local! {
    /// shuttle runs all the threads of a scenario on the one that started it.
    static IS_EXPLORING: Cell<bool> = const { Cell::new(false) };
}

/// Runs a scenario under the schedule that the seed gives.
pub fn explore(seed: u64, scenario: impl Fn() + Send + Sync + 'static) {
    let mut config = shuttle::Config::new();
    config.stack_size = 2 << 20;
    config.max_steps = shuttle::MaxSteps::FailAfter(MAX_SWITCHES);
    config.failure_persistence = shuttle::FailurePersistence::None;
    let mut rng = Rng::with_seed(seed);
    let mean_burst = 1 << rng.u32(1..8);
    IS_EXPLORING.set(true);
    shuttle::Runner::new(Bursts { rng, mean_burst, has_run: false }, config).run(scenario);
    IS_EXPLORING.set(false);
}

/// Lets each thread run on for a while. Most races need one thread to stand still through many steps of another,
/// which a fresh choice at every step would hardly ever allow.
struct Bursts {
    rng: Rng,
    mean_burst: u32,
    has_run: bool,
}

impl Scheduler for Bursts {
    fn new_execution(&mut self) -> Option<Schedule> {
        (!std::mem::replace(&mut self.has_run, true)).then(|| Schedule::new(self.rng.u64(..)))
    }

    fn next_task(
        &mut self,
        runnable: &[&Task],
        current: Option<TaskId>,
        is_yielding: bool,
    ) -> Option<TaskId> {
        let can_go_on = !is_yielding && runnable.iter().any(|task| Some(task.id()) == current);
        if can_go_on && self.rng.u32(..self.mean_burst) > 0 {
            return current;
        }
        self.rng.choice(runnable).map(|task| task.id())
    }

    fn next_u64(&mut self) -> u64 {
        self.rng.u64(..)
    }
}

pub struct Switching<Raw>(Raw);

pub fn is_exploring() -> bool {
    IS_EXPLORING.get() && !std::thread::panicking()
}

fn try_acquire<Guard>(attempt: impl Fn() -> Option<Guard>) -> Option<Guard> {
    if is_exploring() {
        shuttle::thread::sleep(Duration::ZERO);
    }
    attempt()
}

fn acquire<Guard>(attempt: impl Fn() -> Option<Guard>, wait: impl Fn() -> Guard) -> Guard {
    while is_exploring() {
        match try_acquire(&attempt) {
            Some(guard) => return guard,
            None => shuttle::thread::yield_now(),
        }
    }
    wait()
}

// SAFETY, for all that follows: each lock is taken and released through the one inside it, and by nothing else.

unsafe impl<Raw: RawMutex> RawMutex for Switching<Raw> {
    const INIT: Self = Self(Raw::INIT);
    type Guard = Raw::Guard;

    fn lock(&self) -> Self::Guard {
        acquire(|| self.0.try_lock(), || self.0.lock())
    }

    fn try_lock(&self) -> Option<Self::Guard> {
        try_acquire(|| self.0.try_lock())
    }

    unsafe fn unlock(&self, guard: Self::Guard) {
        unsafe { self.0.unlock(guard) }
    }

    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }
}

unsafe impl<Raw: RawMutexFair> RawMutexFair for Switching<Raw> {
    unsafe fn unlock_fair(&self, guard: Self::Guard) {
        unsafe { self.0.unlock_fair(guard) }
    }
}

unsafe impl RawMutexTimed for Switching<parking_lot::RawMutex> {
    type Duration = Duration;
    type Instant = Instant;

    fn try_lock_for(&self, timeout: Duration) -> Option<Self::Guard> {
        self.try_lock_until(Instant::now() + timeout)
    }

    fn try_lock_until(&self, deadline: Instant) -> Option<Self::Guard> {
        if !is_exploring() {
            return self.0.try_lock_until(deadline);
        }
        shuttle::thread::yield_now();
        self.0.try_lock()
    }
}

unsafe impl<Raw: RawRwLock> RawRwLock for Switching<Raw> {
    const INIT: Self = Self(Raw::INIT);
    type SharedGuard = Raw::SharedGuard;
    type ExclusiveGuard = Raw::ExclusiveGuard;

    fn lock_shared(&self) -> Self::SharedGuard {
        acquire(|| self.0.try_lock_shared(), || self.0.lock_shared())
    }

    fn try_lock_shared(&self) -> Option<Self::SharedGuard> {
        try_acquire(|| self.0.try_lock_shared())
    }

    unsafe fn unlock_shared(&self, guard: Self::SharedGuard) {
        unsafe { self.0.unlock_shared(guard) }
    }

    fn lock_exclusive(&self) -> Self::ExclusiveGuard {
        acquire(|| self.0.try_lock_exclusive(), || self.0.lock_exclusive())
    }

    fn try_lock_exclusive(&self) -> Option<Self::ExclusiveGuard> {
        try_acquire(|| self.0.try_lock_exclusive())
    }

    unsafe fn unlock_exclusive(&self, guard: Self::ExclusiveGuard) {
        unsafe { self.0.unlock_exclusive(guard) }
    }

    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }

    fn is_locked_exclusive(&self) -> bool {
        self.0.is_locked_exclusive()
    }
}
