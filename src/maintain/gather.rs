//! Holds bytes that are being rewritten, and remembers which slice of which chunk each came from.

use std::collections::{HashSet, VecDeque};

use super::repoint::Move;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::segments::{Cache, Place, Slice};

/// A slice that is to be rewritten.
#[derive(Clone, Copy)]
pub struct Piece {
    pub start: u64,
    pub slice: Slice,
    pub place: Place,
    pub rate: f32,
    pub written: u64,
}

#[derive(Default)]
pub struct Gathered {
    /// Read and not yet cut into blocks.
    pub data: Vec<u8>,
    pieces: VecDeque<Piece>,
}

impl Gathered {
    /// The file offset of the next byte that `take` will give.
    pub fn offset(&self) -> Option<u64> {
        self.pieces.front().map(|piece| piece.start)
    }

    /// Appends the pieces that can still be read. Gives the error if any is damaged.
    pub fn load(
        &mut self,
        fs: &Fs,
        cache: &Cache,
        batch: Vec<Piece>,
        mut tick: impl FnMut() -> Result<()>,
    ) -> Result<Option<Error>> {
        let begin = self.data.len();
        let mut end = begin;
        let mut order = Vec::with_capacity(batch.len());
        for piece in &batch {
            order.push((piece, end));
            end += piece.slice.len as usize;
        }
        self.data.resize(end, 0);
        order.sort_by_key(|(piece, _)| piece.slice.chunk);
        let (mut failed, mut damage) = (HashSet::new(), None);
        for pieces in order.chunk_by(|a, b| a.0.slice.chunk == b.0.slice.chunk) {
            tick()?;
            let (id, mut place) = (pieces[0].0.slice.chunk, pieces[0].0.place);
            let chunk = loop {
                let error = match cache.load(id, || fs.segments.decode(id, place)) {
                    Ok(chunk) => break Some(chunk),
                    Err(error) => error,
                };
                let row = fs.meta().find_chunk(id)?;
                match row.and_then(|chunk| chunk.stored) {
                    Some(stored) if stored.place != place => place = stored.place,
                    Some(_) => {
                        damage = Some(error);
                        break None;
                    }
                    None => break None,
                }
            };
            let Some(chunk) = chunk else {
                failed.insert(id);
                continue;
            };
            for (piece, at) in pieces {
                self.data[*at..][..piece.slice.len as usize]
                    .copy_from_slice(piece.slice.of(&chunk)?);
            }
        }
        let (mut at, mut kept) = (begin, begin);
        for piece in &batch {
            let len = piece.slice.len as usize;
            if !failed.contains(&piece.slice.chunk) {
                if kept != at {
                    self.data.copy_within(at..at + len, kept);
                }
                kept += len;
                self.pieces.push_back(*piece);
            }
            at += len;
        }
        self.data.truncate(kept);
        Ok(damage)
    }

    /// Turns the next `to.len` bytes into moves; gives the time when the newest of them was written.
    pub fn take(&mut self, to: Slice, moves: &mut Vec<Move>) -> u64 {
        let (mut done, mut written) = (0, 0);
        while done < to.len
            && let Some(piece) = self.pieces.front_mut()
        {
            let len = piece.slice.len.min(to.len - done);
            let step =
                Move { from: piece.slice.part(0, len), to: to.part(done, len), rate: piece.rate };
            let continues = |a: Slice, b: Slice| a.chunk == b.chunk && a.end() == b.offset;
            match moves
                .last_mut()
                .filter(|last| continues(last.from, step.from) && continues(last.to, step.to))
            {
                Some(last) => *last = last.part(0, last.from.len + len),
                None => moves.push(step),
            }
            (done, written) = (done + len, written.max(piece.written));
            (piece.start, piece.slice) =
                (piece.start + u64::from(len), piece.slice.part(len, piece.slice.len - len));
            self.pieces.pop_front_if(|piece| piece.slice.len == 0);
        }
        written
    }
}
