//! The rows that say where content with some fingerprint may begin. They are hints, and whoever follows one compares
//! the bytes.
//!
//! They share the table of hashes, whose keys are longer, and are swept with those once their chunk has died.

use super::encoding::Row;
use super::overlay::decode;
use super::rows::HashedStart;
use super::{Extent, Ino, Key, Meta, Reference, Table, Txn};
use crate::error::Result;
use crate::segments::{ChunkId, ChunkOffset, Slice};

/// Long enough that chance matches are rare among a hundred million rows.
pub type Fingerprint = [u8; 5];

/// The references that are passed over in search of one that begins before a byte.
const MAX_PASSED: usize = 4096;

/// One byte of a chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChunkByte {
    pub chunk: ChunkId,
    pub offset: ChunkOffset,
}

impl ChunkByte {
    pub fn first_of(slice: Slice) -> Self {
        Self { chunk: slice.chunk, offset: slice.offset }
    }

    pub fn is_in(self, slice: Slice) -> bool {
        self.chunk == slice.chunk && (slice.offset..slice.end()).contains(&self.offset)
    }
}

/// With the chunk in the key, the copies of several owners or policies each have a row.
fn fingerprint_key(fingerprint: &Fingerprint, chunk: ChunkId) -> Key {
    Table::Hashes.key().bytes(fingerprint).number(chunk.0)
}

impl Meta {
    /// The oldest chunk comes first. Any of them may have died.
    pub fn fingerprinted(&self, fingerprint: &Fingerprint, most: usize) -> Result<Vec<ChunkByte>> {
        let prefix = Table::Hashes.key().bytes(fingerprint);
        let mut found = Vec::new();
        for row in self.scan(&prefix, prefix.clone()).take(most) {
            let (key, value) = row?;
            let HashedStart { chunk, offset } = decode(&key, &value)?;
            if key == fingerprint_key(fingerprint, chunk) {
                found.push(ChunkByte { chunk, offset });
            }
        }
        Ok(found)
    }

    /// Some of the extents that hold a byte: those that begin with it, or else those that begin before it.
    pub fn references_to(&self, byte: ChunkByte, most: usize) -> Result<Vec<Reference>> {
        let slice = Slice { chunk: byte.chunk, offset: byte.offset, len: 0 };
        let before_all_there = Reference { ino: Ino(0), extent: Extent { start: 0, slice } };
        let mut found = Vec::new();
        for after in [Some(before_all_there), None] {
            for reference in self.references(byte.chunk, after).take(MAX_PASSED) {
                let reference = reference?;
                if reference.extent.slice.offset > byte.offset || found.len() == most {
                    break;
                }
                if byte.is_in(reference.extent.slice) {
                    found.push(reference);
                }
            }
            if !found.is_empty() {
                break;
            }
        }
        Ok(found)
    }
}

impl Txn<'_> {
    pub fn put_fingerprint(&mut self, fingerprint: &Fingerprint, byte: ChunkByte) {
        let start = HashedStart { chunk: byte.chunk, offset: byte.offset };
        self.put_row(fingerprint_key(fingerprint, byte.chunk), start.encode());
    }

    pub fn delete_fingerprint(&mut self, fingerprint: &Fingerprint, chunk: ChunkId) {
        self.delete_row(fingerprint_key(fingerprint, chunk));
    }
}
