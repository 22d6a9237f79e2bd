//! The two traits through which every byte of a store moves, SQLite's included.

use std::io;
use std::sync::Arc;

use crate::error::{Context, Error, Result};

/// The unit in which hosts usually give out space.
pub const HOST_BLOCK: u64 = 4096;
/// Stands for the space of a host that reports none. Sums of it do not overflow.
const UNLIMITED: u64 = u64::MAX / 4;
const COPY_BUFFER: usize = 1 << 20;

/// The host filesystem's room, in bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Space {
    pub total: u64,
    pub free: u64,
    pub available: u64,
}

impl Space {
    /// A host that is overdrawn can report a negative count, which arrives as a huge one and means that nothing is left.
    pub fn from_blocks(block_size: u64, total: u64, free: u64, available: u64) -> Self {
        let bytes = |blocks: u64| match blocks.saturating_mul(block_size) {
            UNLIMITED.. if blocks > total => 0,
            bytes => bytes.min(UNLIMITED),
        };
        Self { total: bytes(total), free: bytes(free), available: bytes(available) }
    }

    /// What is available. Some network filesystems report no size at all, and count as roomy.
    pub fn usable(&self) -> u64 {
        if self.total == 0 { UNLIMITED } else { self.available }
    }
}

/// One flat directory. Creations, removals and renames are durable only after `sync`.
pub trait Disk: Send + Sync {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Opens a file, making an empty one if there is none.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// As `create`, and asks a host that copies on write to overwrite this file in place instead.
    fn create_in_place(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.create(name)
    }
    /// Succeeds if the file is already gone.
    fn remove(&self, name: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn list(&self) -> io::Result<Vec<String>>;
    fn sync(&self) -> io::Result<()>;
    fn space(&self) -> io::Result<Space>;
    /// What the whole directory takes on the host, as `du` counts it.
    fn usage(&self) -> io::Result<u64>;
    /// Whether overwriting takes new space, and a part of a file is freed only along with its neighbours.
    fn copies_on_write(&self) -> bool;
    /// Waits until `space` counts what has been removed.
    fn settle_space(&self);
    /// Fails, and from then on always, once the store has been removed or someone else has written to it.
    fn check_intact(&self) -> io::Result<()> {
        Ok(())
    }

    /// `None` if there is no such file.
    fn open_if_present(&self, name: &str) -> Result<Option<Arc<dyn File>>> {
        match self.open(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some).context_of_read(name),
        }
    }

    /// Zero if there is no such file.
    fn size_of(&self, name: &str) -> Result<u64> {
        match self.open_if_present(name)? {
            Some(file) => file.size().context_of_read(name),
            None => Ok(0),
        }
    }

    fn checked_space(&self) -> Result<Space> {
        self.space().context_of_read("cannot ask the host for its free space")
    }
}

/// Changes are durable only after `sync`.
pub trait File: Send + Sync {
    /// Fills `buffer` unless the file ends first; gives the count.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    /// Also gives back what `reserve` took beyond `size`.
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Takes host space for a range, without changing the size. False if the host has no such thing.
    fn reserve(&self, offset: u64, len: u64) -> io::Result<bool>;
    /// Gives a range's space back to the host; it then reads as zeros. False if the host has no such thing.
    fn punch(&self, offset: u64, len: u64) -> io::Result<bool>;
    /// The bytes that it takes on the host, with what is reserved.
    fn allocated(&self) -> io::Result<u64>;
    /// Makes the next reads come from the disk. The host may keep pages in its cache that it failed to write.
    fn forget_cache(&self) -> io::Result<()>;
    /// A hint to start writing a range out, so that the next `sync` is short.
    fn write_behind(&self, _offset: u64, _len: u64) {}
}

/// A failed sync is never "no space": the kernel may have dropped the pages, so it must not be retried.
pub fn sync(result: io::Result<()>, what: &str) -> Result<()> {
    result.map_err(|error| Error::Host {
        action: format!("cannot sync {what}"),
        source: error.into(),
    })
}

/// Makes creations, removals and renames durable.
pub fn sync_directory(disk: &dyn Disk) -> Result<()> {
    sync(disk.sync(), "the store's directory")
}

/// The first `limit` bytes of a small file.
pub fn read_all(disk: &dyn Disk, name: &str, limit: usize) -> io::Result<Vec<u8>> {
    let mut content = vec![0; limit];
    let len = disk.open(name)?.read_at(&mut content, 0)?;
    content.truncate(len);
    Ok(content)
}

pub fn copy(from: &dyn File, to: &dyn File) -> io::Result<()> {
    let mut buffer = vec![0; COPY_BUFFER];
    for offset in (0..from.size()?).step_by(buffer.len()) {
        let len = from.read_at(&mut buffer, offset)?;
        to.write_at(&buffer[..len], offset)?;
    }
    Ok(())
}

/// Replaces `name` with what `fill` writes, so that a crash leaves the old file or the new.
pub fn write_whole<T>(
    disk: &dyn Disk,
    name: &str,
    fill: impl FnOnce(&dyn File) -> Result<T>,
) -> Result<T> {
    let new_name = format!("{name}.new");
    let result = write_and_rename(disk, &new_name, name, fill);
    if result.is_err() {
        let _ = disk.remove(&new_name);
    }
    result
}

fn write_and_rename<T>(
    disk: &dyn Disk,
    new_name: &str,
    name: &str,
    fill: impl FnOnce(&dyn File) -> Result<T>,
) -> Result<T> {
    disk.remove(new_name).context(new_name)?;
    let file = disk.create(new_name).context(new_name)?;
    let value = fill(&*file)?;
    sync(file.sync(), new_name)?;
    disk.rename(new_name, name).context(new_name)?;
    sync_directory(disk)?;
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_negative_count_of_free_blocks_is_no_space_and_a_boundless_one_is_plenty() {
        let overdrawn = Space::from_blocks(4096, 1000, 3, -5i64 as u64);
        assert_eq!((overdrawn.free, overdrawn.usable()), (3 * 4096, 0));
        assert_eq!(Space::from_blocks(4096, u64::MAX, u64::MAX, u64::MAX).usable(), UNLIMITED);
        assert_eq!(Space::from_blocks(4096, 0, 0, 0).usable(), UNLIMITED);
    }
}
