//! Encodes pending chunks on threads of their own, as many at once as cores and memory allow.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use super::Mode;
use super::job::{EncodedStretch, Job, WITHOUT_MODEL};
use crate::error::{Error, Result};
use crate::segments::ChunkId;
use crate::store::model_memory::{FOR_ENCODERS, ModelMemory};
use crate::threads::{Pool, cores, priority};

const BRIEF_WAIT: Duration = Duration::from_millis(100);

pub(super) struct Finished {
    pub id: ChunkId,
    pub encoded_stretches: Vec<EncodedStretch>,
    /// Its share of the wall time, if as many such encoders run as may.
    pub seconds_of_all_cores: f64,
}

pub(super) struct Encoding {
    mode: Mode,
    /// Started when first needed.
    pool: Option<Pool>,
    memory: Arc<ModelMemory>,
    running: usize,
    sender: Sender<Result<Finished>>,
    receiver: Receiver<Result<Finished>>,
}

fn most_at_once(memory_of_each: usize) -> usize {
    cores().min(FOR_ENCODERS / memory_of_each)
}

impl Encoding {
    pub fn new(mode: Mode, memory: Arc<ModelMemory>) -> Self {
        let (sender, receiver) = mpsc::channel();
        Self { mode, pool: None, memory, running: 0, sender, receiver }
    }

    pub fn has_room_for(&self, memory: usize) -> bool {
        self.running == 0 || (self.running < cores() && self.memory.has_room_to_encode(memory))
    }

    pub fn start(&mut self, id: ChunkId, memory: usize, job: Job) -> Result<()> {
        let sender = self.sender.clone();
        let lease = self.memory.lease_for_encoder(memory);
        self.pool()?.submit(move || {
            let began = Instant::now();
            let result = match catch_unwind(AssertUnwindSafe(|| job.run())) {
                Ok(encoded_stretches) => {
                    let seconds = began.elapsed().as_secs_f64() / most_at_once(memory) as f64;
                    Ok(Finished { id, encoded_stretches, seconds_of_all_cores: seconds })
                }
                Err(_) => Err(Error::Panicked("an encoder")),
            };
            drop(lease);
            // Nobody listens if the job has been interrupted.
            let _ = sender.send(result);
        });
        self.running += 1;
        Ok(())
    }

    /// `None` if no encoder has finished yet.
    pub fn wait_briefly(&mut self) -> Result<Option<Finished>> {
        let Ok(result) = self.receiver.recv_timeout(BRIEF_WAIT) else { return Ok(None) };
        self.running -= 1;
        result.map(Some)
    }

    fn pool(&mut self) -> Result<&Pool> {
        let set_priority: fn() = match self.mode {
            Mode::Idle => || _ = priority::run_when_idle(),
            Mode::Bulk | Mode::BulkIfRoom => priority::run_in_bulk,
            Mode::Foreground | Mode::DryRun => || {},
        };
        let pool = match self.pool.take() {
            Some(pool) => pool,
            None => Pool::new("optimize", most_at_once(WITHOUT_MODEL), set_priority)?,
        };
        Ok(self.pool.insert(pool))
    }
}
