//! Filters in front of a coder: their written form, and the payload header that names them.

use std::fmt;
use std::str::FromStr;

use super::library::zstd;
use super::signal::planes;
use super::{Codec, Error, MAX_CHUNK, Param, Result, Role, Values, registry, varint};

const MAX_STAGES: usize = 4;
const ID_MASK: u8 = 0x3f;
const HAS_ARGS: u8 = 0x40;
const HAS_NEXT: u8 = 0x80;

/// A codec, parameter or profile was written wrongly; the text lists the valid forms.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SpecError(pub String);

#[derive(Debug, Clone)]
struct Stage {
    codec: &'static Codec,
    args: Vec<u32>,
}

impl PartialEq for Stage {
    fn eq(&self, other: &Self) -> bool {
        self.codec.id == other.codec.id && self.args == other.args
    }
}

impl Eq for Stage {}

/// Written `filter:key=value+codec:key=value,key=value`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pipeline(Vec<Stage>);

impl Pipeline {
    /// One codec; parameters past the end of `args` take their defaults.
    pub fn of(codec: &'static Codec, args: &[u32]) -> Self {
        let mut stage = Stage::new(codec);
        stage.args.iter_mut().zip(args).for_each(|(slot, value)| *slot = *value);
        Self(vec![stage])
    }

    /// This pipeline's output fed to `next`.
    pub fn then(mut self, next: Self) -> Self {
        self.0.extend(next.0);
        self
    }

    /// The names alone, such as `delta+zstd`.
    pub fn name(&self) -> String {
        self.0.iter().map(|stage| stage.codec.name).collect::<Vec<_>>().join("+")
    }

    pub fn codecs(&self) -> impl Iterator<Item = &'static Codec> {
        self.0.iter().map(|stage| stage.codec)
    }

    pub fn has_own_stage(&self) -> bool {
        self.0.iter().any(|stage| stage.codec.own)
    }

    /// Whether decoding runs a model, which takes about as long as encoding and much memory.
    pub fn decodes_slowly(&self) -> bool {
        let slow = |stage: &Stage| (stage.codec.encode_kb_s)(&stage.args) < 20_000;
        self.0.iter().any(|stage| {
            slow(stage) && !matches!(stage.codec.name, "zstd" | "brotli" | "deflate" | "xz")
        })
    }

    /// About the most memory that decoding `len` bytes takes, if that runs a model.
    pub fn model_memory(&self, len: usize) -> Option<usize> {
        const PER_BYTE: usize = 72;
        const OF_USUAL_MODEL: usize = 140 << 20;
        const OF_LARGEST_PHOTO: usize = 190 << 20;

        let rebuilds = self.codecs().any(|codec| codec.id == super::rebuild::CODEC.id);
        let most = if rebuilds { OF_LARGEST_PHOTO } else { OF_USUAL_MODEL };
        self.decodes_slowly().then_some(most.min(len.saturating_mul(PER_BYTE)))
    }

    /// The fixed cost of the slowest stage.
    pub fn encode_kb_s(&self) -> u32 {
        self.0.iter().map(|stage| (stage.codec.encode_kb_s)(&stage.args)).min().unwrap_or(u32::MAX)
    }

    /// A payload that `decode` can read with nothing but the original length.
    pub fn encode(&self, data: &[u8]) -> Result<Vec<u8>> {
        if data.len() > MAX_CHUNK {
            return Err(Error::Unsupported(format!("a chunk holds at most {MAX_CHUNK} bytes")));
        }
        let mut payload = Vec::new();
        let mut body: Option<Vec<u8>> = None;
        for (index, stage) in self.0.iter().enumerate() {
            let input = body.as_deref().unwrap_or(data);
            let follows_planes = index > 0 && self.0[index - 1].codec.id == planes::CODEC.id;
            let output = if follows_planes && stage.codec.id == zstd::CODEC.id {
                zstd::encode_planes(input, &stage.args, planes::plane_len(input))?
            } else {
                (stage.codec.encode)(input, &stage.args)?
            };
            let has_next = index + 1 < self.0.len();
            stage.put(&mut payload, has_next);
            if has_next {
                if output.len() > filter_limit(input.len()) {
                    return Err(Error::Unsupported(format!(
                        "{} grew the data too much",
                        stage.codec.name
                    )));
                }
                varint::put(&mut payload, output.len() as u64);
            }
            body = Some(output);
        }
        payload.extend_from_slice(body.as_deref().unwrap_or(data));
        Ok(payload)
    }

    /// The pipeline that made `payload`.
    pub fn of_payload(mut payload: &[u8], len: usize) -> Result<Self> {
        Ok(Self(take_header(&mut payload, len)?.into_iter().map(|(stage, _)| stage).collect()))
    }
}

/// Gives exactly `len` bytes, or an error.
pub fn decode(mut payload: &[u8], len: usize) -> Result<Vec<u8>> {
    let mut data: Option<Vec<u8>> = None;
    for (stage, len) in take_header(&mut payload, len)?.into_iter().rev() {
        let output = (stage.codec.decode)(data.as_deref().unwrap_or(payload), &stage.args, len)?;
        if output.len() != len {
            return Err(Error::Corrupt("wrong decoded length"));
        }
        data = Some(output);
    }
    Ok(data.unwrap_or_default())
}

fn filter_limit(input: usize) -> usize {
    (2 * input).min(2 * MAX_CHUNK) + 1024
}

