//! The story of a choice: a few bytes in the store, and words for `inspect`.

use super::class::Class;
use super::method::Method;
use super::sniff::Format;
use crate::codec::signal::layout::{Layout, Number};

/// The numbers are stored, so new ones go last.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Why {
    Forced,
    Off,
    Fast,
    Usual,
    Incompressible,
    PartlyDense,
    FilterWins,
    Won,
    WonEarlier,
    OnlyCandidate,
    Repeats,
    NoGain,
    Failed,
    Rebuilt,
    Similar,
    Floats,
}

/// In the order of `Why`.
const WHYS: [&str; 16] = [
    "the policy names this codec",
    "the profile is off",
    "the fast profile uses lz4 for all that may compress",
    "zstd is the usual choice, and no filter promised a clear gain",
    "the bytes look random throughout and do not repeat",
    "the bytes look mostly random, but some repeat or are not random",
    "on a sample, this filter beat zstd alone by a tenth or more",
    "the smallest on a sample among those that decode fast enough; a near tie goes to the earlier",
    "it won on a sample of similar content nearby in the file",
    "the only plausible pipeline that decodes a chunk this long in time",
    "long repeats made it smaller than the winner on the sample",
    "the chosen codec would have made the data larger",
    "the chosen codec failed its check",
    "compressed streams were taken apart, and are rebuilt when read",
    "coded against a similar chunk",
    "numbers with noisy low bytes, so each byte of them gets a code of its own",
];

/// In the order of `Class`.
const CLASSES: [&str; 5] = ["text", "binary data", "machine code", "dense data", "samples"];

/// What a method reached in a trial.
#[derive(Debug, Clone, Copy)]
pub struct Score {
    pub method: Method,
    /// Thousandths of a bit for each byte.
    pub millibits: u16,
}

#[derive(Debug, Clone)]
pub struct Reason {
    pub why: Why,
    pub class: Option<Class>,
    pub format: Format,
    pub layout: Option<Layout>,
    pub scores: Vec<Score>,
}

/// The first byte holds a `Why` in this many bits, and above them a `Class` counted from one.
const WHY_BITS: u32 = 5;
/// In the second byte, above the `Format`.
const HAS_LAYOUT: u8 = 0x80;

impl Reason {
    pub fn new(why: Why) -> Self {
        Self { why, class: None, format: Format::Unknown, layout: None, scores: Vec::new() }
    }

    pub fn about(class: Class, why: Why) -> Self {
        Self { class: Some(class), ..Self::new(why) }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out =
            vec![self.why as u8 | self.class.map_or(0, |class| class as u8 + 1) << WHY_BITS];
        let second = self.format as u8 | if self.layout.is_some() { HAS_LAYOUT } else { 0 };
        if second != 0 || !self.scores.is_empty() {
            out.push(second);
        }
        if let Some(layout) = self.layout {
            layout.put(&mut out);
        }
        for score in &self.scores {
            out.push(score.method as u8);
            out.extend(score.millibits.to_le_bytes());
        }
        out
    }
}

/// For `Encoded::reason`, when the payload holds compressed streams that were taken apart.
pub fn reason_for_rebuilt() -> Vec<u8> {
    Reason::new(Why::Rebuilt).to_bytes()
}

/// For `Encoded::reason`, when the payload needs a similar chunk to decode.
pub fn reason_for_similar() -> Vec<u8> {
    Reason::new(Why::Similar).to_bytes()
}

/// A stored reason in words.
#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Explanation {
    pub detected: String,
    /// Each pipeline that was tried, with the bits per byte that it reached on the sample.
    pub tried: Vec<(String, f64)>,
    pub why: String,
}

/// Takes any bytes.
pub fn explain(reason: &[u8]) -> Explanation {
    read(reason).unwrap_or_else(|| Explanation {
        detected: NOTHING.into(),
        tried: Vec::new(),
        why: "no reason that this version can read was recorded".into(),
    })
}

const NOTHING: &str = "not examined";

fn read(mut input: &[u8]) -> Option<Explanation> {
    let first = usize::from(*input.split_off_first()?);
    let second = input.split_off_first().copied().unwrap_or(0);
    let mut detected = match (first >> WHY_BITS).checked_sub(1) {
        Some(class) => CLASSES.get(class)?.to_string(),
        None => NOTHING.into(),
    };
    if second & HAS_LAYOUT != 0 {
        detected = describe(&Layout::take(&mut input)?);
    }
    if let Some(name) = Format::NAMES.get(usize::from(second & !HAS_LAYOUT))? {
        detected = format!("{name}: {detected}");
    }
    let score = |&[method, low, high]: &[u8; 3]| {
        let name = Method::ALL.get(usize::from(method))?.plain().to_string();
        Some((name, f64::from(u16::from_le_bytes([low, high])) / 1000.0))
    };
    let tried = input.as_chunks().0.iter().map(score).collect::<Option<_>>()?;
    Some(Explanation { detected, tried, why: WHYS.get(first % (1 << WHY_BITS))?.to_string() })
}

fn describe(layout: &Layout) -> String {
    let order = match (layout.width, layout.big_endian) {
        (1, _) => "",
        (_, false) => " little-endian",
        (_, true) => " big-endian",
    };
    let number = match layout.number {
        Number::Unsigned => "unsigned",
        Number::Signed => "signed",
        Number::Float => "floating-point",
    };
    let mut text = format!("{}-bit{order} {number} samples", 8 * layout.width);
    if layout.channels > 1 {
        text += &format!(", {} channels", layout.channels);
    }
    if layout.row > 0 {
        text += &format!(", rows of {}", layout.row / layout.channels);
    }
    text
}
