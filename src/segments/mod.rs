//! The append-only files of checksummed frames, and the space that they take on the host.
//!
//! `Segments` is all that the store sees. It calls `Tail`, which appends into the space that `Room` has taken
//! from the host, and all three use `SegmentFiles`.

mod accounts;
mod address;
mod cache;
mod files;
pub mod frame;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod margins;
pub mod recovery;
mod reserve;
mod room;
mod tail;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use rustix::io::Errno;

pub use address::{ChunkId, ChunkOffset, Place, Position, SegmentId, Slice};
pub use cache::Cache;
pub use margins::Urgency;
pub use reserve::NAME as RESERVE;

use crate::disk::{self, Disk};
use crate::error::{Error, Result};
use crate::threads::blocking;
use accounts::Accounts;
use files::{Segment, SegmentFiles};
use frame::{Frame, HEADER};
use recovery::{Record, Recovered};
use tail::Tail;

/// Lock order: `tail`, then the locks of `files`.
pub struct Segments {
    files: Arc<SegmentFiles>,
    accounts: Arc<Accounts>,
    /// The size at which the tail is sealed.
    segment_size: u64,
    /// `None` until recovery ends, and in a read-only store.
    tail: Mutex<Option<Tail>>,
}

/// Opening and reading.
impl Segments {
    pub fn new(disk: Arc<dyn Disk>, salt: u64, segment_size: u64) -> Result<Self> {
        Ok(Self {
            files: Arc::new(SegmentFiles::find(disk, salt)?),
            accounts: Arc::default(),
            segment_size,
            tail: Mutex::new(None),
        })
    }

    /// Hands each whole record after `start` to `replay`, in order.
    pub fn recover(
        &self,
        start: Position,
        replay: impl FnMut(Record) -> Result<()>,
    ) -> Result<Recovered> {
        recovery::recover(&self.files, start, replay)
    }

    /// Cuts off whatever follows `end`, makes what precedes it durable, and appends from there.
    pub fn resume(&self, end: Position) -> Result<()> {
        let tail = Tail::resume(Arc::clone(&self.files), Arc::clone(&self.accounts), end)?;
        *self.tail.lock() = Some(tail);
        Ok(())
    }

    /// Every segment and its length; the last is the tail.
    pub fn sizes(&self) -> BTreeMap<SegmentId, u64> {
        self.files.sizes()
    }

    /// What a segment takes on the host.
    pub fn allocated(&self, id: SegmentId) -> Result<u64> {
        self.files.open(id)?.allocated()
    }

    /// Makes the next reads open the files by name again, so that a deleted one is noticed.
    pub fn close_files(&self) {
        self.files.close_all();
    }

    /// A chunk's verified frame; its payload begins at `HEADER`.
    pub fn read(&self, id: ChunkId, place: Place) -> Result<(Frame, Vec<u8>)> {
        self.files.open(place.segment)?.read_chunk(id, place)
    }

    /// The first chunk with a sound header at or after `offset`.
    pub fn next_chunk(&self, segment: SegmentId, offset: u64) -> Result<Option<(ChunkId, Place)>> {
        self.files.open(segment)?.next_chunk(offset)
    }
}

/// Appending and removing.
impl Segments {
    fn lock_tail(&self) -> Result<MappedMutexGuard<'_, Tail>> {
        MutexGuard::try_map(self.tail.lock(), Option::as_mut).map_err(|_| Errno::ROFS.into())
    }

    /// Appends a frame, spending `promised` bytes. On failure the promise stands.
    pub fn append(&self, frame: &Frame, payload: &[u8], promised: u64) -> Result<Place> {
        let mut tail = self.lock_tail()?;
        if tail.len() >= self.segment_size {
            // Without the space or the descriptor for a new segment, this one grows longer.
            tail.start_next_segment().or_else(Error::ignore_temporary)?;
        }
        let place = tail.write(frame, payload, promised)?;
        let write_behind = tail.take_due_write_behind();
        drop(tail);
        if let Some(write_behind) = write_behind {
            write_behind.start();
        }
        Ok(place)
    }

    /// Starts a new segment. `NoSpace` means that the host lacks the space to move the promises there.
    pub fn seal_tail(&self) -> Result<()> {
        let mut tail = self.lock_tail()?;
        if tail.len() > 0 { tail.start_next_segment() } else { Ok(()) }
    }

    /// Appends a commit's record and makes everything up to it durable. One caller at a time.
    ///
    /// `NoSpace` means that nothing was written and the call may be repeated.
    pub fn commit(&self, frame: &Frame, payload: &[u8], promised: u64) -> Result<Position> {
        blocking::announce();
        let mut tail = self.lock_tail_after_syncing_sealed()?;
        let place = tail.write(frame, payload, promised)?;
        let segment = Arc::clone(tail.segment());
        drop(tail);
        segment.sync()?;
        // The seal spares recovery from verifying this commit's chunks. The commit stands without it.
        match self.lock_tail()?.write(&Frame::seal(frame.id), &[], 0) {
            Ok(_) | Err(Error::NoSpace) => {}
            Err(error) => return Err(error),
        }
        let offset = place.offset + u64::from(place.size);
        Ok(Position { commit: frame.id, segment: place.segment, offset })
    }

    /// Earlier segments are synced before a record is written, so that recovery need only check the record's own.
    /// Appending goes on during those syncs, and may seal another segment.
    fn lock_tail_after_syncing_sealed(&self) -> Result<MappedMutexGuard<'_, Tail>> {
        loop {
            let mut tail = self.lock_tail()?;
            let sealed: Vec<Arc<Segment>> = tail.take_sealed();
            if sealed.is_empty() {
                return Ok(tail);
            }
            drop(tail);
            for segment in sealed {
                segment.sync()?;
            }
            disk::sync_directory(&**self.files.disk())?;
        }
    }

    /// Frees a dead chunk's payload where it lies. The header stays, so the segment can still be walked.
    pub fn punch(&self, place: Place) -> Result<()> {
        self.files.open(place.segment)?.punch_payload(place)
    }

    /// The caller has made sure that no durable state needs the rest of this sealed segment.
    pub fn shorten(&self, id: SegmentId, len: u64) -> Result<()> {
        self.files.shorten(id, len)
    }

    /// The caller has made sure that no durable state needs these segments.
    pub fn remove(&self, ids: &[SegmentId]) -> Result<()> {
        self.files.remove(ids)
    }
}

