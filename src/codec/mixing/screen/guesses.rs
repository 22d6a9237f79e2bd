//! Offers whole pixels that have been seen in like surroundings, and codes which of them is right, if any.

use super::super::coder::BitCoder;
use super::super::counter::Counter;
use super::super::hash;
use super::super::kernel::{Kernel, Lanes};
use super::super::memory::{place, table};
use super::super::mixer::{BIAS, Mixer};
use super::canvas::{Canvas, Neighbours, Pixel};
use super::histories::{Counters, Histories};

/// The copy's pixel, one from each table of followers, `n` and `w`.
pub const GUESSES: usize = 3 + TABLES;
const TABLES: usize = 3;
const HASHED: usize = 7;
const INPUTS: usize = HASHED + 5;
const MOST_HITS: u8 = 3;
/// A copy with no miss among this many pixels is trusted without a mix.
const STEADY_COPY: u32 = 32;
const SHORTCUT_LIMIT: u32 = 1023;

/// The pixel that last followed some surroundings.
#[derive(Clone, Copy, Default)]
struct Follower {
    pixel: Pixel,
    check: u8,
    /// How often in a row, up to `MOST_HITS`. Zero if there has been none.
    hits: u8,
}

pub struct Guesses {
    followers: Vec<Follower>,
    /// Where the widest surroundings were last seen.
    places: Vec<u32>,
    /// How far back the *copy* lies, which goes on from pixel to pixel.
    distance: usize,
    /// A set bit for each of its last misses, the newest lowest.
    copy_misses: u32,
    /// Pixels that the shortcut has got right in a row.
    run: usize,
    shortcuts: Vec<Counter>,
    histories: Histories<2>,
    counters: Counters<INPUTS>,
    mixer: Mixer<3>,
}

/// What is known of one pixel that took no shortcut.
pub struct Offer {
    pub pixels: [Pixel; GUESSES],
    hits: [u8; TABLES],
    contexts: [u64; TABLES],
}

fn hash_of<const N: usize>(seed: u64, pixels: [Pixel; N]) -> u64 {
    pixels.into_iter().fold(seed, |seed, pixel| hash(seed, pixel.into()))
}

/// A bit for each of `pixels` that equals `one`.
#[inline(always)]
fn equals<const N: usize>(one: Pixel, pixels: [Pixel; N]) -> usize {
    pixels.into_iter().fold(0, |bits, pixel| bits << 1 | usize::from(pixel == one))
}

impl Guesses {
    pub fn new(len: usize) -> Self {
        let slots = (len / 2).clamp(1 << 10, 1 << 21);
        Self {
            followers: table(Follower::default(), slots),
            places: table(0, slots / 2),
            distance: 0,
            copy_misses: u32::MAX,
            run: 0,
            shortcuts: vec![Counter::new(60_000, 0); 1 << 9],
            histories: Histories::new(4 * slots),
            counters: Counters::new(1 << 13),
            mixer: Mixer::new(INPUTS),
        }
    }

    /// In a flat area or a long copy: the one pixel that is all but certain, and the counter for that.
    #[inline(always)]
    pub fn shortcut(&self, canvas: &Canvas) -> Option<(Pixel, usize)> {
        let nearest @ [w, n, nw, ne] = canvas.nearest(0);
        let copy = canvas.back(self.distance);
        let is_flat = w == n && w == nw && w == ne;
        let is_copy_sound = self.copy_misses.trailing_zeros() >= STEADY_COPY
            && nearest == canvas.nearest(self.distance);
        let pixel = match (is_flat, is_copy_sound) {
            (true, true) if copy != w => return None,
            (true, _) => w,
            (false, true) => copy,
            (false, false) => return None,
        };
        let beyond = canvas.back(canvas.row_len.saturating_sub(2 * canvas.pixel_len));
        let run = (self.run + 1).ilog2().min(15) as usize;
        let kind = usize::from(is_flat) << 1 | usize::from(is_copy_sound);
        Some((pixel, run << 5 | kind << 3 | equals(pixel, [copy, n, beyond])))
    }

    #[inline(always)]
    pub fn code_shortcut(&mut self, coder: &mut impl BitCoder, index: usize, known: bool) -> bool {
        let counter = &mut self.shortcuts[index];
        let is_right = coder.code(known, i32::from(counter.p().max(1)));
        counter.update(is_right, SHORTCUT_LIMIT);
        self.run = if is_right { self.run + 1 } else { 0 };
        is_right
    }

    #[inline(always)]
    pub fn follow_copy(&mut self, canvas: &Canvas, pixel: Pixel) {
        self.copy_misses = self.copy_misses << 1 | u32::from(canvas.back(self.distance) != pixel);
    }

    #[inline(always)]
    pub fn offer(&mut self, canvas: &Canvas, near: &Neighbours) -> Offer {
        let narrow = hash_of(canvas.pixel_len as u64, [near.w, near.n]);
        let middle = hash_of(narrow, [near.nw, near.ne]);
        let wide = hash_of(middle, [near.ww, near.nn, near.nnw, near.nne, near.nww, near.nee]);
        self.find_copy(canvas, wide);
        let contexts = [wide, middle, narrow];
        let mut pixels = [canvas.back(self.distance), near.w, near.w, near.w, near.n, near.w];
        let mut hits = [0; TABLES];
        for (index, context) in contexts.into_iter().enumerate() {
            let follower = self.followers[place(context, self.followers.len())];
            if follower.hits > 0 && follower.check == (context >> 24) as u8 {
                pixels[1 + index] = canvas.fit(follower.pixel);
                hits[index] = follower.hits;
            }
        }
        Offer { pixels, hits, contexts }
    }

