//! A store in a directory of the host, held under a lock on that directory.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FallocateFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::{Disk, File, Space};

/// The `statfs` types of btrfs, ZFS and bcachefs.
const COPY_ON_WRITE: [u32; 3] = [0x9123_683e, 0x2fc1_2fc1, 0xca45_1a4e];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    ReadWrite,
}

pub struct HostDisk {
    directory: OwnedFd,
    access: Access,
    /// Set when root works on another user's store, whose new files must stay that user's.
    owner: Option<(u32, u32)>,
}

impl HostDisk {
    pub fn new(path: &Path, access: Access) -> io::Result<Self> {
        let directory =
            fs::open(path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let stat = fs::fstat(&directory)?;
        let foreign = rustix::process::geteuid().is_root() && stat.st_uid != 0;
        Ok(Self { directory, access, owner: foreign.then_some((stat.st_uid, stat.st_gid)) })
    }

    /// Readers share the lock and a writer holds it alone, until this value is dropped. The directory
    /// itself carries it, so it works on read-only media and there is no lock file to lose.
    pub fn try_lock(&self) -> io::Result<bool> {
        let operation = match self.access {
            Access::ReadOnly => FlockOperation::NonBlockingLockShared,
            Access::ReadWrite => FlockOperation::NonBlockingLockExclusive,
        };
        match fs::flock(&self.directory, operation) {
            Err(Errno::WOULDBLOCK) => Ok(false),
            result => Ok(result.map(|()| true)?),
        }
    }

    pub fn make_private(&self) -> io::Result<()> {
        Ok(fs::fchmod(&self.directory, Mode::RWXU)?)
    }

    fn writable(&self) -> io::Result<&OwnedFd> {
        if self.access == Access::ReadOnly { Err(Errno::ROFS.into()) } else { Ok(&self.directory) }
    }

    fn open_with(&self, name: &str, flags: OFlags) -> io::Result<std::fs::File> {
        // NONBLOCK keeps a FIFO under a store's name from hanging us; regular files ignore it.
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        Ok(fs::openat(&self.directory, name, flags, Mode::RUSR | Mode::WUSR)?.into())
    }
}

impl Disk for HostDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let flags = if self.access == Access::ReadOnly { OFlags::RDONLY } else { OFlags::RDWR };
        Ok(Arc::new(HostFile(self.open_with(name, flags)?)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.writable()?;
        let file = match self.open_with(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return self.open(name),
            file => file?,
        };
        if let Some((uid, gid)) = self.owner {
            std::os::unix::fs::fchown(&file, Some(uid), Some(gid))?;
        }
        Ok(Arc::new(HostFile(file)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match fs::unlinkat(self.writable()?, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            result => Ok(result?),
        }
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(fs::renameat(self.writable()?, from, &self.directory, to)?)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::Dir::read_from(&self.directory)? {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(fs::fsync(self.writable()?)?)
    }

    fn space(&self) -> io::Result<Space> {
        let host = fs::fstatvfs(&self.directory)?;
        let bytes = |blocks: u64| blocks.saturating_mul(host.f_frsize);
        Ok(Space {
            total: bytes(host.f_blocks),
            free: bytes(host.f_bfree),
            available: bytes(host.f_bavail),
        })
    }

    fn usage(&self) -> io::Result<u64> {
        let blocks = |name: &str| {
            fs::statat(&self.directory, name, AtFlags::SYMLINK_NOFOLLOW).map_or(0, |s| s.st_blocks)
        };
        Ok(self
            .list()?
            .iter()
            .map(String::as_str)
            .chain(["."])
            .map(|name| blocks(name) as u64 * 512)
            .sum())
    }

    fn copies_on_write(&self) -> bool {
        fs::fstatfs(&self.directory).is_ok_and(|host| COPY_ON_WRITE.contains(&(host.f_type as u32)))
    }

    fn settle_space(&self) {
        // A failure that concerns our files is reported again by their own syncs.
        let _ = fs::syncfs(&self.directory);
    }
}

struct HostFile(std::fs::File);

impl HostFile {
    fn fallocate(&self, flags: FallocateFlags, offset: u64, len: u64) -> io::Result<bool> {
        match rustix::io::retry_on_intr(|| {
            fs::fallocate(&self.0, flags | FallocateFlags::KEEP_SIZE, offset, len.max(1))
        }) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(false),
            result => Ok(result.map(|()| true)?),
        }
    }
}

impl File for HostFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            match rustix::io::retry_on_intr(|| {
                rustix::io::pread(&self.0, &mut buffer[done..], offset + done as u64)
            })? {
                0 => break,
                count => done += count,
            }
        }
        Ok(done)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_all_at(data, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<bool> {
        self.fallocate(FallocateFlags::empty(), offset, len)
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<bool> {
        self.fallocate(FallocateFlags::PUNCH_HOLE, offset, len)
    }

    fn allocated(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.blocks() * 512)
    }

    fn forget_cache(&self) -> io::Result<()> {
        // Only clean pages are dropped. An error here is about earlier writes, whose pages are clean too.
        let _ = self.0.sync_data();
        Ok(fs::fadvise(&self.0, 0, None, fs::Advice::DontNeed)?)
    }

    fn write_behind(&self, offset: u64, len: u64) {
        // SAFETY: the call takes no pointer, and the descriptor lives as long as `self`.
        // It only starts writes and waits for none, so it cannot use up an error that `sync` must see.
        unsafe {
            libc::sync_file_range(
                self.0.as_raw_fd(),
                offset as _,
                len as _,
                libc::SYNC_FILE_RANGE_WRITE,
            )
        };
    }
}
