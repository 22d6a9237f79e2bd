//! The choices of `fast` and `balanced`, which can afford no real trials.

use super::class::{Census, Class};
use super::method::Method;
use super::reason::{Reason, Why};
use super::sniff::Hint;
use super::{dense, filters, floats};
use crate::codec::Pipeline;

pub fn fast(data: &[u8]) -> (Pipeline, Reason) {
    if dense::is_incompressible(data) {
        return (Method::Store.plain(), Reason::about(Class::Dense, Why::Incompressible));
    }
    (Method::Lz4.plain(), Reason::new(Why::Fast))
}

pub fn balanced(hint: Hint, data: &[u8]) -> (Pipeline, Reason) {
    let class = Census::of(data, 16).class();
    let reason = |class, why| Reason { format: hint.format, ..Reason::about(class, why) };
    let may_be_signal = hint.layout.is_some() || class != Class::Text && !hint.format.is_dense();
    let filter = may_be_signal.then(|| filters::clear_winner(hint.layout, data)).flatten();
    if let Some(layout) = floats::noisy_layout(hint, class, filter, data) {
        return (Method::PlanesQuick.pipeline(Some(&layout)), reason(Class::Signal, Why::Floats));
    }
    if let Some((method, layout)) = filter {
        return (method.pipeline(Some(&layout)), reason(Class::Signal, Why::FilterWins));
    }
    if class == Class::Dense && dense::is_incompressible(data) {
        return (Method::Store.plain(), reason(class, Why::Incompressible));
    }
    let why = if class == Class::Dense { Why::PartlyDense } else { Why::Usual };
    (Method::Zstd.plain(), reason(class, why))
}
