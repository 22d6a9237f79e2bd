//! Predicts pixels from templates of several sizes, and whole bytes where the page is blank.
//!
//! The data is one long line that wraps every `row` bytes, so it need not begin at a margin.

use crate::codec::mixing::coder::BitCoder;
use crate::codec::mixing::counter::Counter;
use crate::codec::mixing::hash;
use crate::codec::mixing::kernel::{Kernel, Lanes};
use crate::codec::mixing::memory::place;
use crate::codec::mixing::mixer::{BIAS, Mixer};

/// How many rows above the pixel are looked at.
const ROWS: usize = 4;

/// Pixels taken from the left, and the widths of the spans centred above, nearest row first.
const SHAPES: [(u32, [u32; ROWS]); 7] = [
    (2, [3, 1, 0, 0]),
    (2, [5, 3, 0, 0]),
    (1, [3, 3, 3, 3]),
    (6, [9, 0, 0, 0]),
    (4, [7, 5, 3, 0]),
    (5, [9, 7, 5, 3]),
    (8, [11, 11, 9, 7]),
];

/// A neighbourhood is twelve bits for each row, the pixel's own lowest.
const ROW_BITS: u32 = 12;

const TEMPLATES: [u64; SHAPES.len()] = {
    let mut templates = [0; SHAPES.len()];
    let mut index = 0;
    while index < SHAPES.len() {
        templates[index] = template(SHAPES[index].0, SHAPES[index].1);
        index += 1;
    }
    templates
};

const fn template(left: u32, spans: [u32; ROWS]) -> u64 {
    let mut mask = (1 << left) - 1;
    let mut up = 0;
    while up < ROWS {
        mask |= ((1 << spans[up]) - 1) << (5 - spans[up] / 2 + ROW_BITS * (up as u32 + 1));
        up += 1;
    }
    mask
}

pub struct Model {
    row: usize,
    /// For each template, counters hashed without a check.
    tables: [Vec<Counter>; TEMPLATES.len()],
    /// The chance that a byte is as blank as its surroundings.
    stays_blank: [Counter; 64],
    mixer: Mixer<4>,
}

impl Model {
    pub fn new(row: usize, len: usize) -> Self {
        let cells = |template: u64| (16usize << template.count_ones().min(13)).min(8 * len + 1);
        Self {
            row,
            tables: TEMPLATES.map(|template| vec![Counter::EVEN; cells(template)]),
            stays_blank: [Counter::EVEN; 64],
            mixer: Mixer::new(2 * TEMPLATES.len()),
        }
    }

    /// Codes the byte after `past`, which an encoder gives as `known`.
    #[inline(always)]
    pub fn code(
        &mut self,
        kernel: impl Kernel,
        coder: &mut impl BitCoder,
        past: &[u8],
        known: u8,
    ) -> u8 {
        let above: [u32; ROWS] =
            std::array::from_fn(|up| three_bytes(past, (up + 1) * self.row + 1));
        let left = three_bytes(past, 3);

        let paper = if left & 1 == 0 { 0 } else { u32::MAX };
        let inked = |pixels: u32, mask: u32| (pixels ^ paper) & mask != 0;
        let blank =
            !inked(left, 0x3f) && !inked(above[0], 0x07_ffe0) && !inked(above[1], 0x03_ffc0);
        if blank {
            let farther = [left, above[0], above[1], above[2], above[3]];
            let cell = farther.iter().fold(paper as usize & 1, |cell, pixels| {
                cell * 2 + usize::from(inked(*pixels, 0xff_ffff))
            });
            let counter = &mut self.stays_blank[cell];
            let stays = coder.code(known == paper as u8, counter.p().max(1).into());
            counter.update(stays, 1023);
            if stays {
                return paper as u8;
            }
        }

        let mut left = left;
        for done in 0..8 {
            let around = above.iter().rev().fold(0, |around, pixels| {
                (around | u64::from(pixels >> (10 - done) & 0x7ff)) << ROW_BITS
            });
            // In a byte that broke the blank, ink grows surer with each pixel that lacks it.
            let owed = if blank && !inked(left, (1 << done) - 1) { done + 1 } else { 0 };
            let bit = self.code_pixel(
                kernel,
                coder,
                around | u64::from(left & 0xfff),
                owed,
                known << done & 0x80 != 0,
            );
            left = left << 1 | u32::from(bit);
        }
        left as u8
    }

    #[inline(always)]
    fn code_pixel(
        &mut self,
        kernel: impl Kernel,
        coder: &mut impl BitCoder,
        around: u64,
        owed: usize,
        known: bool,
    ) -> bool {
        let mut inputs = Lanes::default();
        let mut cells = [0; TEMPLATES.len()];
        let mut grades = [0; TEMPLATES.len()];
        for (lane, table) in self.tables.iter().enumerate() {
            let key = hash(0, around & TEMPLATES[lane]);
            cells[lane] = place(hash(key, owed as u64), table.len());
            let counter = table[cells[lane]];
            inputs.0[lane] = counter.odds();
            inputs.0[lane + TEMPLATES.len()] = (counter.p() >> 6) as i16 - 512;
            grades[lane] = (2 * counter.count() + 1).ilog2().min(7) as usize;
        }
        inputs.0[BIAS] = 256;
        let nearest = (around & 3 | around >> (ROW_BITS + 1) & 0x7c) as usize;
        let selectors = [owed, nearest, grades[6] * 8 + grades[5], grades[4] * 8 + grades[3]];
        let mix = self.mixer.mix(kernel, inputs, selectors);

        let bit = coder.code(known, mix.p);
        for (table, cell) in self.tables.iter_mut().zip(cells) {
            table[cell].update(bit, 127);
        }
        if mix.missed(bit) {
            self.mixer.train(kernel, &mix, bit);
        }
        bit
    }
}

/// The three bytes from `back` before the end of `past`, with zeros for those outside it.
#[inline(always)]
fn three_bytes(past: &[u8], back: usize) -> u32 {
    let byte = |index: usize| {
        past.get((past.len() + index).wrapping_sub(back)).map_or(0, |byte| u32::from(*byte))
    };
    byte(0) << 16 | byte(1) << 8 | byte(2)
}
