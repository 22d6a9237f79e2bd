//! The changes that the database has not taken yet, laid over it for reading.

use std::collections::BTreeSet;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use super::encoding::{Row, Value};
use super::key::{Key, Table, take_number};
use super::layer::{Change, Layer};
use super::rows::Totals;
use super::snapshots::{RecentRegions, Snapshots};
use super::tables::{Page, Tables};
use super::txn::LastSaved;
use super::{batch, key};
use crate::error::{Damage, Error, Result};

/// Most scans want one row, so their pages start small and grow.
const FIRST_PAGE_ROWS: usize = 2;
const PAGE_GROWTH: usize = 4;
const MAX_PAGE_ROWS: usize = 512;
/// Passing over more than these would take longer than asking the database.
const MAX_SKIPPED_DELETIONS: usize = 64;
/// Applying writes each row to the database's log, to the database and to the copy.
const WRITES_PER_ROW: u64 = 3;

pub struct Meta {
    tables: Arc<Tables>,
    pub(super) salt: u64,
    active: Layer,
    active_bytes: usize,
    /// The layer that is being written to the database.
    frozen: Option<Arc<Layer>>,
    frozen_bytes: usize,
    /// Every change since the last commit, in order: the next record.
    pub(super) journal: Vec<u8>,
    /// The chores that are being done, and that have not been asked for again since they began.
    pub(super) begun_chores: BTreeSet<Key>,
    pub totals: Totals,
    pub snapshots: Arc<Snapshots>,
    pub(super) last_saved: Option<LastSaved>,
    pub(super) recent_regions: RecentRegions,
    /// Counts the rows that have been changed, or changed back.
    pub(super) row_changes: u64,
    /// The totals as the journal last gave them.
    recorded: Totals,
    /// `None` while it is not known which inodes and chunks the database may have.
    first_new: Option<FirstNewIds>,
}

/// The next numbers when the active layer began. Inodes and chunks from these on exist only in that layer.
#[derive(Clone, Copy)]
struct FirstNewIds {
    inode: u64,
    chunk: u64,
}

impl FirstNewIds {
    fn after(totals: &Totals) -> Self {
        Self { inode: totals.next_ino, chunk: totals.next_chunk }
    }
}

/// The next rows of a scan, as the layers and the database give them together.
struct Merged {
    rows: Vec<(Key, Value)>,
    /// `None` at the end of the range.
    resume_at: Option<Key>,
}

pub(super) fn decode<T: Row>(key: &Key, mut value: &[u8]) -> Result<T> {
    T::take(&mut value).ok_or_else(|| malformed(key))
}

pub(super) fn malformed(key: &Key) -> Error {
    Error::from(Damage::Rows(format!("a row of the {} table is malformed", key.table().name())))
}

impl Meta {
    pub fn new(tables: Arc<Tables>, salt: u64, active: Layer) -> Self {
        let totals = Totals::default();
        Self {
            tables,
            salt,
            active_bytes: active.iter().map(|(key, change)| change.memory(key)).sum(),
            active,
            frozen: None,
            frozen_bytes: 0,
            journal: Vec::new(),
            begun_chores: BTreeSet::new(),
            totals,
            snapshots: Arc::default(),
            last_saved: None,
            recent_regions: RecentRegions::default(),
            row_changes: 0,
            recorded: totals,
            first_new: None,
        }
    }

    /// Takes in a record that recovery found.
    pub fn replay(&mut self, payload: &[u8], len: usize) -> Result<()> {
        batch::replay(payload, len, |key, value| {
            self.put_active(key, Change::of(value));
            Ok(())
        })
    }

    /// Call once, after the last `replay`.
    pub fn load_state(&mut self) -> Result<()> {
        self.snapshots = Arc::new(Snapshots::load(self)?);
        self.totals = self.get(&key::totals_key())?.unwrap_or_default();
        self.recorded = self.totals;
        Ok(())
    }

    /// Spares the database all questions about inodes and chunks that are newer than the loaded totals.
    /// Repair must not call this: a damaged store may have rows that its totals do not know of.
    pub fn trust_totals(&mut self) {
        if self.active.is_empty() {
            self.first_new = Some(FirstNewIds::after(&self.totals));
        }
    }

    pub fn journal_len(&self) -> usize {
        self.journal.len()
    }

