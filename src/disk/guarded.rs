//! A host directory that stops taking changes once the store in it is removed, or is written to by someone
//! whom no lock kept out. From then on it serves reads through descriptors that it has held all along.
//!
//! The tail is looked at before each write to it and after each sync. Everything else is looked at only
//! when the last inspection is no longer recent. That is safe because a new writer first puts its number in
//! `writer.lock`, and then waits until no other writer's inspection can still count as recent.
//!
//! Lock order: `state`, then the lock of a held file.

mod file;
mod guard;
mod harm;
mod held_file;
mod inventory;

use std::io;
use std::sync::Arc;

use super::writer_lock::WriterLock;
use super::{Disk, File, HostDisk, Space};
use file::GuardedFile;
use guard::Guard;
use held_file::HeldFile;
use inventory::{holds_data, is_segment};

pub struct GuardedDisk(Arc<Guard>);

impl GuardedDisk {
    /// Takes the store as it is now for the one to expect. The caller has taken the locks, and has not yet
    /// read any segment or metadata.
    pub fn new(host: HostDisk, lock: Option<WriterLock>) -> io::Result<Self> {
        Ok(Self(Arc::new(Guard::new(host, lock)?)))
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
        if let Err(outage) = state.inventory.hold(&guard.host, name)
            && is_segment(name)
            && !is_held
        {
            // The next inspection would take a new segment that is not held for another writer's.
            if file.size().is_ok_and(|size| size == 0) {
                drop(file);
                guard.host.remove(name)?;
            }
            return Err(outage);
        }
        Ok(self.wrap(name, file, state.inventory.get(name)))
    }

    fn wrap(&self, name: &str, file: Arc<dyn File>, held: Option<Arc<HeldFile>>) -> Arc<dyn File> {
        let guard = Arc::clone(&self.0);
        Arc::new(GuardedFile { guard, file, held, holds_data: holds_data(name) })
    }
}

impl Disk for GuardedDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let guard = &self.0;
        let mut state = guard.state.lock();
        let opened = guard.host.open(name);
        let Some(held) = state.inventory.get(name) else {
            return Ok(self.wrap(name, opened?, None));
        };
        let is_in_place = opened.is_ok() && held.check_in_place(&guard.host).is_ok();
        // Only a store that is taken away is read through the held descriptors. The loss of one file that the
        // store can do without is damage, which the caller must see to repair it.
        let is_taken_away = !is_in_place && guard.inspect(&mut state).is_err();
        let file = if is_taken_away { held.file() } else { opened? };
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
        let result = guard.host.remove(name);
        if result.is_err() {
            let _ = state.inventory.hold(&guard.host, name);
        }
        result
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
        // The rename has happened, so an outage here only leaves the file unwatched.
        let _ = state.inventory.hold(&guard.host, to);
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
