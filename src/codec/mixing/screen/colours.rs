//! Codes a pixel that no guess had, channel by channel and bit by bit.

use super::super::coder::BitCoder;
use super::super::hash;
use super::super::kernel::{Kernel, Lanes};
use super::super::mixer::{BIAS, Mixer};
use super::canvas::{Neighbours, Pixel};
use super::guesses::Offer;
use super::histories::{Counters, Histories};

const HASHED: usize = 7;
const ESTIMATES: usize = 8;
/// Places among the estimates.
const FROM_LEFT: usize = 2;
const FROM_ABOVE: usize = 3;
const BLENDED: usize = 6;
const INPUTS: usize = HASHED + ESTIMATES;
/// An estimate's distance from the value that a bit decides on is one of this many steps.
const STEPS: usize = 32;
const LEVELS: usize = 8;

pub struct Colours {
    /// A bucket serves one nibble.
    histories: Histories<16>,
    counters: Counters<INPUTS>,
    mixer: Mixer<3>,
}

/// What is expected of one channel of a pixel.
struct Channel {
    /// In the order of coding.
    rank: usize,
    contexts: [u64; HASHED],
    /// In halves.
    estimates: [i32; ESTIMATES],
    /// How much to doubt each, below `LEVELS`.
    doubts: [usize; ESTIMATES],
}

/// How a channel of this pixel came out.
#[derive(Clone, Copy)]
struct Coded {
    index: usize,
    value: i32,
    /// By how much each estimate from that channel alone was too low.
    errors: [i32; ESTIMATES],
}

fn byte(pixel: Pixel, index: usize) -> i32 {
    i32::from((pixel >> (8 * index)) as u8)
}

fn level(value: i32) -> usize {
    (u32::BITS - value.unsigned_abs().leading_zeros()).min(LEVELS as u32 - 1) as usize
}

/// Exact for small distances, and coarser for large ones.
#[inline(always)]
fn step(distance: i32) -> usize {
    let size = match distance ^ distance >> 31 {
        exact @ 0..6 => exact as usize,
        6..8 => 6,
        8..10 => 7,
        10..14 => 8,
        14..20 => 9,
        20..28 => 10,
        28..40 => 11,
        far => (12 + far as usize / 64).min(15),
    };
    size << 1 | usize::from(distance < 0)
}

/// In halves, from one channel of the neighbours and of the copy.
#[inline(always)]
fn estimates_within(near: &Neighbours, offer: &Offer, index: usize) -> [i32; ESTIMATES] {
    let [w, n, nw, ne, ww, nn, nne] =
        [near.w, near.n, near.nw, near.ne, near.ww, near.nn, near.nne].map(|one| byte(one, index));
    [
        2 * (w + n - nw).clamp(w.min(n), w.max(n)),
        2 * (w + n - nw),
        2 * w,
        2 * n,
        w + ne,
        (3 * (w + n) - ww - nn) / 2,
        2 * (n + ne - nne),
        2 * byte(offer.pixels[0], index),
    ]
}

impl Colours {
    pub fn new(len: usize) -> Self {
        Self {
            histories: Histories::new((len / 2).clamp(1 << 10, 1 << 22)),
            counters: Counters::new(4 * 8 * LEVELS * STEPS),
            mixer: Mixer::new(INPUTS),
        }
    }

    #[inline(always)]
    pub fn code(
        &mut self,
        kernel: impl Kernel,
        coder: &mut impl BitCoder,
        (near, offer): (&Neighbours, &Offer),
        pixel_len: usize,
        known: Pixel,
    ) -> Pixel {
        // Green says most about the others.
        let order = if pixel_len >= 3 { [1, 0, 2, 3] } else { [0, 1, 2, 3] };
        let mut pixel = 0;
        let mut before = None;
        for (rank, &index) in order[..pixel_len].iter().enumerate() {
            let own = estimates_within(near, offer, index);
            let channel = Channel::new(near, rank, index, pixel, own, before.filter(|_| rank < 3));
            let value = self.code_channel(kernel, coder, &channel, byte(known, index));
            pixel |= (value as Pixel) << (8 * index);
            before = Some(Coded { index, value, errors: own.map(|one| 2 * value - one) });
        }
        pixel
    }

