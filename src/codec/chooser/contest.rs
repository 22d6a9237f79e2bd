//! The choices of `small` and `archive`: trials of the plausible pipelines on an excerpt.
//!
//! Later chunks of the same kind share a contest. It keeps the excerpt of the chunk that opened it,
//! so the result does not depend on which worker comes to need it first.

use std::fmt;
use std::sync::LazyLock;

use super::class::{Census, Class, MIN_SIGNAL, Machine};
use super::method::Method::{self, *};
use super::reason::{Reason, Why};
use super::sniff::{Format, Hint};
use super::{Encoded, checked, dense, filters};
use crate::codec::Profile;
use crate::codec::mixing::bilevel;
use crate::codec::signal::detect::{self, Search};
use crate::codec::signal::layout::{Layout, Number};
use crate::codec::signal::measure::{BIT, excerpt};

/// A result is trusted this far from where it was found.
const REACH: u64 = 32 << 20;
const MIN_EXCERPT: usize = 24 << 10;
const MAX_EXCERPT: usize = 128 << 10;
/// A later entrant must win by one part in this many.
const MARGIN: u32 = 400;
/// Cutting a stretch so that a slow method can be afforded must gain one part in this many.
const CUT_MARGIN: u32 = 25;

/// What can be told about a chunk without trials.
#[derive(Debug, Clone)]
pub struct Traits {
    profile: Profile,
    offset: u64,
    len: usize,
    class: Class,
    entropy: u64,
    machine: Option<Machine>,
    hint: Hint,
    /// A layout under which a cheap filter wins.
    smooth: Option<Layout>,
}

impl Traits {
    pub fn of(profile: Profile, hint: Hint, offset: u64, data: &[u8]) -> Self {
        let census = Census::of(data, 128);
        let unknown = hint.layout.is_none();
        let smooth = unknown.then(|| filters::clear_winner(None, data)).flatten().map(|(_, l)| l);
        let machine = unknown.then(|| Machine::of(data, 64)).flatten();
        // The headers between compressed members are not worth a coder's time.
        let is_opaque = || {
            (hint.format.is_dense() && hint.format != Format::Zip || dense::looks_random(data))
                && dense::is_fresh(data)
        };
        let class = match census.class() {
            _ if !unknown || smooth.is_some() && machine.is_none() => Class::Signal,
            Class::Binary if machine.is_some() => Class::Code,
            Class::Dense if !is_opaque() => Class::Binary,
            class => class,
        };
        let (len, entropy) = (data.len(), census.entropy());
        Self { profile, offset, len, class, entropy, machine, hint, smooth }
    }

    /// The layout from a header, or else the best that a search finds.
    fn layout(&self, data: &[u8]) -> Option<Layout> {
        let is_worth_a_search = match self.class {
            Class::Signal => true,
            Class::Binary => self.profile == Profile::Archive,
            Class::Text | Class::Code | Class::Dense => false,
        };
        let search = || checked::contained(|| detect::best(data, &Search::ANY));
        let layout = match self.hint.layout {
            None if is_worth_a_search && data.len() >= MIN_SIGNAL => search()?,
            given => given?,
        };
        Some(if layout.period() * 2 > data.len() {
            Layout { row: 0, column: 0, ..layout }
        } else {
            layout
        })
    }

