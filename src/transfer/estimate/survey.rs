//! Lists a tree's files with what decides where their data would go: owner, class, format, holes and duplicates.

use std::collections::HashSet;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::landmarks::Landmarks;
use crate::codec::chooser::random_access::is_read_at_random;
use crate::codec::chooser::{Class, classify};
use crate::error::Result;
use crate::fs::MIN_RANDOM_FILE;
use crate::meta::Kind;
use crate::transfer::cursor::Cursor;
use crate::transfer::host::{self, Identity, Node, Status};
use crate::transfer::source::{Event, Walk};
use crate::transfer::{Observer, join};

/// A file is known by its size and by windows of this length. A longer one gets more, up to the limit.
const WINDOW: u64 = 4096;
const MAX_WINDOWS: u64 = 64;
/// A shorter file without a signature is not searched for streams.
const MIN_CONTAINER: u64 = 256 << 10;

pub struct File {
    /// Its place in `Survey::files`.
    pub number: usize,
    pub directory: Rc<[u8]>,
    pub name: Box<[u8]>,
    pub owner: u32,
    pub class: Class,
    /// `None` unless it is expected to hold streams that can be rebuilt.
    pub format: Option<Format>,
    /// Some of its windows look compressed.
    pub has_dense_parts: bool,
    pub is_read_at_random: bool,
    /// What is not a hole, and the sum of its lengths.
    pub runs: Box<[Range<u64>]>,
    pub len: u64,
    /// An earlier file of its owner appears to have the same content.
    pub is_duplicate: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    Jpeg,
    Png,
    Gzip,
    Zlib,
    Zip,
    Pdf,
    GitPack,
    /// Such as a tar of photos. No signature tells these, so they are found by scanning.
    Other,
}

impl Format {
    fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0xff, 0xd8, 0xff, ..] => Some(Self::Jpeg),
            [0x89, b'P', b'N', b'G', ..] => Some(Self::Png),
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            [0x78, 0x01 | 0x5e | 0x9c | 0xda, ..] => Some(Self::Zlib),
            [b'P', b'K', 3, 4, ..] => Some(Self::Zip),
            [b'%', b'P', b'D', b'F', ..] => Some(Self::Pdf),
            [b'P', b'A', b'C', b'K', 0, ..] => Some(Self::GitPack),
            _ => None,
        }
    }

    /// Whether a scan that begins in the middle of such a file can find any.
    pub fn has_many_streams(self) -> bool {
        matches!(self, Self::Zip | Self::Pdf | Self::GitPack | Self::Other)
    }
}

#[derive(Default)]
pub struct Survey {
    /// Those with data, in the order of the walk.
    pub files: Vec<File>,
    pub regular_files: u64,
    pub names: u64,
    pub name_bytes: u64,
    /// Of xattrs and symlinks.
    pub attribute_bytes: u64,
    pub logical_bytes: u64,
    pub disk_bytes: u64,
    pub landmarks: Landmarks,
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
                Ok(()) => {
                    survey.names += 1;
                    survey.name_bytes += name.len() as u64;
                }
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
            let Windows { data, starts } = Windows::read(&node, &runs, len)?;
            let seed = status.size ^ u64::from(status.uid) << 32;
            let head = &data[..data.len().min(WINDOW as usize)];
            let file = File {
                number: self.files.len(),
                directory: Rc::clone(directory),
                name: name.into(),
                owner: status.uid,
                class: classify(&data),
                format: Format::of(head),
                has_dense_parts: len >= MIN_CONTAINER
                    && data.chunks(WINDOW as usize).any(|window| classify(window) == Class::Dense),
                is_read_at_random: status.size >= MIN_RANDOM_FILE && is_read_at_random(head),
                runs,
                len,
                is_duplicate: !self.fingerprints.insert(xxh3_64_with_seed(&data, seed)),
            };
            for (window, start) in data.chunks(WINDOW as usize).zip(starts) {
                self.landmarks.add(&file, start, window);
            }
            self.files.push(file);
        }
        self.regular_files += 1;
        self.logical_bytes = self.logical_bytes.saturating_add(status.size);
        Ok(())
    }
}

/// All of a short file; of a longer one, windows from its start to its end.
struct Windows {
    data: Vec<u8>,
    starts: Vec<u64>,
}

impl Windows {
    fn read(node: &Node, runs: &[Range<u64>], len: u64) -> Result<Self> {
        let count = (3 + (len >> 20)).min(MAX_WINDOWS);
        let mut data = Vec::new();
        if len <= count * WINDOW {
            read_data(node, runs, 0..len, &mut data)?;
            return Ok(Self { data, starts: (0..len).step_by(WINDOW as usize).collect() });
        }
        let starts: Vec<_> = (0..count).map(|index| (len - WINDOW) / (count - 1) * index).collect();
        for &start in &starts {
            read_data(node, runs, start..start + WINDOW, &mut data)?;
        }
        Ok(Self { data, starts })
    }
}

/// Reads surveyed files again.
pub struct Reader(Cursor);

impl Reader {
    pub fn new(root: Cursor) -> Self {
        Self(root)
    }

    /// A range of the file's data, counted as if it had no holes. What has gone since the survey is left out.
    pub fn read(&mut self, file: &File, range: Range<u64>) -> Vec<u8> {
        let mut data = Vec::new();
        if let Ok(directory) = self.0.go(&file.directory)
            && let Ok(node) = Node::open(directory, &file.name, Kind::File)
        {
            let _ = read_data(&node, &file.runs, range, &mut data);
        }
        data
    }
}

/// Appends a range of a file's data, counted as if it had no holes.
fn read_data(node: &Node, runs: &[Range<u64>], range: Range<u64>, out: &mut Vec<u8>) -> Result<()> {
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