    #[inline(always)]
    fn code_channel(
        &mut self,
        kernel: impl Kernel,
        coder: &mut impl BitCoder,
        channel: &Channel,
        known: i32,
    ) -> i32 {
        let mut value = 0;
        let mut buckets = [0; HASHED];
        let mut node = 1;
        let closest = (0..ESTIMATES).min_by_key(|input| channel.doubts[*input]).unwrap_or(0);
        for place in (0..8).rev() {
            if place % 4 == 3 {
                let so_far = (value << 3 | place) as u64;
                buckets = channel.contexts.map(|one| self.histories.bucket_for(hash(one, so_far)));
                node = 1;
            }
            let slot = channel.rank << 3 | place as usize;
            // Between the highest value with this bit clear and the lowest with it set, in halves.
            let boundary = 2 * (value | 1 << place) - 1;
            let mut chosen = [0; INPUTS];
            let mut known_contexts = 0;
            for (input, bucket) in buckets.into_iter().enumerate() {
                let history = self.histories.get(bucket, node);
                known_contexts = known_contexts << 1 | usize::from(history > 1);
                chosen[input] = slot << 8 | history;
            }
            for (input, estimate) in channel.estimates.into_iter().enumerate() {
                let doubt = slot * LEVELS + channel.doubts[input];
                chosen[HASHED + input] = doubt * STEPS + step(estimate - boundary);
            }
            let mut inputs = Lanes::default();
            inputs.0[..INPUTS].copy_from_slice(&self.counters.odds(&chosen));
            inputs.0[BIAS] = 256;
            let selectors = [
                slot * LEVELS + channel.doubts[0],
                known_contexts << 2 | channel.rank,
                (closest * LEVELS + channel.doubts[closest]) << 2 | channel.rank,
            ];
            let mix = self.mixer.mix(kernel, inputs, selectors);
            let bit = coder.code(known >> place & 1 != 0, mix.p);
            if mix.missed(bit) {
                self.mixer.train(kernel, &mix, bit);
            }
            self.counters.update(&chosen, bit);
            for bucket in buckets {
                self.histories.add(bucket, node, bit);
            }
            node = node << 1 | usize::from(bit);
            value |= i32::from(bit) << place;
        }
        value
    }
}

impl Channel {
    /// `so_far` has the channels that are coded, and `before` is the last of them if it is a colour like this one.
    #[inline(always)]
    fn new(
        near: &Neighbours,
        rank: usize,
        index: usize,
        so_far: Pixel,
        own: [i32; ESTIMATES],
        before: Option<Coded>,
    ) -> Self {
        let [w, n, nw, ne] = [near.w, near.n, near.nw, near.ne].map(|one| byte(one, index));
        let mut estimates = own;
        let mut doubts = [level(((w - nw).abs() + (n - nw).abs() + (n - ne).abs()) / 2); ESTIMATES];
        doubts[FROM_LEFT] = level(n - nw);
        doubts[FROM_ABOVE] = level(w - nw);
        if let Some(before) = before {
            for input in 0..ESTIMATES {
                estimates[input] += before.errors[input];
                doubts[input] = level(before.errors[input] / 2);
            }
            estimates[BLENDED] = blend(near, index, before).unwrap_or(estimates[BLENDED]);
        }
        let start = hash(rank as u64, so_far.into());
        let with = |seed: u64, first: Pixel, second: Pixel| {
            hash(hash(start, seed), u64::from(first) << 32 | u64::from(second))
        };
        let last = before.map_or(0, |before| before.value);
        let contexts = [
            start,
            with(1, near.w, 0),
            with(2, near.n, 0),
            with(3, near.w, near.n),
            with(4, near.w, near.ww),
            hash(hash(5, rank as u64), (w << 16 | n << 8 | last) as u64),
            hash(hash(6, rank as u64), (estimates[0] << 12 ^ estimates[4] >> 1) as u64),
        ];
        Self { rank, contexts, estimates, doubts }
    }
}

/// The edge of a shape mixes two colours. This takes the share that the channel `before` had of the two neighbours that
/// differ most in it. `None` if they hardly differ.
#[inline(always)]
fn blend(near: &Neighbours, index: usize, before: Coded) -> Option<i32> {
    let pixels = [near.w, near.n, near.nw, near.ne, near.ww, near.nn];
    let low = pixels.into_iter().min_by_key(|pixel| byte(*pixel, before.index))?;
    let high = pixels.into_iter().max_by_key(|pixel| byte(*pixel, before.index))?;
    let span = byte(high, before.index) - byte(low, before.index);
    let along = before.value - byte(low, before.index);
    let rise = byte(high, index) - byte(low, index);
    (span >= 4).then(|| (2 * byte(low, index) + 2 * rise * along / span).clamp(0, 510))
}