    /// The plausible methods, in the order in which they win ties.
    fn entrants(
        &self,
        layout: Option<&Layout>,
        branches: Option<Machine>,
        is_bilevel: bool,
    ) -> Vec<Method> {
        let is_small = self.profile == Profile::Small;
        let mut methods = match (self.class, is_small) {
            (Class::Dense, true) => vec![Store],
            (Class::Dense, false) => vec![Store, Cm],
            (Class::Text, true) => vec![Strong, Bwt, Ppmd, Cm],

            (_, true) => vec![Strong, Brotli, Bwt, Ppmd, Cm],
            (Class::Signal, false) => vec![Ppmd, Cm],
            (_, false) => vec![Ppmd, Cm, NestedCm],
        };
        if let Some(machine) = branches {
            let (strong, cm) = match machine {
                Machine::X86 => (X86Strong, X86Cm),
                Machine::Arm64 => (Arm64Strong, Arm64Cm),
            };
            methods.retain(|method| !matches!(method, Strong | Cm | NestedCm));
            methods.extend([strong, cm].into_iter().skip(usize::from(!is_small)));
        }
        if let Some(layout) = layout {
            methods.push(predictor_for(self.hint.format, layout));
            match (is_small, layout.width) {
                (false, _) => methods.push(DeltaCm),
                (true, 1) => methods.push(DeltaStrong),
                (true, _) => methods.extend([DeltaStrong, PlanesStrong, DeltaPlanesStrong]),
            }
        }
        methods.extend(is_bilevel.then_some(Bilevel));
        let width = layout.map_or(1, |layout| layout.width);
        let may_cut = |method: &Method| matches!(method, Audio | Image | Array);
        methods.retain(|method| may_cut(method) || self.len <= method.max_len(self.profile, width));
        // The fastest decoder goes first, except that nesting gains more than an excerpt shows.
        let speed = |method: &Method| match method {
            NestedCm => Cm.decode_kb_s(width) + 1,
            _ => method.decode_kb_s(width),
        };
        methods.sort_by_key(|method| std::cmp::Reverse(speed(method)));
        methods
    }
}

/// The three share a bitstream, so this only gives the chunk a telling name.
fn predictor_for(format: Format, layout: &Layout) -> Method {
    match (format, layout.row, layout.width) {
        (Format::Wav | Format::Aiff | Format::Au, ..) => Audio,
        _ if layout.number == Number::Float => Array,
        (_, 1.., 1 | 2) => Image,
        (Format::Unknown, 0, ..=3) => Audio,
        _ => Array,
    }
}

/// Each method with its thousandths of a bit per byte, in the order of the entrants.
pub type Scores = Vec<(Method, u16)>;

pub struct Contest {
    traits: Traits,
    /// As seen from `traits.offset`.
    layout: Option<Layout>,
    entrants: Vec<Method>,
    scores: LazyLock<Scores, Box<dyn FnOnce() -> Scores + Send>>,
}

impl Contest {
    pub fn new(traits: Traits, data: &[u8]) -> Self {
        let layout = traits.layout(data);
        let bilevel_row = traits.hint.layout.is_none().then(|| bilevel::detect(data)).flatten();
        let branches = traits.machine.filter(|machine| filters::helps_branches(*machine, data));
        let entrants = traits.entrants(layout.as_ref(), branches, bilevel_row.is_some());
        let mut sample = Vec::new();
        if entrants.len() > 1 {
            let period = layout.map_or(1, |layout| layout.period());
            sample = take_excerpt(data, bilevel_row.unwrap_or(period));
        }
        let methods = entrants.clone();
        let trials = move || {
            let score = |method: Method| Some((method, trial(method, layout.as_ref(), &sample)?));
            methods.into_iter().filter_map(score).collect()
        };
        Self { traits, layout, entrants, scores: LazyLock::new(Box::new(trials)) }
    }

    /// Whether a chunk with these traits would be likely to give the same result.
    pub fn speaks_for(&self, other: &Traits) -> bool {
        let own = &self.traits;
        let same = |own_layout: Option<Layout>, layout: Option<Layout>| {
            let distance = other.offset.wrapping_sub(own.offset) as i64;
            own_layout.map(|own| own.moved(distance)) == layout.map(|layout| layout.moved(0))
        };
        own.offset.abs_diff(other.offset) <= REACH
            && (own.profile, own.class, own.machine) == (other.profile, other.class, other.machine)
            && own.hint.format == other.hint.format
            && same(own.hint.layout, other.hint.layout)
            && same(own.smooth, other.smooth)
            && own.entropy.abs_diff(other.entropy) <= BIT / 2
            && own.len.max(other.len) <= 2 * own.len.min(other.len)
    }

