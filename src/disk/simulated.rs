//! A disk in memory that loses power, fails, is out of reach, fills up and rots on demand.

mod content;
mod faults;

use std::io;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use rustix::io::Errno;

pub use faults::{Fault, Outage};

use super::{Disk, File, HOST_BLOCK, Space};
use content::{Content, Directory, FileIndex, NameChange};
use faults::{Call, Faults};

/// The size that is reported while no capacity is set.
const LARGE_DISK: u64 = 1 << 40;

/// What the host does with `reserve` and `punch`.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Host {
    #[default]
    LikeExt4,
    /// Reserving takes free blocks, even over a range that has them already.
    LikeXfs,
    /// It can do neither.
    LikeExfat,
}

#[derive(Clone, Default)]
struct State {
    /// A removed file stays here, since it may still be open or come back after a power cut.
    files: Vec<Content>,
    directory: Directory,
    faults: Faults,
    /// The calls so far that could change something.
    operations: u64,
    capacity: Option<u64>,
    host: Host,
    /// Syncs of files whose name begins so do nothing; "/" stands for the directory.
    ignored_sync: Option<&'static str>,
    /// `forget_cache` does nothing.
    keeps_cache: bool,
}

impl State {
    fn begin_change(&mut self) -> io::Result<()> {
        self.operations += 1;
        self.faults.allow_change()
    }

    fn find(&self, name: &str) -> io::Result<FileIndex> {
        self.directory.current.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
    }

    fn add_file(&mut self, content: Content) -> FileIndex {
        let file = self.files.len();
        self.directory.change(NameChange::Create { name: content.name.clone(), file });
        self.files.push(content);
        file
    }

    fn allocated(&self, file: FileIndex) -> u64 {
        self.files[file].blocks.len() as u64 * HOST_BLOCK
    }

    fn used(&self) -> u64 {
        self.directory.current.values().map(|file| self.allocated(*file)).sum()
    }

    fn space(&self) -> Space {
        let total = self.capacity.unwrap_or(LARGE_DISK);
        let free = total.saturating_sub(self.used());
        Space { total, free, available: free }
    }

    fn allocate(&mut self, file: FileIndex, offset: u64, len: u64) -> io::Result<()> {
        let blocks = offset / HOST_BLOCK..(offset + len).div_ceil(HOST_BLOCK);
        let new: Vec<_> = blocks.filter(|block| !self.files[file].blocks.contains(block)).collect();
        if let Some(capacity) = self.capacity
            && !new.is_empty()
            && self.used() + new.len() as u64 * HOST_BLOCK > capacity
        {
            return Err(Errno::NOSPC.into());
        }
        self.files[file].blocks.extend(new);
        Ok(())
    }
}

#[derive(Clone, Default)]
pub struct Simulated(Arc<Mutex<State>>);

impl Simulated {
    fn of(state: State) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn on(host: Host) -> Self {
        Self::of(State { host, ..State::default() })
    }

    /// The fault comes once `after` more changing operations have succeeded.
    pub fn set_fault(&self, fault: Fault, after: u64) {
        self.0.lock().faults.plan_fault(fault, after);
    }

    pub fn has_failed(&self) -> bool {
        self.0.lock().faults.has_failed
    }

    /// Of the calls that this outage would hit, `after` more succeed, and then `lasting` fail.
    pub fn set_outage(&self, outage: Outage, after: u64, lasting: u64) {
        self.0.lock().faults.plan_outage(outage, after, lasting);
    }

    pub fn end_outage(&self) {
        self.0.lock().faults.end_outage();
    }

    /// The calls that outages have hit so far.
    pub fn refused_calls(&self) -> u64 {
        self.0.lock().faults.refused_calls
    }

    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// The name that each file had when it was made, in order, also of those that are gone.
    pub fn created_names(&self) -> Vec<String> {
        self.0.lock().files.iter().map(|file| file.name.clone()).collect()
    }

    pub fn set_capacity(&self, capacity: Option<u64>) {
        self.0.lock().capacity = capacity;
    }

    pub fn ignore_sync(&self, prefix: Option<&'static str>) {
        self.0.lock().ignored_sync = prefix;
    }

    pub fn keep_cache(&self) {
        self.0.lock().keeps_cache = true;
    }

    /// The disk as a new process finds it: what was unsynced is there, and still unsynced.
    pub fn after_kill(&self) -> Self {
        let state = self.0.lock().clone();
        Self::of(State { faults: Faults::default(), ..state })
    }

