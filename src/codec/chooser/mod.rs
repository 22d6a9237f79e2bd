//! Picks a pipeline from the content. Planning is cheap and follows a file in order; encoding a plan is
//! the heavy part and runs on any thread.

use super::library::{lz4, store, zstd};
use super::{Pipeline, Policy, Profile, decode};

/// Small files share a chunk only with others of their class.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Class {
    Text,
    Binary,
    /// Machine code.
    Code,
    /// Already compressed or encrypted.
    Dense,
    /// Audio, an image or an array, which is best predicted alone, in a chunk of its own.
    Signal,
}

/// Looks at a few kilobytes at most: it runs for every small write.
pub fn classify(data: &[u8]) -> Class {
    let sample = &data[..data.len().min(1024)];
    let mut seen = [false; 256];
    sample.iter().for_each(|byte| seen[usize::from(*byte)] = true);
    match seen.iter().filter(|seen| **seen).count() {
        240.. => Class::Dense,
        _ if seen[0] => Class::Binary,
        _ => Class::Text,
    }
}

/// What is remembered about one file between its chunks.
#[derive(Debug, Default)]
pub struct Chooser {}

impl Chooser {
    /// Cuts `data`, which lies at `offset` in the file and fits one chunk, into stretches of one kind.
    /// Gives their lengths, none of them zero, and how to encode each.
    pub fn plan(&mut self, policy: &Policy, _offset: u64, data: &[u8]) -> Vec<(usize, Plan)> {
        vec![(data.len(), Plan::pack(policy))]
    }
}

/// How to find the pipeline for one chunk.
#[derive(Debug, Clone)]
pub struct Plan {
    policy: Policy,
}

/// A chunk's payload, and the story of the choice in a few bytes that `explain` can read.
#[derive(Debug)]
pub struct Encoded {
    pub payload: Vec<u8>,
    pub pipeline: Pipeline,
    pub reason: Vec<u8>,
}

impl Plan {
    /// For a chunk that holds pieces of many files.
    pub fn pack(policy: &Policy) -> Self {
        Self { policy: policy.clone() }
    }

    /// Takes at most `MAX_CHUNK` bytes and always succeeds: the payload is at most one byte longer than `data`.
    pub fn encode(&self, data: &[u8]) -> Encoded {
        let pipeline = match &self.policy {
            Policy::Codec(pipeline) => pipeline.clone(),
            Policy::Profile(Profile::Off) => Pipeline::of(&store::CODEC, &[]),
            Policy::Profile(Profile::Fast) => Pipeline::of(&lz4::CODEC, &[]),
            Policy::Profile(Profile::Balanced) => Pipeline::of(&zstd::CODEC, &[]),
            Policy::Profile(_) => Pipeline::of(&zstd::CODEC, &[19]),
        };
        let sound = |payload: &Vec<u8>| {
            !pipeline.has_own_stage() || decode(payload, data.len()).is_ok_and(|d| d == data)
        };
        match pipeline
            .encode(data)
            .ok()
            .filter(|payload| payload.len() <= data.len() && sound(payload))
        {
            Some(payload) => Encoded { payload, pipeline, reason: Vec::new() },
            None => Encoded {
                payload: [&[store::CODEC.id], data].concat(),
                pipeline: Pipeline::of(&store::CODEC, &[]),
                reason: Vec::new(),
            },
        }
    }
}

/// A stored reason in words.
#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Explanation {
    pub detected: String,
    /// Each pipeline that was tried, with the bits per byte that it reached on the sample.
    pub tried: Vec<(String, f64)>,
    pub why: String,
}

/// Takes any bytes.
pub fn explain(_reason: &[u8]) -> Explanation {
    Explanation { why: "the policy names this codec".into(), ..Explanation::default() }
}
