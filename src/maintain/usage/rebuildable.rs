//! Tells roughly what `tight` would save by rebuilding compressed streams.
//!
//! Chunk rows show which data is stored nearly raw. The first bytes of a few of its files show how much of that is
//! of a kind that can be rebuilt, unlike video or xz. The work is bounded, however large the store.

use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::maintain::optimize::is_done;
use crate::maintain::{Progress, Watch, rows};
use crate::meta::{Chunk, Ino};
use crate::segments::{Cache, ChunkId};
use crate::store::Store;

/// A chunk that keeps this share of its size is nearly raw. Archives and PDFs have some plain parts.
const NEARLY_RAW: f64 = 0.8;
/// What rebuilding saves of such files: about this on JPEG, less on office documents, more on the other kinds.
const SAVED_SHARE: f64 = 0.2;
/// A saving is worth telling from this share of all that is stored, and from this size.
const MIN_SHARE_TO_TELL: f64 = 0.1;
const MIN_BYTES_TO_TELL: f64 = 65_536.0;
/// Each sample may cost the read of one chunk. Even, since every other one is dropped when there are more.
const MAX_SAMPLES: usize = 32;
/// Of a whole store, this many chunk rows are read at most, from this many evenly spaced ranges of ids.
const MAX_ROWS: usize = 1 << 14;
const ID_RANGES: u64 = 128;
/// Only a chunk with very many copies or tiny files has more references.
const MAX_REFERENCES: usize = 4096;
/// Holds one chunk of `small`, which the next sample may be in too.
const CACHE_SIZE: u64 = 4 << 20;

/// JPEG, PNG, PDF, zip, gzip, a pack of git's, and zlib at each level, as git's loose objects have it.
const SIGNATURES: [&[u8]; 10] = [
    b"\xff\xd8\xff",
    b"\x89PNG\r\n",
    b"%PDF-",
    b"PK\x03\x04",
    b"\x1f\x8b\x08",
    b"PACK\0\0\0",
    b"\x78\x01",
    b"\x78\x5e",
    b"\x78\x9c",
    b"\x78\xda",
];
const HEAD_LEN: u64 = 8;

