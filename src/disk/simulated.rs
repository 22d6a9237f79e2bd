//! A disk in memory that loses power, fails, fills up and rots on demand.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::{Disk, File, Space};

const SECTOR: usize = 512;
const BLOCK: u64 = 4096;

/// One atomic change of the directory: the name that goes, and the name and file that come.
type Relink = (Option<String>, Option<(String, usize)>);

#[derive(Clone)]
enum Change {
    /// Within one sector.
    Write(usize, Vec<u8>),
    Resize(usize),
}

impl Change {
    fn apply(&self, content: &mut Vec<u8>, filler: u8) {
        match self {
            Self::Resize(len) => content.resize(*len, 0),
            Self::Write(at, bytes) => {
                content.resize(content.len().max(at + bytes.len()), filler);
                content[*at..][..bytes.len()].copy_from_slice(bytes);
            }
        }
    }
}

#[derive(Clone, Default)]
struct Content {
    name: String,
    durable: Vec<u8>,
    current: Vec<u8>,
    unsynced: Vec<Change>,
    blocks: BTreeSet<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    /// This operation and all later ones fail, and change nothing.
    Stop,
    /// This one fails. If it is a sync, what it should have saved never reaches the disk, but stays readable
    /// until the cache is dropped, as on ext4.
    Once,
    /// This one panics.
    Panic,
}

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
    files: Vec<Content>,
    durable: BTreeMap<String, usize>,
    current: BTreeMap<String, usize>,
    unsynced: Vec<Relink>,
    /// With the number of changing operations that still succeed.
    fault: Option<(Fault, u64)>,
    has_failed: bool,
    operations: u64,
    capacity: Option<u64>,
    host: Host,
    /// Syncs of files whose name begins so do nothing; "/" stands for the directory.
    ignored_sync: Option<&'static str>,
    /// `forget_cache` does nothing.
    keeps_cache: bool,
}

impl State {
    fn step(&mut self) -> io::Result<()> {
        self.operations += 1;
        match &mut self.fault {
            None => return Ok(()),
            Some((_, left @ 1..)) => return Ok(()).inspect(|()| *left -= 1),
            Some((Fault::Once, _)) => self.fault = None,
            Some((Fault::Stop, _)) => {}
            Some((Fault::Panic, _)) => {
                self.fault = None;
                panic!("the simulated disk was told to");
            }
        }
        self.has_failed = true;
        Err(io::Error::from_raw_os_error(libc::EIO))
    }

    fn used(&self) -> u64 {
        self.current.values().map(|index| self.files[*index].blocks.len() as u64 * BLOCK).sum()
    }

    fn allocate(&mut self, index: usize, offset: u64, len: u64) -> io::Result<()> {
        let blocks = (offset / BLOCK..(offset + len).div_ceil(BLOCK))
            .filter(|block| !self.files[index].blocks.contains(block));
        let blocks: Vec<_> = blocks.collect();
        if !blocks.is_empty()
            && self
                .capacity
                .is_some_and(|capacity| self.used() + blocks.len() as u64 * BLOCK > capacity)
        {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        self.files[index].blocks.extend(blocks);
        Ok(())
    }

    fn change(&mut self, index: usize, change: Change) {
        change.apply(&mut self.files[index].current, 0);
        self.files[index].unsynced.push(change);
    }

    fn write(&mut self, index: usize, mut at: usize, mut data: &[u8]) {
        while let Some(part) =
            data.split_off(..data.len().min(SECTOR - at % SECTOR)).filter(|part| !part.is_empty())
        {
            self.change(index, Change::Write(at, part.to_vec()));
            at += part.len();
        }
    }

    fn relink(&mut self, gone: Option<&str>, come: Option<(&str, usize)>) {
        let change = (gone.map(String::from), come.map(|(name, index)| (name.to_owned(), index)));
        relink(&mut self.current, &change);
        self.unsynced.push(change);
    }
}

fn relink(names: &mut BTreeMap<String, usize>, (gone, come): &Relink) {
    gone.iter().for_each(|name| _ = names.remove(name));
    names.extend(come.clone());
}

#[derive(Clone, Default)]
pub struct Simulated(Arc<Mutex<State>>);

impl Simulated {
    pub fn on(host: Host) -> Self {
        Self(Arc::new(Mutex::new(State { host, ..State::default() })))
    }

    pub fn set_fault(&self, fault: Fault, after: u64) {
        self.0.lock().fault = Some((fault, after));
    }

    pub fn has_failed(&self) -> bool {
        self.0.lock().has_failed
    }

