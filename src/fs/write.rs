//! Puts the pieces of a write into the store's buffers, and maps the file's extents to them, in one transaction.

use std::sync::Arc;

use rustix::io::Errno;

use super::pieces::{self, Destination, FILE_PAGE, MAX_PACKED, MIN_HOLE, Piece};
use super::{Fs, MAX_SIZE, MAX_WRITE};
use crate::codec::Policy;
use crate::codec::chooser::{Class, Plan, classify};
use crate::error::{Error, Result};
use crate::meta::{Chunk, Extent, Ino, Inode, Kind, Time, Txn};
use crate::segments::{Segments, Slice};
use crate::store::probe::PROBE_LEN;
use crate::store::{BufferKey, BufferWriter, Content, ContinuedPack, Need, Planning};

/// Fewer bytes than these, such as a header, may be of another class than what follows them.
const TELLS_CLASS: usize = 1024;
const END_HAS_MOVED: Errno = Errno::SPIPE;

/// What a write does to the file's mtime and ctime.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Times {
    Keep,
    Touch,
}

/// A write of at most `MAX_WRITE` bytes.
struct Write<'a> {
    ino: Ino,
    offset: u64,
    data: &'a [u8],
    times: Times,
    policy: Arc<Policy>,
    /// Set for an append.
    end_in_kernel: Option<u64>,
}

impl Write<'_> {
    fn end(&self) -> u64 {
        self.offset + self.data.len() as u64
    }

    fn file_offset_of(&self, piece: &Piece) -> u64 {
        self.offset + piece.range.start as u64
    }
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

/// Refuses a range that no file can have.
pub(super) fn end_of(offset: u64, len: u64) -> Result<u64> {
    match offset.checked_add(len) {
        Some(end) if end <= MAX_SIZE => Ok(end),
        _ => Err(Errno::FBIG.into()),
    }
}

