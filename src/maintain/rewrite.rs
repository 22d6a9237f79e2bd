//! Reads files in order, cuts them into blocks by content, and sends each block to an existing copy or
//! into a draft. Optimize and reclaim differ only in which chunks they want rewritten.

use std::collections::{HashMap, HashSet};

use fastcdc::v2020::FastCDC;

use super::drafts::{Draft, Drafts, Mode, Outcome, Target};
use super::gather::{Gathered, Piece};
use super::repoint::{Move, normalize, repoint};
use super::{Watch, extents, full_disk};
use crate::codec::chooser::{Chooser, Class, Plan, classify};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Chunk, Hash, Ino, Inode};
use crate::segments::{Cache, ChunkId, Slice, Urgency};

/// The smallest, mean and largest block. They decide what the hash index can find again, so they stay.
const BLOCK: (usize, usize, usize) = (16 << 10, 64 << 10, 256 << 10);
/// This much of a file is gathered at once, so that each old chunk is decoded once for all its pieces.
const BATCH: usize = 32 << 20;
const MAX_MOVES: usize = 16 << 10;
const MAX_OPEN_BYTES: usize = 40 << 20;
const CACHE_SIZE: u64 = 40 << 20;
const MAX_OPEN: usize = 32;
/// A window of a file is rewritten whole if it has more extents than this, and a quarter of it is wanted.
const WINDOW: u64 = 1 << 20;
const FRAGMENTED: usize = 16;
const RANDOM_READ_CHUNK: usize = 128 << 10;
const MAX_REMEMBERED: usize = 1 << 21;

pub type Wanted<'a> = &'a dyn Fn(ChunkId, &Chunk) -> bool;

/// The file that is being read.
struct Source<'a> {
    ino: Ino,
    owner: u32,
    target: &'a Target,
    wanted: Wanted<'a>,
    chunk_size: usize,
    random_reads: bool,
    gathered: Gathered,
    chooser: Chooser,
    /// The pack class if it shares chunks; decided from the first batch.
    class: Option<Option<Class>>,
    /// Its own open draft, and that draft's offset in the file.
    draft: Option<(ChunkId, u64)>,
}

pub struct Rewriter<'a> {
    fs: &'a Fs,
    drafts: Drafts<'a>,
    /// Apart from the mount's cache, which this would flush.
    cache: Cache,
    /// Moves to copies that are already stored, by owner.
    duplicates: HashMap<u32, Vec<Move>>,
    /// Chunks that were read back before any data was entrusted to them.
    verified: HashSet<ChunkId>,
    /// In a dry run, the blocks that a real one would have entered in the index.
    imagined: HashSet<Hash>,
    /// Files with data that could not be read.
    pub damaged: HashSet<Ino>,
}

impl<'a> Rewriter<'a> {
    /// Two may be at work on the same data: the one that comes second finds nothing left to repoint.
    pub fn new(fs: &'a Fs, mode: Mode, watch: Watch<'a>) -> Self {
        let (duplicates, verified, imagined, damaged) = Default::default();
        Self {
            fs,
            drafts: Drafts::new(fs, mode, watch),
            cache: Cache::new(CACHE_SIZE),
            duplicates,
            verified,
            imagined,
            damaged,
        }
    }

