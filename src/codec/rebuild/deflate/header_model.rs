//! Codes the header of a dynamic block as its differences from the header that the block's symbols predict.

use super::code_lens::{Builder, code_lens};
use super::coder::{Bit, Coder, Number};
use super::header::{
    FEW_ZEROS, Header, MANY_ZEROS, MAX_RUN_CODE_LEN, MIN_RUN_LENS, REPEAT_LAST, RUN_ORDER,
    RUN_SYMBOLS, Run,
};
use super::symbols::{
    DISTANCE_SYMBOLS, FIRST_LENGTH_SYMBOL, LITERAL_SYMBOLS, MAX_CODE_LEN, SymbolCounts,
};
use crate::codec::{Error, Result};

const BAD_HEADER: Error = Error::Corrupt("a deflate block's header is impossible");
/// How a length is predicted, beside the one before it: see `len_context`.
const LEN_CONTEXTS: usize = 9;

#[derive(Clone, Default)]
pub struct HeaderModel {
    is_sorted: Bit,
    is_predicted: [Bit; 2],
    literals: LensModel,
    distances: LensModel,
    run_lens: LensModel,
    are_runs_predicted: Bit,
    /// By the kind of run that is predicted, and whether the last one of that kind was missed.
    is_run_missed: [[Bit; 2]; 4],
    run_kind: [Number; 4],
    run_count: [Number; 4],
}

#[derive(Clone, Default)]
struct LensModel {
    is_predicted: Bit,
    /// By context, and whether the length before was missed.
    is_missed: [[Bit; 2]; LEN_CONTEXTS],
    is_repeat: [Bit; LEN_CONTEXTS],
    is_longer: [Bit; LEN_CONTEXTS],
    difference: [Number; 2],
    /// How many zeros at the end the header lists needlessly.
    spare: Number,
}

impl HeaderModel {
    /// A decoder passes an empty header.
    pub fn code<C: Coder>(
        &mut self,
        coder: &mut C,
        counts: &SymbolCounts,
        actual: &Header,
    ) -> Result<Header> {
        let mut prediction = C::IS_ENCODER.then(|| closest_prediction(counts, actual));
        let is_sorted = coder.bit(
            &mut self.is_sorted,
            prediction.as_ref().is_some_and(|it| it.builder == Builder::Sorted),
        );
        let builder = if is_sorted { Builder::Sorted } else { Builder::Heap };
        let predicted =
            prediction.take().unwrap_or_else(|| Prediction::new(builder, counts)).header;
        if coder.bit(&mut self.is_predicted[usize::from(is_sorted)], *actual == predicted) {
            return Ok(predicted);
        }

        let literals: [u8; LITERAL_SYMBOLS] = self.literals.code(
            coder,
            padded(predicted.literal_lens()),
            padded(actual.literal_lens()),
            MAX_CODE_LEN,
        )?;
        let literal_count = self.literals.code_count(
            coder,
            &literals,
            FIRST_LENGTH_SYMBOL,
            actual.literal_count,
        )?;
        let distances: [u8; DISTANCE_SYMBOLS] = self.distances.code(
            coder,
            padded(predicted.distance_lens()),
            padded(actual.distance_lens()),
            MAX_CODE_LEN,
        )?;
        let distance_count =
            self.distances.code_count(coder, &distances, 1, actual.distance_lens().len())?;
        let lens = [&literals[..literal_count], &distances[..distance_count]].concat();

        let runs =
            self.code_runs(coder, &RunRule::new(builder, &lens, literal_count), &actual.runs)?;
        let run_lens = self.run_lens.code(
            coder,
            predict_run_lens(builder, &runs),
            actual.run_lens,
            MAX_RUN_CODE_LEN,
        )?;
        let run_len_count = self.run_lens.code_count(
            coder,
            &in_run_order(run_lens),
            MIN_RUN_LENS,
            actual.run_len_count,
        )?;
        Ok(Header { lens, literal_count, runs, run_lens, run_len_count })
    }

