//! Walks a tree of the host depth first, without recursion, in the order in which `optimize` packs.

use std::collections::HashSet;
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;

use rustix::fs::{FileType, RawDir, SeekFrom};

use super::cursor::Cursor;
use super::host::Status;
use crate::error::Result;
use crate::maintain::walk::packing_order;
use crate::meta::Kind;

/// The next to visit comes last.
type Listing = Vec<(Vec<u8>, Kind)>;

pub enum Event {
    /// A name in the current directory. The walk enters a directory only when told to.
    Entry(Vec<u8>, Kind),
    /// The last directory that was entered, the root at the end, has been left.
    Left,
}

pub struct Walk {
    cursor: Cursor,
    listings: Vec<Listing>,
}

impl Walk {
    pub fn new(root: &Cursor) -> Result<Self> {
        let cursor = root.fork()?;
        // Forks share a position in the root's listing.
        rustix::fs::seek(cursor.fd(), SeekFrom::Start(0))?;
        Ok(Self { listings: vec![list(cursor.fd())?], cursor })
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.cursor.fd()
    }

    pub fn path(&self) -> &[u8] {
        self.cursor.path()
    }

    pub fn step(&mut self) -> Result<Option<Event>> {
        let Some(listing) = self.listings.last_mut() else { return Ok(None) };
        if let Some((name, kind)) = listing.pop() {
            return Ok(Some(Event::Entry(name, kind)));
        }
        self.listings.pop();
        self.cursor.ascend()?;
        Ok(Some(Event::Left))
    }

    /// Enters a directory if `accept`, which sees it before it is read, succeeds.
    pub fn enter<T>(
        &mut self,
        name: &[u8],
        accept: impl FnOnce(&Cursor) -> Result<T>,
    ) -> Result<T> {
        self.cursor.descend(name)?;
        match accept(&self.cursor).and_then(|value| Ok((value, list(self.fd())?))) {
            Ok((value, listing)) => {
                self.listings.push(listing);
                Ok(value)
            }
            Err(error) => self.cursor.ascend().and(Err(error)),
        }
    }
}

fn list(directory: BorrowedFd) -> Result<Listing> {
    let (mut buffer, mut listing) = ([MaybeUninit::uninit(); 32 << 10], Listing::new());
    let mut entries = RawDir::new(directory, &mut buffer);
    while let Some(entry) = entries.next().transpose()? {
        let name = entry.file_name().to_bytes();
        let kind = match entry.file_type() {
            _ if name == b"." || name == b".." => continue,
            FileType::Unknown => Status::at(directory, name).ok().map(|status| status.kind),
            known => Kind::of_mode(known.as_raw_mode()),
        };
        // Opening it will show what is wrong with it.
        listing.push((name.to_vec(), kind.unwrap_or(Kind::File)));
    }
    listing.sort_unstable_by(|a, b| packing_order(&b.0, b.1).cmp(&packing_order(&a.0, a.1)));
    Ok(listing)
}

/// The bytes of all files, for a progress bar. What cannot be read counts as nothing.
pub fn total_bytes(root: &Cursor) -> Result<u64> {
    let (mut walk, mut total, mut linked) = (Walk::new(root)?, 0u64, HashSet::new());
    while let Some(event) = walk.step()? {
        match event {
            Event::Entry(name, Kind::Directory) => _ = walk.enter(&name, |_| Ok(())),
            Event::Entry(name, Kind::File) => {
                let status = Status::at(walk.fd(), &name).ok();
                let first = status.filter(|file| file.links == 1 || linked.insert(file.identity));
                total = total.saturating_add(first.map_or(0, |file| file.size));
            }
            _ => {}
        }
    }
    Ok(total)
}
