//! Changes the rows of chunks, and with them the live bytes of segments and the usage of codecs.

use super::Txn;
use crate::error::Result;
use crate::meta::encoding::Row;
use crate::meta::key::Key;
use crate::meta::rows::{Chore, Chunk, Stored, Usage};
use crate::meta::view::{chunk_key, segment_key, usage_key};
use crate::segments::{ChunkId, Place, SegmentId};

/// A chunk that has a place; no other counts anywhere.
#[derive(Clone, Copy)]
struct Placed<'a> {
    chunk: &'a Chunk,
    stored: &'a Stored,
}

impl<'a> Placed<'a> {
    fn of(chunk: &'a Chunk) -> Option<Self> {
        Some(Self { chunk, stored: chunk.stored.as_ref()? })
    }

    fn place(self) -> Place {
        self.stored.place
    }
}

/// One row of the usage table while it is being changed.
struct UsageRow {
    key: Key,
    usage: Usage,
}

impl Txn<'_> {
    /// A new chunk must gain an extent in the same transaction.
    pub fn replace_chunk(
        &mut self,
        id: ChunkId,
        before: Option<&Chunk>,
        after: Option<&Chunk>,
    ) -> Result<()> {
        self.set_row(chunk_key(id), after.map(Row::encode));
        let old = before.and_then(Placed::of);
        let new = after.and_then(Placed::of);
        if let Some(old) = old {
            self.meta.totals.subtract_chunk(old.chunk);
            if after.is_none() {
                self.meta.totals.hashed_dead += u64::from(old.stored.len);
            }
        }
        if let Some(new) = new {
            self.meta.totals.add_chunk(new.chunk);
        }
        self.move_live_bytes(old.map(Placed::place), new.map(Placed::place))?;
        self.move_usage(old, new)?;
        self.move_dependent(id, before.and_then(Chunk::base), after.and_then(Chunk::base))
    }

    /// Lets `change` edit a chunk's row; false if the chunk has died.
    pub fn update_chunk(&mut self, id: ChunkId, change: impl FnOnce(&mut Chunk)) -> Result<bool> {
        let Some(before) = self.find_chunk(id)? else { return Ok(false) };
        let mut after = before.clone();
        change(&mut after);
        self.replace_chunk(id, Some(&before), Some(&after))?;
        Ok(true)
    }

    /// Writes `referenced_byte_changes` into the chunks' rows, and deletes the chunks that nothing refers to any more.
    pub(super) fn update_referenced_bytes(&mut self) -> Result<()> {
        for (id, change) in std::mem::take(&mut self.referenced_byte_changes) {
            if change == 0 {
                continue;
            }
            let before = self.chunk(id)?;
            let referenced_bytes = before.referenced_bytes.saturating_add_signed(change);
            if referenced_bytes == 0 && !before.is_base {
                self.replace_chunk(id, Some(&before), None)?;
                continue;
            }
            if change < 0 {
                self.add_chore(Chore::PartlyDead, id.0);
            }
            self.replace_chunk(
                id,
                Some(&before),
                Some(&Chunk { referenced_bytes, ..before.clone() }),
            )?;
        }
        Ok(())
    }

    fn move_live_bytes(&mut self, from: Option<Place>, to: Option<Place>) -> Result<()> {
        if from == to {
            return Ok(());
        }
        if let Some(place) = from {
            let live = self.live(place.segment)?.wrapping_sub(place.size.into());
            self.set_live_bytes(place.segment, live);
        }
        if let Some(place) = to {
            let live = self.live(place.segment)?.wrapping_add(place.size.into());
            self.set_live_bytes(place.segment, live);
        }
        Ok(())
    }

    fn set_live_bytes(&mut self, segment: SegmentId, live: u64) {
        self.set_row(segment_key(segment), (live != 0).then(|| live.encode()));
    }

    /// The codec mostly stays the same, and then its row is read and written only once.
    fn move_usage(&mut self, old: Option<Placed>, new: Option<Placed>) -> Result<()> {
        let mut unwritten = None;
        if let Some(old) = old {
            let mut row = self.read_usage(usage_key(&old.stored.codec_name()))?;
            row.usage -= old.chunk.usage();
            unwritten = Some(row);
        }
        if let Some(new) = new {
            let key = usage_key(&new.stored.codec_name());
            if let Some(of_other_codec) = unwritten.take_if(|row| row.key != key) {
                self.write_usage(of_other_codec);
            }
            let mut row = match unwritten {
                Some(row) => row,
                None => self.read_usage(key)?,
            };
            row.usage += new.chunk.usage();
            unwritten = Some(row);
        }
        if let Some(row) = unwritten {
            self.write_usage(row);
        }
        Ok(())
    }

    fn read_usage(&self, key: Key) -> Result<UsageRow> {
        Ok(UsageRow { usage: self.get(&key)?.unwrap_or_default(), key })
    }

    fn write_usage(&mut self, UsageRow { key, usage }: UsageRow) {
        self.set_row(key, (usage != Usage::default()).then(|| usage.encode()));
    }
}
