//! A host directory that stops taking changes once the store in it is removed, or is written to by someone
//! whom no lock kept out. From then on it serves reads through descriptors that it has held all along.
//!
//! The tail is looked at before each write to it and after each sync. Everything else is looked at only
//! when the last inspection is no longer recent. That is safe because a new writer first puts its number in
//! `writer.lock`, and then waits until no other writer's inspection can still count as recent.
//!
//! Lock order: `state`, then the lock of a held file.

mod held_file;
mod inventory;

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::writer_lock::{WriterId, WriterLock};
use super::{Disk, File, HostDisk, Space};
use held_file::HeldFile;
use inventory::{Inventory, holds_data, is_segment};

/// An inspection stays recent for this long, or for as long as a few of them take on a slow host.
const MIN_RECENT: Duration = Duration::from_millis(2);
const RECENT_INSPECTIONS: u32 = 4;
/// On top of that, how long a new writer allows for a write that another has already begun.
const WRITE_IN_FLIGHT: Duration = Duration::from_millis(20);
/// A running daemon commits a second after a change, so by then it has written again.
const COMMIT_DUE: Duration = Duration::from_secs(2);

/// Why the store must not be changed any more.
#[derive(Debug, Clone, thiserror::Error)]
enum Harm {
    #[error(
        "the store was removed while in use ({0} is gone): copy out what you need before you unmount"
    )]
    Removed(String),
    #[error(
        "{0} was replaced while the store was in use, by hand or by another writer: copy out what you \
         need before you unmount"
    )]
    Replaced(String),
    #[error(
        "another writer has changed {0}, and no lock kept it out: use the store from one place at a time"
    )]
    OtherWriter(String),
}

pub struct GuardedDisk(Arc<Guard>);

struct Guard {
    host: HostDisk,
    lock: Option<WriterLock>,
    state: Mutex<State>,
    harm: OnceLock<Harm>,
}

struct State {
    inventory: Inventory,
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

impl GuardedDisk {
    /// Takes the store as it is now for the one to expect. The caller has taken the locks, and has not yet
    /// read any segment or metadata.
    pub fn new(host: HostDisk, lock: Option<WriterLock>) -> io::Result<Self> {
        let state = State {
            last_writer: lock.as_ref().and_then(WriterLock::last_writer),
            inventory: Inventory::take(&host)?,
            has_announced: false,
            recent_until: Instant::now(),
            fastest_inspection: Duration::MAX,
        };
        Ok(Self(Arc::new(Guard { host, lock, state: Mutex::new(state), harm: OnceLock::new() })))
    }

    fn create_with(
        &self,
        name: &str,
        create: fn(&HostDisk, &str) -> io::Result<Arc<dyn File>>,
    ) -> io::Result<Arc<dyn File>> {
        let guard = &self.0;
        let is_held = guard.state.lock().inventory.get(name).is_some();
        if is_held && let Ok(file) = self.open(name) {
            return Ok(file);
        }
        let mut state = guard.allow_change_of_name(name)?;
        let file = create(&guard.host, name).map_err(|error| guard.explain(&mut state, error))?;
        state.inventory.hold(&guard.host, name);
        Ok(self.wrap(name, file, state.inventory.get(name)))
    }

    fn wrap(&self, name: &str, file: Arc<dyn File>, held: Option<Arc<HeldFile>>) -> Arc<dyn File> {
        let guard = Arc::clone(&self.0);
        Arc::new(GuardedFile { guard, file, held, holds_data: holds_data(name) })
    }
}

impl Guard {
    /// Keeps the first harm that is found, and from then on always fails with it.
    fn record(&self, finding: Result<(), Harm>) -> io::Result<()> {
        if let Err(harm) = finding {
            self.harm.get_or_init(|| harm);
        }
        self.check_unharmed()
    }

    fn check_unharmed(&self) -> io::Result<()> {
        match self.harm.get() {
            Some(harm) => Err(io::Error::other(harm.clone())),
            None => Ok(()),
        }
    }

    fn inspect(&self, state: &mut State) -> io::Result<()> {
        self.check_unharmed()?;
        let began = Instant::now();
        self.record(state.inventory.inspect(&self.host))?;
        let last_writer = self.lock.as_ref().and_then(WriterLock::last_writer);
        if last_writer.is_some() && last_writer != state.last_writer {
            return self.record(Err(Harm::OtherWriter("the store".into())));
        }
        let took = began.elapsed();
        state.fastest_inspection = state.fastest_inspection.min(took);
        // Counted from its start, so that an inspection that was held up is not taken for recent.
        state.recent_until = began + state.recent_for();
        Ok(())
    }

    fn inspect_unless_recent(&self, state: &mut State) -> io::Result<()> {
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
        // A full disk may refuse it, and must still let files be deleted.
        let Some(lock) = &self.lock else { return Ok(()) };
        let written = lock.set_last_writer(id);
        if written.is_err() && lock.last_writer() != Some(id) {
            return Ok(());
        }
        state.last_writer = Some(id);
        std::thread::sleep(state.recent_for() + WRITE_IN_FLIGHT);
        self.inspect(state)
    }

    /// Recovery begins by cutting off what no commit covers. On a shared host that may not be what a crash
    /// left but what a running daemon is about to commit, so that daemon gets the time to show itself.
    fn wait_before_first_cut(&self) {
        let is_first_change = !self.state.lock().has_announced;
        if is_first_change && !self.host.is_local() {
            std::thread::sleep(COMMIT_DUE);
        }
    }

