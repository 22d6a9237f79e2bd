//! Random operations, and how each runs on the real filesystem.

use std::time::Duration;

use fastrand::Rng;
use rustix::io::Errno;

use super::TestFs;
use super::model::{Model, Path};
use crate::codec::Policy;
use crate::error::{Error, Result};
use crate::fs::{
    self, Caller, Changes, Fs, Growth, NewNode, RenameMode, Restore, Seek, SnapshotName, XattrMode,
};
use crate::maintain::optimize;
use crate::meta::{Chore, Ino, Kind, Time};
use crate::store::Effort;

type Name = (Ino, Vec<u8>);

pub enum Op {
    Create(Name, NewNode),
    Link(Name, Ino),
    Remove(Name, bool),
    Rename(Name, Name, RenameMode),
    Write(Ino, u64, Vec<u8>),
    Truncate(Ino, u64),
    Zero {
        ino: Ino,
        offset: u64,
        len: u64,
        grow: bool,
    },
    Copy {
        source: Ino,
        from: u64,
        target: Ino,
        to: u64,
        len: u64,
    },
    Attributes(Ino, u16, u32, Time),
    Xattr(Ino, Vec<u8>, Option<Vec<u8>>),
    Policy(Ino, Option<Policy>),
    Commit,
    Apply,
    Reclaim(Effort),
    Optimize(Policy),
    Cold,
    /// Marks a file as read at random, which takes larger files than these to happen by itself, and splits its chunks.
    Split(Ino),
    FreeAtOnce,
    Snapshot,
    /// By its place among them, the oldest first.
    DeleteSnapshot(usize),
    Restore {
        snapshot: usize,
        path: Path,
        resets_files: bool,
        budget: usize,
    },
}

/// Each costs a picture whenever the tree is compared.
const MOST_SNAPSHOTS: usize = 4;

/// Text, noise, zeros, or one of a few contents that recur.
pub fn content(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut own = if rng.u8(..4) == 0 { Rng::with_seed(rng.u64(..3)) } else { rng.fork() };
    let (kind, mut data) = (own.u8(..6), vec![0; len]);
    match kind {
        0 => {}
        1 | 2 => own.fill(&mut data),
        _ => data.chunks_mut(8).for_each(|word| {
            word.copy_from_slice(&b"a crimp holds the wire fast"[own.usize(..16)..][..word.len()])
        }),
    }
    data
}

/// Never empty. Half of the time it has one byte changed.
pub fn imperfect_copy(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut copy = original[..original.len().min(fs::MAX_WRITE)].to_vec();
    if copy.is_empty() {
        copy.push(1);
    }
    if rng.bool() {
        let at = rng.usize(..copy.len());
        copy[at] ^= 1;
    }
    copy
}

impl Op {
    /// `scale` is about the size of the larger writes.
    pub fn random(rng: &mut Rng, model: &Model, scale: u64) -> Self {
        let count = model.snapshots.len();
        match rng.u8(..100) {
            0..4 if count >= MOST_SNAPSHOTS => Self::DeleteSnapshot(rng.usize(..count)),
            0..2 => Self::Snapshot,
            2 if count > 0 => Self::DeleteSnapshot(rng.usize(..count)),
            3 if count > 0 => Self::random_restore(rng, model),
            _ => Self::random_without_snapshots(rng, model, scale),
        }
    }

    pub fn random_restore(rng: &mut Rng, model: &Model) -> Self {
        let snapshot = rng.usize(..model.snapshots.len());
        let mut path = rng.choice(model.snapshots[snapshot].paths().into_keys()).unwrap();
        if rng.u8(..4) == 0 || model.has_links_out_of(snapshot, &path) {
            path.clear();
        }
        let budget = [1, 6, Restore::USUAL_BUDGET, Restore::USUAL_BUDGET][rng.usize(..4)];
        Self::Restore { snapshot, path, resets_files: rng.u8(..4) > 0, budget }
    }

