//! Finds crimpfs mounts in the kernel's mount table.

use std::ffi::OsString;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{AtFlags, Mode, OFlags, Statx, StatxFlags};
use rustix::mount::MountFlags;

use crate::error::{Context, Error, Result};
use crate::text::show;
use crate::threads::proc_folder;

pub const TYPE: &str = "fuse.crimpfs";
/// The type of a mount that the system's `sync` and `umount` wait for.
pub const BLOCK_TYPE: &str = "fuseblk.crimpfs";
pub const SNAPSHOTS_TYPE: &str = "fuse.crimpfs-snapshots";
const FLAG_NAMES: [(&str, MountFlags); 9] = [
    ("ro", MountFlags::RDONLY),
    ("nosuid", MountFlags::NOSUID),
    ("nodev", MountFlags::NODEV),
    ("noexec", MountFlags::NOEXEC),
    ("noatime", MountFlags::NOATIME),
    ("nodiratime", MountFlags::NODIRATIME),
    ("nosymfollow", MountFlags::NOSYMFOLLOW),
    ("sync", MountFlags::SYNCHRONOUS),
    ("dirsync", MountFlags::DIRSYNC),
];
const MAX_FOREIGN_TABLE: u64 = 4 << 20;
const UNREADABLE: &str = "cannot read the mount table";

#[derive(Debug, Clone)]
pub struct Mount {
    pub id: u64,
    /// The id of the mount that holds `point`.
    pub parent: u64,
    /// Major and minor, as in "0:52".
    pub device: String,
    /// The directory of the filesystem that shows at `point`; not its root in a bind mount.
    pub root: PathBuf,
    pub point: PathBuf,
    pub store: PathBuf,
    /// Who runs the daemon.
    pub uid: u32,
    pub gid: u32,
    /// Those of this mount, and those of the filesystem that all its mounts share.
    pub flags: MountFlags,
    pub filesystem_is_read_only: bool,
    pub is_id_mapped: bool,
    /// It may show in other mount namespaces too.
    pub propagates: bool,
    /// It is the second mount of a store, to which `.snapshots` leads. It does not count as ours.
    pub shows_snapshots: bool,
    is_ours: bool,
}

impl Mount {
    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }

    /// Whether reading through it should set access times.
    pub fn records_reads(&self) -> bool {
        !self.flags.intersects(MountFlags::RDONLY | MountFlags::NOATIME)
    }

    /// Whether its mount point leads to it, and not to a later mount.
    pub fn is_on_top(&self) -> Result<bool> {
        let top = any_holding(&self.point)?;
        Ok(top.is_some_and(|top| top.point == self.point && top.device == self.device))
    }

    /// The paths in its filesystem on which other mounts of the table lie.
    pub fn covered_paths(&self, table: &[Mount]) -> impl Iterator<Item = Vec<u8>> {
        let above = table.iter().filter(|above| above.parent == self.id && above.id != self.id);
        let below = above.filter_map(|above| above.point.strip_prefix(&self.point).ok());
        below.map(|below| self.root.join(below).into_os_string().into_vec())
    }

    /// Keeps it in use, without a request to its daemon.
    pub fn hold(&self) -> Option<OwnedFd> {
        rustix::fs::open(&self.point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()
    }
}

/// The table writes a space, tab, newline or backslash as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    let mut rest = field;
    while let Some((&byte, after)) = rest.split_first() {
        if byte == b'\\'
            && let Some((digits, after_digits)) = after.split_first_chunk::<3>()
            && let Ok(escaped) = u8::from_str_radix(&String::from_utf8_lossy(digits), 8)
        {
            bytes.push(escaped);
            rest = after_digits;
        } else {
            bytes.push(byte);
            rest = after;
        }
    }
    OsString::from_vec(bytes).into()
}

fn numeric_option(options: &[u8], prefix: &str) -> Option<u32> {
    let options = String::from_utf8_lossy(options);
    options.split(',').find_map(|option| option.strip_prefix(prefix)?.parse().ok())
}