/// Each stage with the length of its input.
fn take_header(payload: &mut &[u8], mut len: usize) -> Result<Vec<(Stage, usize)>> {
    if len > MAX_CHUNK {
        return Err(Error::Corrupt("longer than a chunk"));
    }
    let mut stages = Vec::new();
    while stages.len() < MAX_STAGES {
        let (stage, has_next) =
            Stage::take(payload).ok_or(Error::Corrupt("unknown codec or parameter"))?;
        let is_filter = stage.codec.role == Role::Filter;
        stages.push((stage, len));
        if !has_next {
            return Ok(stages);
        }
        let next =
            varint::take(payload).filter(|next| is_filter && *next <= filter_limit(len) as u64);
        len = next.ok_or(Error::Corrupt("impossible filter"))? as usize;
    }
    Err(Error::Corrupt("too many stages"))
}

impl Stage {
    fn new(codec: &'static Codec) -> Self {
        Self { codec, args: codec.params.iter().map(|param| param.default).collect() }
    }

    /// The parameters that differ from their defaults, with their positions.
    fn changed(&self) -> impl Iterator<Item = (usize, &Param, u32)> {
        let all = self.codec.params.iter().zip(&self.args).enumerate();
        all.map(|(index, (param, value))| (index, param, *value))
            .filter(|(_, param, value)| param.default != *value)
    }

    fn put(&self, out: &mut Vec<u8>, has_next: bool) {
        let mask = self.changed().fold(0u8, |mask, (index, ..)| mask | 1 << index);
        out.push(
            self.codec.id
                | if mask != 0 { HAS_ARGS } else { 0 }
                | if has_next { HAS_NEXT } else { 0 },
        );
        if mask != 0 {
            out.push(mask);
            self.changed().for_each(|(.., value)| varint::put(out, value.into()));
        }
    }

    fn take(input: &mut &[u8]) -> Option<(Self, bool)> {
        let first = *input.split_off_first()?;
        let mut stage = Self::new(registry::by_id(first & ID_MASK)?);
        let mask = if first & HAS_ARGS != 0 { *input.split_off_first()? } else { 0 };
        for index in (0..8).filter(|index| mask >> index & 1 != 0) {
            let param = stage.codec.params.get(index)?;
            stage.args[index] =
                u32::try_from(varint::take(input)?).ok().filter(|value| param.allows(*value))?;
        }
        Some((stage, first & HAS_NEXT != 0))
    }

    fn parse(text: &str) -> std::result::Result<Self, SpecError> {
        let (name, settings) =
            text.split_once(':').map_or((text, None), |(name, rest)| (name, Some(rest)));
        let codec = registry::by_name(name.trim()).ok_or_else(|| {
            let names: Vec<_> = registry::all().map(|codec| codec.name).collect();
            SpecError(format!("no codec is called {name:?}; the codecs are {}", names.join(", ")))
        })?;
        let mut stage = Self::new(codec);
        for setting in settings.into_iter().flat_map(|settings| settings.split(',')) {
            let (key, value) = setting.split_once('=').unwrap_or((setting, ""));
            let index = codec.params.iter().position(|param| param.name == key.trim());
            let parsed =
                index.and_then(|index| Some((index, codec.params[index].parse(value.trim())?)));
            let (index, value) = parsed.ok_or_else(|| {
                let valid: Vec<_> = codec
                    .params
                    .iter()
                    .map(|param| format!("{}={}", param.name, param.values))
                    .collect();
                let valid =
                    if valid.is_empty() { "no parameters".into() } else { valid.join(", ") };
                SpecError(format!(
                    "{setting:?} is not valid for {}, which takes {valid}",
                    codec.name
                ))
            })?;
            stage.args[index] = value;
        }
        Ok(stage)
    }
}

impl Param {
    fn allows(&self, value: u32) -> bool {
        match self.values {
            Values::Range(low, high) => (low..=high).contains(&value),
            Values::Words(words) => (value as usize) < words.len(),
        }
    }

    fn parse(&self, text: &str) -> Option<u32> {
        match self.values {
            Values::Range(..) => text.parse().ok().filter(|value| self.allows(*value)),
            Values::Words(words) => {
                words.iter().position(|word| *word == text).map(|index| index as u32)
            }
        }
    }

    /// A value as a user writes it.
    pub fn show(&self, value: u32) -> String {
        match self.values {
            Values::Range(..) => value.to_string(),
            Values::Words(words) => words.get(value as usize).copied().unwrap_or("?").into(),
        }
    }
}

impl fmt::Display for Values {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Range(low, high) => write!(f, "{low}..{high}"),
            Self::Words(words) => f.write_str(&words.join("|")),
        }
    }
}

impl FromStr for Pipeline {
    type Err = SpecError;

    fn from_str(text: &str) -> std::result::Result<Self, SpecError> {
        let stages =
            text.split('+').map(Stage::parse).collect::<std::result::Result<Vec<_>, _>>()?;
        if stages.len() > MAX_STAGES {
            return Err(SpecError(format!("a pipeline has at most {MAX_STAGES} stages")));
        }
        if let Some(stage) =
            stages.iter().rev().skip(1).find(|stage| stage.codec.role != Role::Filter)
        {
            let filters: Vec<_> =
                registry::all().filter(|c| c.role == Role::Filter).map(|c| c.name).collect();
            let name = stage.codec.name;
            return Err(SpecError(format!(
                "{name} can only come last; the filters are {}",
                filters.join(", ")
            )));
        }
        Ok(Self(stages))
    }
}

impl fmt::Display for Pipeline {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (index, stage) in self.0.iter().enumerate() {
            write!(f, "{}{}", if index > 0 { "+" } else { "" }, stage.codec.name)?;
            for (count, (_, param, value)) in stage.changed().enumerate() {
                write!(
                    f,
                    "{}{}={}",
                    if count > 0 { ',' } else { ':' },
                    param.name,
                    param.show(value)
                )?;
            }
        }
        Ok(())
    }
}
