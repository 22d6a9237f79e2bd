//! The choices of `small`, `tight` and `archive`: trials of the plausible pipelines on an excerpt.
//!
//! Later chunks of the same kind share one set of trials. The trials run on the excerpt of the first such
//! chunk, so the result does not depend on which worker comes to need it first.

use std::fmt;
use std::sync::LazyLock;

use super::checked::{self, Encoded};
use super::class::Class;
use super::facts::Facts;
use super::method::Effort;
use super::method::Method::{self, *};
use super::reason::{Reason, Score, Why};
use super::{dense, filters};
use crate::codec::Profile;
use crate::codec::lz::repeats;
use crate::codec::mixing::bilevel;
use crate::codec::signal::layout::Layout;
use crate::codec::signal::measure::{excerpt, without_silence};

const MIN_EXCERPT: usize = 24 << 10;
const MAX_EXCERPT: usize = 128 << 10;
/// A later candidate must win by one part in this many.
const MARGIN: u32 = 400;
/// The same for a candidate that takes several times as long to encode.
const EFFORT_MARGIN: u32 = 33;
/// Cutting a stretch so that a slow method can be afforded must gain one part in this many.
const CUT_MARGIN: u32 = 25;
/// A predictor finds no repeats, so a dictionary coder is tried on all of a chunk that repeats this much.
const MANY_REPEATS_PERCENT: usize = 25;
/// A pack holds many files, and a few places could all fall into compressed ones.
const PLACES_IN_MIXED_DATA: usize = 16;
/// Shorter stretches of silence stay in the excerpt.
const SILENT_FRAMES: usize = 256;

pub struct Trials {
    facts: Facts,
    /// As seen from `facts.offset`.
    layout: Option<Layout>,
    candidates: Vec<Method>,
    /// In the order of the candidates. The first thread that reads them runs the trials.
    scores: LazyLock<Vec<Score>, Box<dyn FnOnce() -> Vec<Score> + Send>>,
}

impl Trials {
    pub fn new(facts: Facts, data: &[u8]) -> Self {
        let layout = facts.layout(data);
        let bilevel_row = facts.hint.layout.is_none().then(|| bilevel::detect(data)).flatten();
        let branches = facts.machine.filter(|machine| filters::helps_branches(*machine, data));
        let candidates = facts.candidates(layout.as_ref(), branches, bilevel_row.is_some());
        let mut sample = Vec::new();
        if candidates.len() > 1 {
            let period = layout.map_or(1, |layout| layout.period());
            let is_series =
                facts.class == Class::Signal && layout.is_some_and(|layout| layout.row == 0);
            // Silence costs next to nothing under any method, so it should not decide.
            let data =
                if is_series { without_silence(data, SILENT_FRAMES * period) } else { data.into() };
            sample = take_excerpt(&facts, &data, bilevel_row.unwrap_or(period));
        }
        let methods = candidates.clone();
        let noisy = facts.noisy;
        let trials = move || {
            let score = |method| match method {
                PlanesQuick => trial(method, noisy.as_ref(), &sample),
                _ => trial(method, layout.as_ref(), &sample),
            };
            methods.into_iter().filter_map(score).collect()
        };
        Self { facts, layout, candidates, scores: LazyLock::new(Box::new(trials)) }
    }

    pub fn apply_to(&self, other: &Facts) -> bool {
        self.facts.resembles(other)
    }

    /// Into how many chunks to cut `data`, so that the winner decodes each in time.
    pub fn pieces(&self, data: &[u8]) -> usize {
        let len = data.len();
        if self.candidates.iter().all(|method| len <= self.max_len(*method)) {
            return 1;
        }
        match (self.winner(0), self.winner(len)) {
            (Some(cut), Some(whole)) if beats(cut, whole, CUT_MARGIN) && !is_looped(data) => {
                len.div_ceil(self.max_len(cut.method))
            }
            _ => 1,
        }
    }

    fn max_len(&self, method: Method) -> usize {
        method.max_len(self.facts.profile, self.layout.map_or(1, |layout| layout.width))
    }

    /// The best of the methods that a chunk of `len` bytes can afford.
    fn winner(&self, len: usize) -> Option<Score> {
        let affordable = self.scores.iter().filter(|score| len <= self.max_len(score.method));
        affordable.copied().reduce(|best, next| {
            if beats(next, best, self.margin(next.method, best.method)) { next } else { best }
        })
    }

    fn margin(&self, challenger: Method, holder: Method) -> u32 {
        // `small` gives models only short chunks, on which they cost little.
        let is_cheap = self.facts.profile == Profile::Small && holder.effort() > Effort::Quick;
        if challenger.effort() > holder.effort() && !is_cheap { EFFORT_MARGIN } else { MARGIN }
    }

