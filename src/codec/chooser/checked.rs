//! Encodes with a chosen pipeline, and lets nothing out that has not been shown to decode.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::Encoded;
use super::method::Method;
use super::reason::{Reason, Why};
use crate::codec::library::store;
use crate::codec::{Pipeline, decode};

/// Falls back to zstd if `pipeline` fails, and to `store` if the data would grow.
pub fn encode(mut pipeline: Pipeline, mut reason: Reason, data: &[u8]) -> Encoded {
    let mut outcome = attempt(&pipeline, data);
    if let Err(problem) = &outcome {
        tracing::error!("{pipeline} failed on {} bytes, so zstd takes over: {problem}", data.len());
        (pipeline, reason.why) = (Method::Zstd.plain(), Why::Failed);
        outcome = attempt(&pipeline, data);
    }
    let payload = outcome.ok().flatten().unwrap_or_else(|| {
        if pipeline != Method::Store.plain() {
            pipeline = Method::Store.plain();
            reason.why = if reason.why == Why::Failed { Why::Failed } else { Why::NoGain };
        }
        [&[store::CODEC.id], data].concat()
    });
    Encoded { payload, pipeline, reason: reason.to_bytes() }
}

/// `None` if the payload would be longer than the data.
fn attempt(pipeline: &Pipeline, data: &[u8]) -> Result<Option<Vec<u8>>, String> {
    if *pipeline == Method::Store.plain() {
        return Ok(None);
    }
    let run = || {
        let payload = pipeline.encode(data).map_err(|error| error.to_string())?;
        if payload.len() > data.len() {
            return Ok(None);
        }
        if pipeline.has_own_stage()
            && decode(&payload, data.len()).map_err(|error| error.to_string())? != data
        {
            return Err("it decodes to other bytes".into());
        }
        Ok(Some(payload))
    };
    contained(run).unwrap_or_else(|| Err("it panicked".into()))
}

/// `None` on a panic. Codecs keep no state between calls that a panic could leave broken.
pub fn contained<T>(work: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).ok()
}
