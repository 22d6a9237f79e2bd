//! Samples of any type as integers, for the searches that compare them.

use super::float::Scale;
use super::layout::{Layout, Number};

/// The samples as numbers that can be compared; floats in fixed point.
pub fn levels(layout: &Layout, data: &[u8]) -> Vec<i64> {
    let bits = layout.samples(data).map(|sample| layout.load(sample));
    if layout.number == Number::Float {
        let scale = Scale::fit(layout, data);
        bits.map(|bits| scale.level(bits).unwrap_or(0)).collect()
    } else {
        bits.map(|bits| layout.integer(bits)).collect()
    }
}
