//! Runs codecs and profiles over one file, a block at a time, and measures size and speed.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::io::Errno;

use super::entropy::Entropy;
use crate::codec::chooser::Chooser;
use crate::codec::chooser::PlannedStretch;
use crate::codec::rebuild::{self, More, Part, Scanner};
use crate::codec::{self, MAX_CHUNK, Pipeline, Policy, Profile};
use crate::error::{Context, Error, Result};
use crate::maintain::rewrite::rehearsal::{self, Coding, Rehearsal};

/// `optimize` decides where a file goes from this much of it.
const BATCH: usize = 2 * MAX_CHUNK;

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
    let mut entropy = Entropy::default();
    let len = each_block(&mut file, MAX_CHUNK, |_, block, _| {
        entropy.add(block);
        Ok(())
    })?;
    let mut trials = Vec::new();
    for policy in policies {
        let mut done = 0;
        let mut reach = |offset: u64| advance(offset - std::mem::replace(&mut done, offset));
        trials.push(match policy {
            Policy::Profile(profile)
                if *profile >= Profile::Tight && has_streams(&mut file, *profile)? =>
            {
                Trial::rebuilding(&mut file, len, *profile, &mut reach)
            }
            _ => Trial::plain(&mut file, policy, &mut reach),
        });
        advance(len.saturating_sub(done));
    }
    Ok(Analysis { len, entropy: entropy.orders(), trials })
}

/// Reads the file from its start, and visits each block with its offset. Only the last is shorter than `size`,
/// and it may be empty. Gives the file's length.
fn each_block(
    file: &mut File,
    size: usize,
    mut visit: impl FnMut(u64, &[u8], More) -> Result<()>,
) -> Result<u64> {
    file.rewind().context("cannot read it")?;
    let mut offset = 0;
    let mut block = Vec::new();
    loop {
        block.clear();
        file.take(size as u64).read_to_end(&mut block).context("cannot read it")?;
        let more = if block.len() == size { More::Yes } else { More::No };
        visit(offset, &block, more)?;
        offset += block.len() as u64;
        if more == More::No {
            return Ok(offset);
        }
    }
}

/// Whether the profile would rebuild some of the file.
fn has_streams(file: &mut File, profile: Profile) -> Result<bool> {
    let mut scanner = Scanner::new(profile);
    let mut unscanned = Vec::new();
    let mut has_found = false;
    each_block(file, MAX_CHUNK, |_, block, more| {
        if has_found {
            return Ok(());
        }
        unscanned.extend_from_slice(block);
        let mut scanned = 0;
        for part in scanner.scan(&unscanned, more) {
            match part {
                Part::Plain { len } => scanned += len,
                Part::Stream(_) => has_found = true,
            }
        }
        unscanned.drain(..scanned);
        Ok(())
    })?;
    Ok(has_found)
}

impl Trial {
    fn plain(file: &mut File, policy: &Policy, reach: &mut dyn FnMut(u64)) -> Result<Self> {
        let mut trial = Self::default();
        let mut chooser = Chooser::default();
        each_block(file, MAX_CHUNK, |offset, block, _| {
            if !block.is_empty() {
                trial.add_block(policy, &mut chooser, offset, block)?;
            }
            reach(offset + block.len() as u64);
            Ok(())
        })?;
        Ok(trial)
    }

    /// Cuts the file around its streams, as `optimize` does.
    fn rebuilding(
        file: &mut File,
        len: u64,
        profile: Profile,
        reach: &mut dyn FnMut(u64),
    ) -> Result<Self> {
        let mut trial = Self::default();
        let mut rehearsal = Rehearsal::new(profile);
        let mut rehearsed = rehearsal.begin_file(0, len, 0..len);
        each_block(file, BATCH, |offset, block, more| {
            timed(&mut trial.encode_seconds, || rehearsal.add(&mut rehearsed, block, more));
            trial.add_chunks(profile, rehearsal.take_chunks())?;
            reach(offset + block.len() as u64);
            Ok(())
        })?;
        rehearsal.end_file(rehearsed);
        trial.add_chunks(profile, rehearsal.finish())?;
        Ok(trial)
    }

    fn add_chunks(&mut self, profile: Profile, chunks: Vec<rehearsal::Chunk>) -> Result<()> {
        for rehearsal::Chunk { data, coding, .. } in chunks {
            match coding {
                Coding::Planned(plans) => self.add_stretches(plans, &data)?,
                Coding::Rebuilt(streams) => {
                    let encode = || rebuild::encode_chunk(profile, &data, &streams);
                    let encoded = timed(&mut self.encode_seconds, encode);
                    self.verify(&encoded.pipeline, &encoded.payload, &data)?;
                }
            }
        }
        Ok(())
    }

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
        for (offset, chunk) in (offset..).step_by(size).zip(block.chunks(size)) {
            let plans = timed(&mut self.encode_seconds, || chooser.plan(policy, offset, chunk));
            self.add_stretches(plans, chunk)?;
        }
        Ok(())
    }

    fn add_stretches(&mut self, plans: Vec<PlannedStretch>, mut data: &[u8]) -> Result<()> {
        for PlannedStretch { len, plan } in plans {
            let (stretch, rest) = data.split_at(len);
            let encoded = timed(&mut self.encode_seconds, || plan.encode(stretch));
            self.verify(&encoded.pipeline, &encoded.payload, stretch)?;
            data = rest;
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