    fn code_runs(
        &mut self,
        coder: &mut impl Coder,
        rule: &RunRule,
        actual: &[Run],
    ) -> Result<Vec<Run>> {
        let mut runs = rule.runs();
        if coder.bit(&mut self.are_runs_predicted, runs == actual) {
            return Ok(runs);
        }
        runs.clear();
        let mut was_missed = [false; 4];
        let mut at = 0;
        while at < rule.lens.len() {
            let mut run = rule.run_at(at);
            let actual = actual.get(runs.len()).copied().unwrap_or(run);
            let context = kind_of(run);
            was_missed[context] = coder.bit(
                &mut self.is_run_missed[context][usize::from(was_missed[context])],
                actual != run,
            );
            if was_missed[context] {
                let kind = coder.number(&mut self.run_kind[context], kind_of(actual));
                let symbol = *[rule.lens[at], REPEAT_LAST, FEW_ZEROS, MANY_ZEROS]
                    .get(kind)
                    .ok_or(BAD_HEADER)?;
                let extra = coder.number(
                    &mut self.run_count[kind],
                    (actual.count - Run::least_count(actual.symbol)).into(),
                );
                if extra >> Run::extra_bits(symbol) != 0 {
                    return Err(BAD_HEADER);
                }
                run = Run { symbol, count: Run::least_count(symbol) + extra as u8 };
            }
            runs.push(run);
            at += usize::from(run.count);
        }
        Ok(runs)
    }
}

/// 0 for a single length, and 1 to 3 for the symbols that repeat.
fn kind_of(run: Run) -> usize {
    run.symbol.saturating_sub(REPEAT_LAST - 1).into()
}

impl LensModel {
    fn code<const N: usize>(
        &mut self,
        coder: &mut impl Coder,
        mut lens: [u8; N],
        actual: [u8; N],
        max_len: usize,
    ) -> Result<[u8; N]> {
        if coder.bit(&mut self.is_predicted, lens == actual) {
            return Ok(lens);
        }
        let mut before = 0;
        let mut was_missed = false;
        for (len, actual) in lens.iter_mut().zip(actual) {
            let context = len_context(*len, before);
            was_missed =
                coder.bit(&mut self.is_missed[context][usize::from(was_missed)], actual != *len);
            if was_missed
                && before != *len
                && coder.bit(&mut self.is_repeat[context], actual == before)
            {
                *len = before;
            } else if was_missed {
                let is_longer = coder.bit(&mut self.is_longer[context], actual > *len);
                let model = &mut self.difference[usize::from(*len == 0)];
                let difference =
                    1 + coder.number(model, actual.abs_diff(*len).saturating_sub(1).into());
                let predicted = usize::from(*len);
                let coded = if is_longer {
                    predicted + difference
                } else {
                    predicted.wrapping_sub(difference)
                };
                if coded > max_len {
                    return Err(BAD_HEADER);
                }
                *len = coded as u8;
            }
            before = *len;
        }
        Ok(lens)
    }

    /// How many of `lens` the header lists.
    fn code_count(
        &mut self,
        coder: &mut impl Coder,
        lens: &[u8],
        least: usize,
        actual: usize,
    ) -> Result<usize> {
        let needed = needed_count(lens, least);
        let count = needed + coder.number(&mut self.spare, actual.saturating_sub(needed));
        if count > lens.len() { Err(BAD_HEADER) } else { Ok(count) }
    }
}

fn len_context(predicted: u8, before: u8) -> usize {
    match predicted {
        0 => usize::from(before != 0),
        _ => 2 + usize::from((before + 3).saturating_sub(predicted).min(6)),
    }
}

fn padded<const N: usize>(lens: &[u8]) -> [u8; N] {
    let mut padded = [0; N];
    padded[..lens.len()].copy_from_slice(lens);
    padded
}

