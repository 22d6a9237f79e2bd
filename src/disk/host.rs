//! A store in a directory of the host, held under a lock on that directory.

use std::io;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FallocateFlags, FlockOperation, Mode, OFlags, Statx, StatxFlags};
use rustix::io::{Errno, pread, retry_on_intr};

use super::{Disk, File, Space};
use crate::error::is_outage;

// The types that `statfs` reports.
const BTRFS: u32 = 0x9123_683e;
const ZFS: u32 = 0x2fc1_2fc1;
const BCACHEFS: u32 = 0xca45_1a4e;
const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const TMPFS: u32 = 0x0102_1994;
const F2FS: u32 = 0xf2f5_2010;
const OVERLAYFS: u32 = 0x794c_7630;
const FAT: u32 = 0x4d44;
const EXFAT: u32 = 0x2011_bab0;

const COPY_ON_WRITE: [u32; 3] = [BTRFS, ZFS, BCACHEFS];
/// The hosts whose caches are never out of date.
const LOCAL: [u32; 10] = [BTRFS, ZFS, BCACHEFS, EXT4, XFS, TMPFS, F2FS, OVERLAYFS, FAT, EXFAT];
/// The hosts on which a refused `chmod` means that the file is someone else's.
const WITH_MODES: [u32; 8] = [BTRFS, ZFS, BCACHEFS, EXT4, XFS, TMPFS, F2FS, OVERLAYFS];
/// The unit of `st_blocks`.
const STAT_BLOCK: u64 = 512;
/// No page is larger than this.
const MAX_PAGE: u64 = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    ReadWrite,
}

pub struct HostDisk {
    directory: OwnedFd,
    access: Access,
    /// Set when root works on another user's store, whose new files must stay that user's.
    owner: Option<Owner>,
    is_local: bool,
}

#[derive(Clone, Copy)]
struct Owner {
    uid: fs::Uid,
    gid: fs::Gid,
}

fn is_on_one_of(types: &[u32], directory: &OwnedFd) -> bool {
    fs::fstatfs(directory).is_ok_and(|host| types.contains(&(host.f_type as u32)))
}

