//! Looks a probe up in the index, and finds the files that a part may be a copy of.

use super::Part;
use super::probe::{Landmark, PROBE_LEN, Probe};
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::meta::{Chunk, ChunkByte, Hash, Ino, Meta, Txn};

/// Each owner and policy that has the same content may have a row.
const MAX_ROWS: usize = 256;
/// Of the files that hold a row's byte, this many are looked at, and this many compared.
const MAX_FILES_SEEN: usize = 16;
const MAX_FILES_OF_ROW: usize = 2;
const MAX_ORIGINALS: usize = 6;

/// A file whose bytes another one may repeat.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Original {
    pub ino: Ino,
    /// Added to an offset in the copy, it gives the one in the original.
    pub shift: i64,
}

/// What is known of a probe's content.
pub(super) struct Query {
    /// Where the probe lies in its file.
    pub start: u64,
    pub len: usize,
    pub landmark: Landmark,
    /// Only for a whole file that optimize would know by this.
    pub block_hash: Option<Hash>,
}

#[derive(Default)]
pub(super) struct Answer {
    /// The likeliest first.
    pub originals: Vec<Original>,
    /// The index has the probe's own landmark.
    pub is_entered: bool,
}

/// Also drops the rows that it finds outdated.
pub(super) fn look_up(
    txn: &mut Txn,
    part: &Part,
    policy: &Policy,
    query: &Query,
) -> Result<Answer> {
    let Landmark { fingerprint, first_byte } = query.landmark;
    let mut answer = Answer::default();
    for byte in txn.fingerprinted(&fingerprint, MAX_ROWS)?.into_iter().rev() {
        answer.is_entered |= byte == first_byte;
        if answer.originals.len() >= MAX_ORIGINALS {
            continue;
        }
        match holders_of(txn, byte, part, policy, query)? {
            Some(originals) => answer.originals.extend(originals),
            None => txn.delete_fingerprint(&fingerprint, byte.chunk),
        }
    }
    if let Some(hash) = &query.block_hash
        && let Some(block) = txn.hashed(hash, query.len)?
        && let Some(originals) = holders_of(txn, ChunkByte::first_of(block), part, policy, query)?
    {
        answer.originals.extend(originals);
    }
    Ok(answer)
}

/// The files of the part's owner that hold a byte and may share it. `None` if no file holds it any more.
fn holders_of(
    meta: &Meta,
    byte: ChunkByte,
    part: &Part,
    policy: &Policy,
    query: &Query,
) -> Result<Option<Vec<Original>>> {
    let Some(chunk) = meta.find_chunk(byte.chunk)? else { return Ok(None) };
    let references = meta.references_to(byte, MAX_FILES_SEEN)?;
    if references.is_empty() {
        return Ok(None);
    }
    if !may_share(&chunk, part, policy) {
        return Ok(Some(Vec::new()));
    }
    let mut sizes_and_originals = Vec::new();
    for reference in references {
        let extent = reference.extent;
        let offset = extent.start + u64::from(byte.offset.0 - extent.slice.offset.0);
        // A probe may begin with a hole, and a block may begin anywhere.
        let probe_start = Probe::start_before(offset);
        let start = if offset - probe_start < PROBE_LEN { probe_start } else { offset };
        let original = Original { ino: reference.ino, shift: start as i64 - query.start as i64 };
        let is_itself = original == Original { ino: part.ino, shift: 0 };
        if !is_itself
            && let Some(inode) = meta.find_inode(reference.ino)?
            && inode.uid == part.inode.uid
        {
            sizes_and_originals.push((inode.size, original));
        }
    }
    // Versions of a file begin alike. The copy is as long as its original, or is still growing.
    sizes_and_originals
        .sort_by_key(|(size, _)| (*size < part.inode.size, size.abs_diff(part.inode.size)));
    let likeliest = sizes_and_originals.into_iter().take(MAX_FILES_OF_ROW);
    Ok(Some(likeliest.map(|(_, original)| original).collect()))
}

/// Whether the chunk is what the part's policy asks for, or what optimizing would make of that.
pub(super) fn may_share(chunk: &Chunk, part: &Part, policy: &Policy) -> bool {
    if chunk.lost || (part.inode.random_reads && chunk.is_slow_to_read_at_random()) {
        return false;
    }
    match policy {
        Policy::Profile(Profile::Balanced) if chunk.optimized => true,
        Policy::Profile(profile) if *profile >= Profile::Balanced => {
            profile.is_met_by(&chunk.policy) || profile.is_met_by(&chunk.no_gain_under)
        }
        _ => chunk.policy == policy.to_string(),
    }
}