    /// Encodes the chunk that lies at `offset` in the file.
    pub fn encode(&self, offset: u64, data: &[u8]) -> Encoded {
        let distance = offset.wrapping_sub(self.facts.offset) as i64;
        let layout =
            self.layout.map(|layout| if distance == 0 { layout } else { layout.moved(distance) });
        let (method, why) = match (self.winner(data.len()), &self.candidates[..]) {
            (_, [Store]) => (Store, Why::Incompressible),
            (_, &[only]) if data.len() <= self.max_len(only) => (only, Why::OnlyCandidate),
            (Some(winner), _) if distance == 0 => (winner.method, Why::Won),
            (Some(winner), _) => (winner.method, Why::WonEarlier),
            (None, _) => (Strong, Why::OnlyCandidate),
        };
        let reason = Reason {
            format: self.facts.hint.format,
            layout: layout.filter(|_| {
                let is_signal = self.facts.class == Class::Signal && method != PlanesQuick;
                is_signal || method.predicts_samples()
            }),
            scores: self.scores.clone(),
            ..Reason::about(self.facts.class, why)
        };
        let layout = if method == PlanesQuick { self.facts.noisy } else { layout };
        let encoded = checked::encode(method.pipeline(layout.as_ref()), reason.clone(), data);
        if let Some(rival) = self.rival_on_whole_chunk(method, data) {
            let other =
                checked::encode(rival.plain(), Reason { why: Why::Repeats, ..reason }, data);
            if other.payload.len() < encoded.payload.len() {
                return other;
            }
        }
        encoded
    }

    /// A dictionary coder that may beat `winner` through repeats that the excerpt could not show.
    fn rival_on_whole_chunk(&self, winner: Method, data: &[u8]) -> Option<Method> {
        if winner.is_predictive() {
            let rival = if self.facts.profile == Profile::Small { Strong } else { RepeatsXz };
            return (dense::repeated_percent(data) >= Some(MANY_REPEATS_PERCENT)).then_some(rival);
        }
        // Block sorting suffers when a long chunk changes its subject. On binary data, `xz` also gains more from one than `ppmd`.
        if winner == RepeatsBwt || winner == RepeatsPpmd && self.facts.class != Class::Text {
            let is_xz = |score: &&Score| {
                matches!(score.method, Xz | AlignedXz | RepeatsXz | X86Xz | Arm64Xz)
            };
            let best = self.scores.iter().filter(is_xz).min_by_key(|score| score.millibits);
            return best.map(|score| score.method);
        }
        None
    }
}

impl fmt::Debug for Trials {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Trials").field("facts", &self.facts).finish_non_exhaustive()
    }
}

/// Whether most of `data` is copies, which would cost again in each piece that it was cut into.
fn is_looped(data: &[u8]) -> bool {
    const SHORTEST_LOOP: usize = 4 << 10;
    repeats::covered_percent(&without_silence(data, SHORTEST_LOOP / 4), SHORTEST_LOOP) >= 50
}

fn beats(score: Score, other: Score, margin: u32) -> bool {
    u32::from(score.millibits) * margin < u32::from(other.millibits) * (margin - 1)
}

/// A sixteenth of `data` from several places, each of enough rows to predict from.
fn take_excerpt(facts: &Facts, data: &[u8], period: usize) -> Vec<u8> {
    if facts.class == Class::Dense {
        return excerpt(data, PLACES_IN_MIXED_DATA, MIN_EXCERPT, 1);
    }
    let size = (data.len() / 16).max((16 * period).min(data.len() / 4).min(4 * MAX_EXCERPT));
    let size = size.clamp(MIN_EXCERPT, MAX_EXCERPT.max(16 * period));
    let is_mixed =
        facts.profile > Profile::Small && facts.class == Class::Binary && size == MAX_EXCERPT;
    let places = if is_mixed { PLACES_IN_MIXED_DATA } else { 4 };
    excerpt(data, (size / (32 * period)).clamp(1, places), size, period)
}

fn trial(method: Method, layout: Option<&Layout>, sample: &[u8]) -> Option<Score> {
    if sample.is_empty() {
        return None;
    }
    let pipeline = method.pipeline(layout);
    let Some(Ok(payload)) = checked::contained(|| pipeline.encode(sample)) else {
        tracing::error!("{pipeline} failed in a trial on {} bytes", sample.len());
        return None;
    };
    let millibits = u16::try_from(payload.len() * 8000 / sample.len()).unwrap_or(u16::MAX);
    Some(Score { method, millibits })
}
