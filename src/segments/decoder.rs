//! Decodes the payload of a chunk, with a bound on the memory that decoders take together.

use std::panic::catch_unwind;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::address::ChunkId;
use crate::codec::{self, Pipeline};
use crate::error::{Damage, Result};

/// Models take up to hundreds of megabytes, so only this many decode at once.
const MAX_MODELS: u32 = 2;

#[derive(Default)]
pub(super) struct Decoder {
    running_models: Mutex<u32>,
    model_finished: Condvar,
}

impl Decoder {
    pub fn decode(&self, id: ChunkId, payload: &[u8], len: usize) -> Result<Vec<u8>> {
        let is_model =
            Pipeline::of_payload(payload, len).is_ok_and(|pipeline| pipeline.decodes_slowly());
        if is_model {
            let mut running = self.running_models.lock();
            self.model_finished.wait_while(&mut running, |running| *running >= MAX_MODELS);
            *running += 1;
        }
        let result = catch_unwind(|| codec::decode(payload, len));
        if is_model {
            *self.running_models.lock() -= 1;
            self.model_finished.notify_one();
        }
        let result = result.unwrap_or(Err(codec::Error::Corrupt("the decoder panicked")));
        result.map_err(|error| Damage::Undecodable { chunk: id.0, source: Arc::new(error) }.into())
    }
}