    /// Into how many chunks to cut `len` bytes, so that the winner decodes each in time.
    pub fn pieces(&self, len: usize) -> usize {
        if self.entrants.iter().all(|method| len <= self.max_len(*method)) {
            return 1;
        }
        match (self.winner(0), self.winner(len)) {
            (Some((method, cut)), Some((_, whole))) if beats(cut, whole, CUT_MARGIN) => {
                len.div_ceil(self.max_len(method))
            }
            _ => 1,
        }
    }

    fn max_len(&self, method: Method) -> usize {
        method.max_len(self.traits.profile, self.layout.map_or(1, |layout| layout.width))
    }

    /// The best of the methods that a chunk of `len` bytes can afford.
    fn winner(&self, len: usize) -> Option<(Method, u16)> {
        let affordable = self.scores.iter().filter(|(method, _)| len <= self.max_len(*method));
        affordable
            .copied()
            .reduce(|best, next| if beats(next.1, best.1, MARGIN) { next } else { best })
    }

    /// Encodes the chunk that lies at `offset` in the file.
    pub fn encode(&self, offset: u64, data: &[u8]) -> Encoded {
        let distance = offset.wrapping_sub(self.traits.offset) as i64;
        let layout =
            self.layout.map(|layout| if distance == 0 { layout } else { layout.moved(distance) });
        let (method, why) = match (self.winner(data.len()), &self.entrants[..]) {
            (_, [Store]) => (Store, Why::Incompressible),
            (_, &[only]) if data.len() <= self.max_len(only) => (only, Why::OnlyEntrant),
            (Some((method, _)), _) if distance == 0 => (method, Why::Won),
            (Some((method, _)), _) => (method, Why::WonEarlier),
            (None, _) => (Strong, Why::OnlyEntrant),
        };
        let reason = Reason {
            format: self.traits.hint.format,
            layout: layout.filter(|_| {
                self.traits.class == Class::Signal || matches!(method, Audio | Image | Array)
            }),
            scores: self.scores.clone(),
            ..Reason::about(self.traits.class, why)
        };
        let encoded = checked::encode(method.pipeline(layout.as_ref()), reason.clone(), data);
        // An excerpt cannot show that a loop or a tile comes again.
        if method.is_predictive() && dense::repeated_percent(data) >= Some(25) {
            let other =
                checked::encode(Strong.plain(), Reason { why: Why::Repeats, ..reason }, data);
            if other.payload.len() < encoded.payload.len() {
                return other;
            }
        }
        encoded
    }
}

impl fmt::Debug for Contest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Contest").field("traits", &self.traits).finish_non_exhaustive()
    }
}

fn beats(score: u16, other: u16, margin: u32) -> bool {
    u32::from(score) * margin < u32::from(other) * (margin - 1)
}

/// A sixteenth of `data` from up to four places, each of enough rows to predict from.
fn take_excerpt(data: &[u8], period: usize) -> Vec<u8> {
    let size = (data.len() / 16).max((16 * period).min(data.len() / 4).min(4 * MAX_EXCERPT));
    let size = size.clamp(MIN_EXCERPT, MAX_EXCERPT.max(16 * period));
    excerpt(data, (size / (32 * period)).clamp(1, 4), size, period)
}

fn trial(method: Method, layout: Option<&Layout>, sample: &[u8]) -> Option<u16> {
    if sample.is_empty() {
        return None;
    }
    let pipeline = method.pipeline(layout);
    let Some(Ok(payload)) = checked::contained(|| pipeline.encode(sample)) else {
        tracing::error!("{pipeline} failed in a trial on {} bytes", sample.len());
        return None;
    };
    Some(u16::try_from(payload.len() * 8000 / sample.len()).unwrap_or(u16::MAX))
}