    pub fn operations(&self) -> u64 {
        self.0.lock().operations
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
        Self(Arc::new(Mutex::new(State {
            fault: None,
            has_failed: false,
            ..self.0.lock().clone()
        })))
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
        let survival = |rng: &mut Rng| [0.0, 0.5, 0.9, 0.99, 1.0][rng.usize(..5)];
        let (mut names, chance) = (old.durable.clone(), survival(rng));
        old.unsynced
            .iter()
            .filter(|_| rng.f64() < chance)
            .for_each(|change| relink(&mut names, change));
        for (name, index) in names {
            let (file, chance, filler) =
                (&old.files[index], survival(rng), if rng.bool() { 0 } else { rng.u8(..) });
            let mut kept: Vec<_> = file.unsynced.iter().filter(|_| rng.f64() < chance).collect();
            if rng.u8(..4) == 0 {
                rng.shuffle(&mut kept);
            }
            let mut content = file.durable.clone();
            kept.into_iter().for_each(|change| change.apply(&mut content, filler));
            new.current.insert(name.clone(), new.files.len());
            new.files.push(Content {
                name,
                durable: content.clone(),
                current: content,
                unsynced: Vec::new(),
                blocks: file.blocks.clone(),
            });
        }
        new.durable = new.current.clone();
        Self(Arc::new(Mutex::new(new)))
    }

    /// Changes a file behind everyone's back.
    pub fn rot(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.0.lock();
        let index = state.current[name];
        change(&mut state.files[index].current);
        state.files[index].durable = state.files[index].current.clone();
    }
}

impl Disk for Simulated {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let index = *self.0.lock().current.get(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(Arc::new(Handle(self.clone(), index)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut state = self.0.lock();
        if !state.current.contains_key(name) {
            state.step()?;
            let index = state.files.len();
            state.files.push(Content { name: name.into(), ..Content::default() });
            state.relink(None, Some((name, index)));
        }
        Ok(Arc::new(Handle(self.clone(), state.current[name])))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        if state.current.contains_key(name) {
            state.step()?;
            state.relink(Some(name), None);
        }
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.step()?;
        let index = *state.current.get(from).ok_or(io::ErrorKind::NotFound)?;
        state.relink(Some(from), Some((to, index)));
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().current.keys().cloned().collect())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        state.step()?;
        if state.ignored_sync != Some("/") {
            (state.durable, state.unsynced) = (state.current.clone(), Vec::new());
        }
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        let state = self.0.lock();
        let total = state.capacity.unwrap_or(1 << 40);
        let free = total.saturating_sub(state.used());
        Ok(Space { total, free, available: free })
    }

    fn usage(&self) -> io::Result<u64> {
        Ok(self.0.lock().used())
    }

    fn copies_on_write(&self) -> bool {
        false
    }

    fn settle_space(&self) {}
}

struct Handle(Simulated, usize);

impl Handle {
    fn host(&self) -> Host {
        self.0.0.lock().host
    }

    fn change(&self, work: impl FnOnce(&mut State, usize) -> io::Result<()>) -> io::Result<()> {
        let mut state = self.0.0.lock();
        state.step()?;
        work(&mut state, self.1)
    }
}

impl File for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.0.0.lock();
        io::Read::read(
            &mut state.files[self.1].current.get(offset as usize..).unwrap_or_default(),
            buffer,
        )
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.change(|state, index| {
            state
                .allocate(index, offset, data.len() as u64)
                .map(|()| state.write(index, offset as usize, data))
        })
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.0.lock().files[self.1].current.len() as u64)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.change(|state, index| {
            state.files[index].blocks.retain(|block| block * BLOCK < size);
            state.change(index, Change::Resize(size as usize));
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.0.0.lock();
        let drops_pages = state.fault == Some((Fault::Once, 0));
        let result = state.step();
        let file = &mut state.files[self.1];
        if drops_pages {
            file.unsynced.clear();
        } else if result.is_ok()
            && state.ignored_sync.is_none_or(|prefix| !file.name.starts_with(prefix))
        {
            file.unsynced.drain(..).for_each(|change| change.apply(&mut file.durable, 0));
        }
        result
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<bool> {
        match self.host() {
            Host::LikeExfat => Ok(false),
            Host::LikeXfs if self.0.space()?.free < len => {
                Err(io::Error::from_raw_os_error(libc::ENOSPC))
            }
            _ => self.change(|state, index| state.allocate(index, offset, len)).map(|()| true),
        }
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<bool> {
        if self.host() == Host::LikeExfat {
            return Ok(false);
        }
        self.change(|state, index| {
            let file = &mut state.files[index];
            file.blocks
                .retain(|block| block * BLOCK < offset || (block + 1) * BLOCK > offset + len);
            let inside = file.current.len().saturating_sub(offset as usize).min(len as usize);
            state.write(index, offset as usize, &vec![0; inside]);
            Ok(())
        })
        .map(|()| true)
    }

    fn allocated(&self) -> io::Result<u64> {
        Ok(self.0.0.lock().files[self.1].blocks.len() as u64 * BLOCK)
    }

    fn forget_cache(&self) -> io::Result<()> {
        let state = &mut *self.0.0.lock();
        if state.keeps_cache {
            return Ok(());
        }
        let file = &mut state.files[self.1];
        file.current = file.durable.clone();
        file.unsynced.iter().for_each(|change| change.apply(&mut file.current, 0));
        Ok(())
    }
}
