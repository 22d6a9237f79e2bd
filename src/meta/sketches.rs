//! The rows that say which chunk may hold data like some other. They are hints, and whoever follows one compares the bytes.
//!
//! They share the table of hashes, and are swept with those once their chunk has died.

use super::encoding::{Row, Value};
use super::{Key, Meta, Table, Txn};
use crate::codec::varint;
use crate::error::Result;
use crate::segments::ChunkId;

/// A keyed hash of the lowest anchor of a block.
pub type SketchKey = [u8; 5];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sketched {
    pub chunk: ChunkId,
    /// A few bits of the block's next anchors, by which a chance match is told without reading the chunk.
    pub checks: u64,
}

/// It has the three numbers of the table's other rows, which is what the sweep reads.
impl Row for Sketched {
    fn put(&self, out: &mut Value) {
        for number in [self.chunk.0, 0, self.checks] {
            varint::put(out, number);
        }
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let chunk = ChunkId(varint::take(input)?);
        varint::take(input)?;
        Some(Self { chunk, checks: varint::take(input)? })
    }
}

/// The keys of the other rows are longer.
fn row_key(key: &SketchKey) -> Key {
    Table::Hashes.key().bytes(key)
}

impl Meta {
    /// The chunk may have died.
    pub fn sketched(&self, key: &SketchKey) -> Result<Option<Sketched>> {
        self.get(&row_key(key))
    }
}

impl Txn<'_> {
    pub fn put_sketch(&mut self, key: &SketchKey, row: Sketched) {
        self.put_row(row_key(key), row.encode());
    }
}