    pub fn file(&mut self, ino: Ino, inode: &Inode, target: &Target, wanted: Wanted) -> Result<()> {
        let chunk_size = target.policy.chunk_size().min(if inode.random_reads {
            RANDOM_READ_CHUNK
        } else {
            usize::MAX
        });
        let (gathered, chooser) = Default::default();
        let mut source = Source {
            ino,
            owner: inode.uid,
            target,
            wanted,
            chunk_size,
            random_reads: inode.random_reads,
            gathered,
            chooser,
            class: None,
            draft: None,
        };
        let (mut batch, mut batch_len) = (Vec::new(), 0);
        let mut window: Vec<(Piece, bool, bool)> = Vec::new();
        let mut extents = extents(self.fs, ino).peekable();
        while let Some(extent) = extents.next().transpose()? {
            let chunk = self.fs.meta().find_chunk(extent.slice.chunk)?.filter(|chunk| !chunk.lost);
            if let Some((chunk, stored)) =
                chunk.as_ref().and_then(|chunk| Some((chunk, chunk.stored.as_ref()?)))
            {
                let rate = stored.place.size as f32 / stored.len.max(1) as f32;
                let piece = Piece {
                    start: extent.start,
                    slice: extent.slice,
                    place: stored.place,
                    rate,
                    written: chunk.written,
                };
                // Tidying must not undo optimizing.
                window.push((
                    piece,
                    wanted(extent.slice.chunk, chunk),
                    target.optimized || !chunk.optimized,
                ));
            }
            if extents.peek().is_some()
                && window.len() < MAX_MOVES
                && window.first().is_none_or(|first| extent.end() - first.0.start < WINDOW)
            {
                continue;
            }
            let bytes = |only_wanted: bool| {
                window
                    .iter()
                    .filter(|row| row.1 || !only_wanted)
                    .map(|row| row.0.slice.len as usize)
                    .sum::<usize>()
            };
            let whole = window.len() > FRAGMENTED && 4 * bytes(true) >= bytes(false);
            for (piece, ..) in window
                .drain(..)
                .filter(|(_, is_wanted, may_join)| *is_wanted || (whole && *may_join))
            {
                batch_len += piece.slice.len as usize;
                batch.push(piece);
            }
            if batch_len >= BATCH || batch.len() >= MAX_MOVES {
                self.consume(&mut source, std::mem::take(&mut batch), false)?;
                batch_len = 0;
            }
            self.drafts.report()?;
        }
        self.consume(&mut source, batch, true)?;
        self.close_draft(&mut source)
    }

    /// Lands everything that is under way.
    pub fn finish(&mut self) -> Result<Outcome> {
        self.drafts.open.sort_by_key(|draft| draft.data.len());
        while let Some(id) = self.drafts.open.last().map(|draft| draft.id) {
            self.close_pack(id)?;
        }
        self.land_duplicates()?;
        self.cache = Cache::new(CACHE_SIZE);
        self.drafts.land_all()
    }

    fn consume(&mut self, source: &mut Source, batch: Vec<Piece>, is_last: bool) -> Result<()> {
        let damage = source.gathered.load(self.fs, &self.cache, batch, || self.drafts.report())?;
        if let Some(error) = damage.filter(|_| self.damaged.insert(source.ino)) {
            tracing::error!("cannot rewrite {}: {error}", self.fs.describe(source.ino));
        }
        let mut data = std::mem::take(&mut source.gathered.data);
        if source.class.is_none() && !data.is_empty() {
            let is_small = is_last && data.len() < source.chunk_size / 2 && !source.random_reads;
            source.class = Some(
                is_small
                    .then(|| classify(&data))
                    .filter(|class| *class != Class::Signal || data.len() < 8192),
            );
        }
        let mut used = 0;
        let (least, mean, most) = BLOCK;
        for block in FastCDC::new(&data, least, mean, most) {
            // The last cut is where the batch ends, not where the content says, so it waits for more.
            if !is_last && block.offset + block.length == data.len() {
                break;
            }
            used += block.length;
            data[block.offset..used]
                .chunks(source.chunk_size)
                .try_for_each(|block| self.place(source, block))?;
        }
        data.drain(..used);
        source.gathered.data = data;
        Ok(())
    }

    fn place(&mut self, source: &mut Source, block: &[u8]) -> Result<()> {
        // With the owner in the hash, equal content of different owners is never found.
        let mut hasher = blake3::Hasher::new();
        hasher
            .update(&self.fs.salt.to_le_bytes())
            .update(&source.owner.to_le_bytes())
            .update(block);
        let mut hash = Hash::default();
        hasher.finalize_xof().fill(&mut hash);
        let len = block.len() as u64;
        let is_dry = self.drafts.mode == Mode::Dry;
        let repeats = is_dry && self.imagined.len() < MAX_REMEMBERED && !self.imagined.insert(hash);
        let stored = self.stored_copy(source, &hash, block.len())?;
        if let Some(to) = stored.or(repeats.then(|| Slice::new(ChunkId(0), 0, block.len()))) {
            let moves = self.duplicates.entry(source.owner).or_default();
            source.gathered.take(to, moves);
            let is_due = moves.len() >= MAX_MOVES / 16;
            self.drafts.outcome.done += len;
            self.drafts.outcome.deduplicated += len;
            return if is_due { self.land_duplicates() } else { Ok(()) };
        }
        if let Some(to) = self.drafts.pending.get(&hash).copied()
            && let Some(draft) = self.drafts.find(to.chunk)
            && draft.target == *source.target
            && draft.moves.len() < 8 * MAX_MOVES
        {
            source.gathered.take(to, &mut draft.moves);
            self.drafts.outcome.done += len;
            self.drafts.outcome.deduplicated += len;
            return Ok(());
        }
        let draft = self.draft_for(source, block.len())?;
        let to = Slice::new(draft.id, draft.data.len(), block.len());
        draft.data.extend_from_slice(block);
        draft.hashes.push((hash, to));
        draft.written = draft.written.max(source.gathered.take(to, &mut draft.moves));
        self.drafts.pending.insert(hash, to);
        Ok(())
    }

