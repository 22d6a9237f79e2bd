//! Copies files and trees out of a snapshot, under new numbers. The top of each is an orphan, which is held until the
//! switch gives it a name.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::Restore;
use super::steps::{Action, Source, Step};
use crate::error::{Error, Result};
use crate::fs::namespace::add_link;
use crate::fs::{Fs, comparison};
use crate::meta::{Chore, Entry, Extent, Ino, Inode, Kind, Time, Txn, Xattr};
use crate::store::{KeepGoing, Need};

/// The entries and extents that one transaction copies.
const STEP: usize = 128;
/// Further links to live files are made at once, which shows early in those files' link counts.
const MAX_LATE_LINKS: usize = 10_000;

/// What is left to copy.
enum Task {
    Entries { from: Source, to: Ino, before: u64 },
    Extents { from: Ino, to: Ino, rest: Range<u64> },
}

/// A name in a copied directory for a live file. The switch makes it.
pub struct LateLink {
    pub directory: Ino,
    pub entry: Entry,
}

pub struct Copies<'a> {
    fs: &'a Fs,
    plan: &'a [Step],
    request: &'a Restore<'a>,
    /// The live inodes that the switch will reset.
    reset: HashSet<Ino>,
    /// For each step of the plan that has a source, what its name will lead to.
    pub tops: HashMap<usize, Ino>,
    /// The subdirectories of each copied directory that is an orphan, and so does not count them.
    pub subdirectories: HashMap<Ino, u32>,
    pub late_links: Vec<LateLink>,
    /// What each of the snapshot's files with several names has become: a copy, or the live file.
    linked: HashMap<Ino, Ino>,
    copied_with_links: Vec<Ino>,
    held: Vec<Ino>,
    tasks: Vec<Task>,
    /// The number of the first copy, and how many there are.
    first: Option<Ino>,
    count: u64,
}

impl<'a> Copies<'a> {
    pub fn new(fs: &'a Fs, request: &'a Restore, plan: &'a [Step]) -> Self {
        let reset = plan.iter().filter_map(|step| match step.action {
            Action::Reset { ino, .. } => Some(ino),
            Action::Set { .. } => None,
        });
        Self {
            fs,
            plan,
            request,
            reset: reset.collect(),
            tops: HashMap::new(),
            subdirectories: HashMap::new(),
            late_links: Vec::new(),
            linked: HashMap::new(),
            copied_with_links: Vec::new(),
            held: Vec::new(),
            tasks: Vec::new(),
            first: None,
            count: 0,
        }
    }

    pub fn make(&mut self, keep_going: KeepGoing) -> Result<()> {
        let fs = self.fs;
        for (index, step) in self.plan.iter().enumerate() {
            let Action::Set { directory, source: Some(source), .. } = &step.action else {
                continue;
            };
            keep_going()?;
            let top = fs.store.change(Need::Grow, |txn| self.copy_top(txn, source, *directory))?;
            self.tops.insert(index, top);
            while !self.tasks.is_empty() {
                keep_going()?;
                fs.store.change(Need::Grow, |txn| self.step(txn))?;
            }
        }
        Ok(())
    }

    /// The number of the first copy, if nobody else has made an inode since.
    pub fn first_if_last_made(&self, next_ino: u64) -> Option<Ino> {
        self.first.filter(|first| first.0 + self.count == next_ino)
    }

    /// Reclaim deletes those that have got no name. Gives the live numbers of the copied files that have, or had, several.
    pub fn release(self) -> Vec<Ino> {
        for ino in self.held {
            let _ = self.fs.release(ino, 1);
        }
        self.copied_with_links
    }

    fn copy_top(&mut self, txn: &mut Txn, source: &Source, directory: Ino) -> Result<Ino> {
        let inode = txn.inode(source.ino)?;
        if let Some(ino) = self.existing_link(txn, source.ino, &inode)? {
            return Ok(ino);
        }
        let ino =
            self.copy_inode(txn, source.clone(), Inode { nlink: 0, parent: directory, ..inode })?;
        txn.add_chore(Chore::Orphan, ino.0);
        self.fs.hold(ino);
        self.held.push(ino);
        Ok(ino)
    }

    /// Another name of the file may have been copied already, or may still lead to the live file.
    fn existing_link(&mut self, txn: &Txn, former: Ino, inode: &Inode) -> Result<Option<Ino>> {
        if inode.kind == Kind::Directory || inode.nlink < 2 {
            return Ok(None);
        }
        if let Some(ino) = self.linked.get(&former) {
            return Ok(Some(*ino));
        }
        let live = former.in_live_tree();
        let has_a_name = txn.find_inode(live)?.is_some_and(|inode| inode.nlink > 0);
        let is_same = || comparison::is_same(|| &**txn, former, live);
        if has_a_name && (self.reset.contains(&live) || is_same()?) {
            self.linked.insert(former, live);
            return Ok(Some(live));
        }
        Ok(None)
    }

    /// An unchanged file in a directory that is replaced may be open, and a copy would cut its writers off.
    fn may_stay(&self, txn: &Txn, live: &Entry, former: Ino) -> Result<bool> {
        let is_candidate = live.kind != Kind::Directory
            && live.ino == former.in_live_tree()
            && !self.linked.contains_key(&former)
            && self.fs.is_held(live.ino);
        Ok(is_candidate && comparison::is_same(|| &**txn, former, live.ino)?)
    }