    pub fn random_without_snapshots(rng: &mut Rng, model: &Model, scale: u64) -> Self {
        let of_kind = |kind| {
            model
                .nodes
                .iter()
                .filter(|(_, node)| node.kind == kind)
                .map(|(ino, _)| *ino)
                .collect::<Vec<_>>()
        };
        let (directories, files) = (of_kind(Kind::Directory), of_kind(Kind::File));
        let name =
            |rng: &mut Rng| (*rng.choice(&directories).unwrap(), vec![b'a' + rng.u8(..5), 0xff]);
        let length = |rng: &mut Rng| {
            let most = [16, 5000, scale / 4, scale][rng.usize(..4)];
            if rng.bool() { rng.u64(1..=most) } else { most }
        };
        let policy = |rng: &mut Rng| {
            rng.choice(["off", "fast", "balanced", "small", "rle+huffman", "zstd:level=5"])
                .unwrap()
                .parse()
                .unwrap()
        };
        let (choice, uid) = (rng.u8(..100), u32::from(rng.u8(..4) == 0));
        let Some(ino) = rng.choice(files.iter().copied()).filter(|_| choice >= 12) else {
            // Without this, a tree whose few names are all taken by other kinds could never change.
            if choice >= 80 {
                return Self::Remove(name(rng), false);
            }
            let kind = [
                Kind::File,
                Kind::File,
                Kind::File,
                Kind::File,
                Kind::Directory,
                Kind::Symlink,
                Kind::Fifo,
            ][rng.usize(..7)];
            let target =
                if kind == Kind::Symlink { b"../else\xfewhere".to_vec() } else { Vec::new() };
            return Self::Create(
                name(rng),
                NewNode { target, ..NewNode::new(kind, rng.u32(..0o1000), uid, 0) },
            );
        };
        let size = model.nodes[&ino].data.len() as u64;
        let offset = [0, size, rng.u64(..=size), rng.u64(..=size + scale / 2)][rng.usize(..4)]
            .min(4 * scale);
        let (any, len) = (*rng.choice(model.nodes.keys()).unwrap(), length(rng));
        match choice {
            12..14 => Self::Link(name(rng), ino),
            14..21 => Self::Remove(name(rng), rng.u8(..4) == 0),
            21..29 => Self::Rename(
                name(rng),
                name(rng),
                [RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange][rng.usize(..3)],
            ),
            29..33 => Self::Truncate(ino, offset),
            33..36 => Self::Zero { ino, offset, len, grow: rng.bool() },
            36..41 if size > 0 && files.len() > 1 => {
                let (from, target) =
                    (rng.u64(..size), *files.iter().find(|other| **other != ino).unwrap());
                Self::Copy { source: ino, from, target, to: offset, len: len.min(size - from) }
            }
            41..44 => Self::Attributes(
                any,
                rng.u16(..0o1000),
                uid,
                Time { secs: rng.i64(..), nanos: rng.u32(..1_000_000_000) },
            ),
            44..48 => Self::Xattr(
                any,
                [b"user.", &[b'a' + rng.u8(..2)][..]].concat(),
                rng.bool().then(|| content(rng, len as usize % 300)),
            ),
            48 => Self::Policy(
                if rng.bool() { ino } else { name(rng).0 },
                rng.bool().then(|| policy(rng)),
            ),
            49..59 => Self::Commit,
            59..62 => Self::Apply,
            62..66 => Self::Reclaim(
                [Effort::Busy, Effort::Closing, Effort::Quiet, Effort::Thorough][rng.usize(..4)],
            ),
            66..68 => {
                Self::Optimize(if rng.bool() { "balanced".parse().unwrap() } else { policy(rng) })
            }
            68 => Self::Cold,
            69 => Self::FreeAtOnce,
            70 => Self::Split(ino),
            71..77 => {
                let original = &model.nodes[rng.choice(&files).unwrap()].data;
                Self::Write(ino, 0, imperfect_copy(rng, original))
            }
            _ => Self::Write(ino, offset, content(rng, len as usize)),
        }
    }

    /// Whether success means that everything before it is durable.
    pub fn acknowledges(&self) -> bool {
        matches!(self, Self::Commit | Self::Apply | Self::Optimize(_))
    }

    pub fn is_slow(&self) -> bool {
        match self {
            Self::Policy(_, Some(policy)) | Self::Optimize(policy) => policy.encode_kb_s() < 10_000,
            other => matches!(other, Self::Cold),
        }
    }