    /// The memory of the rows that wait for the database, apart from those being written.
    pub fn backlog(&self) -> usize {
        self.active_bytes
    }

    /// A generous guess at the disk that applying everything takes.
    pub fn disk_needed(&self) -> u64 {
        WRITES_PER_ROW * (self.active_bytes + self.frozen_bytes) as u64
    }

    /// Whether applying would take more rows out of the database than it puts in.
    pub fn is_mostly_deletions(&self) -> bool {
        let deletions = self.active.values().filter(|change| change.is_delete()).count();
        deletions > self.active.len() - deletions
    }

    /// Ends a commit's record; it is empty if nothing changed.
    pub fn take_journal(&mut self) -> Vec<u8> {
        if self.totals != self.recorded {
            self.recorded = self.totals;
            self.change_row(key::totals_key(), Change::Put(self.totals.encode()));
        }
        std::mem::take(&mut self.journal)
    }

    /// Sets the active layer aside for the database; only straight after `take_journal`, and after `discard_frozen`.
    pub fn freeze(&mut self) -> Arc<Layer> {
        self.first_new = Some(FirstNewIds::after(&self.totals));
        self.frozen_bytes = std::mem::take(&mut self.active_bytes);
        let layer = Arc::new(std::mem::take(&mut self.active));
        self.frozen = Some(Arc::clone(&layer));
        layer
    }

    /// The database now holds the frozen layer.
    pub fn discard_frozen(&mut self) {
        self.frozen = None;
        self.frozen_bytes = 0;
    }

    /// The database could not take the frozen layer. It rejoins the active one, so that deletions cancel it.
    pub fn merge_frozen_back(&mut self) {
        for (key, change) in Arc::unwrap_or_clone(self.frozen.take().unwrap_or_default()) {
            if !self.active.contains_key(&key) {
                self.put_active(key, change);
            }
        }
        self.frozen_bytes = 0;
        // The database may have taken some of the frozen rows, and may still have those that were to be deleted.
        self.active.values_mut().for_each(Change::allow_for_older_row);
    }

    /// Puts a change into the journal and the active layer. Gives what that layer had for the key.
    pub(super) fn change_row(&mut self, key: Key, change: Change) -> Option<Change> {
        self.row_changes += 1;
        batch::put(&mut self.journal, &key, change.bytes());
        if change.is_delete() && self.is_only_in_active(&key) {
            return self.remove_active(&key);
        }
        match self.active.entry(key) {
            Entry::Occupied(mut entry) => {
                self.active_bytes -= entry.get().memory(entry.key());
                let Some(change) = change.after(entry.get()) else { return Some(entry.remove()) };
                self.active_bytes += change.memory(entry.key());
                Some(entry.insert(change))
            }
            Entry::Vacant(entry) => {
                self.active_bytes += change.memory(entry.key());
                entry.insert(change);
                None
            }
        }
    }

    /// Takes back what `change_row` did to the active layer.
    pub(super) fn restore(&mut self, key: Key, before: Option<Change>) {
        self.row_changes += 1;
        match before {
            Some(change) => self.put_active(key, change),
            None => _ = self.remove_active(&key),
        }
    }

    fn put_active(&mut self, key: Key, change: Change) {
        self.active_bytes += change.memory(&key);
        if let Some(replaced) = self.active.insert(key.clone(), change) {
            self.active_bytes -= replaced.memory(&key);
        }
    }

    fn remove_active(&mut self, key: &Key) -> Option<Change> {
        let (key, change) = self.active.remove_entry(key)?;
        self.active_bytes -= change.memory(&key);
        Some(change)
    }

    /// Whether the row was set since the last freeze.
    pub(super) fn is_active(&self, key: &Key) -> bool {
        self.active.get(key).is_some_and(|change| !change.is_delete())
    }

    /// The first row from `from` on that was set since the last freeze, unless many deleted ones come before it.
    pub(super) fn next_active(&self, from: &Key) -> Option<(&Key, &Value)> {
        let mut changes = self.active.range(from..).take(MAX_SKIPPED_DELETIONS);
        changes.find_map(|(key, change)| Some((key, change.value()?)))
    }

