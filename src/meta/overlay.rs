//! The changes that the database has not taken yet, laid over it for reading.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::encoding::{Row, Value};
use super::tables::Batch;
use super::{Key, Table, Tables, Totals, batch};
use crate::error::{Damage, Error, Result};

/// `None` hides a deleted row.
pub type Layer = BTreeMap<Key, Option<Value>>;

/// About what a row of a layer takes in memory, apart from a long key or value.
const ROW_OVERHEAD: usize = 128;

fn row_bytes(key: &Key, value: &Option<Value>) -> usize {
    let long_value = value.as_ref().filter(|value| value.spilled());
    ROW_OVERHEAD + key.heap_bytes() + long_value.map_or(0, Value::capacity)
}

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
    /// The chores that someone is at, and that have not been asked for again since they began.
    pub(super) begun_chores: BTreeSet<Key>,
    pub totals: Totals,
    /// The totals as the journal last gave them.
    recorded: Totals,
    /// The totals when the active layer began; inodes and chunks numbered since exist only there.
    older: Totals,
}

fn totals_key() -> Key {
    Table::State.key().number(1)
}

pub(super) fn decode<T: Row>(key: &Key, mut value: &[u8]) -> Result<T> {
    T::take(&mut value).ok_or_else(|| malformed(key))
}

pub(super) fn malformed(key: &Key) -> Error {
    Error::from(Damage::Rows(format!("a row of the {} table is malformed", key.table().name())))
}

impl Meta {
    pub fn new(tables: Arc<Tables>, salt: u64, active: Layer) -> Self {
        let older = Totals { next_ino: u64::MAX, next_chunk: u64::MAX, ..Totals::default() };
        let totals = Totals::default();
        Self {
            tables,
            salt,
            active_bytes: active.iter().map(|(key, value)| row_bytes(key, value)).sum(),
            active,
            frozen: None,
            frozen_bytes: 0,
            journal: Vec::new(),
            begun_chores: BTreeSet::new(),
            totals,
            recorded: totals,
            older,
        }
    }

    /// Takes in a record that recovery found.
    pub fn replay(&mut self, payload: &[u8], len: usize) -> Result<()> {
        batch::replay(payload, len, |key, value| {
            self.put_active(key, Some(value.map(Value::from_slice)));
            Ok(())
        })
    }

    /// Call once, after the last `replay`. Repair cannot `trust` the totals to know every row.
    pub fn load_totals(&mut self, trust: bool) -> Result<()> {
        self.totals = self.get(&totals_key())?.unwrap_or_default();
        self.recorded = self.totals;
        if trust && self.active.is_empty() {
            self.older = self.totals;
        }
        Ok(())
    }

    pub fn journal_len(&self) -> usize {
        self.journal.len()
    }

    /// The memory of the rows that wait for the database, apart from those being written.
    pub fn backlog(&self) -> usize {
        self.active_bytes
    }

    /// A generous guess at the disk that applying everything takes: each row goes to the log, the database
    /// and the copy.
    pub fn disk_needed(&self) -> u64 {
        3 * (self.active_bytes + self.frozen_bytes) as u64
    }

    /// Whether applying would take more rows out of the database than it puts in.
    pub fn is_mostly_deletions(&self) -> bool {
        2 * self.active.values().filter(|value| value.is_none()).count() > self.active.len()
    }

    /// Ends a commit's record; it is empty if nothing changed.
    pub fn take_journal(&mut self) -> Vec<u8> {
        if self.totals != self.recorded {
            self.recorded = self.totals;
            self.set(totals_key(), Some(self.totals.encode()));
        }
        std::mem::take(&mut self.journal)
    }

    /// Sets the active layer aside for the database; only straight after `take_journal`, and after `thaw`.
    pub fn freeze(&mut self) -> Arc<Layer> {
        self.older = self.totals;
        self.frozen_bytes = std::mem::take(&mut self.active_bytes);
        Arc::clone(self.frozen.insert(Arc::new(std::mem::take(&mut self.active))))
    }

    /// The database now holds the frozen layer.
    pub fn thaw(&mut self) {
        self.frozen = None;
        self.frozen_bytes = 0;
    }

    /// The database had no room for the frozen layer. It rejoins the active one, so that deletions cancel it.
    pub fn unfreeze(&mut self) {
        for (key, value) in Arc::unwrap_or_clone(self.frozen.take().unwrap_or_default()) {
            if !self.active.contains_key(&key) {
                self.put_active(key, Some(value));
            }
        }
        self.frozen_bytes = 0;
    }

    /// Gives what the active layer held before.
    pub(super) fn set(&mut self, key: Key, value: Option<Value>) -> Option<Option<Value>> {
        batch::put(&mut self.journal, &key, value.as_deref());
        let needs_no_row = value.is_none() && self.is_young(&key);
        self.put_active(key, if needs_no_row { None } else { Some(value) })
    }

