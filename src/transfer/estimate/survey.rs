//! Lists a tree's files with what decides where their data would go: owner, class, holes and duplicates.

use std::collections::HashSet;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::codec::chooser::{Class, classify};
use crate::error::Result;
use crate::meta::Kind;
use crate::transfer::cursor::Cursor;
use crate::transfer::host::{self, Identity, Node, Status};
use crate::transfer::source::{Event, Walk};
use crate::transfer::{Observer, join};

/// A file is known by its size and by windows of this length. A longer one gets more, up to the limit.
const WINDOW: u64 = 4096;
const MAX_WINDOWS: u64 = 64;

pub struct File {
    pub directory: Rc<[u8]>,
    pub name: Box<[u8]>,
    pub owner: u32,
    pub class: Class,
    /// What is not a hole, and the sum of its lengths.
    pub runs: Box<[Range<u64>]>,
    pub len: u64,
    /// An earlier file of its owner appears to have the same content.
    pub is_duplicate: bool,
}

#[derive(Default)]
pub struct Survey {
    /// Those with data, in the order of the walk.
    pub files: Vec<File>,
    pub regular_files: u64,
    pub names: u64,
    /// Of xattrs and symlinks.
    pub attribute_bytes: u64,
    pub logical_bytes: u64,
    pub disk_bytes: u64,
    linked: HashSet<Identity>,
    fingerprints: HashSet<u64>,
}

impl Survey {
    pub fn of(root: &Cursor, observer: &mut dyn Observer) -> Result<Self> {
        let (mut survey, mut walk) = (Self::default(), Walk::new(root)?);
        let mut directory = Rc::<[u8]>::default();
        while let Some(event) = walk.step()? {
            let Event::Entry(name, kind) = event else { continue };
            let result = if kind == Kind::Directory {
                let status = walk.enter(&name, |inside| Status::of(inside.fd()));
                status.map(|status| survey.disk_bytes += status.allocated)
            } else {
                if *directory != *walk.path() {
                    directory = walk.path().into();
                }
                survey.add(walk.fd(), &directory, &name, kind)
            };
            match result {
                Ok(()) => survey.names += 1,
                Err(error) => observer.problem(&join(walk.path(), &name), &error),
            }
        }
        Ok(survey)
    }

    fn add(&mut self, at: BorrowedFd, directory: &Rc<[u8]>, name: &[u8], kind: Kind) -> Result<()> {
        let node = Node::open(at, name, kind)?;
        let status = node.status;
        if status.links > 1 && !self.linked.insert(status.identity) {
            return Ok(());
        }
        let xattrs = host::xattrs(node.fd.as_fd(), kind).unwrap_or_default();
        let xattrs: usize = xattrs.iter().map(|(name, value)| name.len() + value.len()).sum();
        self.attribute_bytes += xattrs as u64 + if kind == Kind::Symlink { status.size } else { 0 };
        self.disk_bytes = self.disk_bytes.saturating_add(status.allocated);
        if kind != Kind::File {
            return Ok(());
        }
        let runs = std::iter::successors(node.data_from(0), |run| node.data_from(run.end));
        let runs: Box<[_]> = runs.collect();
        let len = runs.iter().map(|run| run.end - run.start).sum();
        if len > 0 {
            let windows = windows(&node, &runs, len)?;
            let seed = status.size ^ u64::from(status.uid) << 32;
            self.files.push(File {
                directory: Rc::clone(directory),
                name: name.into(),
                owner: status.uid,
                class: classify(&windows),
                runs,
                len,
                is_duplicate: !self.fingerprints.insert(xxh3_64_with_seed(&windows, seed)),
            });
        }
        self.regular_files += 1;
        self.logical_bytes = self.logical_bytes.saturating_add(status.size);
        Ok(())
    }
}

/// All of a short file; of a longer one, windows from its start to its end.
fn windows(node: &Node, runs: &[Range<u64>], len: u64) -> Result<Vec<u8>> {
    let (count, mut data) = ((3 + (len >> 20)).min(MAX_WINDOWS), Vec::new());
    if len <= count * WINDOW {
        return read_data(node, runs, 0..len, &mut data).map(|()| data);
    }
    for start in (0..count).map(|index| (len - WINDOW) / (count - 1) * index) {
        read_data(node, runs, start..start + WINDOW, &mut data)?;
    }
    Ok(data)
}

/// Appends a range of a file's data, counted as if it had no holes.
pub fn read_data(
    node: &Node,
    runs: &[Range<u64>],
    range: Range<u64>,
    out: &mut Vec<u8>,
) -> Result<()> {
    let mut before = 0;
    for run in runs {
        let after = before + run.end - run.start;
        let (from, to, at) = (range.start.max(before), range.end.min(after), out.len());
        if from < to {
            out.resize(at + (to - from) as usize, 0);
            node.read(run.start + from - before, &mut out[at..])
                .inspect_err(|_| out.truncate(at))?;
        }
        before = after;
    }
    Ok(())
}
