//! What inodes and chunks add to the totals and to the usage of codecs.
//!
//! The sums wrap, so that counts which damage has made wrong stop nothing before `check` can report them.

use std::ops::{AddAssign, SubAssign};

use super::rows::{Chunk, Inode, Kind, Stored, Totals, Usage};
use crate::codec::{Pipeline, Policy, Profile};
use crate::segments::ChunkId;

impl Chunk {
    /// The stored bytes that `len` referenced bytes account for; over all its extents, no more than the chunk.
    pub fn share(&self, len: u64) -> Option<f64> {
        let stored = self.stored.as_ref()?;
        let shared_among = self.referenced_bytes.max(stored.len.into()).max(1);
        Some(len as f64 * f64::from(stored.place.size) / shared_among as f64)
    }

    /// What this chunk adds to its codec's usage.
    pub fn usage(&self) -> Usage {
        Usage {
            logical: self.referenced_bytes,
            unique: self.referenced_bytes.min(self.stored_len()),
            stored: self.share(self.referenced_bytes).unwrap_or(0.0).round() as u64,
        }
    }

    /// Whether it was written under a profile that the background pass improves on, and still is as written.
    pub fn is_waiting(&self) -> bool {
        Profile::Balanced.is_met_by(&self.policy)
            && !(self.optimized && Profile::Small.is_met_by(&self.policy))
            && self.no_gain_under.is_empty()
    }

    /// The chunk that it needs in order to be read. A lost one needs none.
    pub fn base(&self) -> Option<ChunkId> {
        self.stored.as_ref().filter(|_| !self.lost)?.base
    }

    /// Whether reading it rebuilds compressed streams.
    pub fn is_rebuilt(&self) -> bool {
        let name = |stored: &'_ Stored| stored.codec.split(':').next() == Some("rebuild");
        self.stored.as_ref().is_some_and(name)
    }

    /// Whether it has a place, and its codec is a model, or its base's may be one that takes long.
    pub fn decodes_slowly(&self) -> bool {
        let Some(stored) = &self.stored else { return false };
        if stored.base.is_some() {
            return Profile::Tight.is_met_by(&self.policy);
        }
        stored.codec.parse::<Pipeline>().is_ok_and(|pipeline| pipeline.decodes_slowly())
    }

    /// Whether one page of it takes much longer to read than if `balanced` had written it.
    pub fn is_slow_to_read_at_random(&self) -> bool {
        self.stored_len() > Policy::Profile(Profile::Balanced).chunk_size() as u64
            || self.base().is_some()
            || self.decodes_slowly()
    }

    pub fn has_codec_chosen_by_hand(&self) -> bool {
        self.optimized && self.policy.parse::<Profile>().is_err()
    }

    pub fn is_worth_splitting(&self) -> bool {
        self.is_slow_to_read_at_random() && !self.has_codec_chosen_by_hand()
    }

    /// Its decoded length, or zero while it has no place.
    fn stored_len(&self) -> u64 {
        self.stored.as_ref().map_or(0, |stored| stored.len.into())
    }

    fn waiting_bytes(&self) -> u64 {
        if self.is_waiting() { self.referenced_bytes.min(self.stored_len()) } else { 0 }
    }

    fn hashed_bytes(&self) -> u64 {
        if self.optimized { self.stored_len() } else { 0 }
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.logical = self.logical.wrapping_add(other.logical);
        self.unique = self.unique.wrapping_add(other.unique);
        self.stored = self.stored.wrapping_add(other.stored);
    }
}

impl SubAssign for Usage {
    fn sub_assign(&mut self, other: Self) {
        self.logical = self.logical.wrapping_sub(other.logical);
        self.unique = self.unique.wrapping_sub(other.unique);
        self.stored = self.stored.wrapping_sub(other.stored);
    }
}

impl Totals {
    pub fn add_inode(&mut self, inode: &Inode) {
        if inode.shadow_of.is_some() {
            return;
        }
        self.inodes = self.inodes.wrapping_add(1);
        if !inode.policy.is_empty() {
            self.policies = self.policies.wrapping_add(1);
        }
        if inode.kind == Kind::File {
            self.files = self.files.wrapping_add(1);
            self.logical = self.logical.wrapping_add(inode.size.into());
        }
    }

    pub fn subtract_inode(&mut self, inode: &Inode) {
        if inode.shadow_of.is_some() {
            return;
        }
        self.inodes = self.inodes.wrapping_sub(1);
        if !inode.policy.is_empty() {
            self.policies = self.policies.wrapping_sub(1);
        }
        if inode.kind == Kind::File {
            self.files = self.files.wrapping_sub(1);
            self.logical = self.logical.wrapping_sub(inode.size.into());
        }
    }

    pub fn add_chunk(&mut self, chunk: &Chunk) {
        self.waiting = self.waiting.wrapping_add(chunk.waiting_bytes());
        self.hashed = self.hashed.wrapping_add(chunk.hashed_bytes());
    }

    pub fn subtract_chunk(&mut self, chunk: &Chunk) {
        self.waiting = self.waiting.wrapping_sub(chunk.waiting_bytes());
        self.hashed = self.hashed.wrapping_sub(chunk.hashed_bytes());
    }
}