    fn allow_change_of_data(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        if state.has_announced {
            self.inspect_unless_recent(&mut state)?;
        } else {
            self.announce(&mut state)?;
        }
        Ok(state)
    }

    /// Names change seldom, so each change gets an inspection of its own.
    fn allow_change_of_name(&self, name: &str) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        if holds_data(name) && !state.has_announced {
            self.announce(&mut state)?;
        } else {
            self.inspect(&mut state)?;
        }
        Ok(state)
    }

    /// The host's own complaint about a directory that has just gone would not name the cause.
    fn explain(&self, state: &mut State, error: io::Error) -> io::Error {
        self.inspect(state).err().unwrap_or(error)
    }
}

impl Disk for GuardedDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let guard = &self.0;
        let mut state = guard.state.lock();
        let (opened, held) = (guard.host.open(name), state.inventory.get(name));
        let Some(held) = held else { return Ok(self.wrap(name, opened?, None)) };
        let is_in_place = opened.is_ok() && held.check_in_place(&guard.host).is_ok();
        // The loss of one file that the store can do without is damage, which the caller must see to mend it.
        let file =
            if !is_in_place && guard.inspect(&mut state).is_err() { held.file() } else { opened? };
        Ok(self.wrap(name, file, Some(held)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.create_with(name, HostDisk::create)
    }

    fn create_in_place(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.create_with(name, HostDisk::create_in_place)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let guard = &self.0;
        let is_held = guard.state.lock().inventory.get(name).is_some();
        if !is_held && guard.host.status(name).is_err_and(held_file::is_gone) {
            return Ok(());
        }
        if is_segment(name) {
            guard.wait_before_first_cut();
        }
        let mut state = guard.allow_change_of_name(name)?;
        let is_sealed = state.inventory.is_sealed_segment(name);
        // Some hosts only hide a file that is removed while open.
        state.inventory.release(name);
        if is_sealed {
            // Freeing it takes a while, and no inspection looks at it.
            drop(state);
            return guard.host.remove(name);
        }
        guard.host.remove(name).inspect_err(|_| state.inventory.hold(&guard.host, name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let guard = &self.0;
        let mut state = guard.allow_change_of_name(from)?;
        let released = [from, to].map(|name| state.inventory.release(name));
        if let Err(error) = guard.host.rename(from, to) {
            for held in released.into_iter().flatten() {
                state.inventory.insert(held);
            }
            return Err(guard.explain(&mut state, error));
        }
        state.inventory.hold(&guard.host, to);
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.0.host.list()
    }

    fn sync(&self) -> io::Result<()> {
        self.0.check_unharmed()?;
        self.0.host.sync()
    }

    fn space(&self) -> io::Result<Space> {
        self.0.host.space()
    }

    fn usage(&self) -> io::Result<u64> {
        self.0.host.usage()
    }

    fn copies_on_write(&self) -> bool {
        self.0.host.copies_on_write()
    }

    fn settle_space(&self) {
        self.0.host.settle_space();
    }

    fn check_intact(&self) -> io::Result<()> {
        let guard = &self.0;
        let mut state = guard.state.lock();
        guard.record(state.inventory.check_tail_in_place(&guard.host))?;
        guard.inspect_unless_recent(&mut state)
    }
}

struct GuardedFile {
    guard: Arc<Guard>,
    file: Arc<dyn File>,
    held: Option<Arc<HeldFile>>,
    holds_data: bool,
}

impl GuardedFile {
    fn allow_change(&self) -> io::Result<()> {
        if !self.holds_data {
            return self.guard.check_unharmed();
        }
        let state = self.guard.allow_change_of_data()?;
        match &self.held {
            Some(held) if state.inventory.is_tail(held) => {
                self.guard.record(held.check_len(&self.guard.host))
            }
            _ => Ok(()),
        }
    }
}

impl File for GuardedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.allow_change()?;
        match &self.held {
            Some(held) => held.write_at(&*self.file, data, offset),
            None => self.file.write_at(data, offset),
        }
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        if self.held.as_ref().is_some_and(|held| is_segment(&held.name) && size < held.len()) {
            self.guard.wait_before_first_cut();
        }
        self.allow_change()?;
        match &self.held {
            Some(held) => held.truncate(&*self.file, size),
            None => self.file.truncate(size),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.guard.check_unharmed()?;
        self.file.sync()?;
        // A segment that was sealed since the last commit is no longer the tail, yet that commit needs it.
        let state = self.guard.state.lock();
        match &self.held {
            Some(held) if state.inventory.has_segment(held) => {
                self.guard.record(held.check_len(&self.guard.host))
            }
            _ => Ok(()),
        }
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<bool> {
        self.guard.check_unharmed()?;
        self.file.reserve(offset, len)
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<bool> {
        self.allow_change()?;
        if let Some(held) = &self.held {
            held.forget_samples(offset..offset.saturating_add(len));
        }
        self.file.punch(offset, len)
    }

    fn allocated(&self) -> io::Result<u64> {
        self.file.allocated()
    }

    fn forget_cache(&self) -> io::Result<()> {
        self.file.forget_cache()
    }

    fn write_behind(&self, offset: u64, len: u64) {
        self.file.write_behind(offset, len);
    }
}