/// Space on the host.
impl Segments {
    /// The most that a chunk of `len` decoded bytes can take: stored as it is, behind one byte that says so.
    pub fn worst_case(len: usize) -> u64 {
        (HEADER + 1 + len) as u64
    }

    /// Guarantees room for `bytes`, which a later append spends or `release_promise` gives back.
    pub fn promise(&self, bytes: u64, urgency: Urgency) -> Result<()> {
        let was_covered = self.accounts.debit_and_check(bytes);
        if was_covered && (urgency != Urgency::LeaveHeadroom || self.accounts.row_allowance() > 0) {
            return Ok(());
        }
        let result = self.lock_tail().and_then(|mut tail| tail.take_from_host(urgency));
        if result.is_err() {
            self.accounts.credit(bytes);
        }
        result
    }

    /// Gives back a promise, or the part of one, that no append will spend.
    pub fn release_promise(&self, bytes: u64) {
        self.accounts.credit(bytes);
    }

    /// Promises again, with no check, what an append has spent on a frame that must be written once more.
    pub fn renew_promise(&self, bytes: u64) {
        self.accounts.debit(bytes);
    }

    /// Charges changed rows, which go to a record and later to the database.
    pub fn charge_rows(&self, bytes: usize) {
        self.accounts.debit_rows(bytes as u64);
    }

    /// New data leaves this much to the database and its copy.
    pub fn owe_to_tables(&self, bytes: u64) {
        self.accounts.set_owed_to_tables(bytes);
    }

    /// The reserve grows with the metadata too, since deleting it takes room in proportion.
    pub fn note_table_bytes(&self, bytes: u64) {
        self.accounts.set_table_bytes(bytes);
    }

    /// Whether the database must catch up before new rows are admitted.
    pub fn owes_too_much(&self) -> bool {
        self.accounts.owes_too_much()
    }

    /// Whether new data would soon be refused.
    pub fn is_short_of_space(&self) -> Result<bool> {
        let space = self.files.disk().checked_space()?;
        Ok(self.lock_tail()?.room().is_short_of_space(space))
    }

    /// What is allocated beyond the tail's end.
    pub fn room_in_tail(&self) -> u64 {
        self.tail.lock().as_ref().map_or(0, |tail| tail.room().len())
    }

    pub fn can_punch(&self) -> bool {
        self.tail.lock().as_ref().is_some_and(|tail| tail.room().host_punches())
    }

    /// The share of the ballast that is still unspent, from 0 to 1.
    pub fn ballast_left(&self) -> f64 {
        let ballast = match &*self.tail.lock() {
            Some(tail) => tail.room().ballast(),
            None => margins::MIN_BALLAST,
        };
        (1.0 - self.accounts.shortfall() as f64 / ballast as f64).max(0.0)
    }

    /// Lets work that frees space use the reserve, until `restore_reserve`. False if there is none.
    pub fn release_reserve(&self) -> Result<bool> {
        self.lock_tail()?.release_reserve()
    }

    pub fn restore_reserve(&self) -> Result<()> {
        self.lock_tail()?.restore_reserve()
    }

    /// Whether it is no more than the first step after a release takes, with as much again for a write's promise.
    pub fn has_little_slack(&self) -> bool {
        self.accounts.slack() <= 2 * room::MIN_STEP as i64
    }

    /// Gives the slack back to the host, and fits the reserve to the store.
    pub fn release_slack(&self) -> Result<()> {
        self.lock_tail()?.release_slack()
    }
}
