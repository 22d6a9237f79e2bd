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
            Self::Put(value) => Some(value),
            Self::Delete => None,
        }
    }

    pub fn bytes(&self) -> Option<&[u8]> {
        self.value().map(Value::as_slice)
    }

    pub fn is_delete(&self) -> bool {
        matches!(self, Self::Delete)
    }

    /// The memory that it takes in a layer, under this key.
    pub fn memory(&self, key: &Key) -> usize {
        let on_heap = match self {
            Self::Put(value) if value.spilled() => value.capacity(),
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