    /// `inode` is the source's, with the parent and the links that the copy begins with.
    fn copy_inode(&mut self, txn: &mut Txn, source: Source, inode: Inode) -> Result<Ino> {
        if self.request.kernel_caches_writes
            && inode.kind == Kind::File
            && inode.protection.is_set()
        {
            return Err(Error::Refused(
                "restoring an immutable or append-only file needs a mount without --writeback"
                    .into(),
            ));
        }
        let now = Time::now();
        let copy = Inode {
            mapped: 0,
            entries: 0,
            ctime: now,
            birth: Some(now),
            is_trimming: false,
            ..inode
        };
        let to = txn.add_inode(&copy);
        self.first.get_or_insert(to);
        self.count += 1;
        let from = source.ino;
        if copy.has_xattrs {
            for Xattr { name, value } in txn.xattrs(from).collect::<Result<Vec<_>>>()? {
                txn.set_xattr(to, &name, Some(&value))?;
            }
        }
        match copy.kind {
            Kind::Directory => {
                self.tasks.push(Task::Entries { from: source, to, before: u64::MAX })
            }
            Kind::File if copy.size > 0 => {
                self.tasks.push(Task::Extents { from, to, rest: 0..copy.size })
            }
            _ => {}
        }
        if copy.kind != Kind::Directory {
            let had_links = txn.inode(from)?.nlink > 1;
            if had_links {
                self.linked.insert(from, to);
            }
            if had_links || txn.find_inode(from.in_live_tree())?.is_some_and(|live| live.nlink > 1)
            {
                self.copied_with_links.push(from.in_live_tree());
            }
        }
        Ok(to)
    }

    fn step(&mut self, txn: &mut Txn) -> Result<()> {
        let mut done = 0;
        while done < STEP
            && let Some(task) = self.tasks.pop()
        {
            done += 1;
            match task {
                Task::Entries { from, to, before } => self.copy_entry(txn, from, to, before)?,
                Task::Extents { from, to, rest } => {
                    let extents = txn.extents_within(from, rest.clone(), STEP)?;
                    if let Some(last) = extents.get(STEP - 1) {
                        self.tasks.push(Task::Extents { from, to, rest: last.end()..rest.end });
                    }
                    txn.update_inode(to, |txn, inode| share(txn, to, inode, &extents))?;
                    done += extents.len();
                }
            }
        }
        Ok(())
    }

    fn copy_entry(&mut self, txn: &mut Txn, from: Source, to: Ino, before: u64) -> Result<()> {
        let (entry, way) = match from.way.split_first() {
            Some((name, way)) => (txn.entry(from.ino, name)?, way.to_vec()),
            None => (txn.entries(from.ino, before).next().transpose()?, Vec::new()),
        };
        let Some(entry) = entry else { return Ok(()) };
        let live = match from.replaces {
            Some(directory) => txn.entry(directory, &entry.name)?,
            None => None,
        };
        if from.way.is_empty() {
            self.tasks.push(Task::Entries { from, to, before: entry.serial });
        }
        // Repair may have lost it.
        let Some(inode) = txn.find_inode(entry.ino)? else { return Ok(()) };
        let existing = match &live {
            Some(live) if self.may_stay(txn, live, entry.ino)? => Some(live.ino),
            _ => self.existing_link(txn, entry.ino, &inode)?,
        };
        let Some(ino) = existing else {
            let nlink = if inode.kind == Kind::Directory { 2 } else { 1 };
            let replaces = live.filter(|live| live.kind == Kind::Directory).map(|live| live.ino);
            let source = Source { ino: entry.ino, way, replaces };
            let ino = self.copy_inode(txn, source, Inode { nlink, parent: to, ..inode })?;
            if entry.kind == Kind::Directory && txn.inode(to)?.nlink == 0 {
                *self.subdirectories.entry(to).or_default() += 1;
            }
            return add_entry(txn, to, &Entry { ino, ..entry });
        };
        let is_live = ino == entry.ino.in_live_tree();
        let link = LateLink { directory: to, entry: Entry { ino, ..entry } };
        if is_live && self.late_links.len() < MAX_LATE_LINKS {
            self.late_links.push(link);
            return Ok(());
        }
        self.fs.mark_size_stale(ino);
        self.require_linkable(txn, ino)?;
        link.make(txn)
    }

    /// A live file that has lost its last name meanwhile may be half deleted.
    pub fn require_linkable(&self, txn: &Txn, ino: Ino) -> Result<()> {
        let is_whole = |inode: Inode| inode.nlink > 0 || self.fs.is_held(ino);
        if txn.find_inode(ino)?.is_some_and(is_whole) {
            return Ok(());
        }
        Err(Error::Refused("a file with several names was deleted meanwhile: try again".into()))
    }
}

impl LateLink {
    pub fn make(&self, txn: &mut Txn) -> Result<()> {
        add_link(txn, self.entry.ino, self.directory)?;
        add_entry(txn, self.directory, &self.entry)
    }
}

/// The entry keeps its serial, and the directory its times.
fn add_entry(txn: &mut Txn, directory: Ino, entry: &Entry) -> Result<()> {
    txn.update_inode(directory, |txn, inode| {
        inode.entries += 1;
        if entry.kind == Kind::Directory && inode.nlink > 0 {
            inode.nlink += 1;
        }
        txn.put_entry(directory, entry)
    })?;
    Ok(())
}

/// Maps a snapshot's extents over holes of a file. They were read in this transaction, so their bytes are not dead.
pub fn share(txn: &mut Txn, ino: Ino, inode: &mut Inode, extents: &[Extent]) -> Result<()> {
    for extent in extents {
        txn.map(ino, *extent)?;
        txn.note_if_of_another_owner(*extent, inode.uid)?;
        inode.mapped += u64::from(extent.slice.len);
    }
    Ok(())
}
