//! A set of changed rows in memory, in the order of their keys.

use std::collections::BTreeMap;

use super::encoding::Value;
use super::key::Key;

/// About what a row of a layer takes in memory, apart from a long key or value.
const ROW_OVERHEAD: usize = 128;

pub type Layer = BTreeMap<Key, Change>;

#[derive(Debug, Clone)]
pub enum Change {
    Put(Value),
    /// A row that neither a lower layer nor the database shows. Deleting it leaves nothing to hide.
    Add(Value),
    /// Hides the row that a lower layer or the database has.
    Delete,
}

impl Change {
    /// `None` deletes the row.
    pub fn of(value: Option<&[u8]>) -> Self {
        value.map(Value::from_slice).into()
    }

    pub fn value(&self) -> Option<&Value> {
        match self {
            Self::Put(value) | Self::Add(value) => Some(value),
            Self::Delete => None,
        }
    }

    pub fn bytes(&self) -> Option<&[u8]> {
        self.value().map(Value::as_slice)
    }

    pub fn is_delete(&self) -> bool {
        matches!(self, Self::Delete)
    }

    /// What this change and an earlier one in the same layer come to. `None` if they cancel out.
    pub fn after(self, earlier: &Self) -> Option<Self> {
        match (earlier, self) {
            (Self::Add(_), Self::Delete) => None,
            (Self::Add(_), Self::Put(value) | Self::Add(value)) => Some(Self::Add(value)),
            (_, Self::Put(value) | Self::Add(value)) => Some(Self::Put(value)),
            (_, Self::Delete) => Some(Self::Delete),
        }
    }

    /// For a row that the database may have after all.
    pub fn allow_for_older_row(&mut self) {
        if let Self::Add(value) = self {
            *self = Self::Put(std::mem::take(value));
        }
    }

    /// The memory that it takes in a layer, under this key.
    pub fn memory(&self, key: &Key) -> usize {
        let on_heap = match self.value() {
            Some(value) if value.spilled() => value.capacity(),
            _ => 0,
        };
        ROW_OVERHEAD + key.heap_bytes() + on_heap
    }
}

impl From<Option<Value>> for Change {
    fn from(value: Option<Value>) -> Self {
        value.map_or(Self::Delete, Self::Put)
    }
}
