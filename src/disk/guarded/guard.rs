//! When the store is inspected, and how a writer makes itself known to others.

use std::io;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::harm::Harm;
use super::inventory::{Inventory, holds_data};
use crate::disk::HostDisk;
use crate::disk::writer_lock::{WriterId, WriterLock};

/// An inspection stays recent for this long, or for as long as a few of them take on a slow host.
const MIN_RECENT: Duration = Duration::from_millis(2);
const RECENT_INSPECTIONS: u32 = 4;
/// On top of that, how long a new writer allows for a write that another has already begun.
const WRITE_IN_FLIGHT: Duration = Duration::from_millis(20);
/// A running daemon commits a second after a change, so by then it has written again.
const COMMIT_DUE: Duration = Duration::from_secs(2);

pub struct Guard {
    pub host: HostDisk,
    lock: Option<WriterLock>,
    pub state: Mutex<State>,
    harm: OnceLock<Harm>,
}

pub struct State {
    pub inventory: Inventory,
    /// Whom `writer.lock` should name.
    last_writer: Option<WriterId>,
    has_announced: bool,
    recent_until: Instant,
    fastest_inspection: Duration,
}

impl State {
    fn recent_for(&self) -> Duration {
        self.fastest_inspection.saturating_mul(RECENT_INSPECTIONS).max(MIN_RECENT)
    }
}

impl Guard {
    pub fn new(host: HostDisk, lock: Option<WriterLock>) -> io::Result<Self> {
        let last_writer = match &lock {
            Some(lock) => lock.last_writer()?,
            None => None,
        };
        let state = State {
            last_writer,
            inventory: Inventory::take(&host)?,
            has_announced: false,
            recent_until: Instant::now(),
            fastest_inspection: Duration::MAX,
        };
        Ok(Self { host, lock, state: Mutex::new(state), harm: OnceLock::new() })
    }

    /// Keeps the first harm that is found, and from then on always fails with it.
    pub fn record(&self, finding: Result<(), Harm>) -> io::Result<()> {
        if let Err(harm) = finding {
            self.harm.get_or_init(|| harm);
        }
        self.check_unharmed()
    }

    pub fn check_unharmed(&self) -> io::Result<()> {
        match self.harm.get() {
            Some(harm) => Err(io::Error::other(harm.clone())),
            None => Ok(()),
        }
    }

    pub fn inspect(&self, state: &mut State) -> io::Result<()> {
        self.check_unharmed()?;
        let began = Instant::now();
        self.record(state.inventory.inspect(&self.host))?;
        // A lock file that cannot be read proves nothing.
        if let Some(lock) = &self.lock
            && let Ok(Some(writer)) = lock.last_writer()
            && Some(writer) != state.last_writer
        {
            return self.record(Err(Harm::OtherWriter("the store".into())));
        }
        let took = began.elapsed();
        state.fastest_inspection = state.fastest_inspection.min(took);
        // Counted from its start, so that an inspection that was held up is not taken for recent.
        state.recent_until = began + state.recent_for();
        Ok(())
    }

    pub fn inspect_unless_recent(&self, state: &mut State) -> io::Result<()> {
        if Instant::now() < state.recent_until {
            self.check_unharmed()
        } else {
            self.inspect(state)
        }
    }

    /// Tells other writers to stop. It is put off until the first change, so that opening a store harms no one.
    fn announce(&self, state: &mut State) -> io::Result<()> {
        self.inspect(state)?;
        let id = WriterId::random()?;
        state.has_announced = true;
        let Some(lock) = &self.lock else { return Ok(()) };
        // A write that reports a failure may have arrived all the same.
        let is_written = lock.set_last_writer(id).is_ok()
            || lock.last_writer().is_ok_and(|writer| writer == Some(id));
        if !is_written {
            // A full disk may refuse the write, and must still let files be deleted.
            return Ok(());
        }
        state.last_writer = Some(id);
        std::thread::sleep(state.recent_for() + WRITE_IN_FLIGHT);
        self.inspect(state)
    }

    /// Recovery begins by cutting off what no commit covers. On a shared host that may not be what a crash
    /// left but what a running daemon is about to commit, so that daemon gets the time to show itself.
    pub fn wait_before_first_cut(&self) {
        let is_first_change = !self.state.lock().has_announced;
        if is_first_change && !self.host.is_local() {
            std::thread::sleep(COMMIT_DUE);
        }
    }

    pub fn allow_change_of_data(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        if state.has_announced {
            self.inspect_unless_recent(&mut state)?;
        } else {
            self.announce(&mut state)?;
        }
        Ok(state)
    }

    /// Names change seldom, so each change gets an inspection of its own.
    pub fn allow_change_of_name(&self, name: &str) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        if holds_data(name) && !state.has_announced {
            self.announce(&mut state)?;
        } else {
            self.inspect(&mut state)?;
        }
        Ok(state)
    }

    /// The host's own complaint about a directory that has just gone would not name the cause.
    pub fn explain(&self, state: &mut State, error: io::Error) -> io::Error {
        self.inspect(state).err().unwrap_or(error)
    }
}
