//! How the content of one pending chunk is encoded, and how much memory that takes.

use std::sync::Arc;

use super::pending_chunk::{Content, Holds, PendingChunk};
use crate::codec::chooser::{Encoded, Plan, PlannedStretch};
use crate::codec::rebuild::{self, Placed};
use crate::codec::similar::based::{self, Pages};
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::segments::ChunkId;
use crate::store::Store;
use crate::store::model_memory::FOR_ENCODERS;

/// The memory of an encoder with the largest models, with those of `tight`, and with none.
const WITH_MODEL: usize = 220 << 20;
const WITH_SMALL_MODEL: usize = 140 << 20;
pub(super) const WITHOUT_MODEL: usize = 56 << 20;
/// A photo whose coefficients take more is encoded alone, so that a reader can still decode one like it.
const OF_LARGE_PHOTO: usize = 100 << 20;

/// A stretch of a pending chunk, which becomes one stored chunk.
pub(super) struct EncodedStretch {
    pub len: usize,
    pub encoded: Encoded,
}

pub(super) struct Job {
    data: Arc<Vec<u8>>,
    method: Method,
}

enum Method {
    Planned(Vec<PlannedStretch>),
    Rebuilt { profile: Profile, streams: Vec<Placed> },
    Based { base: ChunkId, pages: Pages, otherwise: Plan },
}

impl Job {
    /// What is there to be read quickly gets no more than `small`, unless it is under `archive` on purpose.
    pub fn policy_for(chunk: &PendingChunk) -> Policy {
        if chunk.holds == Holds::Edges || (chunk.is_kept_small && chunk.target.heeds_headers) {
            return Policy::Profile(Profile::Small);
        }
        chunk.target.policy.clone()
    }

    pub fn memory_for(chunk: &PendingChunk, content: &Content) -> usize {
        if content.streams.iter().any(|placed| placed.stream.jpeg_memory() > OF_LARGE_PHOTO) {
            return FOR_ENCODERS;
        }
        match (chunk.holds, Self::policy_for(chunk)) {
            (Holds::SimilarTo(_), Policy::Profile(Profile::Small)) => WITHOUT_MODEL,
            (holds, _) if holds.has_streams() => WITH_MODEL,
            (_, Policy::Profile(Profile::Archive)) => WITH_MODEL,
            (_, Policy::Profile(Profile::Tight)) => WITH_SMALL_MODEL,
            (_, Policy::Codec(pipeline)) if pipeline.decodes_slowly() => WITH_MODEL,
            _ => WITHOUT_MODEL,
        }
    }

    pub fn planned(stretches: Vec<PlannedStretch>, content: Content) -> Self {
        Self { data: Arc::new(content.data), method: Method::Planned(stretches) }
    }

    /// For content that stays one chunk.
    pub fn for_whole(store: &Store, chunk: &PendingChunk, content: Content) -> Result<Self> {
        let Content { data, streams, pages, .. } = content;
        let plan = Plan::pack(&Self::policy_for(chunk));
        let method = match (chunk.holds, chunk.target.rebuilding_profile()) {
            (Holds::SimilarTo(base), _) if is_sound(store, base)? => {
                Method::Based { base, pages, otherwise: plan }
            }
            (holds, Some(profile)) if holds.has_streams() => Method::Rebuilt { profile, streams },
            _ => Method::Planned(vec![PlannedStretch { len: data.len(), plan }]),
        };
        Ok(Self { data: Arc::new(data), method })
    }

    pub fn data(&self) -> Arc<Vec<u8>> {
        Arc::clone(&self.data)
    }

    pub fn run(&self) -> Vec<EncodedStretch> {
        let data = &self.data[..];
        let encoded = match &self.method {
            Method::Planned(stretches) => return encode_stretches(data, stretches),
            Method::Rebuilt { profile, streams } => rebuild::encode_chunk(*profile, data, streams),
            Method::Based { base, pages, otherwise } => based::encode(data, base.0, pages)
                .unwrap_or_else(|error| {
                    tracing::error!("cannot code a chunk against chunk {}: {error}", base.0);
                    otherwise.encode(data)
                }),
        };
        vec![EncodedStretch { len: data.len(), encoded }]
    }
}

/// The base may have died or rotted since its pages were copied, and good data must not be entrusted to it then.
fn is_sound(store: &Store, base: ChunkId) -> Result<bool> {
    let row = store.meta().find_chunk(base)?;
    let Some(Ok(place)) = row.map(|row| row.place(base)) else { return Ok(false) };
    match store.chunks().verify(base, place) {
        Ok(found) => Ok(found.is_some()),
        Err(error) if error.is_temporary() => Err(error),
        Err(_) => Ok(false),
    }
}

fn encode_stretches(mut data: &[u8], stretches: &[PlannedStretch]) -> Vec<EncodedStretch> {
    let mut encoded_stretches = Vec::new();
    for PlannedStretch { len, plan } in stretches {
        let (stretch, rest) = data.split_at(*len);
        encoded_stretches.push(EncodedStretch { len: *len, encoded: plan.encode(stretch) });
        data = rest;
    }
    encoded_stretches
}
