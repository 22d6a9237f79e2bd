//! A filesystem as plain maps and vectors, and the same picture taken of the real one.

mod snapshots;

use std::collections::BTreeMap;
use std::sync::Arc;

use rustix::io::Errno;

use self::snapshots::FIRST_UNKNOWN;
pub use self::snapshots::Path;
use super::workload::Op;
use crate::error::Result;
use crate::fs::{Fs, RenameMode};
use crate::meta::{Ino, Kind, Time, Tree};

#[derive(Clone, PartialEq)]
pub struct Node {
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    /// `None` once an operation has set it to the present.
    pub mtime: Option<Time>,
    pub data: Arc<Vec<u8>>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    pub entries: BTreeMap<Vec<u8>, Ino>,
}

#[derive(Clone)]
pub struct Model {
    pub nodes: BTreeMap<Ino, Node>,
    pub next: u64,
    /// Oldest first.
    pub snapshots: Vec<Arc<Model>>,
}

impl Node {
    fn new(kind: Kind, mode: u16, uid: u32) -> Self {
        Self {
            kind,
            mode,
            uid,
            mtime: None,
            data: Arc::default(),
            xattrs: BTreeMap::new(),
            entries: BTreeMap::new(),
        }
    }

    fn put(&mut self, offset: u64, bytes: &[u8]) {
        let (data, offset) = (Arc::make_mut(&mut self.data), offset as usize);
        data.resize(data.len().max(offset + bytes.len()), 0);
        data[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

impl Model {
    pub fn new() -> Self {
        let root = Node::new(Kind::Directory, 0o755, rustix::process::geteuid().as_raw());
        Self { nodes: BTreeMap::from([(Ino::ROOT, root)]), next: 2, snapshots: Vec::new() }
    }

    fn node(&mut self, ino: Ino) -> &mut Node {
        self.nodes.get_mut(&ino).unwrap()
    }

    fn find(&self, (directory, name): &(Ino, Vec<u8>)) -> Option<Ino> {
        self.nodes[directory].entries.get(name).copied()
    }

    fn contains(&self, top: Ino, ino: Ino) -> bool {
        top == ino || self.nodes[&top].entries.values().any(|child| self.contains(*child, ino))
    }

    fn links(&self, ino: Ino) -> u32 {
        let node = &self.nodes[&ino];
        match node.kind {
            Kind::Directory => {
                2 + node
                    .entries
                    .values()
                    .filter(|child| self.nodes[child].kind == Kind::Directory)
                    .count() as u32
            }
            _ => self
                .nodes
                .values()
                .flat_map(|node| node.entries.values())
                .filter(|child| **child == ino)
                .count() as u32,
        }
    }

    fn set(&mut self, (directory, name): &(Ino, Vec<u8>), ino: Option<Ino>) {
        let entries = &mut self.node(*directory).entries;
        entries.remove(name);
        entries.extend(ino.map(|ino| (name.clone(), ino)));
    }

    fn may_drop(&self, ino: Ino, as_directory: bool) -> std::result::Result<(), Errno> {
        match (self.nodes[&ino].kind == Kind::Directory, as_directory) {
            (true, false) => Err(Errno::ISDIR),
            (false, true) => Err(Errno::NOTDIR),
            _ if self.nodes[&ino].entries.is_empty() => Ok(()),
            _ => Err(Errno::NOTEMPTY),
        }
    }

    /// Changes nothing if it fails.
    pub fn apply(&mut self, op: &Op) -> std::result::Result<(), Errno> {
        match op {
            Op::Create(at, _) | Op::Link(at, _) if self.find(at).is_some() => {
                return Err(Errno::EXIST);
            }
            Op::Create(at, new) => {
                let ino = Ino(self.next);
                self.next += 1;
                self.nodes.insert(
                    ino,
                    Node {
                        data: Arc::new(new.target.clone()),
                        ..Node::new(new.kind, new.mode, new.uid)
                    },
                );
                self.set(at, Some(ino));
            }
            Op::Link(at, ino) => self.set(at, Some(*ino)),
            Op::Remove(at, as_directory) => {
                self.may_drop(self.find(at).ok_or(Errno::NOENT)?, *as_directory)?;
                self.set(at, None);
            }
            Op::Rename(from, to, mode) => {
                let (source, target) = (self.find(from).ok_or(Errno::NOENT)?, self.find(to));
                match (target, mode) {
                    (Some(_), RenameMode::NoReplace) => return Err(Errno::EXIST),
                    (None, RenameMode::Exchange) => return Err(Errno::NOENT),
                    (Some(target), _) if target == source => return Ok(()),
                    _ if self.contains(source, to.0) => return Err(Errno::INVAL),
                    (Some(target), RenameMode::Exchange) if self.contains(target, from.0) => {
                        return Err(Errno::INVAL);
                    }
                    (Some(target), RenameMode::Replace) => {
                        self.may_drop(target, self.nodes[&source].kind == Kind::Directory)?
                    }
                    _ => {}
                }
                self.set(from, target.filter(|_| *mode == RenameMode::Exchange));
                self.set(to, Some(source));
            }
            Op::Write(ino, offset, data) => self.node(*ino).put(*offset, data),
            Op::Truncate(ino, size) => {
                Arc::make_mut(&mut self.node(*ino).data).resize(*size as usize, 0)
            }
            Op::Zero { ino, offset, len, grow } => {
                let size = self.nodes[ino].data.len();
                self.node(*ino).put(*offset, &vec![0; *len as usize]);
                Arc::make_mut(&mut self.node(*ino).data).truncate(if *grow {
                    usize::MAX
                } else {
                    size
                });
            }
            Op::Copy { source, from, target, to, len } => {
                let bytes = self.nodes[source].data[*from as usize..][..*len as usize].to_vec();
                self.node(*target).put(*to, &bytes);
            }
            Op::Attributes(ino, mode, uid, mtime) => {
                let node = self.node(*ino);
                (node.mode, node.uid, node.mtime) =
                    (*mode, *uid, Some(*mtime).filter(|_| node.kind != Kind::Directory));
            }
            Op::Xattr(ino, name, Some(value)) => {
                _ = self.node(*ino).xattrs.insert(name.clone(), value.clone())
            }
            Op::Xattr(ino, name, None) => {
                _ = self.node(*ino).xattrs.remove(name).ok_or(Errno::NODATA)?
            }
            Op::Snapshot => self.take_snapshot(),
            Op::DeleteSnapshot(index) => _ = self.snapshots.remove(*index),
            Op::Restore { snapshot, path, .. } => self.restore(*snapshot, path)?,
            Op::Policy(..)
            | Op::Commit
            | Op::Apply
            | Op::Reclaim(_)
            | Op::Optimize(_)
            | Op::Cold
            | Op::Split(_)
            | Op::FreeAtOnce => {}
        }
        if let Op::Truncate(ino, _) | Op::Zero { ino, .. } | Op::Copy { target: ino, .. } = op {
            self.node(*ino).mtime = None;
        }
        let reachable: Vec<_> =
            self.nodes.keys().copied().filter(|ino| self.contains(Ino::ROOT, *ino)).collect();
        self.nodes.retain(|ino, _| reachable.contains(ino));
        Ok(())
    }

    /// The first way in which a picture differs from this model.
    pub fn difference(&self, picture: &Picture) -> Option<String> {
        if self.snapshots.len() != picture.snapshots.len() {
            return Some(format!(
                "{} snapshots, expected {}",
                picture.snapshots.len(),
                self.snapshots.len()
            ));
        }
        for (index, (expected, found)) in self.snapshots.iter().zip(&picture.snapshots).enumerate()
        {
            if let Some(difference) = expected.difference(found) {
                return Some(format!("snapshot {index}: {difference}"));
            }
        }
        if self.nodes.keys().all(|ino| *ino < FIRST_UNKNOWN) {
            return self.difference_of_tree(picture);
        }
        let entry = |directory, name: &[u8]| picture.nodes[&directory].0.entries.get(name).copied();
        match self.renumbered(entry) {
            Some(nodes) => Self { nodes, ..self.clone() }.difference_of_tree(picture),
            None => Some("the names or the links that were restored".into()),
        }
    }

    fn difference_of_tree(&self, picture: &Picture) -> Option<String> {
        if !self.nodes.keys().eq(picture.nodes.keys()) {
            return Some(format!(
                "inodes {:?}, expected {:?}",
                picture.nodes.keys(),
                self.nodes.keys()
            ));
        }
        self.nodes.iter().zip(picture.nodes.values()).find_map(
            |((ino, expected), (found, nlink))| {
                let data =
                    if picture.unreadable.contains(ino) { &expected.data } else { &found.data };
                let found = Node {
                    mtime: expected.mtime.and(found.mtime),
                    data: Arc::clone(data),
                    ..found.clone()
                };
                let what = if found.data == expected.data { "attributes" } else { "data" };
                (found != *expected || *nlink != self.links(*ino))
                    .then(|| format!("the {what} of {ino:?}"))
            },
        )
    }
}

/// Everything that a user can see, with link counts.
#[derive(Default)]
pub struct Picture {
    pub nodes: BTreeMap<Ino, (Node, u32)>,
    /// Files that gave EIO.
    pub unreadable: Vec<Ino>,
    /// Oldest first, with the numbers of the live tree.
    pub snapshots: Vec<Picture>,
}

impl Picture {
    pub fn take(fs: &Fs) -> Result<Self> {
        let trees: Vec<_> = fs.meta().snapshots.all().map(|snapshot| snapshot.id.tree()).collect();
        let snapshots =
            trees.into_iter().map(|tree| Self::of_tree(fs, tree)).collect::<Result<_>>()?;
        Ok(Self { snapshots, ..Self::of_tree(fs, Tree::LIVE)? })
    }

    /// With the place of its snapshot, if it is in one.
    pub fn all_unreadable(&self) -> Vec<(Option<usize>, Ino)> {
        let mut all: Vec<_> = self.unreadable.iter().map(|ino| (None, *ino)).collect();
        for (index, snapshot) in self.snapshots.iter().enumerate() {
            all.extend(snapshot.unreadable.iter().map(|ino| (Some(index), *ino)));
        }
        all
    }

    fn of_tree(fs: &Fs, tree: Tree) -> Result<Self> {
        let (mut picture, mut waiting) = (Self::default(), vec![tree.root()]);
        while let Some(ino) = waiting.pop() {
            let (inode, mut data) = (fs.attributes(ino)?.inode, Vec::new());
            match inode.kind {
                Kind::File => match fs.read(ino, 0, usize::MAX, &mut data) {
                    Err(error) if error.errno() == Errno::IO => {
                        picture.unreadable.push(ino.in_live_tree())
                    }
                    result => result?,
                },
                _ => data = inode.target.clone(),
            }
            let mut node = Node {
                mtime: Some(inode.mtime),
                data: Arc::new(data),
                ..Node::new(inode.kind, inode.mode, inode.uid)
            };
            for name in
                fs.xattr_names(ino, 0)?.split(|byte| *byte == 0).filter(|name| !name.is_empty())
            {
                node.xattrs.insert(name.into(), fs.xattr(ino, name)?);
            }
            let entries: Vec<_> = fs.meta().entries(ino, u64::MAX).collect::<Result<_>>()?;
            for entry in entries {
                if !ino.is_live() && fs.meta().find_inode(entry.ino)?.is_none() {
                    // Repair has taken it out.
                    continue;
                }
                assert_eq!(fs.lookup(ino, &entry.name)?.map(|found| found.ino), Some(entry.ino));
                assert_eq!(node.entries.insert(entry.name, entry.ino.in_live_tree()), None);
                waiting.push(entry.ino);
            }
            picture.nodes.insert(ino.in_live_tree(), (node, inode.nlink));
        }
        Ok(picture)
    }

    /// As `take`, where nothing may be damaged.
    pub fn take_whole(fs: &Fs) -> Self {
        let picture = Self::take(fs).unwrap();
        assert_eq!(picture.all_unreadable(), []);
        picture
    }
}
