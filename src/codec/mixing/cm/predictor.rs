//! Joins the models to the mixer and walks them through each byte.

use super::bank::Bank;
use super::contexts::{Contexts, ORDERS};
use super::direct::Direct;
use super::matcher::Matcher;
use crate::codec::mixing::coder::BitCoder;
use crate::codec::mixing::counter::Counter;
use crate::codec::mixing::hash;
use crate::codec::mixing::kernel::{Kernel, Lanes};
use crate::codec::mixing::memory::place;
use crate::codec::mixing::mixer::{BIAS, Mixer};

/// Deep in a match this long, one flag says whether it goes on, and the models rest.
const LONG_MATCH: usize = 400;

/// The model with `N` hashed contexts, of which any past `contexts::PLAIN` follow the nesting.
pub struct Predictor<const N: usize> {
    past: Vec<u8>,
    contexts: Contexts<N>,
    bank: Bank<N>,
    after_last: Direct,
    after_expected: Direct,
    matcher: Matcher,
    /// The chance that a long match goes on, by the last three bytes.
    goes_on: Vec<Counter>,
    mixer: Mixer<8>,
}

impl<const N: usize> Predictor<N> {
    pub fn new(len: usize) -> Self {
        let mut predictor = Self {
            past: Vec::with_capacity(len),
            contexts: Contexts::new(),
            bank: Bank::new(len),
            after_last: Direct::new(256),
            after_expected: Direct::new(257),
            matcher: Matcher::new(len),
            goes_on: vec![Counter::new(65500, 200); 1 << 12],
            mixer: Mixer::new(N + 3),
        };
        predictor.bank.aim(predictor.contexts.hashed(&[]));
        predictor
    }

    /// Every byte coded so far.
    pub fn finish(self) -> Vec<u8> {
        self.past
    }

    /// Codes one byte, which an encoder gives as `known`.
    #[inline(always)]
    pub fn code<C: BitCoder>(&mut self, kernel: impl Kernel, coder: &mut C, known: u8) {
        if self.matcher.len() < LONG_MATCH || !self.code_as_expected(coder, known) {
            let high = self.code_nibble::<0, C>(kernel, coder, known, 1);
            self.code_nibble::<4, C>(kernel, coder, known, high);
        }
        self.matcher.advance(&self.past);
    }

    /// Codes whether the byte is the one that the match expects. If so, the byte is done.
    #[inline(always)]
    fn code_as_expected(&mut self, coder: &mut impl BitCoder, known: u8) -> bool {
        let expected = self.matcher.expected() as u8;
        let cell = place(hash(0, self.contexts.order(3)), self.goes_on.len());
        let hit = coder.code(known == expected, self.goes_on[cell].p().max(1).into());
        self.goes_on[cell].update(hit, 1023);
        if hit {
            self.past.push(expected);
            self.contexts.push(expected, &self.past);
        } else {
            self.matcher.rule_out();
            self.matcher.aim(self.contexts.last_sixteen());
            self.bank.aim(self.contexts.hashed(&self.past));
        }
        hit
    }

    /// Codes the four bits after the first `DONE`. `partial` is the byte so far under a leading
    /// one, before and after.
    #[inline(always)]
    fn code_nibble<const DONE: u32, C: BitCoder>(
        &mut self,
        kernel: impl Kernel,
        coder: &mut C,
        known: u8,
        mut partial: u32,
    ) -> u32 {
        let Self { past, contexts, bank, matcher, mixer, .. } = self;
        let kind = usize::from(contexts.binary);
        let [last, second_last] = [0, 8].map(|shift| usize::from((contexts.recent >> shift) as u8));
        let (situation, guess, grammar) =
            (contexts.situation(), contexts.guess(), contexts.grammar());
        let expected = matcher.expected().saturating_sub(255) as usize;
        let trees =
            [self.after_last.tree(last, partial), self.after_expected.tree(expected, partial)];
        bank.load(contexts.binary, past.len());

        if DONE == 4 {
            matcher.look_up(past);
        }
        // The next slots are asked for as early as can be, to arrive during other work. An encoder
        // knows which they are; a decoder guesses now and asks again when it knows.
        if C::ENCODES {
            let partial = (256 | u32::from(known)) >> (4 - DONE);
            look_ahead::<DONE, N>(partial, past, contexts, bank, matcher);
        } else if DONE == 0 {
            let likely = if matcher.len() > 0 { matcher.expected() as u8 } else { guess };
            bank.prefetch_after(16 | u32::from(likely >> 4));
        }
        let mut node = 1;
        for done in DONE..DONE + 4 {
            let mut inputs = Lanes::default();
            let orders = bank.predict(node, &mut inputs);
            let (odds, strength) = matcher.predict(partial, done);
            inputs.0[N..N + 3].copy_from_slice(&[
                trees[0].0[node & 15].odds(),
                trees[1].0[node & 15].odds(),
                odds,
            ]);
            inputs.0[BIAS] = 384;
            let selectors = [
                (kind * (ORDERS + 1) + orders) * 4 + strength,
                kind * 256 + partial as usize,
                kind * 256 + last,
                kind * 256 + second_last,
                situation * 8 + done as usize,
                matcher.cell(),
                kind * 256 + usize::from(guess),
                kind * 256 + grammar,
            ];
            let mix = mixer.mix(kernel, inputs, selectors);

            let bit = coder.code(known << done & 0x80 != 0, mix.p);
            partial = partial << 1 | u32::from(bit);
            if !C::ENCODES && done == DONE + 3 {
                look_ahead::<DONE, N>(partial, past, contexts, bank, matcher);
            }
            if mix.missed(bit) {
                bank.learn(node, bit);
                trees[0].0[node & 15].update(bit, 255);
                trees[1].0[node & 15].update(bit, 255);
                matcher.update(bit);
                mixer.train(kernel, &mix, bit);
            }
            bank.record(node, bit);
            node = node << 1 | usize::from(bit);
        }
        bank.store();
        partial
    }
}

/// Moves the contexts past the nibble that ends `partial`, and starts fetching what they select.
#[inline(always)]
fn look_ahead<const DONE: u32, const N: usize>(
    partial: u32,
    past: &mut Vec<u8>,
    contexts: &mut Contexts<N>,
    bank: &mut Bank<N>,
    matcher: &mut Matcher,
) {
    if DONE == 0 {
        bank.aim_after(partial);
    } else {
        past.push(partial as u8);
        contexts.push(partial as u8, past);
        matcher.aim(contexts.last_sixteen());
        bank.aim(contexts.hashed(past));
    }
}