    /// The disk after the power has gone: of all that was unsynced, any sectors, sizes and names remain.
    pub fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let old = self.0.lock();
        let mut new = State {
            capacity: old.capacity,
            host: old.host,
            ignored_sync: old.ignored_sync,
            ..State::default()
        };
        for (name, file) in old.directory.names_after_power_cut(rng) {
            new.add_file(old.files[file].after_power_cut(&name, rng));
        }
        new.directory.sync();
        Self::of(new)
    }

    /// Changes a file behind everyone's back.
    pub fn rot(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.0.lock();
        let file = state.directory.current[name];
        state.files[file].rot(change);
    }

    fn lock_for_call(&self, call: Call) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        state.faults.allow_call(call)?;
        Ok(state)
    }

    fn lock_for_change(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        state.begin_change()?;
        Ok(state)
    }

    fn handle(&self, file: FileIndex) -> Arc<dyn File> {
        Arc::new(Handle { disk: self.clone(), file })
    }
}

impl Disk for Simulated {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = self.lock_for_call(Call::OpenOrList)?.find(name)?;
        Ok(self.handle(file))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut state = self.lock_for_call(Call::Create)?;
        if let Ok(file) = state.find(name) {
            return Ok(self.handle(file));
        }
        state.begin_change()?;
        Ok(self.handle(state.add_file(Content::new(name))))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        if state.find(name).is_ok() {
            state.begin_change()?;
            state.directory.change(NameChange::Remove { name: name.into() });
        }
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.lock_for_change()?;
        let file = state.find(from)?;
        state.directory.change(NameChange::Rename { from: from.into(), to: to.into(), file });
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.lock_for_call(Call::OpenOrList)?.directory.current.keys().cloned().collect())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.lock_for_change()?;
        if state.ignored_sync != Some("/") {
            state.directory.sync();
        }
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        Ok(self.lock_for_call(Call::Read)?.space())
    }

    fn usage(&self) -> io::Result<u64> {
        Ok(self.lock_for_call(Call::OpenOrList)?.used())
    }

    fn copies_on_write(&self) -> bool {
        false
    }

    fn settle_space(&self) {}
}

struct Handle {
    disk: Simulated,
    file: FileIndex,
}

impl File for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.disk.lock_for_call(Call::Read)?;
        let mut rest = state.files[self.file].current.get(offset as usize..).unwrap_or_default();
        io::Read::read(&mut rest, buffer)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.disk.lock_for_change()?;
        state.allocate(self.file, offset, data.len() as u64)?;
        state.files[self.file].write(offset as usize, data);
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.lock_for_call(Call::Read)?.files[self.file].current.len() as u64)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let mut state = self.disk.lock_for_change()?;
        let content = &mut state.files[self.file];
        content.blocks.retain(|block| block * HOST_BLOCK < size);
        content.resize(size as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        if state.faults.fails_only_next_change() {
            state.files[self.file].fail_sync();
        }
        state.begin_change()?;
        let name = &state.files[self.file].name;
        let is_ignored = state.ignored_sync.is_some_and(|prefix| name.starts_with(prefix));
        if !is_ignored {
            state.files[self.file].sync();
        }
        Ok(())
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<bool> {
        let mut state = self.disk.0.lock();
        match state.host {
            Host::LikeExfat => return Ok(false),
            Host::LikeXfs if state.space().free < len => return Err(Errno::NOSPC.into()),
            Host::LikeXfs | Host::LikeExt4 => {}
        }
        state.begin_change()?;
        state.allocate(self.file, offset, len)?;
        Ok(true)
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<bool> {
        let mut state = self.disk.0.lock();
        if state.host == Host::LikeExfat {
            return Ok(false);
        }
        state.begin_change()?;
        let content = &mut state.files[self.file];
        content
            .blocks
            .retain(|block| block * HOST_BLOCK < offset || (block + 1) * HOST_BLOCK > offset + len);
        let inside = content.current.len().saturating_sub(offset as usize).min(len as usize);
        content.write(offset as usize, &vec![0; inside]);
        Ok(true)
    }

    fn allocated(&self) -> io::Result<u64> {
        Ok(self.disk.lock_for_call(Call::Read)?.allocated(self.file))
    }

    fn forget_cache(&self) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        if !state.keeps_cache {
            state.files[self.file].forget_cache();
        }
        Ok(())
    }
}
