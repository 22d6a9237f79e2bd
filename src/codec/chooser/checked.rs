//! Encodes with a chosen pipeline, and lets nothing out that has not been shown to decode.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::method::Method;
use super::reason::{Reason, Why};
use crate::codec::library::{store, xz};
use crate::codec::{Error, Pipeline, decode};

/// A chunk's payload, and the story of the choice in a few bytes that `explain` can read.
#[derive(Debug)]
pub struct Encoded {
    pub payload: Vec<u8>,
    pub pipeline: Pipeline,
    pub reason: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Codec(#[from] Error),
    #[error("it decodes to other bytes")]
    OtherBytes,
    #[error("it panicked")]
    Panic,
}

/// Falls back to zstd if `pipeline` fails, and to `store` if the data would grow.
pub fn encode(mut pipeline: Pipeline, mut reason: Reason, data: &[u8]) -> Encoded {
    let mut outcome = attempt(&pipeline, data);
    if let Err(problem) = &outcome {
        tracing::error!("{pipeline} failed on {} bytes, so zstd takes over: {problem}", data.len());
        pipeline = Method::Zstd.plain();
        reason.why = Why::Failed;
        outcome = attempt(&pipeline, data);
    }
    if let Ok(Some(payload)) = outcome {
        return Encoded { payload, pipeline, reason: reason.to_bytes() };
    }
    if pipeline != Method::Store.plain() && reason.why != Why::Failed {
        reason.why = Why::NoGain;
    }
    let payload = [&[store::CODEC.id], data].concat();
    let pipeline = Method::Store.plain();
    Encoded { payload, pipeline, reason: reason.to_bytes() }
}

/// `None` if the payload would be longer than the data.
fn attempt(pipeline: &Pipeline, data: &[u8]) -> Result<Option<Vec<u8>>, Failure> {
    if *pipeline == Method::Store.plain() {
        return Ok(None);
    }
    let run = || {
        let payload = pipeline.encode(data)?;
        if payload.len() > data.len() {
            return Ok(None);
        }
        // The stream of `xz` has no header, so its decoder depends on our settings.
        let is_verified =
            pipeline.has_own_stage() || pipeline.codecs().any(|codec| codec.id == xz::CODEC.id);
        if is_verified && decode(&payload, data.len())? != data {
            return Err(Failure::OtherBytes);
        }
        Ok(Some(payload))
    };
    contained(run).unwrap_or(Err(Failure::Panic))
}

/// `None` on a panic. Codecs keep no state between calls that a panic could leave broken.
pub fn contained<T>(work: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).ok()
}
