//! New chunks in the making: encodes them on a pool, and lands those that came out smaller.

use std::collections::{BTreeSet, HashMap};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use super::compact::{self, Effort};
use super::forecast::Forecast;
use super::repoint::{Move, normalize, repoint};
use super::{PAGE, Progress, Watch, full_disk};
use crate::codec::Policy;
use crate::codec::chooser::{Class, Encoded, Plan, classify};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Chunk, Hash, Stored};
use crate::segments::frame::{Frame, HEADER, Kind};
use crate::segments::{ChunkId, Slice, Urgency};
use crate::threads::{Pool, cores, priority};

/// The memory of all encoders at work, and of one with a model or without.
const MEMORY: usize = 460 << 20;
const WITH_MODEL: usize = 220 << 20;
const WITHOUT_MODEL: usize = 56 << 20;
/// Space that rewriting has freed goes back to the host each time this much has been written.
const RECLAIM_EVERY: u64 = 16 << 20;
const MAX_REJECTED: usize = 1 << 16;

/// What rewritten data is to become.
#[derive(Debug, Clone, PartialEq)]
pub struct Target {
    pub policy: Policy,
    /// Deduplicated and entered in the hash index.
    pub optimized: bool,
    /// Rewritten even if it grows, because its old chunk has to go.
    pub forced: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Foreground,
    /// Gives way to requests, but is never starved.
    Bulk,
    /// Encodes only when the CPU has nothing else to do.
    Idle,
    /// Encodes a sample and changes nothing.
    Dry,
}

/// Its moves and hashes lead to offsets in `data`, under its provisional id.
pub struct Draft {
    pub id: ChunkId,
    pub owner: u32,
    pub target: Target,
    /// `None` if it holds one file alone.
    pub class: Option<Class>,
    pub written: u64,
    pub data: Vec<u8>,
    pub moves: Vec<Move>,
    pub hashes: Vec<(Hash, Slice)>,
}

impl Draft {
    fn memory(&self) -> usize {
        let has_model = match &self.target.policy {
            Policy::Codec(pipeline) => pipeline.decodes_slowly(),
            profile => profile.chunk_size() == crate::codec::MAX_CHUNK,
        };
        if has_model { WITH_MODEL } else { WITHOUT_MODEL }
    }
}

/// The encoded stretches of a draft with their lengths, and the time that they took; `None` after a panic.
type Finished = (ChunkId, Class, Option<Vec<(usize, Encoded)>>, Duration);

#[derive(Debug, Clone, Copy, Default)]
pub struct Outcome {
    /// Logical bytes dealt with, and those of them that were found to be duplicates.
    pub done: u64,
    pub deduplicated: u64,
    pub saved: f64,
    /// In a dry run, the seconds that a real one would take on top.
    pub seconds_more: f64,
}

pub struct Drafts<'a> {
    fs: &'a Fs,
    pub mode: Mode,
    watch: Watch<'a>,
    pool: Option<Pool>,
    results: (Sender<Finished>, Receiver<Finished>),
    pub open: Vec<Draft>,
    running: Vec<Draft>,
    /// The blocks in open and running drafts.
    pub pending: HashMap<Hash, Slice>,
    /// For each chunk, the bytes of it that came out no smaller, and under which policy.
    rejected: HashMap<ChunkId, (u64, String)>,
    since_reclaim: u64,
    drafted: u64,
    forecast: Forecast,
    pub outcome: Outcome,
}

impl<'a> Drafts<'a> {
    pub fn new(fs: &'a Fs, mode: Mode, watch: Watch<'a>) -> Self {
        let (pending, rejected, results) = (HashMap::new(), HashMap::new(), mpsc::channel());
        let (open, running, outcome) = (Vec::new(), Vec::new(), Outcome::default());
        Self {
            fs,
            mode,
            watch,
            pool: None,
            results,
            open,
            running,
            pending,
            rejected,
            since_reclaim: 0,
            drafted: 0,
            forecast: Forecast::default(),
            outcome,
        }
    }

    pub fn report(&mut self) -> Result<()> {
        (self.watch)(Progress {
            done: self.outcome.done,
            total: 0,
            saved: self.outcome.saved as u64,
        })
    }

