//! Cuts a write into holes, chunks of its own and pieces for open buffers, and maps them in one transaction.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::buffers::{Buffer, Buffers, Content, PackKind, Planning};
use super::{Fs, MAX_SIZE, MAX_WRITE, Need};
use crate::codec::Policy;
use crate::codec::chooser::{Chooser, Class, Plan, classify};
use crate::error::Result;
use crate::meta::{Chunk, Extent, Ino, Inode, Kind, Time, Txn};
use crate::segments::{Segments, Slice};
use crate::threads::blocking;

const BLOCK: usize = 4096;
/// Shorter runs of zeros amid data compress to less than the extent that a hole would add.
const MIN_HOLE: usize = 16 << 10;
/// Pieces from this size on gain little from sharing a chunk.
const MAX_PACKED: usize = 128 << 10;
const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub(super) struct Choosers(Mutex<LruCache<Ino, Arc<Mutex<Chooser>>>>);

impl Default for Choosers {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED_FILES)))
    }
}

/// What a write does to the file's mtime and ctime.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Times {
    Keep,
    Touch,
}

enum Piece {
    Own(Vec<u8>, Plan),
    /// Too short for a chunk, but a part of something that deserves chunks of its own.
    Run,
    /// Joins its file's run if it continues that, and otherwise a pack.
    Small,
}

/// A write that has been cut up, and promised its space.
struct Prepared<'a> {
    ino: Ino,
    offset: u64,
    data: &'a [u8],
    times: Times,
    policy: Arc<Policy>,
    pieces: Vec<(Range<usize>, Piece)>,
    /// The part of the promise that no buffer has taken over yet.
    unspent: u64,
    /// The buffers that it has sealed.
    jobs: Vec<Arc<Buffer>>,
}

/// Chunks of a slow policy are kept short here, so that a writer never waits long; optimize joins them later.
fn pack_size(policy: &Policy) -> usize {
    policy.chunk_size().min(MAX_WRITE)
}

/// Under a fast policy a large file is cut finer than packs are, which costs about 6% in size and makes
/// reading it a third faster, in order and at random.
fn chunk_size(policy: &Policy) -> usize {
    if pack_size(policy) < MAX_WRITE { MAX_PACKED } else { MAX_WRITE }
}

impl Inode {
    pub(super) fn require_file(&self) -> Result<()> {
        match self.kind {
            Kind::File => Ok(()),
            Kind::Directory => Err(Errno::ISDIR.into()),
            _ => Err(Errno::INVAL.into()),
        }
    }
}

pub(super) fn end_of(offset: u64, len: u64) -> Result<u64> {
    Ok(offset.checked_add(len).filter(|end| *end <= MAX_SIZE).ok_or(Errno::FBIG)?)
}