fn named_flags(options: &[u8]) -> MountFlags {
    let mut flags = MountFlags::empty();
    for option in options.split(|byte| *byte == b',') {
        for (name, flag) in FLAG_NAMES {
            if option == name.as_bytes() {
                flags |= flag;
            }
        }
    }
    flags
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<_> = line.split(|byte| *byte == b' ').collect();
    // The number of fields before the dash varies.
    let dash = fields.iter().position(|field| *field == b"-")?;
    let [id, parent, device, root, point, flags, ..] = fields[..dash] else { return None };
    let [kind, source, options, ..] = fields[dash + 1..] else { return None };
    Some(Mount {
        id: str::from_utf8(id).ok()?.parse().ok()?,
        parent: str::from_utf8(parent).ok()?.parse().ok()?,
        device: String::from_utf8_lossy(device).into(),
        root: unescape(root),
        point: unescape(point),
        store: unescape(source),
        uid: numeric_option(options, "user_id=").unwrap_or(0),
        gid: numeric_option(options, "group_id=").unwrap_or(0),
        flags: named_flags(flags) | named_flags(options),
        filesystem_is_read_only: named_flags(options).contains(MountFlags::RDONLY),
        is_id_mapped: flags.split(|byte| *byte == b',').any(|flag| flag == b"idmapped"),
        propagates: fields[..dash].iter().any(|field| field.starts_with(b"shared:")),
        shows_snapshots: kind == SNAPSHOTS_TYPE.as_bytes(),
        is_ours: kind == TYPE.as_bytes() || kind == BLOCK_TYPE.as_bytes(),
    })
}

fn parse_table(table: &[u8]) -> Vec<Mount> {
    table.split(|byte| *byte == b'\n').filter_map(parse).collect()
}

/// Every mount, ours or not.
pub fn table() -> Result<Vec<Mount>> {
    Ok(parse_table(&std::fs::read("/proc/self/mountinfo").context(UNREADABLE)?))
}

/// As `table`, for another process, whose user chooses its size.
pub fn table_of(pid: i32) -> Result<Vec<Mount>> {
    let mut table = Vec::new();
    let folder = proc_folder(pid.unsigned_abs()).context(UNREADABLE)?;
    let file = std::fs::File::open(folder.join("mountinfo")).context(UNREADABLE)?;
    file.take(MAX_FOREIGN_TABLE + 1).read_to_end(&mut table).context(UNREADABLE)?;
    if table.len() as u64 > MAX_FOREIGN_TABLE {
        return Err(Error::Refused(format!("process {pid} has too many mounts")));
    }
    Ok(parse_table(&table))
}

pub fn all() -> Result<Vec<Mount>> {
    Ok(table()?.into_iter().filter(|mount| mount.is_ours).collect())
}

/// The mount that holds an absolute path, if it is ours.
pub fn holding(path: &Path) -> Result<Option<Mount>> {
    Ok(any_holding(path)?.filter(|mount| mount.is_ours))
}

pub fn any_holding(path: &Path) -> Result<Option<Mount>> {
    let above = table()?.into_iter().filter(|mount| path.starts_with(&mount.point));
    Ok(above.max_by_key(|mount| mount.point.components().count()))
}

pub fn at(path: &Path) -> Result<Option<Mount>> {
    Ok(holding(path)?.filter(|mount| mount.point == path))
}

/// As `Mount::device`.
pub fn device_of(status: &Statx) -> String {
    format!("{}:{}", status.stx_dev_major, status.stx_dev_minor)
}

/// Opens the first mount of a device that is not covered by another, and that we may read.
pub fn open_directory(device: &str) -> Option<OwnedFd> {
    for mount in all().ok()? {
        if mount.device == device
            && let Some(directory) = open_unless_covered(&mount)
        {
            return Some(directory);
        }
    }
    None
}

/// The same, of the mounts that show the filesystem's root.
pub fn open_root(device: &str) -> Option<OwnedFd> {
    let shows_root = |mount: &Mount| mount.device == device && mount.root == Path::new("/");
    all().ok()?.into_iter().filter(shows_root).find_map(|mount| open_unless_covered(&mount))
}

fn open_unless_covered(mount: &Mount) -> Option<OwnedFd> {
    let held = mount.hold()?;
    let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let status = rustix::fs::statx(&held, "", cached, StatxFlags::empty()).ok()?;
    if device_of(&status) != mount.device {
        return None;
    }
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    rustix::fs::openat(&held, ".", flags, Mode::empty()).ok()
}

/// Resolves links as far as the path can be followed. The rest, missing or a dead mount, is taken as written.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for part in std::path::absolute(path).context(format_args!("\"{}\"", show(path)))?.components()
    {
        if part == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(part);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    Ok(resolved)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_escaped_paths_and_the_owner() {
        let mount = parse(br"9 1 0:52 /sub /m\040n rw shared:1 - fuse.crimpfs /a\134b,c rw,user_id=1000,group_id=5").unwrap();
        assert_eq!((mount.device.as_str(), mount.uid, mount.is_ours), ("0:52", 1000, true));
        assert!(mount.propagates);
        assert_eq!(
            [mount.root, mount.point, mount.store],
            ["/sub", "/m n", r"/a\b,c"].map(PathBuf::from)
        );
    }
}