    fn stored_copy(&mut self, source: &Source, hash: &Hash, len: usize) -> Result<Option<Slice>> {
        let meta = self.fs.meta();
        let Some(slice) = meta.hashed(hash, len)?.filter(|_| source.target.optimized) else {
            return Ok(None);
        };
        let chunk = meta.find_chunk(slice.chunk)?;
        drop(meta);
        let chunk = chunk.filter(|chunk| {
            chunk.owner == source.owner && !chunk.lost && !(source.wanted)(slice.chunk, chunk)
        });
        let suits = |len: u32| !source.random_reads || len as usize <= source.chunk_size;
        let Some(stored) = chunk.and_then(|chunk| chunk.stored).filter(|stored| suits(stored.len))
        else {
            return Ok(None);
        };
        if self.verified.len() >= MAX_REMEMBERED {
            self.verified.clear();
        }
        // A good copy must never be given up for one that has rotted.
        if !self.verified.contains(&slice.chunk)
            && self.fs.segments.read(slice.chunk, stored.place).is_err()
        {
            return Ok(None);
        }
        self.verified.insert(slice.chunk);
        Ok(Some(slice))
    }

    fn land_duplicates(&mut self) -> Result<()> {
        for (owner, mut moves) in std::mem::take(&mut self.duplicates) {
            let freed = normalize(&mut moves);
            self.drafts.outcome.saved += freed;
            if self.drafts.mode != Mode::Dry {
                full_disk::promise(self.fs, 0, Urgency::Keep, Urgency::Keep)?;
                repoint(self.fs, owner, &moves, None)?;
                self.drafts.reclaim_if_due(freed as u64)?;
            }
        }
        Ok(())
    }

    /// An open draft with room for `len` more bytes of this source.
    fn draft_for(&mut self, source: &mut Source, len: usize) -> Result<&mut Draft> {
        let class = source.class.flatten();
        let own = source.draft.map(|(id, _)| id);
        let fits = |draft: &&Draft| match class {
            Some(_) => {
                draft.class == class
                    && draft.owner == source.owner
                    && draft.target == *source.target
            }
            None => Some(draft.id) == own,
        };
        let has_room = |draft: &Draft| {
            draft.data.len() + len <= source.chunk_size && draft.moves.len() < 4 * MAX_MOVES
        };
        let id = match self.drafts.open.iter().find(fits).map(|draft| (draft.id, has_room(draft))) {
            Some((id, true)) => id,
            full => {
                self.close_draft(source)?;
                let open = &self.drafts.open;
                let crowded = open.len() >= MAX_OPEN
                    || open.iter().map(|draft| draft.data.len()).sum::<usize>() > MAX_OPEN_BYTES;
                let largest = open
                    .iter()
                    .max_by_key(|draft| draft.data.len())
                    .map(|draft| draft.id)
                    .filter(|_| crowded);
                full.map(|(id, _)| id)
                    .into_iter()
                    .chain(largest)
                    .try_for_each(|id| self.close_pack(id))?;
                let (id, target) = (self.drafts.provisional_id(), source.target.clone());
                let (data, moves, hashes) = Default::default();
                self.drafts.open.push(Draft {
                    id,
                    owner: source.owner,
                    target,
                    class,
                    written: 0,
                    data,
                    moves,
                    hashes,
                });
                source.draft =
                    source.gathered.offset().filter(|_| class.is_none()).map(|offset| (id, offset));
                id
            }
        };
        self.drafts.find(id).ok_or(Error::Interrupted)
    }

    fn close_draft(&mut self, source: &mut Source) -> Result<()> {
        let Some((id, offset)) = source.draft.take() else { return Ok(()) };
        self.drafts
            .submit(id, |draft| source.chooser.plan(&draft.target.policy, offset, &draft.data))
    }

    fn close_pack(&mut self, id: ChunkId) -> Result<()> {
        self.drafts.submit(id, |draft| vec![(draft.data.len(), Plan::pack(&draft.target.policy))])
    }
}
