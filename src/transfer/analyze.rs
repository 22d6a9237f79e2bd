//! Runs codecs and profiles over one file, a block at a time, and measures size and speed.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::io::Errno;

use super::entropy::Entropy;
use crate::codec::chooser::Chooser;
use crate::codec::chooser::PlannedStretch;
use crate::codec::{self, MAX_CHUNK, Pipeline, Policy};
use crate::error::{Context, Error, Result};

pub struct Analysis {
    pub len: u64,
    /// Bits per byte at orders 0 to 2.
    pub entropy: [f64; 3],
    /// One for each policy. A failure of one leaves the others standing.
    pub trials: Vec<Result<Trial>>,
}

#[derive(Default)]
pub struct Trial {
    pub bytes: u64,
    /// Of CPU time, which other programs disturb less than they do the clock.
    pub encode_seconds: f64,
    pub decode_seconds: f64,
    /// The names of the pipelines that were used.
    pub pipelines: BTreeSet<String>,
}

/// Calls `advance` with each number of bytes that one policy has got through.
pub fn analyze(path: &Path, policies: &[Policy], advance: &mut dyn FnMut(u64)) -> Result<Analysis> {
    // Without the flag, opening a pipe would wait for a writer.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let mut file = file.context("cannot open it")?;
    match file.metadata().context("cannot open it")? {
        found if found.is_file() => {}
        found if found.is_dir() => return Err(Errno::ISDIR.into()),
        _ => return Err(Error::Refused("it is not a regular file".into())),
    }
    let mut trials: Vec<_> = policies.iter().map(|_| Ok(Trial::default())).collect();
    let mut choosers: Vec<_> = policies.iter().map(|_| Chooser::default()).collect();
    let (mut len, mut entropy, mut block) = (0, Entropy::default(), Vec::new());
    loop {
        block.clear();
        (&mut file).take(MAX_CHUNK as u64).read_to_end(&mut block).context("cannot read it")?;
        if block.is_empty() {
            return Ok(Analysis { len, entropy: entropy.orders(), trials });
        }
        entropy.add(&block);
        for ((policy, outcome), chooser) in policies.iter().zip(&mut trials).zip(&mut choosers) {
            if let Ok(trial) = outcome
                && let Err(error) = trial.add_block(policy, chooser, len, &block)
            {
                *outcome = Err(error);
            }
            advance(block.len() as u64);
        }
        len += block.len() as u64;
    }
}

impl Trial {
    fn add_block(
        &mut self,
        policy: &Policy,
        chooser: &mut Chooser,
        offset: u64,
        block: &[u8],
    ) -> Result<()> {
        if let Policy::Codec(pipeline) = policy {
            let payload = timed(&mut self.encode_seconds, || pipeline.encode(block));
            let payload = payload.map_err(|error| Error::Refused(error.to_string()))?;
            return self.verify(pipeline, &payload, block);
        }
        let size = policy.chunk_size();
        for (offset, mut chunk) in (offset..).step_by(size).zip(block.chunks(size)) {
            let plans = timed(&mut self.encode_seconds, || chooser.plan(policy, offset, chunk));
            for PlannedStretch { len, plan } in plans {
                let (stretch, rest) = chunk.split_at(len);
                let encoded = timed(&mut self.encode_seconds, || plan.encode(stretch));
                self.verify(&encoded.pipeline, &encoded.payload, stretch)?;
                chunk = rest;
            }
        }
        Ok(())
    }

    fn verify(&mut self, pipeline: &Pipeline, payload: &[u8], data: &[u8]) -> Result<()> {
        let decoded = timed(&mut self.decode_seconds, || codec::decode(payload, data.len()));
        if decoded.as_deref() != Ok(data) {
            return Err(Error::Refused(format!("{pipeline} does not decode what it encoded")));
        }
        self.bytes += payload.len() as u64;
        self.pipelines.insert(pipeline.name());
        Ok(())
    }
}

fn timed<T>(seconds: &mut f64, work: impl FnOnce() -> T) -> T {
    let began = thread_seconds();
    let result = work();
    *seconds += thread_seconds() - began;
    result
}

fn thread_seconds() -> f64 {
    let mut time = libc::timespec::default();
    // SAFETY: the pointer is to a timespec that outlives the call.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}
