//! Cuts a piece of a file where its kind changes, and no more often than pays.

use std::ops::Range;

use super::class::{Census, Class, MIN_SIGNAL};
use super::filters;
use super::sniff::{Format, Hint};
use crate::codec::Profile;

pub const MIN_STRETCH: usize = 32 << 10;
/// Statistics judge this much at a time.
const BLOCK: usize = 32 << 10;

#[derive(Debug, Clone)]
pub struct Stretch {
    pub range: Range<usize>,
    /// As seen from the start of the range.
    pub hint: Hint,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// For a general-purpose coder, which does better the more it sees.
    General,
    Dense,
    /// Samples, going by statistics.
    Smooth,
    /// Samples, going by a header.
    Described,
}

struct Run {
    stretch: Stretch,
    kind: Kind,
}

/// Covers `data` with stretches. `described` are the parts that headers spoke of.
pub fn cut(profile: Profile, data: &[u8], described: Vec<Stretch>) -> Vec<Stretch> {
    let is_slow = profile > Profile::Balanced;
    let mut runs = Vec::new();
    let undescribed = |runs: &mut Vec<Run>, range: Range<usize>, hint: Hint| {
        if is_slow {
            runs.extend(by_statistics(data, range, hint));
        } else if !range.is_empty() {
            runs.push(Run { stretch: Stretch { range, hint }, kind: Kind::General });
        }
    };
    let mut at = 0;
    for stretch in described {
        undescribed(&mut runs, at..stretch.range.start, Hint::default());
        at = stretch.range.end;
        // A zip may hold stored members, so the slow profiles look for themselves.
        let is_dense =
            stretch.hint.format.is_dense() && !(is_slow && stretch.hint.format == Format::Zip);
        match stretch.hint.layout {
            Some(_) => runs.push(Run { stretch, kind: Kind::Described }),
            None if is_dense => runs.push(Run { stretch, kind: Kind::Dense }),
            None => undescribed(&mut runs, stretch.range, stretch.hint),
        }
    }
    undescribed(&mut runs, at..data.len(), Hint::default());
    // Coding text as samples, or samples as text, costs more than a chunk when the coders are strong.
    let min_beside_samples = if is_slow { MIN_SIGNAL } else { MIN_STRETCH };
    let joined = join(runs, |run, neighbour| {
        let has_samples = run.kind == Kind::Described || neighbour == Kind::Described;
        run.stretch.range.len() < if has_samples { min_beside_samples } else { MIN_STRETCH }
    });
    joined.into_iter().map(|run| run.stretch).collect()
}

fn by_statistics(data: &[u8], range: Range<usize>, hint: Hint) -> Vec<Run> {
    let block = |start: usize| {
        let range = start..range.end.min(start + BLOCK);
        let kind = match Census::of(&data[range.clone()], 16).class() {
            Class::Text => Kind::General,
            _ if filters::clear_winner(None, &data[range.clone()]).is_some() => Kind::Smooth,
            Class::Dense => Kind::Dense,
            _ => Kind::General,
        };
        Run { stretch: Stretch { range, hint }, kind }
    };
    let runs = join(range.clone().step_by(BLOCK).map(block).collect(), |_, _| false);
    // Statistics waver, so only a long run is believed.
    join(runs, |run, _| {
        run.stretch.range.len() < BLOCK * if run.kind == Kind::Smooth { 8 } else { 3 }
    })
}

/// Joins neighbours of one kind, and those of which one `is_short` beside the other's kind.
fn join(runs: Vec<Run>, is_short: impl Fn(&Run, Kind) -> bool) -> Vec<Run> {
    let mut joined: Vec<Run> = Vec::with_capacity(runs.len());
    for mut run in runs {
        while let Some(last) = joined.pop_if(|last| {
            let is_alike = last.kind == run.kind && run.kind != Kind::Described;
            is_alike || is_short(last, run.kind) || is_short(&run, last.kind)
        }) {
            let (range, before) =
                (last.stretch.range.start..run.stretch.range.end, last.stretch.range.len());
            // The longer of the two names the kind.
            if before >= run.stretch.range.len() {
                run = last;
            } else {
                run.stretch.hint = run.stretch.hint.after_header(before);
            }
            run.stretch.range = range;
        }
        joined.push(run);
    }
    joined
}