    /// Whether the key belongs to an inode or chunk that nothing below the active layer knows.
    fn is_only_in_active(&self, key: &Key) -> bool {
        let Some(first_new) = self.first_new else { return false };
        let first_new_id = match key.table() {
            Table::Inodes | Table::Entries | Table::Names | Table::Xattrs | Table::Extents => {
                first_new.inode
            }
            Table::Chunks | Table::References => first_new.chunk,
            Table::State | Table::Segments | Table::Usage | Table::Chores | Table::Hashes => {
                return false;
            }
            Table::Snapshots
            | Table::SavedInodes
            | Table::SavedEntries
            | Table::SavedNames
            | Table::SavedXattrs
            | Table::SavedRanges
            | Table::Changed => return false,
        };
        take_number(&mut key.fields()).is_some_and(|id| id >= first_new_id)
    }

    pub(super) fn get_with<T>(
        &self,
        key: &Key,
        read: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        match self.active.get(key).or_else(|| self.frozen.as_ref()?.get(key)) {
            Some(change) => change.bytes().map(read).transpose(),
            None if self.is_only_in_active(key) => Ok(None),
            None => self.tables.get(key)?.as_deref().map(read).transpose(),
        }
    }

    pub(super) fn get<T: Row>(&self, key: &Key) -> Result<Option<T>> {
        self.get_with(key, |value| decode(key, value))
    }

    /// The rows that begin with `prefix`, from `from` on.
    pub fn scan(
        &self,
        prefix: &Key,
        from: Key,
    ) -> impl Iterator<Item = Result<(Key, Value)>> + use<'_> {
        Scan {
            meta: self,
            from: Some(from),
            to: prefix.limit(),
            skips_database: self.is_only_in_active(prefix),
            page_rows: FIRST_PAGE_ROWS,
            ready: Vec::new().into_iter(),
        }
    }

    /// Lays the changes in `from..to` over a page of the database, and gives at most `max_rows`.
    fn merge(&self, from: &Key, to: &Key, stored: Page, max_rows: usize) -> Merged {
        // The database may have more rows behind a full page, so the layers are read no further.
        let unread_from = match stored.rows.last() {
            Some((last, _)) if stored.is_full() => Some(last.successor()),
            _ => None,
        };
        let range = from..unread_from.as_ref().unwrap_or(to);
        let mut active = self.active.range::<Key, _>(range.clone()).peekable();
        let mut frozen =
            self.frozen.iter().flat_map(|layer| layer.range::<Key, _>(range.clone())).peekable();
        let mut stored = stored.rows.iter().peekable();
        let mut merged = Page::new(max_rows);
        loop {
            let next_keys = [
                active.peek().map(|(key, _)| *key),
                frozen.peek().map(|(key, _)| *key),
                stored.peek().map(|(key, _)| key),
            ];
            let Some(key) = next_keys.into_iter().flatten().min() else { break };
            if merged.is_full() {
                return Merged { rows: merged.rows, resume_at: Some(key.clone()) };
            }
            let in_active = active.next_if(|(next, _)| *next == key);
            let in_frozen = frozen.next_if(|(next, _)| *next == key);
            let in_database = stored.next_if(|(next, _)| next == key);
            let newest = match in_active.or(in_frozen) {
                Some((_, change)) => change.value(),
                None => in_database.map(|(_, value)| value),
            };
            if let Some(value) = newest {
                merged.push(key.clone(), value.clone());
            }
        }
        Merged { rows: merged.rows, resume_at: unread_from.clone() }
    }
}

/// Ends after the first error.
struct Scan<'a> {
    meta: &'a Meta,
    /// Where the next page begins.
    from: Option<Key>,
    to: Key,
    skips_database: bool,
    page_rows: usize,
    ready: std::vec::IntoIter<(Key, Value)>,
}

impl Scan<'_> {
    fn read_page(&mut self, from: &Key) -> Result<()> {
        let stored = if self.skips_database {
            Page::new(self.page_rows)
        } else {
            self.meta.tables.scan(from, &self.to, self.page_rows)?
        };
        let merged = self.meta.merge(from, &self.to, stored, self.page_rows);
        self.ready = merged.rows.into_iter();
        self.from = merged.resume_at;
        self.page_rows = (self.page_rows * PAGE_GROWTH).min(MAX_PAGE_ROWS);
        Ok(())
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<(Key, Value)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(row) = self.ready.next() {
                return Some(Ok(row));
            }
            let from = self.from.take()?;
            if from >= self.to {
                return None;
            }
            if let Err(error) = self.read_page(&from) {
                return Some(Err(error));
            }
        }
    }
}
