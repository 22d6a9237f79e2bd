//! Predicts a sample from its neighbours in two dimensions, and from the channels coded just before
//! it: a colour transform that adapts to the picture.
//! Neighbours are fixed distances back in the stream, so it does not matter where rows begin.

use super::layout::Layout;
use super::lms::{Lms, difference};
use super::residual::{FRACTION, Forecast, Predictor};

const RATE: u32 = 5;
/// Inputs from the sample's own channel, and from each of two others.
const OWN: usize = 10;
const OTHER: usize = 5;
pub const GREY: usize = OWN;
pub const COLOUR: usize = OWN + 2 * OTHER;

#[derive(Clone, Copy, Default)]
struct Cell {
    value: i64,
    miss: u64,
}

/// `INPUTS` is `GREY` for one channel and `COLOUR` for more.
pub struct Grid<const INPUTS: usize> {
    layout: Layout,
    /// The last rows, as a ring whose length is a power of two.
    cells: Vec<Cell>,
    position: usize,
    column: usize,
    channel: usize,
    filters: Vec<Lms<INPUTS>>,
    /// The inputs that the last two samples offer to the channels after them, newest first.
    others: [[i64; OTHER]; 2],
    nearest: [i64; 4],
    base: i64,
    offset: i64,
}

impl<const INPUTS: usize> Grid<INPUTS> {
    pub fn new(layout: &Layout) -> Self {
        let reach = 2 * layout.row + 2 * layout.channels;
        Self {
            layout: *layout,
            cells: vec![Cell::default(); reach.next_power_of_two()],
            position: 0,
            column: layout.column,
            channel: layout.column % layout.channels,
            filters: vec![Lms::NEW; layout.channels],
            others: [[0; OTHER]; 2],
            nearest: [0; 4],
            base: 0,
            offset: 0,
        }
    }

    #[inline]
    fn back(&self, distance: usize) -> Cell {
        self.cells[self.position.wrapping_sub(distance) & (self.cells.len() - 1)]
    }
}

impl<const INPUTS: usize> Predictor for Grid<INPUTS> {
    #[inline]
    fn predict(&mut self) -> Forecast {
        let (left, up) = (self.layout.channels, self.layout.row);
        let mut distances = [
            left,
            up,
            up + left,
            up - left,
            2 * left,
            2 * up,
            2 * up - left,
            up + 2 * left,
            2 * up + left,
            (up - 2 * left).max(left),
        ];
        if self.position < 2 * up + left {
            distances = distances.map(|far| if far > self.position { left } else { far });
        }
        let around = distances.map(|distance| self.back(distance));
        let [w, n, nw, ne, ww, nn, ..] = around;
        self.base = w.value.wrapping_add(difference(n.value, w.value) >> 1);
        let mut inputs = [0; INPUTS];
        for (input, cell) in inputs.iter_mut().zip(&around) {
            *input = difference(cell.value, self.base) << FRACTION;
        }
        self.nearest.copy_from_slice(&inputs[..4]);
        let mut spread = (4 * (w.miss + n.miss) + 2 * (nw.miss + ne.miss + ww.miss + nn.miss)) / 16;
        if INPUTS == COLOUR {
            inputs[OWN..].copy_from_slice(self.others.as_flattened());
            spread = (7 * spread + self.back(1).miss) / 8;
        }
        self.offset = self.filters[self.channel].predict(inputs);
        let flat = w.value == n.value && w.value == nw.value;
        Forecast::new(self.base, self.offset, spread, flat)
    }

    #[inline]
    fn update(&mut self, forecast: &Forecast, actual: i64) {
        let step = difference(actual, self.base) << FRACTION;
        self.filters[self.channel].update(step.wrapping_sub(self.offset), RATE);
        if INPUTS == COLOUR {
            let [w, n, nw, ne] = self.nearest;
            self.others = [[2 * step, w - n, nw, ne, step - w - n + nw], self.others[0]];
        }
        let slot = self.position & (self.cells.len() - 1);
        self.cells[slot] = Cell { value: actual, miss: forecast.miss(actual) };
        self.position += 1;
        self.column += 1;
        self.channel += 1;
        if self.column == self.layout.row {
            (self.column, self.channel) = (0, 0);
        } else if self.channel == self.layout.channels {
            self.channel = 0;
        }
    }
}
