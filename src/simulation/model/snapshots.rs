//! Snapshots in the model: whole copies of the tree.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustix::io::Errno;

use super::{Model, Node};
use crate::fs::Fs;
use crate::meta::{Ino, Kind};

/// What a restore brings back has numbers from here on, until the model has seen which ones it got.
pub const FIRST_UNKNOWN: Ino = Ino(1 << 50);

pub type Path = Vec<Vec<u8>>;

impl Model {
    pub(super) fn take_snapshot(&mut self) {
        self.snapshots.push(Arc::new(Self { snapshots: Vec::new(), ..self.clone() }));
    }

    pub fn resolve(&self, path: &[Vec<u8>]) -> Option<Ino> {
        path.iter().try_fold(Ino::ROOT, |ino, name| self.nodes[&ino].entries.get(name).copied())
    }

    /// Each name, with the inode that it leads to.
    pub fn paths(&self) -> BTreeMap<Path, Ino> {
        let mut paths = BTreeMap::new();
        let mut unvisited = vec![(Vec::new(), Ino::ROOT)];
        while let Some((path, ino)) = unvisited.pop() {
            for (name, child) in &self.nodes[&ino].entries {
                unvisited.push(([&path[..], std::slice::from_ref(name)].concat(), *child));
            }
            paths.insert(path, ino);
        }
        paths
    }

    /// Whether a restore of this path meets a file that has names elsewhere too. The model does not say what becomes of those.
    pub fn has_links_out_of(&self, snapshot: usize, top: &[Vec<u8>]) -> bool {
        let live = self.paths();
        let former = self.snapshots[snapshot].paths();
        let inside: Vec<_> =
            live.iter().chain(&former).filter(|(path, _)| path.starts_with(top)).collect();
        live.iter().any(|(path, ino)| {
            !path.starts_with(top)
                && self.nodes[ino].kind != Kind::Directory
                && inside.iter().any(|(_, other)| *other == ino)
        })
    }

    pub(super) fn restore(&mut self, snapshot: usize, path: &[Vec<u8>]) -> Result<(), Errno> {
        let former = Arc::clone(&self.snapshots[snapshot]);
        former.resolve(path).ok_or(Errno::INVAL)?;
        let is_there = |len: &usize| self.resolve(&path[..*len]).is_some();
        let known = (0..path.len()).take_while(is_there).last().unwrap_or(0);
        let directory = self.resolve(&path[..known]).unwrap();
        if self.nodes[&directory].kind != Kind::Directory {
            return Err(Errno::INVAL);
        }
        self.take_snapshot();
        if path.is_empty() {
            let root = self.copy_from(&former, Ino::ROOT, &[]);
            let root = self.nodes.remove(&root).unwrap();
            self.nodes.insert(Ino::ROOT, root);
        } else {
            let top = former.resolve(&path[..=known]).unwrap();
            let copy = self.copy_from(&former, top, &path[known + 1..]);
            self.set(&(directory, path[known].clone()), Some(copy));
        }
        Ok(())
    }

    /// With a `way`, only that is copied of a directory.
    fn copy_from(&mut self, former: &Self, ino: Ino, way: &[Vec<u8>]) -> Ino {
        let mut node = former.nodes[&ino].clone();
        node.entries.retain(|name, _| way.first().is_none_or(|wanted| wanted == name));
        for child in node.entries.values_mut() {
            *child = self.copy_from(former, *child, way.get(1..).unwrap_or_default());
        }
        let copy = Ino(FIRST_UNKNOWN.0 + ino.0);
        self.nodes.insert(copy, node);
        copy
    }

    /// Learns the numbers that it cannot tell itself. Shadows take some too.
    pub fn follow(&mut self, fs: &Fs) {
        self.next = fs.meta().totals.next_ino;
        if self.nodes.keys().any(|ino| *ino >= FIRST_UNKNOWN) {
            let entry =
                |directory, name: &[u8]| Some(fs.meta().entry(directory, name).unwrap()?.ino);
            self.nodes = self.renumbered(entry).expect("a restore has left another tree");
        }
    }

    /// `entry` looks a name up in the real tree.
    pub(super) fn renumbered(
        &self,
        entry: impl Fn(Ino, &[u8]) -> Option<Ino>,
    ) -> Option<BTreeMap<Ino, Node>> {
        let mut numbers = BTreeMap::new();
        for (path, ino) in self.paths() {
            let real = path.iter().try_fold(Ino::ROOT, |directory, name| entry(directory, name))?;
            if *numbers.entry(ino).or_insert(real) != real || (ino < FIRST_UNKNOWN && ino != real) {
                return None;
            }
        }
        let mut nodes = BTreeMap::new();
        for (ino, mut node) in self.nodes.clone() {
            node.entries.values_mut().for_each(|child| *child = numbers[child]);
            if nodes.insert(numbers[&ino], node).is_some() {
                return None;
            }
        }
        Some(nodes)
    }
}
