//! Copies the live chunks of a sealed segment to the tail, as they are.
//!
//! No copy starts without its space. If there is too little for the whole segment, its last chunks go first and
//! the file is cut short behind the rest, so that each batch returns at least what it took.

use super::compact::move_recovery_past;
use super::{Progress, Watch};
use crate::error::{Damage, Error, Result};
use crate::fs::Fs;
use crate::segments::frame::HEADER;
use crate::segments::{ChunkId, Place, SegmentId, Urgency};

/// About what the rows take that say where a chunk has gone.
const ROWS_OF_A_MOVE: u64 = 128;

/// A chunk's frame in a segment.
#[derive(Clone, Copy)]
pub struct Found {
    pub id: ChunkId,
    pub place: Place,
}

impl Found {
    pub fn is_live(&self, fs: &Fs) -> Result<bool> {
        let stored = fs.meta().find_chunk(self.id)?.and_then(|chunk| chunk.stored);
        Ok(stored.is_some_and(|stored| stored.place == self.place))
    }

    fn end(&self) -> u64 {
        self.place.offset + u64::from(self.place.size)
    }
}

/// Every chunk with a sound header that begins below `size`, in order.
pub fn chunks_in(fs: &Fs, segment: SegmentId, size: u64) -> Result<Vec<Found>> {
    let mut chunks: Vec<Found> = Vec::new();
    while let Some((id, place)) =
        fs.segments.next_chunk(segment, chunks.last().map_or(0, Found::end))?
        && place.offset < size
    {
        chunks.push(Found { id, place });
    }
    Ok(chunks)
}

/// The caller holds `Fs::reclaiming`. `NoSpace` leaves the segment with some of its chunks.
pub fn evacuate(fs: &Fs, segment: SegmentId, urgency: Urgency, watch: Watch) -> Result<()> {
    // Chunks that were on their way into this segment get their rows.
    fs.commit_appended()?;
    if fs.meta().live(segment)? == 0 {
        return Ok(());
    }
    let mut left = keep_live(fs, chunks_in(fs, segment, u64::MAX)?)?;
    if urgency == Urgency::Free {
        // The copies may take the last block, so the database goes first.
        left = cut_behind(fs, segment, left)?;
    }
    while !left.is_empty() {
        let (first, mut promised) = match promise_for(fs, &left, urgency) {
            Err(Error::NoSpace) => {
                left = cut_behind(fs, segment, left)?;
                promise_for_last(fs, &left, urgency)?
            }
            promised => (0, promised?),
        };
        let copied = left.drain(first..).try_for_each(|chunk| {
            watch(Progress::default())?;
            copy(fs, chunk, &mut promised)
        });
        fs.segments.charge(-(promised as i64));
        copied?;
    }
    Ok(())
}

fn keep_live(fs: &Fs, chunks: Vec<Found>) -> Result<Vec<Found>> {
    let mut live = Vec::new();
    for chunk in chunks {
        if chunk.is_live(fs)? {
            live.push(chunk);
        }
    }
    Ok(live)
}

fn promise_for(fs: &Fs, chunks: &[Found], urgency: Urgency) -> Result<u64> {
    let bytes = chunks.iter().map(|chunk| u64::from(chunk.place.size) + ROWS_OF_A_MOVE).sum();
    fs.guard(fs.segments.promise(bytes, urgency)).map(|()| bytes)
}

/// Promises room for as many of the last chunks as it can. Gives the index of the first, and the bytes.
fn promise_for_last(fs: &Fs, chunks: &[Found], urgency: Urgency) -> Result<(usize, u64)> {
    let mut count = chunks.len();
    loop {
        let first = chunks.len() - count;
        match promise_for(fs, &chunks[first..], urgency) {
            Err(Error::NoSpace) if count > 1 => count /= 2,
            result => return result.map(|bytes| (first, bytes)),
        }
    }
}

/// Spends out of `promised`. A chunk that has died or cannot be read is left where it is.
fn copy(fs: &Fs, chunk: Found, promised: &mut u64) -> Result<()> {
    if !chunk.is_live(fs)? {
        return Ok(());
    }
    let Ok((frame, bytes)) = fs.segments.read(chunk.id, chunk.place) else { return Ok(()) };
    fs.relieve().or_else(Error::ignore_no_space)?;
    let _gate = fs.enter_gate();
    let moved = fs.guard(fs.segments.append(&frame, &bytes[HEADER..], frame.size()))?;
    *promised -= frame.size();
    fs.record(|txn| {
        txn.update_chunk(chunk.id, |row| {
            // A worker may have stored it anew since, with another codec.
            if let Some(stored) = row.stored.as_mut().filter(|stored| stored.place == chunk.place) {
                stored.place = moved;
            }
        })
    })
    .map(drop)
}

/// Cuts the segment off behind these chunks, and gives those of them that are still live.
fn cut_behind(fs: &Fs, segment: SegmentId, mut left: Vec<Found>) -> Result<Vec<Found>> {
    if fs.tables.position()?.segment <= segment && move_recovery_past(fs, segment)? <= segment {
        return Err(Error::NoSpace);
    }
    loop {
        let before = fs.meta().live(segment)?;
        left = keep_live(fs, left)?;
        if left.iter().map(|chunk| u64::from(chunk.place.size)).sum::<u64>() == before {
            break;
        }
        // Unless some chunk has died meanwhile, there is one that was not found or not copied.
        if fs.meta().live(segment)? == before {
            return Err(Damage::Rows("it holds a chunk that cannot be read".into()).into());
        }
    }
    let end = left.last().map_or(0, Found::end);
    if fs.segments.sizes().get(&segment).is_some_and(|size| *size > end) {
        fs.commit()?;
        fs.guard(fs.segments.shorten(segment, end))?;
        fs.disk.settle_space();
    }
    Ok(left)
}