/// Whether it is stored nearly raw, and `tight` has not tried it.
pub(super) fn is_candidate(chunk: &Chunk) -> bool {
    let Some(stored) = &chunk.stored else { return false };
    f64::from(stored.place.size) >= NEARLY_RAW * f64::from(stored.len)
        && !is_done(chunk, &Policy::Profile(Profile::Tight))
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Sample {
    File(Ino),
    /// The file that lies this far through the chunk, from 0 to 1.
    Chunk {
        id: ChunkId,
        position: f64,
    },
}

/// The stored bytes of candidate chunks, with a sample at each multiple of `spacing` among them.
pub(super) struct Candidates {
    bytes: f64,
    spacing: f64,
    samples: Vec<Sample>,
}

impl Default for Candidates {
    fn default() -> Self {
        Self { bytes: 0.0, spacing: 1.0, samples: Vec::new() }
    }
}

impl Candidates {
    pub fn add_file(&mut self, ino: Ino, bytes: f64) {
        self.add(bytes, |_| Sample::File(ino));
    }

    /// `sample_at` takes a position in these bytes, from 0 to 1.
    fn add(&mut self, bytes: f64, sample_at: impl Fn(f64) -> Sample) {
        let start = self.bytes;
        self.bytes += bytes;
        loop {
            let next = self.samples.len() as f64 * self.spacing;
            if next >= self.bytes {
                return;
            }
            if self.samples.len() < MAX_SAMPLES {
                self.samples.push(sample_at((next - start) / bytes));
            } else {
                self.samples = self.samples.iter().copied().step_by(2).collect();
                self.spacing *= 2.0;
            }
        }
    }

    /// From the chunk rows alone, with no walk. `stored_bytes` is what all chunks take.
    pub fn of_store(store: &Store, stored_bytes: u64) -> Result<Self> {
        let mut candidates = Self::default();
        let Some((first, _)) = store.meta().chunks(ChunkId(0)).next().transpose()? else {
            return Ok(candidates);
        };
        let id_count = store.meta().totals.next_chunk.saturating_sub(first.0);
        let width = id_count / ID_RANGES + 1;
        let mut rows_left = MAX_ROWS;
        let mut all_bytes = 0.0;
        for range in 0..ID_RANGES {
            let start = first.0.saturating_add(range * width);
            // The ids of a range may be dead, and it then leaves its rows to the later ones.
            let most = rows_left / (ID_RANGES - range) as usize;
            let chunks = first_chunks_in_range(store, ChunkId(start), width, most)?;
            rows_left -= chunks.len();
            let ids_covered = match chunks.last() {
                Some((last, _)) if chunks.len() == most => last.0 - start + 1,
                _ => width,
            };
            for (id, chunk) in chunks {
                let bytes = chunk.usage().stored as f64 * width as f64 / ids_covered as f64;
                all_bytes += bytes;
                if is_candidate(&chunk) {
                    candidates.add(bytes, |position| Sample::Chunk { id, position });
                }
            }
        }
        // The store's total is exact, so only the share is taken from the rows.
        candidates.bytes *= stored_bytes as f64 / f64::max(all_bytes, 1.0);
        Ok(candidates)
    }

    /// Zero unless it is a good part of `stored_bytes`.
    pub fn saving(self, store: &Store, stored_bytes: u64, watch: Watch) -> Result<u64> {
        let least_to_tell = f64::max(MIN_SHARE_TO_TELL * stored_bytes as f64, MIN_BYTES_TO_TELL);
        let saving_if_all_rebuild = SAVED_SHARE * self.bytes;
        if saving_if_all_rebuild < least_to_tell {
            return Ok(0);
        }
        let mut files = Vec::new();
        for sample in &self.samples {
            files.extend(sample.file(store)?);
        }
        let cache = Cache::new(CACHE_SIZE);
        let mut rebuildable = 0;
        for same_file in files.chunk_by(|a, b| a == b) {
            watch(Progress::default())?;
            if begins_as_rebuildable(store, &cache, same_file[0])? {
                rebuildable += same_file.len();
            }
        }
        let saving = saving_if_all_rebuild * rebuildable as f64 / files.len().max(1) as f64;
        Ok(if saving < least_to_tell { 0 } else { saving as u64 })
    }
}

fn first_chunks_in_range(
    store: &Store,
    start: ChunkId,
    width: u64,
    most: usize,
) -> Result<Vec<(ChunkId, Chunk)>> {
    let meta = store.meta();
    let mut chunks = Vec::new();
    for row in meta.chunks(start).take(most) {
        let (id, chunk) = row?;
        if id.0 - start.0 >= width {
            break;
        }
        chunks.push((id, chunk));
    }
    Ok(chunks)
}

impl Sample {
    /// `None` if the chunk has died since.
    fn file(self, store: &Store) -> Result<Option<Ino>> {
        let (id, position) = match self {
            Self::File(ino) => return Ok(Some(ino)),
            Self::Chunk { id, position } => (id, position),
        };
        let Some(chunk) = store.meta().find_chunk(id)? else { return Ok(None) };
        let mut bytes_ahead = position * chunk.referenced_bytes as f64;
        let mut file = None;
        for reference in rows::references(store, id).take(MAX_REFERENCES) {
            let reference = reference?;
            file = Some(reference.ino);
            bytes_ahead -= f64::from(reference.extent.slice.len);
            if bytes_ahead < 0.0 {
                break;
            }
        }
        Ok(file)
    }
}

/// False if its first bytes are slow to get at, or damaged: that is for `check` to report.
fn begins_as_rebuildable(store: &Store, cache: &Cache, ino: Ino) -> Result<bool> {
    let extents = store.meta().extents_within(ino, 0..HEAD_LEN, 1)?;
    let Some(head) = extents.first().filter(|extent| extent.start == 0) else { return Ok(false) };
    let Some(chunk) = store.meta().find_chunk(head.slice.chunk)? else { return Ok(false) };
    let may_be_rebuilt = chunk.optimized && Profile::Tight.is_met_by(&chunk.policy);
    if may_be_rebuilt || chunk.decodes_slowly() {
        return Ok(false);
    }
    let Ok(Some(bytes)) = store.chunks().copy_slice(cache, head.slice) else { return Ok(false) };
    Ok(SIGNATURES.iter().any(|signature| bytes.starts_with(signature)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_stay_few_and_fall_on_files_by_their_size() {
        let mut candidates = Candidates::default();
        for small in 2..100_002 {
            candidates.add_file(Ino(small), 100.0);
            candidates.add_file(Ino(0), 0.0);
        }
        candidates.add_file(Ino(1), 30e6);
        let count = |ino| candidates.samples.iter().filter(|it| **it == Sample::File(ino)).count();
        let all = candidates.samples.len();
        assert!((MAX_SAMPLES / 2..=MAX_SAMPLES).contains(&all), "{all}");
        assert!(count(Ino(1)).abs_diff(all * 3 / 4) <= 1);
        assert_eq!(count(Ino(0)), 0);
    }
}
