//! A log file that is set aside whenever it has grown too large. Several daemons may share one.
//!
//! `tracing-appender` starts a new file by the clock alone, and for one writer.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, FlockOperation, Mode, OFlags};

const PRIVATE: u32 = 0o600;

pub struct LogFile {
    file: File,
    /// `None` if the path is a link, such as /dev/stderr, which is not ours to rename.
    entry: Option<Entry>,
    max_size: u64,
}

struct Entry {
    /// Held open, since the path may lead through the daemon's own mount later.
    directory: OwnedFd,
    name: OsString,
}

impl LogFile {
    pub fn open(path: &Path, max_size: u64) -> io::Result<Self> {
        let file = File::options().append(true).create(true).mode(PRIVATE).open(path)?;
        let entry = Entry::at(path).filter(|entry| entry.names(&file));
        Ok(Self { file, entry, max_size })
    }

    fn renew_if_too_large(&mut self) -> io::Result<()> {
        let Some(entry) = &self.entry else { return Ok(()) };
        if self.file.metadata()?.len() <= self.max_size {
            return Ok(());
        }
        // Of the daemons that share the file, only one may rename it. A host without locks stops nobody.
        let locked = fs::flock(&self.file, FlockOperation::NonBlockingLockExclusive);
        if locked == Err(rustix::io::Errno::WOULDBLOCK) {
            return Ok(());
        }
        let renamed = if entry.names(&self.file) { entry.set_aside() } else { Ok(()) };
        let _ = fs::flock(&self.file, FlockOperation::Unlock);
        renamed?;
        self.file = entry.open()?;
        Ok(())
    }
}

impl Entry {
    fn at(path: &Path) -> Option<Self> {
        let path = std::path::absolute(path).ok()?;
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let directory = fs::open(path.parent()?, flags, Mode::empty()).ok()?;
        Some(Self { directory, name: path.file_name()?.into() })
    }

    fn names(&self, file: &File) -> bool {
        let named = fs::statat(&self.directory, &self.name, AtFlags::SYMLINK_NOFOLLOW);
        match (named, fs::fstat(file)) {
            (Ok(named), Ok(open)) => named.st_dev == open.st_dev && named.st_ino == open.st_ino,
            _ => false,
        }
    }

    fn set_aside(&self) -> io::Result<()> {
        let old_name = Path::new(&self.name).with_added_extension("old");
        Ok(fs::renameat(&self.directory, &self.name, &self.directory, old_name)?)
    }

    fn open(&self) -> io::Result<File> {
        let flags =
            OFlags::WRONLY | OFlags::APPEND | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(&self.directory, &self.name, flags, Mode::from_raw_mode(PRIVATE))?.into())
    }
}

impl io::Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // If this fails, the line goes to the file that is open, and the next one tries again.
        let _ = self.renew_if_too_large();
        self.file.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_shared_file_is_set_aside_once_and_all_go_on_in_the_new_one() {
        let directory = tempfile::tempdir().unwrap();
        let read = |name| std::fs::read_to_string(directory.path().join(name)).unwrap();
        let [mut first, mut second] =
            [(); 2].map(|()| LogFile::open(&directory.path().join("log"), 10).unwrap());
        first.write_all(b"a line past the limit\n").unwrap();
        first.write_all(b"one\n").unwrap();
        second.write_all(b"two\n").unwrap();
        assert_eq!(read("log.old"), "a line past the limit\n");
        assert_eq!(read("log"), "one\ntwo\n");
        second.write_all(b"three\n").unwrap();
        first.write_all(b"four\n").unwrap();
        assert_eq!(read("log.old"), "one\ntwo\nthree\n");
        assert_eq!(read("log"), "four\n");
    }

    #[test]
    fn a_link_is_never_renamed() {
        let directory = tempfile::tempdir().unwrap();
        let [target, link] = ["target", "link"].map(|name| directory.path().join(name));
        std::fs::write(&target, "a line past the limit\n").unwrap();
        std::os::unix::fs::symlink(&target, &link).unwrap();
        LogFile::open(&link, 10).unwrap().write_all(b"one\n").unwrap();
        assert!(link.is_symlink());
        assert_eq!(std::fs::read_to_string(target).unwrap(), "a line past the limit\none\n");
    }
}