fn needed_count(lens: &[u8], least: usize) -> usize {
    lens.iter().rposition(|&len| len != 0).map_or(0, |last| last + 1).max(least)
}

fn in_run_order(run_lens: [u8; RUN_SYMBOLS]) -> [u8; RUN_SYMBOLS] {
    RUN_ORDER.map(|symbol| run_lens[symbol])
}

struct Prediction {
    builder: Builder,
    header: Header,
}

impl Prediction {
    fn new(builder: Builder, counts: &SymbolCounts) -> Self {
        let literals = code_lens(builder, &counts.literals, MAX_CODE_LEN);
        let distances = code_lens(builder, &counts.distances, MAX_CODE_LEN);
        let literal_count = needed_count(&literals, FIRST_LENGTH_SYMBOL);
        let lens = [&literals[..literal_count], &distances[..needed_count(&distances, 1)]].concat();
        let runs = RunRule::new(builder, &lens, literal_count).runs();
        let run_lens = predict_run_lens(builder, &runs);
        let run_len_count = needed_count(&in_run_order(run_lens), MIN_RUN_LENS);
        Self { builder, header: Header { lens, literal_count, runs, run_lens, run_len_count } }
    }

    fn wrong_lens(&self, actual: &Header) -> usize {
        let wrong = |predicted: &[u8], actual: &[u8]| {
            predicted.iter().zip(actual).filter(|(a, b)| a != b).count()
        };
        wrong(self.header.literal_lens(), actual.literal_lens())
            + wrong(self.header.distance_lens(), actual.distance_lens())
            + wrong(&self.header.run_lens, &actual.run_lens)
    }
}

fn closest_prediction(counts: &SymbolCounts, actual: &Header) -> Prediction {
    let by_heap = Prediction::new(Builder::Heap, counts);
    if by_heap.header == *actual {
        return by_heap;
    }
    let sorted = Prediction::new(Builder::Sorted, counts);
    if sorted.wrong_lens(actual) <= by_heap.wrong_lens(actual) { sorted } else { by_heap }
}

fn predict_run_lens(builder: Builder, runs: &[Run]) -> [u8; RUN_SYMBOLS] {
    let mut counts = [0; RUN_SYMBOLS];
    for run in runs {
        counts[usize::from(run.symbol)] += 1;
    }
    code_lens(builder, &counts, MAX_RUN_CODE_LEN)
}

/// Writes code lengths greedily.
struct RunRule<'a> {
    lens: &'a [u8],
    /// No run crosses this place. zlib starts afresh at the distances.
    border: usize,
}

impl<'a> RunRule<'a> {
    fn new(builder: Builder, lens: &'a [u8], literal_count: usize) -> Self {
        Self { lens, border: if builder == Builder::Heap { literal_count } else { 0 } }
    }

    fn run_at(&self, at: usize) -> Run {
        let len = self.lens[at];
        let end = if at < self.border { self.border } else { self.lens.len() };
        let symbol = match len {
            0 => MANY_ZEROS,
            _ if at != 0 && at != self.border && self.lens[at - 1] == len => REPEAT_LAST,
            _ => return Run { symbol: len, count: 1 },
        };
        let most = usize::from(Run::least_count(symbol)) + (1 << Run::extra_bits(symbol)) - 1;
        let count =
            self.lens[at..end].iter().take(most).take_while(|next| **next == len).count() as u8;
        if count >= Run::least_count(symbol) {
            Run { symbol, count }
        } else if count >= Run::least_count(FEW_ZEROS) {
            Run { symbol: FEW_ZEROS, count }
        } else {
            Run { symbol: len, count: 1 }
        }
    }

    fn runs(&self) -> Vec<Run> {
        let mut runs = Vec::with_capacity(self.lens.len());
        let mut at = 0;
        while at < self.lens.len() {
            let run = self.run_at(at);
            runs.push(run);
            at += usize::from(run.count);
        }
        runs
    }
}
