//! The bitstream of `audio`, `image` and `array`: a layout, the bytes outside it, and the samples,
//! each coded against a forecast.

use super::float::{Floats, Scale};
use super::grid::{COLOUR, GREY, Grid};
use super::layout::{Layout, Number};
use super::residual::{Counter, Port, Predictor, Residuals};
use super::series::Series;
use crate::codec::range::{Decoder, Encoder};
use crate::codec::{Error, Result};

/// Integers share their count of unused low bits in blocks of this many.
const BLOCK: usize = 1024;

/// `layout` must be valid.
pub fn encode(data: &[u8], layout: &Layout) -> Vec<u8> {
    let mut layout = Layout { skip: layout.skip.min(data.len()), ..*layout };
    if layout.row > data.len() {
        (layout.row, layout.column) = (0, 0);
    }
    let mut out = Vec::with_capacity(data.len() / 2);
    layout.put(&mut out);
    let mut scale = None;
    if layout.number == Number::Float {
        out.extend(scale.insert(Scale::fit(&layout, data)).reference.to_le_bytes());
    }
    let mut samples = layout.samples(data);
    out.extend_from_slice(&data[..layout.skip]);
    out.extend_from_slice(samples.remainder());
    let mut port = Encoder::new(out);
    let count = samples.len();
    let fill = |block: &mut [u64]| {
        block.iter_mut().zip(&mut samples).for_each(|(bits, sample)| *bits = layout.load(sample));
    };
    Walk { layout, scale, count }.run(&mut port, fill, |_| {});
    port.finish()
}

pub fn decode(mut payload: &[u8], len: usize) -> Result<Vec<u8>> {
    let layout = Layout::take(&mut payload)
        .filter(|layout| layout.skip <= len && layout.row <= len)
        .ok_or(Error::Corrupt("impossible sample layout"))?;
    let mut take = |count| payload.split_off(..count).ok_or(Error::Corrupt("cut short"));
    let mut scale = None;
    if layout.number == Number::Float {
        let reference = take(2)?;
        scale = Some(Scale::new(layout.width, u16::from_le_bytes([reference[0], reference[1]])));
    }
    let (head, tail) = (take(layout.skip)?, take((len - layout.skip) % layout.width)?);
    let mut out = Vec::with_capacity(len + 8);
    out.extend_from_slice(head);
    let drain = |block: &[u64]| block.iter().for_each(|bits| layout.store(*bits, &mut out));
    let count = (len - layout.skip) / layout.width;
    Walk { layout, scale, count }.run(&mut Decoder::new(payload), |_| {}, drain);
    out.extend_from_slice(tail);
    Ok(out)
}

/// The pass over the samples that both directions make.
struct Walk {
    layout: Layout,
    scale: Option<Scale>,
    count: usize,
}

impl Walk {
    /// An encoder `fill`s each block before it is coded; a decoder `drain`s it afterwards.
    fn run(&self, port: &mut impl Port, fill: impl FnMut(&mut [u64]), drain: impl FnMut(&[u64])) {
        match (self.layout.row, self.layout.channels) {
            (0, channels) => self.predicted_by(Series::new(channels), port, fill, drain),
            (_, 1) => self.predicted_by(Grid::<GREY>::new(&self.layout), port, fill, drain),
            _ => self.predicted_by(Grid::<COLOUR>::new(&self.layout), port, fill, drain),
        }
    }

    fn predicted_by(
        &self,
        mut predictor: impl Predictor,
        port: &mut impl Port,
        mut fill: impl FnMut(&mut [u64]),
        mut drain: impl FnMut(&[u64]),
    ) {
        let mut integers = Integers { residuals: Residuals::new(), has_shift: Counter::NEW };
        let mut floats = self.scale.map(|scale| (scale, Floats::new(scale)));
        let mut previous = vec![0; self.layout.channels];
        let mut buffer = [0; BLOCK];
        for start in (0..self.count).step_by(BLOCK) {
            let block = &mut buffer[..BLOCK.min(self.count - start)];
            fill(block);
            if let Some((scale, floats)) = &mut floats {
                for (index, bits) in (start..).zip(&mut *block) {
                    let previous = &mut previous[index % self.layout.channels];
                    let forecast = predictor.predict();
                    *bits = floats.code(port, &forecast, *previous, *bits);
                    *previous = *bits;
                    predictor.update(&forecast, scale.level(*bits).unwrap_or(forecast.value));
                }
            } else {
                integers.code(port, &mut predictor, &self.layout, block);
            }
            drain(block);
        }
    }
}

struct Integers {
    residuals: Residuals,
    has_shift: Counter,
}

impl Integers {
    fn code(
        &mut self,
        port: &mut impl Port,
        predictor: &mut impl Predictor,
        layout: &Layout,
        block: &mut [u64],
    ) {
        let unused = block.iter().fold(0, |all, bits| all | bits).trailing_zeros() % 64;
        let has_shift = self.has_shift.code(port, unused > 0);
        let shift = if has_shift { port.raw(unused.into(), 6) as u32 } else { 0 };
        for bits in block {
            let forecast = predictor.predict();
            let coarse = forecast.coarser(shift);
            let miss = layout.wrapped((*bits as i64).wrapping_sub(coarse.value << shift)) >> shift;
            let miss = self.residuals.code(port, &coarse, miss);
            *bits = (coarse.value.wrapping_add(miss) << shift) as u64;
            predictor.update(&forecast, layout.integer(*bits));
        }
    }
}
