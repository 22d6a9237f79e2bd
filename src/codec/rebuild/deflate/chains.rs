//! Hash chains: for each position, the distance to the last one before it with the same hash.

use std::ops::Range;

use super::hashes::{LongHash, TRIPLE_BITS, own_hashes, triple_hashes};
use super::settings::{Hash, Settings};
use super::symbols::{MAX_MATCH, WINDOW};

/// The data is followed by this many zeros, so that a word can be read at any position.
pub const PADDING: usize = 8;
const TABLE_LEN: usize = 1 << 16;
/// Hashing runs this far ahead of need, so that it is done in long loops.
const HASH_AHEAD: usize = 1024;

/// A head holds its position's mark. Marks count up from here, so that a head of zero is out of reach.
const FIRST_MARK: usize = WINDOW + 1;
/// When the marks have run out, they and all heads go down by this much.
const SLIDE: usize = (1 << 16) - FIRST_MARK;
/// Positions are linked in groups, and a group within a run of one byte needs only one look at the heads.
const GROUP: usize = 32;

/// Searches of no more candidates than this, or in no more data, are quicker without the long chains.
const MAX_PLAIN_CHAIN: u16 = 32;
const MAX_PLAIN_DATA: usize = 2048;
/// How many bytes the long chains hash: more if shorter matches are of no use.
const MIN_LONG_KEY: usize = 5;
const MAX_LONG_KEY: usize = 8;

