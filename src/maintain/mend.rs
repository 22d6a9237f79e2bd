//! Derives every count and index again from the inodes, entries, extents and chunks that are left.

use std::collections::{BTreeSet, HashMap};

use super::{PAGE, chunks, entries, extents, inodes, paged};
use crate::error::Result;
use crate::fs::{Fs, Need, NewNode};
use crate::meta::{Chore, Chunk, Entry, Extent, Ino, Inode, Key, Kind, Table, Totals, Txn};
use crate::segments::{ChunkId, Slice};
use crate::text::escape;

/// The longest extent that stands for lost data, and the most of them for one gap.
const MAX_LOST: u64 = 1 << 31;
const MAX_LOST_EXTENTS: usize = 1 << 16;

pub fn step<T>(fs: &Fs, work: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
    fs.change(Need::Keep, work)
}

pub struct Mender<'a> {
    pub fs: &'a Fs,
    /// What was lost or moved, in words.
    pub repairs: &'a mut Vec<String>,
}

impl Mender<'_> {
    pub fn rebuild(&mut self) -> Result<()> {
        let fs = self.fs;
        for table in Table::ALL {
            let after = |last: Option<&Key>| last.map_or(table.key(), Key::successor);
            for key in paged(|last| {
                fs.meta().scan(&table.key(), after(last)).take(PAGE).map(|row| Ok(row?.0)).collect()
            }) {
                let key = key?;
                let is_stale = match table {
                    Table::State | Table::Inodes | Table::Chunks => false,
                    Table::Entries | Table::Xattrs | Table::Extents => {
                        fs.meta().find_inode(Ino(key.numbers::<1>()?[0]))?.is_none()
                    }
                    _ => true,
                };
                step(fs, |txn| {
                    if is_stale {
                        txn.set(key, None);
                    }
                    Ok(())
                })?;
            }
        }
        step(fs, |txn| {
            *txn.totals_mut() = Totals {
                next_ino: txn.totals.next_ino,
                next_chunk: txn.totals.next_chunk,
                ..Totals::default()
            };
            Ok(())
        })?;
        let mut last_chunk = 0;
        for row in chunks(fs, 0) {
            let (id, chunk) = row?;
            last_chunk = id.0;
            step(fs, |txn| txn.replace_chunk(id, None, Some(&Chunk { refs: 0, ..chunk })))?;
        }
        for row in inodes(fs) {
            let (ino, inode) = row?;
            last_chunk = extents(fs, ino).try_fold(last_chunk, |last, extent| {
                extent.map(|extent| last.max(extent.slice.chunk.0))
            })?;
            step(fs, |txn| {
                txn.totals_mut().next_ino = txn.totals.next_ino.max(ino.0 + 1);
                txn.replace_inode(ino, None, Some(&inode));
                Ok(())
            })?;
        }
        fs.skip_chunk_ids(ChunkId(last_chunk));
        inodes(fs).try_for_each(|row| row.and_then(|(ino, inode)| self.mend_file(ino, &inode)))?;
        for row in chunks(fs, 0) {
            let (id, chunk) = row?;
            step(fs, |txn| {
                if chunk.refs == 0 {
                    txn.replace_chunk(id, Some(&chunk), None)
                } else {
                    txn.add_chore(Chore::Sparse, id.0);
                    Ok(())
                }
            })?;
        }
        self.mend_tree()
    }

    fn mend_file(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        let fs = self.fs;
        let lost_row = Chunk { owner: inode.uid, lost: true, ..Chunk::default() };
        let (mut mapped, mut end, mut gaps, mut is_whole) = (0, 0, Vec::new(), true);
        for extent in extents(fs, ino) {
            let extent = extent?;
            let kept = extent.clip(0, inode.size).filter(|_| extent.start >= end);
            is_whole &= kept == Some(extent) || inode.is_trimming;
            step(fs, |txn| {
                txn.forget_extent(ino, extent);
                if let Some(kept) = kept {
                    let id = kept.slice.chunk;
                    match txn.find_chunk(id)? {
                        None => txn.replace_chunk(id, None, Some(&lost_row))?,
                        Some(chunk) if chunk.owner != inode.uid => {
                            txn.add_chore(Chore::Mixed, id.0)
                        }
                        Some(_) => {}
                    }
                    txn.set_extent(ino, kept, true);
                }
                Ok(())
            })?;
            if let Some(kept) = kept {
                gaps.extend((end < kept.start).then_some(end..kept.start));
                (mapped, end) = (mapped + u64::from(kept.slice.len), kept.end());
            }
        }
        // Extents are missing, and nothing says which of the gaps were holes.
        if inode.kind == Kind::File && (!is_whole || (mapped != inode.mapped && !inode.is_trimming))
        {
            for gap in gaps.into_iter().chain(Some(end..inode.size)) {
                for start in gap.clone().step_by(MAX_LOST as usize).take(MAX_LOST_EXTENTS) {
                    let slice =
                        Slice::new(fs.new_chunk_id(), 0, MAX_LOST.min(gap.end - start) as usize);
                    mapped += u64::from(slice.len);
                    step(fs, |txn| {
                        txn.replace_chunk(slice.chunk, None, Some(&lost_row))
                            .map(|()| txn.set_extent(ino, Extent { start, slice }, true))
                    })?;
                }
            }
        }
        let has_xattrs = fs.meta().xattrs(ino).next().transpose()?.is_some();
        step(fs, |txn| {
            txn.update_inode(ino, |_, inode| {
                (inode.mapped, inode.is_trimming, inode.has_xattrs) = (mapped, false, has_xattrs);
                Ok(())
            })
            .map(drop)
        })
    }

    fn mend_tree(&mut self) -> Result<()> {
        let fs = self.fs;
        if fs.meta().find_inode(Ino::ROOT)?.is_none() {
            fs.make_root()?;
        }
        let mut links = HashMap::from([(Ino::ROOT, 1)]);
        self.mend_directories(Ino::ROOT, Ino::ROOT, &mut links)?;
        // Directories go first, and older ones before younger, so that whole subtrees come back under one name.
        let mut strays = BTreeSet::new();
        for row in inodes(fs) {
            let (ino, inode) = row?;
            strays.extend(
                (inode.nlink > 0 && !links.contains_key(&ino))
                    .then_some((inode.kind != Kind::Directory, ino)),
            );
        }
        let mut shelter = None;
        for (_, ino) in strays {
            if links.contains_key(&ino) {
                continue;
            }
            let (directory, name) =
                shelter.take().map_or_else(|| self.make_shelter(&mut links), Ok)?;
            let kind = fs.meta().inode(ino)?.kind;
            let adopt = |txn: &mut Txn, parent: &mut Inode| {
                txn.put_entry(
                    directory,
                    &Entry {
                        serial: parent.next_serial,
                        name: ino.0.to_string().into(),
                        ino,
                        kind,
                    },
                );
                (parent.next_serial, parent.entries) = (parent.next_serial + 1, parent.entries + 1);
                parent.nlink += u32::from(kind == Kind::Directory);
                Ok(())
            };
            step(fs, |txn| txn.update_inode(directory, adopt))?;
            links.insert(ino, 1);
            if kind == Kind::Directory {
                self.mend_directories(ino, directory, &mut links)?;
            }
            self.repairs
                .push(format!("inode {0} has lost its name, and is now /{name}/{0}", ino.0));
            shelter = Some((directory, name));
        }
        for row in inodes(fs) {
            let (ino, inode) = row?;
            let count = links.get(&ino).copied().unwrap_or(0);
            step(fs, |txn| {
                if count == 0 {
                    txn.add_chore(Chore::Orphan, ino.0);
                }
                let nlink = if inode.kind == Kind::Directory { inode.nlink } else { count };
                txn.replace_inode(ino, Some(&inode), Some(&Inode { nlink, ..inode.clone() }));
                Ok(())
            })?;
        }
        Ok(())
    }

    fn make_shelter(&self, links: &mut HashMap<Ino, u32>) -> Result<(Ino, String)> {
        let root = self.fs.meta().inode(Ino::ROOT)?;
        let is_taken = self.fs.lookup(Ino::ROOT, b"lost+found")?.is_some();
        let name =
            if is_taken { format!("lost+found.{}", root.next_serial) } else { "lost+found".into() };
        let ino = self
            .fs
            .create(
                Ino::ROOT,
                Some(name.as_bytes()),
                &NewNode::new(Kind::Directory, 0o700, root.uid, root.gid),
            )?
            .ino;
        links.insert(ino, 1);
        Ok((ino, name))
    }

    /// Indexes and counts the entries of a subtree, dropping those that lead nowhere or close a cycle.
    fn mend_directories(
        &mut self,
        top: Ino,
        parent: Ino,
        links: &mut HashMap<Ino, u32>,
    ) -> Result<()> {
        let (fs, mut waiting) = (self.fs, vec![(top, parent)]);
        while let Some((directory, parent)) = waiting.pop() {
            let (mut count, mut nlink, mut next_serial) = (0, 2, 0);
            for entry in entries(fs, directory) {
                let entry = entry?;
                let is_directory = entry.kind == Kind::Directory;
                let exists =
                    fs.meta().find_inode(entry.ino)?.is_some_and(|inode| inode.kind == entry.kind);
                if !exists
                    || (is_directory && links.contains_key(&entry.ino))
                    || fs.meta().entry(directory, &entry.name)?.is_some()
                {
                    let path = fs.describe(directory);
                    self.repairs.push(format!(
                        "lost {}/{}",
                        path.trim_end_matches('/'),
                        escape(&entry.name)
                    ));
                    step(fs, |txn| {
                        txn.remove_entry(directory, &entry);
                        Ok(())
                    })?;
                    continue;
                }
                *links.entry(entry.ino).or_default() += 1;
                waiting.extend(is_directory.then_some((entry.ino, directory)));
                (count, nlink, next_serial) =
                    (count + 1, nlink + u32::from(is_directory), next_serial.max(entry.serial + 1));
                step(fs, |txn| {
                    txn.put_entry(directory, &entry);
                    Ok(())
                })?;
            }
            let recount = |_: &mut Txn, inode: &mut Inode| {
                (inode.entries, inode.nlink, inode.parent, inode.next_serial) =
                    (count, nlink, parent, next_serial.max(inode.next_serial));
                Ok(())
            };
            step(fs, |txn| txn.update_inode(directory, recount))?;
        }
        Ok(())
    }
}