    pub(super) fn run(&self, fs: &TestFs) -> Result<()> {
        let root = Caller::default();
        match self {
            Self::Create((directory, name), node) => {
                fs.create(*directory, Some(name), node).map(drop)
            }
            Self::Link((directory, name), ino) => fs.link(*ino, *directory, name).map(drop),
            Self::Remove((directory, name), true) => fs.rmdir(*directory, name),
            Self::Remove((directory, name), false) => fs.unlink(*directory, name),
            Self::Rename(from, to, mode) => {
                let [from, to] =
                    [from, to].map(|(directory, name)| fs::Name { directory: *directory, name });
                fs.rename(from, to, *mode)
            }
            Self::Write(ino, offset, data) => fs.write(*ino, *offset, data),
            Self::Truncate(ino, size) => fs
                .set_attributes(*ino, &Changes { size: Some(*size), ..Changes::default() })
                .map(drop),
            Self::Zero { ino, offset, len, grow } => {
                let growth = if *grow { Growth::Extend } else { Growth::KeepSize };
                fs.make_hole(*ino, *offset, *len, growth)
            }
            Self::Copy { source, from, target, to, len } => {
                match fs.share(*source, *from, *target, *to, *len) {
                    Err(Error::Posix(Errno::XDEV)) => {
                        let mut bytes = Vec::new();
                        fs.read(*source, *from, *len as usize, &mut bytes)
                            .and_then(|()| fs.write(*target, *to, &bytes))
                    }
                    result => result.map(drop),
                }
            }
            Self::Attributes(ino, mode, uid, mtime) => {
                let changes = Changes {
                    mode: Some((*mode).into()),
                    uid: Some(*uid),
                    mtime: Some(*mtime),
                    ..Changes::default()
                };
                fs.set_attributes(*ino, &changes).map(drop)
            }
            Self::Xattr(ino, name, value) => {
                fs.set_xattr(&root, *ino, name, value.as_deref(), XattrMode::Any)
            }
            Self::Policy(ino, policy) => fs.set_policy(*ino, policy.as_ref()),
            Self::Commit => fs.commit(),
            Self::Apply => fs.store().apply(),
            Self::Reclaim(effort) => fs.maintenance.reclaim(*effort, &mut |_| Ok(())),
            Self::Optimize(policy) => {
                let request = optimize::Request {
                    caller: &root,
                    root: Ino::ROOT,
                    policy: Some(policy),
                    dry_run: false,
                };
                fs.maintenance.optimize(&request, &mut |_| Ok(())).map(drop)
            }
            Self::Cold => fs.maintenance.optimize_cold(Duration::ZERO, &mut |_| Ok(())).map(drop),
            Self::Split(ino) => {
                fs.store().transact(|txn| {
                    txn.add_chore(Chore::Split, ino.0);
                    txn.update_inode(*ino, |_, inode| {
                        inode.random_reads = true;
                        Ok(())
                    })
                })?;
                fs.maintenance.split_chunks(&mut |_| Ok(()))
            }
            Self::FreeAtOnce => {
                fs.store().free_at_once();
                Ok(())
            }
            Self::Snapshot => fs.create_snapshot(SnapshotName::Automatic).map(drop),
            Self::DeleteSnapshot(index) => {
                let name = fs.meta().snapshots.all().nth(*index).unwrap().name.clone();
                fs.delete_snapshots(&[name])
            }
            Self::Restore { snapshot, path, resets_files, budget } => {
                let snapshot = fs.meta().snapshots.all().nth(*snapshot).unwrap().clone();
                let path: Vec<&[u8]> = path.iter().map(Vec::as_slice).collect();
                let request = Restore {
                    heeds_protection: true,
                    kernel_caches_writes: !*resets_files,
                    budget: *budget,
                    ..Restore::new(&snapshot, &path)
                };
                let mut has_switched = false;
                // As the kernel would hold some.
                let held = (2..fs.meta().totals.next_ino).step_by(2).map(Ino);
                held.clone().for_each(|ino| fs.hold(ino));
                let result = fs.restore(&request, &mut || Ok(()), |_| has_switched = true);
                held.for_each(|ino| _ = fs.release(ino, 1));
                match result {
                    Err(error) if has_switched && !error.is_failure() => Ok(()),
                    result => result.map(drop),
                }
            }
        }
    }
}

/// Runs random operations on both, which must agree on every outcome.
pub(super) fn run_both(rng: &mut Rng, fs: &TestFs, model: &mut Model, count: usize, scale: u64) {
    model.follow(fs);
    for _ in 0..count {
        let op = Op::random(rng, model, scale);
        let result = op.run(fs);
        assert_eq!(result.as_ref().map_err(Error::errno).copied(), model.apply(&op), "{result:?}");
        model.follow(fs);
    }
}

/// No chunk holds the data of two owners, and whatever is reported as a hole is zeros.
pub fn assert_layout(fs: &Fs, model: &Model) {
    for (ino, node) in model.nodes.iter().filter(|(_, node)| node.kind == Kind::File) {
        for extent in crate::maintain::rows::extents(fs.store(), *ino) {
            let chunk = fs.meta().chunk(extent.unwrap().slice.chunk);
            assert_eq!(chunk.unwrap().owner, node.uid, "{ino:?}");
        }
        let mut offset = 0;
        while let Some(hole) = fs.seek(*ino, offset, Seek::Hole).unwrap() {
            offset = fs.seek(*ino, hole, Seek::Data).unwrap().unwrap_or(node.data.len() as u64);
            assert!(node.data[hole as usize..offset as usize].iter().all(|byte| *byte == 0));
        }
    }
}