/// Readers share the lock and a writer holds it alone, until the descriptor is closed.
pub(super) fn try_flock(fd: impl AsFd, access: Access) -> io::Result<bool> {
    let operation = match access {
        Access::ReadOnly => FlockOperation::NonBlockingLockShared,
        Access::ReadWrite => FlockOperation::NonBlockingLockExclusive,
    };
    match fs::flock(fd, operation) {
        Ok(()) => Ok(true),
        // SMB reports a lock that is held as EACCES.
        Err(Errno::WOULDBLOCK | Errno::ACCESS) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

/// Makes the next read of a range ask the server, as far as the host allows.
pub(super) fn drop_cached_pages(file: &std::fs::File, offset: u64, len: usize) {
    // The kernel keeps a page that the range covers only in part.
    let start = offset - offset % MAX_PAGE;
    let end = (offset + len as u64).next_multiple_of(MAX_PAGE);
    let _ = fs::fadvise(file, start, NonZeroU64::new(end - start), fs::Advice::DontNeed);
}

impl HostDisk {
    pub fn new(path: &Path, access: Access) -> io::Result<Self> {
        let directory =
            fs::open(path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let stat = fs::fstat(&directory)?;
        let is_foreign = rustix::process::geteuid().is_root() && stat.st_uid != 0;
        let owner = is_foreign.then_some(Owner {
            uid: fs::Uid::from_raw_unchecked(stat.st_uid),
            gid: fs::Gid::from_raw_unchecked(stat.st_gid),
        });
        let is_local = is_on_one_of(&LOCAL, &directory);
        Ok(Self { directory, access, owner, is_local })
    }

    /// Locks the directory itself until this value is dropped. That works on read-only media, cannot be
    /// deleted, and is the only lock that older builds know. It does not cross a network filesystem.
    pub fn try_lock(&self) -> io::Result<bool> {
        try_flock(&self.directory, self.access)
    }

    pub(super) fn access(&self) -> Access {
        self.access
    }

    pub(super) fn is_local(&self) -> bool {
        self.is_local
    }

    /// The inode number and size that a name has now, whatever the host has cached.
    pub(super) fn status(&self, name: &str) -> rustix::io::Result<Statx> {
        // Asking for times would make NFS write out the file's dirty pages first.
        let wanted = StatxFlags::INO | StatxFlags::SIZE;
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_FORCE_SYNC;
        fs::statx(&self.directory, name, flags, wanted)
    }

    /// NFS trusts the names that it has cached until it sees that their directory has changed.
    pub(super) fn refresh_names(&self) {
        if !self.is_local {
            let _ = self.status(".");
        }
    }

    /// Opens a regular file for small and frequent reads, which should not dirty its access time.
    pub(super) fn open_to_watch(&self, name: &str) -> io::Result<std::fs::File> {
        let file = self
            .open_with(name, self.open_flags() | OFlags::NOATIME)
            .or_else(|_| self.open_with(name, self.open_flags()))?;
        if !file.metadata()?.is_file() {
            return Err(Errno::INVAL.into());
        }
        let _ = fs::fadvise(&file, 0, None, fs::Advice::Random);
        Ok(file)
    }

    fn open_flags(&self) -> OFlags {
        if self.access == Access::ReadOnly { OFlags::RDONLY } else { OFlags::RDWR }
    }

    /// On a host without modes, such as FAT or CIFS, its mount options decide who can read the store.
    pub fn make_private(&self) -> io::Result<()> {
        let result = fs::fchmod(&self.directory, Mode::RWXU);
        if self.lacks_support(result) {
            tracing::warn!("the host refuses chmod, so other users may be able to read the store");
            return Ok(());
        }
        Ok(result?)
    }

    /// Whether a `chmod` or `chown` failed because the host keeps no modes or owners.
    fn lacks_support(&self, result: rustix::io::Result<()>) -> bool {
        matches!(result, Err(Errno::PERM | Errno::ACCESS | Errno::OPNOTSUPP | Errno::NOSYS))
            && !is_on_one_of(&WITH_MODES, &self.directory)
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
        Ok(Arc::new(HostFile(self.open_with(name, self.open_flags())?)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.writable()?;
        let file = match self.open_with(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return self.open(name),
            file => file?,
        };
        if let Some(Owner { uid, gid }) = self.owner {
            let result = fs::fchown(&file, Some(uid), Some(gid));
            if !self.lacks_support(result) {
                result?;
            }
        }
        Ok(Arc::new(HostFile(file)))
    }

    fn create_in_place(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = self.create(name)?;
        // btrfs takes the flag only on an empty file. Other hosts refuse it, and go on copying.
        if self.copies_on_write() && file.size()? == 0 {
            let same = self.open_with(name, OFlags::RDWR)?;
            if let Ok(flags) = fs::ioctl_getflags(&same) {
                let _ = fs::ioctl_setflags(&same, flags | fs::IFlags::NOCOW);
            }
        }
        Ok(file)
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
        Ok(Space::from_blocks(host.f_frsize, host.f_blocks, host.f_bfree, host.f_bavail))
    }

    fn usage(&self) -> io::Result<u64> {
        let mut total = 0;
        for name in self.list()?.iter().map(String::as_str).chain(["."]) {
            match fs::statat(&self.directory, name, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(stat) => total += stat.st_blocks as u64 * STAT_BLOCK,
                Err(errno) if is_outage(&errno.into()) => return Err(errno.into()),
                // A segment may have been removed since it was listed.
                Err(_) => {}
            }
        }
        Ok(total)
    }

    fn copies_on_write(&self) -> bool {
        is_on_one_of(&COPY_ON_WRITE, &self.directory)
    }

    fn settle_space(&self) {
        // A failure that concerns our files is reported again by their own syncs.
        let _ = fs::syncfs(&self.directory);
    }
}

pub(super) struct HostFile(pub std::fs::File);

impl HostFile {
    fn fallocate(&self, flags: FallocateFlags, offset: u64, len: u64) -> io::Result<bool> {
        let flags = flags | FallocateFlags::KEEP_SIZE;
        match retry_on_intr(|| fs::fallocate(&self.0, flags, offset, len.max(1))) {
            Ok(()) => Ok(true),
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }
}

impl File for HostFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            match retry_on_intr(|| pread(&self.0, &mut buffer[done..], offset + done as u64))? {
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
        Ok(self.0.metadata()?.blocks() * STAT_BLOCK)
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