#[inline(always)]
pub fn word_at(data: &[u8], at: usize) -> u64 {
    // The narrow number spares a check for overflow.
    let at = at as u32 as usize;
    data[at..at + 8].first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

/// A number for each hash, or for each of the last positions: a window behind, and what is hashed ahead.
pub struct Table(Box<[u16; TABLE_LEN]>);

impl Default for Table {
    fn default() -> Self {
        Self(vec![0; TABLE_LEN].try_into().unwrap_or_else(|_| Box::new([0; TABLE_LEN])))
    }
}

impl Table {
    #[inline(always)]
    pub fn get(&self, at: usize) -> usize {
        self.0[at % TABLE_LEN].into()
    }

    /// The positions do not cross a multiple of `TABLE_LEN`.
    fn slots(&mut self, positions: &Range<usize>) -> &mut [u16] {
        &mut self.0[positions.start % TABLE_LEN..][..positions.len()]
    }
}

#[derive(Default)]
pub struct Chains {
    heads: Table,
    /// The heads beyond these are all zero.
    heads_used: usize,
    /// Holds a position's hash until the position is linked.
    pub links: Table,
}

impl Chains {
    fn use_hash_bits(&mut self, bits: u32) {
        self.heads_used = self.heads_used.max(1 << bits);
    }

    fn slide(&mut self) {
        for head in &mut self.heads.0[..self.heads_used] {
            *head = head.saturating_sub(SLIDE as u16);
        }
    }

    #[inline(always)]
    fn link_one(&mut self, at: usize, mark: u16) {
        let link = &mut self.links.0[at % TABLE_LEN];
        *link = mark - std::mem::replace(&mut self.heads.0[usize::from(*link)], mark);
    }

    fn link(&mut self, positions: Range<usize>, first_mark: u16) {
        let heads = &mut *self.heads.0;
        for (nth, link) in self.links.slots(&positions).iter_mut().enumerate() {
            let mark = first_mark + nth as u16;
            *link = mark - std::mem::replace(&mut heads[usize::from(*link)], mark);
        }
    }

    /// For positions that all have the hash of the first.
    fn link_run(&mut self, positions: Range<usize>, first_mark: u16) {
        let links = self.links.slots(&positions);
        let last_mark = first_mark + (links.len() - 1) as u16;
        links[0] =
            first_mark - std::mem::replace(&mut self.heads.0[usize::from(links[0])], last_mark);
        links[1..].fill(1);
    }
}

/// A short cut to the long matches.
#[derive(Default)]
pub struct LongChains {
    pub chains: Chains,
    pub key_len: usize,
    /// Counts up along each of the encoder's chains, so that a difference tells how many candidates lie between.
    pub ranks: Table,
}

impl LongChains {
    /// Links the encoder's chains too, since one loop is quicker than two.
    fn link(&mut self, own: &mut Chains, data: &[u8], positions: Range<usize>, first_mark: u16) {
        let hash = LongHash::new(self.key_len);
        let own_heads = &mut *own.heads.0;
        let long_heads = &mut *self.chains.heads.0;
        let ranks = &mut *self.ranks.0;
        let links = own.links.slots(&positions).iter_mut().zip(self.chains.links.slots(&positions));
        let mut mark = first_mark;
        let mut slot = positions.start as u16;
        for ((own_link, long_link), word) in links.zip(data[positions.start..].array_windows()) {
            let link = mark - std::mem::replace(&mut own_heads[usize::from(*own_link)], mark);
            *own_link = link;
            ranks[usize::from(slot)] = ranks[usize::from(slot.wrapping_sub(link))].wrapping_add(1);
            *long_link = mark
                - std::mem::replace(
                    &mut long_heads[usize::from(hash.of(u64::from_le_bytes(*word)))],
                    mark,
                );
            mark = mark.wrapping_add(1);
            slot = slot.wrapping_add(1);
        }
    }

    fn link_run(
        &mut self,
        own: &mut Chains,
        data: &[u8],
        positions: Range<usize>,
        first_mark: u16,
    ) {
        own.link_run(positions.clone(), first_mark);
        self.chains.links.slots(&positions)[0] =
            LongHash::new(self.key_len).of(word_at(data, positions.start));
        self.chains.link_run(positions.clone(), first_mark);
        let mut last_rank =
            self.ranks.get(positions.start.wrapping_sub(own.links.get(positions.start))) as u16;
        for rank in self.ranks.slots(&positions) {
            last_rank = last_rank.wrapping_add(1);
            *rank = last_rank;
        }
    }
}

/// All the chains of one piece.
///
/// Thousands of small pieces need no clearing: marks go on rising, so a link into an earlier piece leads to before
/// position 0, where no search goes.
#[derive(Default)]
pub struct Index {
    /// By the encoder's own hash.
    pub own: Chains,
    pub long: Option<LongChains>,
    /// By three bytes, for libdeflate.
    pub triples: Option<Chains>,
    /// These two keep the memory of chains that this piece has no use for.
    idle_long: Option<LongChains>,
    idle_triples: Option<Chains>,
    hashed_to: usize,
    linked_to: usize,
    /// The first position that has no mark until the heads slide.
    slide_at: usize,
}

impl Index {
    pub fn restart(&mut self, settings: &Settings, data_len: usize) {
        self.slide_before(self.linked_to);
        self.slide_at -= self.linked_to;
        self.hashed_to = 0;
        self.linked_to = 0;
        self.own.use_hash_bits(settings.hash_bits.into());

        self.idle_long = self.idle_long.take().or(self.long.take());
        self.idle_triples = self.idle_triples.take().or(self.triples.take());
        if !settings.hashes_every_byte() {
            return;
        }
        let key_len = usize::from(settings.min_len).clamp(MIN_LONG_KEY, MAX_LONG_KEY);
        if settings.chain > MAX_PLAIN_CHAIN
            && data_len > MAX_PLAIN_DATA
            && usize::from(settings.nice) >= key_len
        {
            let long = self.long.insert(self.idle_long.take().unwrap_or_default());
            long.chains.use_hash_bits(u16::BITS);
            long.key_len = key_len;
        }
        if settings.hash == Hash::Libdeflate && settings.min_len == 3 {
            self.triples
                .insert(self.idle_triples.take().unwrap_or_default())
                .use_hash_bits(TRIPLE_BITS);
        }
    }

    #[inline(always)]
    fn slide_before(&mut self, at: usize) {
        while at >= self.slide_at {
            self.slide();
        }
    }

    #[cold]
    fn slide(&mut self) {
        self.slide_at += SLIDE;
        self.own.slide();
        for long in self.long.iter_mut().chain(&mut self.idle_long) {
            long.chains.slide();
        }
        for triples in self.triples.iter_mut().chain(&mut self.idle_triples) {
            triples.slide();
        }
    }

    #[inline(always)]
    fn mark(&self, at: usize) -> u16 {
        at.wrapping_sub(self.slide_at) as u16
    }

    /// Hashes the positions up to `at`, those of a match there, and some more.
    #[inline(never)]
    fn hash_ahead(&mut self, settings: &Settings, data: &[u8], at: usize) {
        // What lies further back is out of reach, as after stored blocks.
        self.linked_to = self.linked_to.max(at.saturating_sub(WINDOW + HASH_AHEAD));
        self.hashed_to = self.hashed_to.max(self.linked_to);
        let end = (at + MAX_MATCH + HASH_AHEAD).min(data.len() - PADDING);
        while self.hashed_to < end {
            let positions =
                self.hashed_to..end.min((self.hashed_to + 1).next_multiple_of(TABLE_LEN));
            own_hashes(settings, &data[positions.start..], self.own.links.slots(&positions));
            if let Some(triples) = &mut self.triples {
                triple_hashes(&data[positions.start..], triples.links.slots(&positions));
            }
            self.hashed_to = positions.end;
        }
    }

    /// Links every position up to `at` and those of a match there.
    #[inline(always)]
    pub fn link_ahead(&mut self, settings: &Settings, data: &[u8], at: usize) {
        if self.linked_to <= at + MAX_MATCH && self.linked_to < data.len() - PADDING {
            self.hash_ahead(settings, data, at);
            self.link_all_hashed(data);
        }
    }

    #[inline(never)]
    fn link_all_hashed(&mut self, data: &[u8]) {
        while self.linked_to < self.hashed_to {
            let start = self.linked_to;
            self.slide_before(start);
            let limit =
                self.hashed_to.min(self.slide_at).min((start + 1).next_multiple_of(TABLE_LEN));
            let is_run = starts_with_run(&data[start..]);
            let mut end = start + GROUP;
            while end < limit && starts_with_run(&data[end..]) == is_run {
                end += GROUP;
            }
            self.linked_to = end.min(limit);
            let positions = start..self.linked_to;
            let mark = self.mark(start);
            if let Some(triples) = &mut self.triples {
                triples.link(positions.clone(), mark);
            }
            match &mut self.long {
                Some(long) if is_run => long.link_run(&mut self.own, data, positions, mark),
                Some(long) => long.link(&mut self.own, data, positions, mark),
                None if is_run => self.own.link_run(positions, mark),
                None => self.own.link(positions, mark),
            }
        }
    }

    /// Links the positions up to `at` and no more, for encoders that leave some out.
    #[inline(always)]
    pub fn link_through(&mut self, settings: &Settings, data: &[u8], at: usize) {
        if self.hashed_to <= at {
            self.hash_ahead(settings, data, at);
        }
        while self.linked_to <= at {
            self.slide_before(self.linked_to);
            self.own.link_one(self.linked_to, self.mark(self.linked_to));
            self.linked_to += 1;
        }
    }

    /// Leaves out the positions before `at` that are not linked yet.
    #[inline(always)]
    pub fn skip_to(&mut self, at: usize) {
        self.linked_to = self.linked_to.max(at);
    }
}

/// Whether each of the first `GROUP` positions begins the same word, and so does the one after them.
#[inline(always)]
fn starts_with_run(bytes: &[u8]) -> bool {
    let Some(group) = bytes.first_chunk::<{ GROUP + 8 }>() else { return false };
    let run = u64::from_le_bytes([group[0]; 8]);
    group
        .as_chunks()
        .0
        .iter()
        .fold(0, |differences, word| differences | (u64::from_le_bytes(*word) ^ run))
        == 0
}
