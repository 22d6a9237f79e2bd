//! What can be told about a chunk without trials, and which methods are worth a trial on it.

use super::class::{Census, Class, MIN_SIGNAL, Machine};
use super::method::Method::{self, *};
use super::sniff::{Format, Hint};
use super::{checked, dense, filters, floats};
use crate::codec::Profile;
use crate::codec::signal::detect::{self, Search};
use crate::codec::signal::layout::{Layout, Number};
use crate::codec::signal::measure::BIT;

/// The result of trials is trusted this far from where it was found.
const REACH: u64 = 32 << 20;
/// Under `small`, the slowest decoder for a file that is read at random.
const RANDOM_READ_KB_S: usize = 250_000;
/// `ppmd` decodes binary data at about a third of its speed on text.
const MAX_BINARY_FOR_PPMD: usize = 3 << 19;

#[derive(Debug, Clone)]
pub struct Facts {
    pub profile: Profile,
    pub offset: u64,
    len: usize,
    pub class: Class,
    entropy: u64,
    pub machine: Option<Machine>,
    pub hint: Hint,
    /// A layout under which a cheap filter wins.
    smooth: Option<Layout>,
    /// Set for numbers that are mostly noise, such as weights.
    pub noisy: Option<Layout>,
    pub is_read_at_random: bool,
}

impl Facts {
    pub fn of(profile: Profile, hint: Hint, offset: u64, data: &[u8]) -> Self {
        let census = Census::of(data, 128);
        let mut smooth = None;
        let mut machine = None;
        let filter = filters::clear_winner(hint.layout, data);
        let noisy = floats::noisy_layout(hint, census.class(), filter, data);
        if hint.layout.is_none() && noisy.is_none() {
            smooth = filter.map(|(_, layout)| layout);
            machine = Machine::of(data, 64);
        }
        // The headers between compressed members are not worth a coder's time.
        let is_opaque = || {
            (hint.format.is_dense() && hint.format != Format::Zip || dense::looks_random(data))
                && dense::is_fresh(data)
        };
        let class = match census.class() {
            _ if noisy.is_some() => Class::Signal,
            _ if hint.layout.is_some() || (smooth.is_some() && machine.is_none()) => Class::Signal,
            Class::Binary if machine.is_some() => Class::Code,
            Class::Dense if !is_opaque() => Class::Binary,
            class => class,
        };
        let (len, entropy) = (data.len(), census.entropy());
        Self {
            profile,
            offset,
            len,
            class,
            entropy,
            machine,
            hint,
            smooth,
            noisy,
            is_read_at_random: false,
        }
    }

    /// Whether trials on the other chunk would be likely to give the same result.
    pub fn resembles(&self, other: &Self) -> bool {
        let same = |own_layout: Option<Layout>, layout: Option<Layout>| {
            let distance = other.offset.wrapping_sub(self.offset) as i64;
            own_layout.map(|own| own.moved(distance)) == layout.map(|layout| layout.moved(0))
        };
        self.offset.abs_diff(other.offset) <= REACH
            && (self.profile, self.class, self.machine)
                == (other.profile, other.class, other.machine)
            && self.hint.format == other.hint.format
            && same(self.hint.layout, other.hint.layout)
            && self.noisy == other.noisy
            && same(self.smooth, other.smooth)
            && self.entropy.abs_diff(other.entropy) <= BIT / 2
            && self.len.max(other.len) <= 2 * self.len.min(other.len)
    }

    /// The layout from a header, or else the best that a search finds.
    pub fn layout(&self, data: &[u8]) -> Option<Layout> {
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
    pub fn candidates(
        &self,
        layout: Option<&Layout>,
        branches: Option<Machine>,
        is_bilevel: bool,
    ) -> Vec<Method> {
        let mut methods = self.general_methods();
        if let Some(machine) = branches {
            for method in &mut methods {
                *method = behind_branch_filter(*method, machine);
            }
            methods.dedup();
        }
        if let Some(layout) = layout {
            let predictor = predictor_for(self.hint.format, layout);
            methods.push(predictor);
            if predictor == Audio && layout.number != Number::Float {
                methods.push(Speech);
            }
            methods.extend(self.sample_filters(layout));
        }
        if is_bilevel {
            methods.push(Bilevel);
        }
        let width = layout.map_or(1, |layout| layout.width);
        methods.retain(|method| {
            method.predicts_samples() || self.len <= method.max_len(self.profile, width)
        });
        if self.profile == Profile::Small && self.is_read_at_random {
            methods.retain(|method| method.decode_kb_s(width) >= RANDOM_READ_KB_S);
        }
        // The fastest decoder goes first, except that nesting gains more than an excerpt shows.
        let speed = |method: &Method| match method {
            NestedCm => Cm.decode_kb_s(width) + 1,
            _ => method.decode_kb_s(width),
        };
        methods.sort_by_key(|method| std::cmp::Reverse(speed(method)));
        methods
    }

    fn general_methods(&self) -> Vec<Method> {
        match (self.profile, self.class) {
            // Rounded measurements look like weights, and yet their values recur.
            (Profile::Archive, _) if self.noisy.is_some() => vec![PlanesQuick, RepeatsBwt, Cm],
            (Profile::Tight, _) if self.noisy.is_some() => vec![PlanesQuick, Xz, RepeatsBwt],
            _ if self.noisy.is_some() => vec![PlanesQuick, Strong],
            (Profile::Archive, Class::Dense) => vec![Store, Cm],
            (_, Class::Dense) => vec![Store],
            (Profile::Archive, Class::Signal) => vec![RepeatsXz, RepeatsPpmd, Cm],
            (Profile::Archive, _) => vec![RepeatsXz, RepeatsPpmd, Cm, NestedCm],
            (Profile::Tight, Class::Text) => vec![Xz, RepeatsBwt, RepeatsPpmd, Cm, NestedCm],
            (Profile::Tight, _) if self.len <= MAX_BINARY_FOR_PPMD => {
                vec![Xz, AlignedXz, RepeatsBwt, RepeatsPpmd, Cm]
            }
            (Profile::Tight, _) => vec![Xz, AlignedXz, RepeatsBwt],
            (_, Class::Text) => vec![Strong, Bwt, Ppmd, Cm],
            _ => vec![Strong, Brotli, Bwt, Ppmd, Cm],
        }
    }

    /// The general coders behind `delta` and `planes`.
    fn sample_filters(&self, layout: &Layout) -> &'static [Method] {
        match (self.profile, layout.width) {
            (Profile::Archive, _) => &[DeltaCm],
            _ if self.noisy.is_some() => &[],
            (Profile::Tight, 1) => &[DeltaXz, DeltaCm],
            (Profile::Tight, _) => &[DeltaXz, PlanesXz, DeltaPlanesXz, DeltaCm],
            (_, 1) => &[DeltaStrong],
            _ => &[DeltaStrong, PlanesStrong, DeltaPlanesStrong],
        }
    }
}

/// The method as it is, if it has no such form.
fn behind_branch_filter(method: Method, machine: Machine) -> Method {
    match (method, machine) {
        (Strong, Machine::X86) => X86Strong,
        (Strong, Machine::Arm64) => Arm64Strong,
        (Xz | AlignedXz | RepeatsXz, Machine::X86) => X86Xz,
        (Xz | AlignedXz | RepeatsXz, Machine::Arm64) => Arm64Xz,
        (Cm | NestedCm, Machine::X86) => X86Cm,
        (Cm | NestedCm, Machine::Arm64) => Arm64Cm,
        _ => method,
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
