//! Remembers, outside any store, which host mount each store was on. Without that, a store whose disk is
//! not mounted looks like one that has yet to be made.
//!
//! Each path of a store has one small file, which is replaced whole, so nothing is locked. Whatever goes
//! wrong here only loses the memory.

mod records;

use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, StatxAttributes, StatxFlags};

use crate::daemon::mounts;
use crate::error::{Error, Result};
use crate::text::show;
use records::Record;

/// The `statfs` types whose id comes from the filesystem and not from its device number: ext4 and btrfs.
const HAS_LASTING_ID: [u32; 2] = [0xef53, 0x9123_683e];

/// A mount as it can be recognised after a reboot.
#[derive(Debug, Clone, PartialEq, Eq)]
struct HostMount {
    point: PathBuf,
    kind: u32,
    /// Zero where the filesystem has none that lasts.
    id: u64,
}

impl HostMount {
    fn at(point: &Path) -> Option<Self> {
        // The root is never absent, even if it has been moved to another disk or is that of a chroot.
        if point == Path::new("/") {
            return Some(Self { point: point.into(), kind: 0, id: 0 });
        }
        let status = fs::statx(fs::CWD, point, AtFlags::empty(), StatxFlags::empty()).ok()?;
        if !status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) {
            return None;
        }
        let kind = fs::statfs(point).ok()?.f_type as u32;
        let id = if HAS_LASTING_ID.contains(&kind) { fs::statvfs(point).ok()?.f_fsid } else { 0 };
        Some(Self { point: point.into(), kind, id })
    }

    fn is_present(&self) -> bool {
        Self::at(&self.point).as_ref() == Some(self)
    }
}

/// Whether a filesystem is mounted at `point` that holds nothing but the way to the store: the disk has been
/// formatted again, rather than left out or mistaken for another.
fn is_blank(point: &Path, store: &Path) -> bool {
    let Ok(store) = mounts::absolute(store) else { return false };
    if HostMount::at(point).is_none() || !store.starts_with(point) {
        return false;
    }
    let Ok(entries) = point.read_dir() else { return false };
    for entry in entries {
        let Ok(entry) = entry else { return false };
        if entry.file_name() != "lost+found" && !store.starts_with(entry.path()) {
            return false;
        }
    }
    true
}

/// The path with its links resolved, and as written: a link may itself lie on the disk that is absent.
fn spellings(store: &Path) -> Vec<PathBuf> {
    let mut spellings = Vec::new();
    if let Ok(resolved) = mounts::absolute(store) {
        spellings.push(resolved);
    }
    if let Ok(written) = std::path::absolute(store) {
        spellings.push(written.components().collect());
    }
    spellings.dedup();
    spellings
}

/// Notes where the store with this salt is now. Nothing is written inside it, or below `out_of_bounds`.
pub fn remember(store: &Path, salt: u64, out_of_bounds: Option<&Path>) {
    let Ok(resolved) = mounts::absolute(store) else { return };
    let Some(mount) = resolved.ancestors().find_map(HostMount::at) else { return };
    let mut forbidden = vec![resolved];
    if let Some(Ok(path)) = out_of_bounds.map(mounts::absolute) {
        forbidden.push(path);
    }
    let record = Record { mount, fingerprint: fingerprint(salt) };
    for path in spellings(store) {
        records::write(&path, &record, &forbidden);
    }
}

/// Tells stores apart without giving their salt away.
fn fingerprint(salt: u64) -> u32 {
    let [a, b, c, d, ..] = *blake3::hash(&salt.to_le_bytes()).as_bytes();
    u32::from_le_bytes([a, b, c, d])
}

/// Fails if the mount that the store was on is absent, unless that very store has moved to this path.
/// `salt` is that of the store which the path holds now, if any.
pub fn refuse_if_absent(store: &Path, salt: Option<u64>) -> Result<()> {
    let Some(record) = spellings(store).iter().find_map(|path| records::read(path)) else {
        return Ok(());
    };
    if salt.map(fingerprint) == Some(record.fingerprint) || record.mount.is_present() {
        return Ok(());
    }
    if salt.is_none() && is_blank(&record.mount.point, store) {
        return Ok(());
    }
    let store = show(store);
    let point = show(&record.mount.point);
    let finding = if HostMount::at(&record.mount.point).is_some() {
        format!(
            "the filesystem on {point} is not the one that held the store {store}: mount that one"
        )
    } else {
        format!("the disk that holds the store {store} is not mounted on {point}: mount it first")
    };
    Err(Error::Refused(format!(
        "{finding}, or run crimpfs init {store} if that disk is gone for good"
    )))
}
