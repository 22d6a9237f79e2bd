//! Reads long ranges of rows a page at a time, with no lock held in between. Rows may change meanwhile.

use std::ops::Range;

use crate::error::Result;
use crate::meta::{
    Changed, Chore, Chunk, Entry, Extent, Ino, Inode, Key, Reference, Saved, SavedEntry,
    SnapshotId, Table,
};
use crate::segments::ChunkId;
use crate::store::Store;

/// The rows that are read or changed under one hold of the lock.
pub(super) const PAGE: usize = 256;

struct Paged<Row, Fetch> {
    /// Gives the page that follows a row, or the first page.
    fetch: Fetch,
    page: std::vec::IntoIter<Row>,
    last_fetched: Option<Row>,
    has_more: bool,
}

impl<Row: Clone, Fetch: FnMut(Option<&Row>) -> Result<Vec<Row>>> Iterator for Paged<Row, Fetch> {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        if self.page.len() == 0 && self.has_more {
            self.has_more = false;
            let rows = match (self.fetch)(self.last_fetched.as_ref()) {
                Ok(rows) => rows,
                Err(error) => return Some(Err(error)),
            };
            self.has_more = rows.len() >= PAGE;
            self.last_fetched = rows.last().cloned();
            self.page = rows.into_iter();
        }
        self.page.next().map(Ok)
    }
}

fn paged<Row: Clone>(
    fetch: impl FnMut(Option<&Row>) -> Result<Vec<Row>>,
) -> impl Iterator<Item = Result<Row>> {
    Paged { fetch, page: Vec::new().into_iter(), last_fetched: None, has_more: true }
}

pub fn extents(store: &Store, ino: Ino) -> impl Iterator<Item = Result<Extent>> {
    extents_in(store, ino, 0..u64::MAX)
}

/// Those that overlap the range.
pub(super) fn extents_in(
    store: &Store,
    ino: Ino,
    range: Range<u64>,
) -> impl Iterator<Item = Result<Extent>> {
    paged(move |last| {
        let from = last.map_or(range.start, Extent::end);
        store.meta().extents(ino, from, range.end).take(PAGE).collect()
    })
}

pub(super) fn references(store: &Store, id: ChunkId) -> impl Iterator<Item = Result<Reference>> {
    paged(move |last| store.meta().references(id, last.copied()).take(PAGE).collect())
}

pub(super) fn dependents(store: &Store, base: ChunkId) -> impl Iterator<Item = Result<ChunkId>> {
    paged(move |last: Option<&ChunkId>| {
        let from = last.map_or(base, |id| ChunkId(id.0 + 1));
        store.meta().dependents(base, from).take(PAGE).collect()
    })
}

pub(super) fn all_chunks(store: &Store) -> impl Iterator<Item = Result<(ChunkId, Chunk)>> {
    chunks_from(store, ChunkId(u64::MIN))
}

pub(super) fn chunks_from(
    store: &Store,
    first: ChunkId,
) -> impl Iterator<Item = Result<(ChunkId, Chunk)>> {
    paged(move |last: Option<&(ChunkId, _)>| {
        let from = last.map_or(first, |(id, _)| ChunkId(id.0 + 1));
        store.meta().chunks(from).take(PAGE).collect()
    })
}

pub(super) fn inodes(store: &Store) -> impl Iterator<Item = Result<(Ino, Inode)>> {
    paged(move |last: Option<&(Ino, _)>| {
        let from = Ino(last.map_or(0, |(ino, _)| ino.0 + 1));
        store.meta().inodes(from).take(PAGE).collect()
    })
}

/// Newest first.
pub(super) fn entries(store: &Store, directory: Ino) -> impl Iterator<Item = Result<Entry>> {
    entries_from(store, directory, 0)
}

/// Those with this serial or a higher one, newest first.
pub(super) fn entries_from(
    store: &Store,
    directory: Ino,
    first: u64,
) -> impl Iterator<Item = Result<Entry>> {
    paged(move |last: Option<&Entry>| {
        let before = last.map_or(u64::MAX, |entry| entry.serial);
        let is_wanted = |row: &Result<Entry>| !matches!(row, Ok(entry) if entry.serial < first);
        store.meta().entries(directory, before).take_while(is_wanted).take(PAGE).collect()
    })
}

/// The inode numbers or chunk ids that have this chore.
pub(super) fn chores(store: &Store, chore: Chore) -> impl Iterator<Item = Result<u64>> {
    paged(move |last: Option<&u64>| {
        let from = last.map_or(0, |id| id + 1);
        store.meta().chores(chore, from).take(PAGE).collect()
    })
}

pub(super) fn keys(store: &Store, table: Table) -> impl Iterator<Item = Result<Key>> {
    paged(move |last| {
        let from = last.map_or(table.key(), Key::successor);
        store.meta().scan(&table.key(), from).take(PAGE).map(|row| Ok(row?.0)).collect()
    })
}

pub(super) fn changed(
    store: &Store,
    tags: Range<SnapshotId>,
) -> impl Iterator<Item = Result<Changed>> {
    paged(move |last: Option<&Changed>| {
        let (tag, ino) = last.map_or((tags.start, Ino(0)), |last| (last.tag, Ino(last.ino.0 + 1)));
        let is_wanted = |row: &Result<Changed>| !matches!(row, Ok(row) if row.tag >= tags.end);
        store.meta().changed(tag, ino).take_while(is_wanted).take(PAGE).collect()
    })
}

/// The table is one of `Saved::TABLES`.
pub(super) fn saved(store: &Store, table: Table) -> impl Iterator<Item = Result<(Key, Saved)>> {
    saved_with_prefix(store, table.key())
}

pub(super) fn saved_entries(
    store: &Store,
    directory: Ino,
) -> impl Iterator<Item = Result<SavedEntry>> {
    saved_with_prefix(store, Table::SavedEntries.key().number(directory.0)).filter_map(|row| {
        match row {
            Ok((_, Saved::Entry(saved))) => Some(Ok(saved)),
            Ok(_) => None,
            Err(error) => Some(Err(error)),
        }
    })
}

fn saved_with_prefix(store: &Store, prefix: Key) -> impl Iterator<Item = Result<(Key, Saved)>> {
    paged(move |last: Option<&(Key, Saved)>| {
        let from = last.map_or(prefix.clone(), |(key, _)| key.successor());
        let meta = store.meta();
        let rows = meta.scan(&prefix, from).take(PAGE);
        rows.map(|row| {
            row.and_then(|(key, value)| Saved::of_row(&key, &value).map(|saved| (key, saved)))
        })
        .collect()
    })
}