    /// Gives up a copy whose surroundings differ for one whose surroundings are the same.
    #[inline(always)]
    fn find_copy(&mut self, canvas: &Canvas, context: u64) {
        let index = place(context, self.places.len());
        let seen_at = std::mem::replace(&mut self.places[index], canvas.at as u32) as usize;
        let nearest = canvas.nearest(0);
        let is_lost = self.copy_misses & 0xf != 0 || nearest != canvas.nearest(self.distance);
        if is_lost && seen_at > 0 && nearest == canvas.nearest(canvas.at - seen_at) {
            self.distance = canvas.at - seen_at;
            self.copy_misses = 1 << 4;
        }
    }

    /// Asks for each different pixel in turn, except one that is `ruled_out` already.
    #[inline(always)]
    pub fn code(
        &mut self,
        kernel: impl Kernel,
        coder: &mut impl BitCoder,
        (near, offer): (&Neighbours, &Offer),
        ruled_out: Option<Pixel>,
        known: Pixel,
    ) -> Option<Pixel> {
        let mut refused = usize::from(ruled_out.is_some());
        for (index, &pixel) in offer.pixels.iter().enumerate() {
            if ruled_out == Some(pixel) || offer.pixels[..index].contains(&pixel) {
                continue;
            }
            let question = Question { near, offer, pixel, refused: refused.min(3) };
            if self.code_answer(kernel, coder, &question, known == pixel) {
                return Some(pixel);
            }
            refused += 1;
        }
        None
    }

    #[inline(always)]
    fn code_answer(
        &mut self,
        kernel: impl Kernel,
        coder: &mut impl BitCoder,
        &Question { near, offer, pixel, refused }: &Question,
        known: bool,
    ) -> bool {
        let Neighbours { w, n, nw, ne, ww, nn, nnw, nne, nww, nee } = *near;
        let backers = equals(pixel, offer.pixels);
        let shape = equals(pixel, [w, n, nw, ne, ww, nn, nnw, nne, nww, nee]);
        let edges = equals(nw, [w, n]) << 3 | equals(n, [ne, nn]) << 1 | usize::from(w == ww);
        let hits = offer.hits.iter().fold(0, |all, hits| all << 2 | usize::from(*hits));
        let steadiness = (self.copy_misses.trailing_zeros() + 1).ilog2() as usize;
        let misses = (self.copy_misses.count_ones() as usize + 1).ilog2() as usize;
        let [wide, middle, narrow] = offer.contexts;
        let contexts = [
            hash_of(wide, [pixel]),
            hash_of(middle, [pixel]),
            hash_of(narrow, [pixel]),
            hash_of(1, [w, ww, pixel]),
            hash_of(2, [n, nn, pixel]),
            hash_of(3, [w, pixel, refused as Pixel]),
            hash_of(4, [pixel, (shape >> 6) as Pixel, refused as Pixel]),
        ];
        let buckets = contexts.map(|context| self.histories.bucket_for(context));
        let mut chosen = [0; INPUTS];
        for (chosen, bucket) in chosen.iter_mut().zip(buckets) {
            *chosen = self.histories.get(bucket, 1) << 4 | refused << 2 | backers >> 4;
        }
        chosen[HASHED..].copy_from_slice(&[
            backers << 6 | hits,
            (backers << 3 | steadiness) << 3 | misses,
            shape << 2 | refused,
            (backers << 5 | edges) << 2 | refused,
            (roughness(near, pixel) << 6 | backers) << 2 | refused,
        ]);
        let mut inputs = Lanes::default();
        inputs.0[..INPUTS].copy_from_slice(&self.counters.odds(&chosen));
        inputs.0[BIAS] = 256;
        let selectors = [backers << 2 | refused, hits << 3 | steadiness, edges << 4 | shape >> 6];
        let mix = self.mixer.mix(kernel, inputs, selectors);
        let is_right = coder.code(known, mix.p);
        if mix.missed(is_right) {
            self.mixer.train(kernel, &mix, is_right);
        }
        self.counters.update(&chosen, is_right);
        for bucket in buckets {
            self.histories.add(bucket, 1, is_right);
        }
        is_right
    }

    #[inline(always)]
    pub fn learn(&mut self, offer: &Offer, pixel: Pixel) {
        for context in offer.contexts {
            let (index, check) = (place(context, self.followers.len()), (context >> 24) as u8);
            let follower = &mut self.followers[index];
            let is_same = follower.check == check && follower.pixel == pixel;
            let hits = if is_same { (follower.hits + 1).min(MOST_HITS) } else { 1 };
            *follower = Follower { pixel, check, hits };
        }
    }
}

struct Question<'a> {
    near: &'a Neighbours,
    offer: &'a Offer,
    pixel: Pixel,
    /// How many other pixels have been refused, up to 3.
    refused: usize,
}

/// From 0 to 31: how far `pixel` lies from the plane through its neighbours, and how much those differ.
#[inline(always)]
fn roughness(near: &Neighbours, pixel: Pixel) -> usize {
    let sum = |pixel: Pixel| pixel.to_le_bytes().into_iter().map(i32::from).sum::<i32>();
    let bits = |value: i32| (u32::BITS - value.unsigned_abs().leading_zeros()) as usize;
    let (w, n, nw) = (sum(near.w), sum(near.n), sum(near.nw));
    let slope = (w - nw).abs() + (n - nw).abs();
    bits(w + n - nw - sum(pixel)).min(7) << 2 | (bits(slope) / 2).min(3)
}
