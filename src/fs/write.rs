//! Cuts a write into holes, chunks of its own and pieces for packs, and maps them in one transaction.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::buffers::{Buffer, Buffers, PackKind};
use super::{Fs, MAX_SIZE, MAX_WRITE, Need};
use crate::chunks::{Segments, Slice, blocking};
use crate::codec::Policy;
use crate::codec::chooser::{Chooser, Class, Plan, classify};
use crate::error::Result;
use crate::meta::{Chunk, Extent, Ino, Inode, Kind, Time, Txn};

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
    Packed(Class),
}

/// Chunks of a slow policy are kept short here, to be durable in time; optimize joins them later.
fn max_size(policy: &Policy) -> usize {
    policy.chunk_size().min(MAX_WRITE)
}

/// Under a fast policy a large file is cut finer than packs are, which costs about 6% in size and makes
/// reading it a third faster, in order and at random.
fn chunk_size(policy: &Policy) -> usize {
    if max_size(policy) < MAX_WRITE { MAX_PACKED } else { MAX_WRITE }
}

fn pack_size(policy: &Policy) -> usize {
    max_size(policy).min((policy.encode_kb_s() as usize * 1024).max(2 * MAX_PACKED))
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
        let mut unspent: u64 =
            pieces.iter().map(|(range, _)| Segments::worst_case(range.len())).sum();
        self.admit(if pieces.is_empty() { Need::Keep } else { Need::Grow }, unspent)?;
        let _gate = self.enter_gate();
        let mut jobs = Vec::new();
        let place_all = |txn: &mut Txn, buffers: &mut Buffers, inode: &mut Inode| {
            self.require_whole(ino, inode)?;
            inode.finish_trim(txn, ino)?;
            let end = offset + data.len() as u64;
            let is_overwrite = end < inode.size && inode.size > MAX_WRITE as u64;
            if offset < inode.size {
                inode.mapped -= txn.unmap(ino, offset, end, usize::MAX)?.0;
            }
            inode.size = inode.size.max(end);
            if times == Times::Touch {
                inode.touch();
            }
            for (range, piece) in pieces {
                let promised = Segments::worst_case(range.len());
                unspent -= promised;
                let slice = match piece {
                    Piece::Own(data, plan) => {
                        let (id, encode_kb_s) = (self.new_chunk_id(), policy.encode_kb_s());
                        buffers.seal(
                            Buffer { id, data, plan, encode_kb_s, promised, overwrites: 0 },
                            &mut jobs,
                        );
                        Slice::new(id, 0, range.len())
                    }
                    Piece::Packed(class) => {
                        let kind =
                            PackKind { owner: inode.uid, policy: Arc::clone(&policy), class };
                        let (pack, slice) = buffers.pack(
                            self,
                            kind,
                            pack_size(&policy),
                            &data[range.clone()],
                            &mut jobs,
                        );
                        pack.promised += promised;
                        pack.overwrites += u32::from(is_overwrite);
                        slice
                    }
                };
                if slice.offset.0 == 0 || txn.find_chunk(slice.chunk)?.is_none() {
                    let written = Time::now().secs.max(0) as u64;
                    let row = Chunk {
                        owner: inode.uid,
                        written,
                        policy: policy.to_string(),
                        ..Chunk::default()
                    };
                    txn.replace_chunk(slice.chunk, None, Some(&row))?;
                }
                txn.map(ino, Extent { start: offset + range.start as u64, slice })?;
                inode.mapped += range.len() as u64;
            }
            Ok(())
        };
        let result = self.record_with(|txn, buffers| {
            txn.update_inode(ino, |txn, inode| { place_all }(txn, buffers, inode))
        });
        self.segments.charge(-(unspent as i64));
        self.encode_all(jobs);
        result.map(drop)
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
                let class = classify(&data[run.clone()]);
                if class != Class::Signal || size < MAX_WRITE || run.len() < 2 * BLOCK {
                    pieces.push((run, Piece::Packed(class)));
                    continue;
                }
            }
            if size == MAX_WRITE {
                // Planning for a slow policy takes milliseconds.
                blocking::announce();
            }
            let chooser = Arc::clone(self.choosers.0.lock().get_or_insert(ino, Arc::default));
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
