//! The files in which host mounts are remembered. Their place depends on the user alone and never on the
//! environment, since a shell, fstab and a unit must all find the same ones.

use std::collections::HashMap;
use std::ffi::{CStr, OsStr};
use std::fs::{DirBuilder, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::HostMount;
use crate::daemon::mounts;

const SYSTEM_DIRECTORY: &str = "/var/lib/crimpfs/stores";
/// Past the first count, a directory is cut down to the second.
const MAX_RECORDS: usize = 1000;
const KEPT_RECORDS: usize = 800;
const MAX_LEN: u64 = 8192;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Record {
    pub mount: HostMount,
    pub fingerprint: u32,
}

impl Record {
    fn encode(&self) -> Vec<u8> {
        let HostMount { point, kind, id } = &self.mount;
        let numbers = format!("{:x} {kind:x} {id:x} ", self.fingerprint);
        [numbers.as_bytes(), point.as_os_str().as_bytes(), b"\n"].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = bytes.strip_suffix(b"\n")?.splitn(4, |byte| *byte == b' ');
        let mut number = || u64::from_str_radix(str::from_utf8(fields.next()?).ok()?, 16).ok();
        let fingerprint = number()?.try_into().ok()?;
        let kind = number()?.try_into().ok()?;
        let id = number()?;
        let point = PathBuf::from(OsStr::from_bytes(fields.next()?));
        point.is_absolute().then_some(Self { mount: HostMount { point, kind, id }, fingerprint })
    }
}

fn user() -> u32 {
    rustix::process::geteuid().as_raw()
}

/// From the user database, and only if it exists.
fn home() -> Option<PathBuf> {
    let mut buffer = vec![0; 16 << 10];
    let mut found = std::ptr::null_mut();
    // SAFETY: all zeros is a valid passwd. Its strings point into `buffer`, which outlives their use.
    let home = unsafe {
        let mut entry: libc::passwd = std::mem::zeroed();
        libc::getpwuid_r(user(), &mut entry, buffer.as_mut_ptr(), buffer.len(), &mut found);
        if found.is_null() || entry.pw_dir.is_null() {
            return None;
        }
        PathBuf::from(OsStr::from_bytes(CStr::from_ptr(entry.pw_dir).to_bytes()))
    };
    (home.is_absolute() && home.is_dir()).then_some(home)
}

/// Where this user's records may be, the best place first. The last is for those who cannot write the first.
fn own_directories() -> Vec<PathBuf> {
    let mut directories = Vec::new();
    if user() == 0 {
        directories.push(SYSTEM_DIRECTORY.into());
    } else if let Some(home) = home() {
        directories.push(home.join(".local/state/crimpfs/stores"));
    }
    directories.push(format!("/var/tmp/crimpfs-stores-{}", user()).into());
    directories
}

/// Anyone can put a directory or a link in /var/tmp.
fn is_trusted(directory: &Path) -> bool {
    directory.symlink_metadata().is_ok_and(|found| {
        found.is_dir() && [0, user()].contains(&found.uid()) && found.mode() & 0o022 == 0
    })
}

fn file_name(store: &Path) -> String {
    blake3::hash(store.as_os_str().as_bytes()).to_hex()[..32].to_owned()
}

struct Saved {
    record: Record,
    last_used: SystemTime,
}

fn load(path: &Path) -> Option<Saved> {
    let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW;
    let file = File::options().read(true).custom_flags(flags).open(path).ok()?;
    let mut bytes = Vec::new();
    (&file).take(MAX_LEN).read_to_end(&mut bytes).ok()?;
    let last_used = file.metadata().ok()?.modified().ok()?;
    Some(Saved { record: Record::decode(&bytes)?, last_used })
}

/// The latest record of this user's or of root's.
pub fn read(store: &Path) -> Option<Record> {
    let directories = std::iter::once(SYSTEM_DIRECTORY.into()).chain(own_directories());
    let trusted = directories.filter(|directory| is_trusted(directory));
    let saved = trusted.filter_map(|directory| load(&directory.join(file_name(store))));
    saved.max_by_key(|saved| saved.last_used).map(|saved| saved.record)
}

/// Uses the first directory that takes it and is below none of the `forbidden` ones.
pub fn write(store: &Path, record: &Record, forbidden: &[PathBuf]) {
    for directory in own_directories() {
        let resolved = mounts::absolute(&directory).unwrap_or_else(|_| directory.clone());
        let is_forbidden = forbidden.iter().any(|path| resolved.starts_with(path));
        if !is_forbidden && save(&directory, &file_name(store), record).is_ok() {
            return;
        }
    }
}

fn save(directory: &Path, name: &str, record: &Record) -> io::Result<()> {
    // Others can read the record of a path that they know, and cannot list the rest.
    DirBuilder::new().recursive(true).mode(0o711).create(directory)?;
    if !is_trusted(directory) {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let path = directory.join(name);
    if load(&path).is_some_and(|saved| saved.record == *record) {
        return File::open(&path)?.set_modified(SystemTime::now());
    }
    let mut temporary = tempfile::NamedTempFile::new_in(directory)?;
    temporary.write_all(&record.encode())?;
    temporary.as_file().set_permissions(Permissions::from_mode(0o644))?;
    temporary.as_file().sync_all()?;
    temporary.persist(&path)?;
    File::open(directory)?.sync_all()?;
    // The record stands even if the directory cannot be cut down.
    let _ = prune(directory);
    Ok(())
}

/// Every host mount keeps its latest record before any keeps a second, and so on. Many short-lived stores in
/// one place therefore never push out a store on another disk.
fn prune(directory: &Path) -> io::Result<()> {
    let paths: Vec<_> = directory.read_dir()?.flatten().map(|entry| entry.path()).collect();
    if paths.len() <= MAX_RECORDS {
        return Ok(());
    }
    let mut records = Vec::new();
    for path in paths {
        match load(&path) {
            Some(saved) => records.push((path, saved)),
            None => {
                let _ = std::fs::remove_file(path);
            }
        }
    }
    records.sort_by_key(|(_, saved)| std::cmp::Reverse(saved.last_used));
    let mut newer_on_mount = HashMap::<PathBuf, usize>::new();
    let mut ranked = Vec::new();
    for (path, saved) in records {
        let newer = newer_on_mount.entry(saved.record.mount.point).or_default();
        ranked.push((*newer, path));
        *newer += 1;
    }
    ranked.sort_by_key(|(newer, _)| *newer);
    for (_, path) in ranked.iter().skip(KEPT_RECORDS) {
        let _ = std::fs::remove_file(path);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(point: &[u8]) -> Record {
        let point = OsStr::from_bytes(point).into();
        Record { mount: HostMount { point, kind: 0xef53, id: u64::MAX }, fingerprint: 7 }
    }

    #[test]
    fn a_mount_point_may_hold_any_bytes() {
        let record = record(b"/media/my disk\n\xff");
        assert_eq!(Record::decode(&record.encode()), Some(record));
    }

    #[test]
    fn many_stores_on_one_mount_stay_bounded_and_push_out_no_other() {
        let scratch = tempfile::tempdir().unwrap();
        let directory = scratch.path().join("stores");
        save(&directory, "old", &record(b"/media/disk")).unwrap();
        for number in 0..MAX_RECORDS {
            std::fs::write(directory.join(number.to_string()), record(b"/tmp").encode()).unwrap();
        }
        save(&directory, "new", &record(b"/srv")).unwrap();
        assert_eq!(directory.read_dir().unwrap().count(), KEPT_RECORDS);
        assert!(load(&directory.join("old")).is_some() && load(&directory.join("new")).is_some());
    }
}