    /// Sets or removes a row of the active layer, and gives what was there.
    pub(super) fn put_active(
        &mut self,
        key: Key,
        row: Option<Option<Value>>,
    ) -> Option<Option<Value>> {
        let before = match (self.active.entry(key), row) {
            (Entry::Occupied(mut entry), Some(value)) => {
                self.active_bytes += row_bytes(entry.key(), &value);
                self.active_bytes -= row_bytes(entry.key(), entry.get());
                entry.insert(value)
            }
            (Entry::Occupied(entry), None) => {
                self.active_bytes -= row_bytes(entry.key(), entry.get());
                entry.remove()
            }
            (Entry::Vacant(entry), Some(value)) => {
                self.active_bytes += row_bytes(entry.key(), &value);
                entry.insert(value);
                return None;
            }
            (Entry::Vacant(_), None) => return None,
        };
        Some(before)
    }

    /// Whether the row was set since the last freeze.
    pub(super) fn is_active(&self, key: &Key) -> bool {
        self.active.get(key).is_some_and(Option::is_some)
    }

    /// Whether the key belongs to an inode or chunk that nothing below the active layer knows.
    fn is_young(&self, key: &Key) -> bool {
        let first = match key.table() {
            Table::Inodes | Table::Entries | Table::Names | Table::Xattrs | Table::Extents => {
                self.older.next_ino
            }
            Table::Chunks | Table::References => self.older.next_chunk,
            _ => return false,
        };
        super::key::take_number(&mut key.fields(), 0).is_some_and(|id| id >= first)
    }

    pub(super) fn get_with<T>(
        &self,
        key: &Key,
        read: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        match self.active.get(key).or_else(|| self.frozen.as_ref()?.get(key)) {
            Some(value) => value.as_deref().map(read).transpose(),
            None if self.is_young(key) => Ok(None),
            None => self.tables.get(key)?.as_deref().map(read).transpose(),
        }
    }

    pub(super) fn get<T: Row>(&self, key: &Key) -> Result<Option<T>> {
        self.get_with(key, |value| decode(key, value))
    }

    /// The rows that begin with `prefix`, from `from` on, fetched in batches that start small.
    pub fn scan(
        &self,
        prefix: &Key,
        from: Key,
    ) -> impl Iterator<Item = Result<(Key, Value)>> + use<'_> {
        let (to, young) = (prefix.limit(), self.is_young(prefix));
        let (mut from, mut limit, mut ready) = (Some(from), 2, Vec::new().into_iter());
        std::iter::from_fn(move || {
            loop {
                if let Some(row) = ready.next() {
                    return Some(Ok(row));
                }
                let start = from.take().filter(|start| *start < to)?;
                let below = if young {
                    Ok(Batch::new(limit))
                } else {
                    self.tables.scan(&start, &to, limit)
                };
                let below = match below {
                    Ok(batch) => batch,
                    Err(error) => return Some(Err(error)),
                };
                let (rows, resume) = self.merge(&start, &to, below, limit);
                (ready, from, limit) = (rows.into_iter(), resume, (limit * 4).min(512));
            }
        })
    }

    /// Merges the layers with up to `limit` rows of the database; also gives where to go on.
    fn merge(
        &self,
        from: &Key,
        to: &Key,
        below: Batch,
        limit: usize,
    ) -> (Vec<(Key, Value)>, Option<Key>) {
        let unread = below.rows.last().filter(|_| below.is_full()).map(|(key, _)| key.successor());
        let range = from..unread.as_ref().unwrap_or(to);
        let mut active = self.active.range::<Key, _>(range.clone()).peekable();
        let mut frozen =
            self.frozen.iter().flat_map(|layer| layer.range::<Key, _>(range.clone())).peekable();
        let mut below = below.rows.iter().peekable();
        let mut merged = Batch::new(limit);
        loop {
            let heads = [
                active.peek().map(|row| row.0),
                frozen.peek().map(|row| row.0),
                below.peek().map(|row| &row.0),
            ];
            let Some(key) = heads.into_iter().flatten().min() else { break };
            if merged.is_full() {
                return (merged.rows, Some(key.clone()));
            }
            let versions = [
                active.next_if(|row| row.0 == key).map(|row| row.1.as_ref()),
                frozen.next_if(|row| row.0 == key).map(|row| row.1.as_ref()),
                below.next_if(|row| row.0 == *key).map(|row| Some(&row.1)),
            ];
            if let Some(Some(value)) = versions.into_iter().flatten().next() {
                merged.push(key.clone(), value.clone());
            }
        }
        (merged.rows, unread.clone())
    }
}