    /// Counted down from the top, so that it is no stored chunk's id.
    pub fn provisional_id(&mut self) -> ChunkId {
        self.drafted += 1;
        ChunkId(u64::MAX - self.drafted)
    }

    pub fn find(&mut self, id: ChunkId) -> Option<&mut Draft> {
        self.open.iter_mut().chain(&mut self.running).find(|draft| draft.id == id)
    }

    /// Starts encoding the open draft with this id, once memory and a core are free.
    pub fn submit(
        &mut self,
        id: ChunkId,
        plan: impl FnOnce(&Draft) -> Vec<(usize, Plan)>,
    ) -> Result<()> {
        let Some(index) = self.open.iter().position(|draft| draft.id == id) else { return Ok(()) };
        let mut draft = self.open.remove(index);
        let (len, class) =
            (draft.data.len() as u64, draft.class.unwrap_or_else(|| classify(&draft.data)));
        if self.mode == Mode::Dry && !self.forecast.samples(class, len, normalize(&mut draft.moves))
        {
            self.outcome.done += len;
            draft.hashes.iter().for_each(|(hash, _)| _ = self.pending.remove(hash));
            return Ok(());
        }
        while self.running.len() >= cores()
            || self.running.iter().chain([&draft]).map(Draft::memory).sum::<usize>() > MEMORY
        {
            self.land_next()?;
        }
        let (stretches, data, results) =
            (plan(&draft), std::mem::take(&mut draft.data), self.results.0.clone());
        let prepare: fn() = match self.mode {
            Mode::Idle => || _ = priority::run_when_idle(),
            Mode::Bulk => priority::run_in_bulk,
            Mode::Foreground | Mode::Dry => || {},
        };
        let pool = self.pool.take().map_or_else(
            || Pool::new("optimize", cores().min(MEMORY / WITHOUT_MODEL), prepare),
            Ok,
        )?;
        self.pool.insert(pool).submit(move || {
            let (began, mut rest) = (Instant::now(), &data[..]);
            let encode = || {
                stretches
                    .iter()
                    .map(|(len, plan)| Some((*len, plan.encode(rest.split_off(..*len)?))))
                    .collect()
            };
            let encoded =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(encode)).ok().flatten();
            let _ = results.send((id, class, encoded, began.elapsed()));
        });
        self.running.push(draft);
        Ok(())
    }

    pub fn land_all(&mut self) -> Result<Outcome> {
        while !self.running.is_empty() {
            self.land_next()?;
        }
        // Later drafts may have taken the rest of a chunk away.
        self.mark_rejected(self.rejected.keys().copied().collect())?;
        let (saved_more, seconds_more) = self.forecast.rest();
        Ok(Outcome { saved: self.outcome.saved + saved_more, seconds_more, ..self.outcome })
    }

    fn land_next(&mut self) -> Result<()> {
        let (id, class, stretches, took) = loop {
            self.report()?;
            match self.results.1.recv_timeout(Duration::from_millis(100)) {
                Err(RecvTimeoutError::Timeout) => {}
                result => break result.map_err(|_| Error::Interrupted)?,
            }
        };
        let Some(mut draft) = self.running.extract_if(.., |draft| draft.id == id).next() else {
            return Ok(());
        };
        draft.hashes.iter().for_each(|(hash, _)| _ = self.pending.remove(hash));
        let stretches = stretches.ok_or_else(|| Error::Panicked("an encoder"))?;
        let cost = normalize(&mut draft.moves);
        let size: usize = stretches.iter().map(|(_, encoded)| HEADER + encoded.payload.len()).sum();
        // The tolerance covers the rounding of rates, so that equal sizes count as equal.
        let accepted = draft.target.forced || size as f64 <= cost * (1.0 + 1e-6);
        let saved = if accepted { cost - size as f64 } else { 0.0 };
        let outcome = &mut self.outcome;
        outcome.done += stretches.iter().map(|(len, _)| *len as u64).sum::<u64>();
        outcome.saved += saved;
        self.forecast.learn(class, saved, took, cores().min(MEMORY / draft.memory()));
        let mut start = 0;
        match self.mode {
            Mode::Dry => Ok(()),
            _ if !accepted => self.reject(&draft),
            _ => stretches.into_iter().try_for_each(|(len, encoded)| {
                start += len as u32;
                self.land(&draft, start - len as u32..start, encoded)
            }),
        }
    }

    fn land(&mut self, draft: &Draft, range: std::ops::Range<u32>, encoded: Encoded) -> Result<()> {
        let (fs, id) = (self.fs, self.fs.new_chunk_id());
        let rebase = |slice: Slice| {
            Slice::new(id, (slice.offset.0 - range.start) as usize, slice.len as usize)
        };
        let clip = |step: &Move| {
            let (from, to) = (step.to.offset.0.max(range.start), step.to.end().0.min(range.end));
            (from < to)
                .then(|| step.part(from - step.to.offset.0, to - from))
                .map(|part| Move { to: rebase(part.to), ..part })
        };
        let moves: Vec<_> = draft.moves.iter().filter_map(clip).collect();
        let frame = Frame::new(Kind::Chunk, id.0, &encoded.payload, range.len());
        self.make_room(frame.size(), &draft.target)?;
        let gate = fs.enter_gate();
        let place = fs.guard(fs.segments.append(&frame, &encoded.payload, frame.size()));
        let place = place.inspect_err(|_| fs.segments.charge(-(frame.size() as i64)))?;
        let row = Chunk {
            owner: draft.owner,
            written: draft.written,
            policy: draft.target.policy.to_string(),
            optimized: draft.target.optimized,
            stored: Some(Stored::of(encoded, place, range.len())),
            ..Chunk::default()
        };
        repoint(fs, draft.owner, &moves, Some((row, gate)))?;
        for hashes in draft.hashes.chunks(PAGE).filter(|_| draft.target.optimized) {
            let inside = hashes
                .iter()
                .filter(|(_, slice)| slice.offset.0 >= range.start && slice.end().0 <= range.end);
            fs.record(|txn| {
                inside.for_each(|(hash, slice)| txn.put_hash(hash, rebase(*slice)));
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Promises `bytes` for a new chunk.
    fn make_room(&mut self, bytes: u64, target: &Target) -> Result<()> {
        self.reclaim_if_due(bytes)?;
        match target.forced {
            true => full_disk::promise(self.fs, bytes, Urgency::Keep, Urgency::Free),
            false => full_disk::promise(self.fs, bytes, Urgency::Rewrite, Urgency::Rewrite),
        }
    }

    /// Counts stored bytes that are being replaced, and now and then returns the space of earlier ones.
    pub fn reclaim_if_due(&mut self, replaced: u64) -> Result<()> {
        self.fs.check_writable()?;
        self.since_reclaim += replaced;
        if self.since_reclaim > RECLAIM_EVERY {
            self.since_reclaim = 0;
            compact::segments(self.fs, Effort::Busy, &mut |_| Ok(()))
                .or_else(Error::ignore_no_space)?;
        }
        Ok(())
    }

    fn reject(&mut self, draft: &Draft) -> Result<()> {
        for step in &draft.moves {
            let entry = self.rejected.entry(step.from.chunk);
            entry.or_insert_with(|| (0, draft.target.policy.to_string())).0 +=
                u64::from(step.from.len);
        }
        self.mark_rejected(draft.moves.iter().map(|step| step.from.chunk).collect())?;
        if self.rejected.len() > MAX_REJECTED {
            self.rejected.clear();
        }
        Ok(())
    }

    /// Marks those chunks of which all that is left has come out no smaller, so that the work is not repeated.
    fn mark_rejected(&mut self, ids: BTreeSet<ChunkId>) -> Result<()> {
        for id in ids {
            let left = self.fs.meta().find_chunk(id)?.map_or(0, |chunk| chunk.usage().unique);
            if self.rejected.get(&id).is_some_and(|(bytes, _)| *bytes >= left)
                && let Some((_, policy)) = self.rejected.remove(&id)
            {
                self.fs.record(|txn| txn.update_chunk(id, |chunk| chunk.tried = policy))?;
                self.fs.relieve()?;
            }
        }
        Ok(())
    }
}