impl Fs {
    /// Leaves the times alone, for a caller that keeps them itself.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.write_with(ino, offset, data, Times::Keep)
    }

    pub fn write_with(&self, ino: Ino, mut offset: u64, data: &[u8], times: Times) -> Result<()> {
        end_of(offset, data.len() as u64)?;
        for data in data.chunks(MAX_WRITE) {
            let policy = self.prepare_to_write(ino)?;
            self.write_part(&Write { ino, offset, data, times, policy, end_in_kernel: None })?;
            offset += data.len() as u64;
        }
        Ok(())
    }

    /// For at most `MAX_WRITE` bytes of a file that is open for appending, whose end the kernel may have wrong.
    /// Gives where they went, which is elsewhere if a restore has moved the end.
    pub fn append(&self, ino: Ino, end_in_kernel: u64, data: &[u8], times: Times) -> Result<u64> {
        let mut offset = end_in_kernel;
        loop {
            end_of(offset, data.len() as u64)?;
            let policy = self.prepare_to_write(ino)?;
            match self.write_part(&Write {
                ino,
                offset,
                data,
                times,
                policy,
                end_in_kernel: Some(end_in_kernel),
            }) {
                Err(Error::Posix(END_HAS_MOVED)) => offset = self.meta().inode(ino)?.size,
                result => return result.map(|()| offset),
            }
        }
    }

    /// Does what may take long before any lock is held for writing. Gives the file's policy.
    fn prepare_to_write(&self, ino: Ino) -> Result<Arc<Policy>> {
        let meta = self.meta();
        let inode = meta.inode(ino)?;
        inode.require_file()?;
        let policy = self.policy_in(&meta, ino, &inode)?.policy;
        drop(meta);
        if inode.is_trimming {
            self.trim(ino)?;
        }
        self.store.wait_for_encoders();
        Ok(policy)
    }

    fn write_part(&self, write: &Write) -> Result<()> {
        let pieces =
            pieces::cut(&self.choosers, write.ino, &write.policy, write.offset, write.data);
        let most_bytes = pieces.iter().map(|piece| Segments::worst_case(piece.range.len())).sum();
        let adds_nothing = pieces.is_empty()
            && self.need_of_hole(write.ino, write.offset, write.end())? != Need::Grow;
        let need = if adds_nothing { Need::Keep } else { Need::Grow };
        let mut replaced = 0;
        let inode = self.store.change_with_data(need, most_bytes, |txn, buffers| {
            txn.update_inode(write.ino, |txn, inode| {
                replaced = self.map_pieces(txn, buffers, inode, write, pieces)?;
                Ok(())
            })
        })?;
        if replaced == write.data.len() as u64
            && !inode.random_reads
            && self.random_access.note_overwrite(
                write.ino,
                inode.size,
                &(write.offset..write.end()),
            )
        {
            self.keep_chunks_small(write.ino);
        }
        Ok(())
    }

    /// Gives the number of mapped bytes that the write replaces.
    fn map_pieces(
        &self,
        txn: &mut Txn,
        buffers: &mut BufferWriter,
        inode: &mut Inode,
        write: &Write,
        pieces: Vec<Piece>,
    ) -> Result<u64> {
        self.require_not_deleted(write.ino, inode)?;
        if let Some(end) = write.end_in_kernel
            && self.is_end_outdated(write.ino, end, inode.size)
            && write.offset != inode.size
        {
            return Err(END_HAS_MOVED.into());
        }
        inode.finish_trim(txn, write.ino)?;
        let mapped_before = inode.mapped;
        if write.offset < inode.size {
            inode.unmap_all(txn, write.ino, write.offset, write.end())?;
        }
        let replaced = mapped_before - inode.mapped;
        for piece in pieces {
            let start = write.file_offset_of(&piece);
            let slice = match piece.destination {
                Destination::OwnChunk { data, plan } => {
                    buffers.add_chunk(self.store.new_chunk_id(), data, &write.policy, plan)
                }
                Destination::Run | Destination::RunOrPack => {
                    self.add_to_open_buffer(buffers, inode, write, &piece)?
                }
            };
            ensure_chunk_row(txn, slice, inode, &write.policy)?;
            txn.map(write.ino, Extent { start, slice })?;
            inode.mapped += u64::from(slice.len);
        }
        inode.size = inode.size.max(write.end());
        if write.times == Times::Touch {
            inode.touch();
        }
        Ok(replaced)
    }

    /// Adds a piece to its file's run or to a pack, and opens that first if need be.
    ///
    /// Through runs, a large file that comes in small writes gets the same chunks as one that comes in large writes.
    fn add_to_open_buffer(
        &self,
        buffers: &mut BufferWriter,
        inode: &Inode,
        write: &Write,
        piece: &Piece,
    ) -> Result<Slice> {
        let data = &write.data[piece.range.clone()];
        let file_offset = write.file_offset_of(piece);
        let policy = Arc::clone(&write.policy);
        let mut key = BufferKey { owner: inode.uid, policy, content: Content::Run(write.ino) };
        let continues_run = buffers
            .file_end(&key)
            .is_some_and(|end| (end..end + MIN_HOLE as u64).contains(&file_offset));
        let extends_large_file =
            file_offset >= inode.size.max(MAX_PACKED as u64) && data.len() >= FILE_PAGE;
        if continues_run || extends_large_file || matches!(piece.destination, Destination::Run) {
            let capacity = pieces::own_chunk_size(&write.policy);
            if !continues_run || !fits(buffers, &key, data.len(), capacity) {
                let planning =
                    Planning::OfRun { chooser: self.choosers.of(write.ino), file_offset };
                buffers.open(&key, self.store.new_chunk_id(), capacity, planning);
            }
        } else {
            let continued = buffers.pack_ending_at(write.ino, file_offset);
            key.content = Content::Pack(class_of_piece(data, continued.as_ref()));
            let capacity = pieces::pack_size(&write.policy);
            // A file is recognised by its beginning, so all of that should be there when its pack is sealed.
            let coming =
                if file_offset == 0 { data.len().max(PROBE_LEN as usize) } else { data.len() };
            if !fits(buffers, &key, coming, capacity) {
                let planning = Planning::Ready(Plan::pack(&write.policy));
                buffers.open(&key, self.store.new_chunk_id(), capacity, planning);
            }
            if write.end() < inode.size && inode.size > MAX_WRITE as u64 {
                buffers.count_overwrite(&key);
            }
        }
        Ok(buffers.append(&key, write.ino, file_offset, data).ok_or(Errno::IO)?)
    }
}

/// A stretch that comes in several writes is classed as if it had come in one, and so stays one extent.
fn class_of_piece(data: &[u8], continued: Option<&ContinuedPack>) -> Class {
    match continued {
        Some(pack) if pack.stretch_len >= data.len().min(TELLS_CLASS) => pack.class,
        _ => classify(data),
    }
}

fn fits(buffers: &BufferWriter, key: &BufferKey, len: usize, capacity: usize) -> bool {
    buffers.open_len(key).is_some_and(|filled| filled + len <= capacity)
}

/// A buffer's first piece makes its row. The row dies if all pieces so far are overwritten while the buffer is still
/// open, and then the next piece makes it again.
fn ensure_chunk_row(txn: &mut Txn, slice: Slice, inode: &Inode, policy: &Policy) -> Result<()> {
    let is_first_piece = slice.offset.0 == 0;
    if !is_first_piece && txn.find_chunk(slice.chunk)?.is_some() {
        return Ok(());
    }
    let row = Chunk {
        owner: inode.uid,
        written: Time::now().secs.max(0) as u64,
        policy: policy.to_string(),
        ..Chunk::default()
    };
    txn.replace_chunk(slice.chunk, None, Some(&row))
}