impl Fs {
    /// Leaves the times alone, for a caller that keeps them itself.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.write_with(ino, offset, data, Times::Keep)
    }

    pub fn write_with(&self, ino: Ino, offset: u64, data: &[u8], times: Times) -> Result<()> {
        end_of(offset, data.len() as u64)?;
        (offset..)
            .step_by(MAX_WRITE)
            .zip(data.chunks(MAX_WRITE))
            .try_for_each(|(offset, part)| self.write_part(ino, offset, part, times))
    }

    fn write_part(&self, ino: Ino, offset: u64, data: &[u8], times: Times) -> Result<()> {
        let (policy, is_trimming) = {
            let meta = self.meta();
            let inode = meta.inode(ino)?;
            inode.require_file()?;
            (self.policy_in(&meta, ino, &inode)?.0, inode.is_trimming)
        };
        if is_trimming {
            self.trim(ino)?;
        }
        self.wait_for_workers();
        let pieces = self.cut(ino, &policy, offset, data);
        let unspent = pieces.iter().map(|(range, _)| Segments::worst_case(range.len())).sum();
        self.admit(if pieces.is_empty() { Need::Keep } else { Need::Grow }, unspent)?;
        let mut write =
            Prepared { ino, offset, data, times, policy, pieces, unspent, jobs: Vec::new() };
        let _gate = self.enter_gate();
        let result = self.record_with(|txn, buffers| {
            txn.update_inode(ino, |txn, inode| self.map_write(txn, buffers, inode, &mut write))
        });
        self.segments.charge(-(write.unspent as i64));
        self.encode_all(write.jobs);
        result.map(drop)
    }

    fn map_write(
        &self,
        txn: &mut Txn,
        buffers: &mut Buffers,
        inode: &mut Inode,
        write: &mut Prepared,
    ) -> Result<()> {
        let (ino, end) = (write.ino, write.offset + write.data.len() as u64);
        self.require_whole(ino, inode)?;
        inode.finish_trim(txn, ino)?;
        let is_overwrite = end < inode.size && inode.size > MAX_WRITE as u64;
        if write.offset < inode.size {
            inode.mapped -= txn.unmap(ino, write.offset, end, usize::MAX)?.0;
        }
        for (range, piece) in std::mem::take(&mut write.pieces) {
            let (start, promised) =
                (write.offset + range.start as u64, Segments::worst_case(range.len()));
            let slice = if let Piece::Own(data, plan) = piece {
                let buffer =
                    Buffer::new(self.new_chunk_id(), data, &write.policy, Planning::Ready(plan));
                let slice = Slice::new(buffer.id, 0, range.len());
                buffers.seal(Buffer { promised, ..buffer }, &mut write.jobs);
                slice
            } else {
                let data = &write.data[range.clone()];
                let kind = self.open_buffer_for(buffers, inode, write, &piece, start, data);
                let (buffer, slice) = buffers.append(&kind, start, data).ok_or(Errno::IO)?;
                buffer.promised += promised;
                buffer.overwrites += u32::from(is_overwrite && kind.content != Content::Run(ino));
                slice
            };
            write.unspent -= promised;
            if slice.offset.0 == 0 || txn.find_chunk(slice.chunk)?.is_none() {
                let (written, policy) = (Time::now().secs.max(0) as u64, write.policy.to_string());
                let row = Chunk { owner: inode.uid, written, policy, ..Chunk::default() };
                txn.replace_chunk(slice.chunk, None, Some(&row))?;
            }
            txn.map(ino, Extent { start, slice })?;
            inode.mapped += range.len() as u64;
        }
        inode.size = inode.size.max(end);
        if write.times == Times::Touch {
            inode.touch();
        }
        Ok(())
    }

    /// Makes sure that a buffer has room for a piece that lies at `start` in its file, and gives its kind.
    ///
    /// A large file that comes in small writes so gets the same chunks as one that comes in large writes.
    fn open_buffer_for(
        &self,
        buffers: &mut Buffers,
        inode: &Inode,
        write: &mut Prepared,
        piece: &Piece,
        start: u64,
        data: &[u8],
    ) -> PackKind {
        let policy = Arc::clone(&write.policy);
        let mut kind = PackKind { owner: inode.uid, policy, content: Content::Run(write.ino) };
        let gap = buffers.find(&kind).and_then(|run| start.checked_sub(run.file_end));
        let continues_run = gap.is_some_and(|gap| gap < MIN_HOLE as u64);
        let extends_large_file = start >= inode.size.max(MAX_PACKED as u64) && data.len() >= BLOCK;
        let is_run = matches!(piece, Piece::Run) || continues_run || extends_large_file;
        if !is_run {
            kind.content = Content::Class(classify(data));
        }
        let limit = if is_run { chunk_size(&kind.policy) } else { pack_size(&kind.policy) };
        let has_room =
            buffers.find(&kind).is_some_and(|open| open.buffer.data.len() + data.len() <= limit);
        if !has_room || (is_run && !continues_run) {
            let planning = match is_run {
                true => Planning::OfRun(self.chooser_of(write.ino), start),
                false => Planning::Ready(Plan::pack(&kind.policy)),
            };
            let buffer =
                Buffer::new(self.new_chunk_id(), Vec::with_capacity(limit), &kind.policy, planning);
            buffers.start(&kind, buffer, &mut write.jobs);
        }
        kind
    }

    fn chooser_of(&self, ino: Ino) -> Arc<Mutex<Chooser>> {
        Arc::clone(self.choosers.0.lock().get_or_insert(ino, Arc::default))
    }

    fn cut(
        &self,
        ino: Ino,
        policy: &Policy,
        offset: u64,
        data: &[u8],
    ) -> Vec<(Range<usize>, Piece)> {
        let size = chunk_size(policy);
        let mut pieces = Vec::new();
        for run in data_runs(offset, data) {
            if run.len() < MAX_PACKED.min(pack_size(policy) / 2) {
                let is_signal = size == MAX_WRITE
                    && run.len() >= BLOCK
                    && classify(&data[run.clone()]) == Class::Signal;
                pieces.push((run, if is_signal { Piece::Run } else { Piece::Small }));
                continue;
            }
            if run.len() < size / 2 {
                pieces.push((run, Piece::Run));
                continue;
            }
            if size == MAX_WRITE {
                // Planning for a slow policy takes milliseconds.
                blocking::announce();
            }
            let chooser = self.chooser_of(ino);
            // Equal parts leave no short tail.
            let step = run.len().div_ceil(run.len().div_ceil(size)).next_multiple_of(BLOCK);
            for mut start in run.clone().step_by(step) {
                let part = &data[start..run.end.min(start + step)];
                let stretches = chooser.lock().plan(policy, offset + start as u64, part);
                for (len, plan) in stretches {
                    pieces.push((
                        start..start + len,
                        Piece::Own(data[start..start + len].to_vec(), plan),
                    ));
                    start += len;
                }
            }
        }
        pieces
    }
}

/// The parts of a write that are not holes. Holes begin and end at the file's blocks or the write's ends.
fn data_runs(offset: u64, data: &[u8]) -> Vec<Range<usize>> {
    static ZEROS: [u8; BLOCK] = [0; BLOCK];
    let mut runs: Vec<Range<usize>> = Vec::new();
    let mut start = 0;
    while start < data.len() {
        let end = data.len().min(start + BLOCK - ((offset + start as u64) % BLOCK as u64) as usize);
        if data[start..end] != ZEROS[..end - start] {
            match runs.last_mut().filter(|run| start - run.end < MIN_HOLE) {
                Some(run) => run.end = end,
                None => runs.push(start..end),
            }
        }
        start = end;
    }
    runs
}
