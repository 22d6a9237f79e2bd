//! What a user asks for: a profile, or one forced pipeline.

use std::fmt;
use std::str::FromStr;

use super::{MAX_CHUNK, Pipeline, SpecError};

/// A trade between space and speed, fastest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Profile {
    Off,
    Fast,
    Balanced,
    Small,
    Tight,
    Archive,
}

impl Profile {
    pub const ALL: [Self; 6] =
        [Self::Off, Self::Fast, Self::Balanced, Self::Small, Self::Tight, Self::Archive];

    /// Whether `policy`, as text, is this profile or a stronger one.
    pub fn is_met_by(self, policy: &str) -> bool {
        Self::ALL.iter().any(|profile| *profile >= self && profile.name() == policy)
    }

    pub fn name(self) -> &'static str {
        ["off", "fast", "balanced", "small", "tight", "archive"][self as usize]
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Policy {
    Profile(Profile),
    Codec(Pipeline),
}

impl Default for Policy {
    fn default() -> Self {
        Self::Profile(Profile::Balanced)
    }
}

impl Policy {
    /// The largest chunk that this policy makes.
    pub fn chunk_size(&self) -> usize {
        match self {
            Self::Profile(Profile::Off | Profile::Fast) => 128 << 10,
            Self::Profile(Profile::Balanced) => 256 << 10,
            Self::Profile(Profile::Small | Profile::Tight) => 4 << 20,
            Self::Profile(Profile::Archive) => MAX_CHUNK,
            Self::Codec(pipeline) if pipeline.encode_kb_s() >= 100_000 => 256 << 10,
            Self::Codec(_) => 4 << 20,
        }
    }

    /// Rough encoding speed on one core in KB/s, with choosing and verifying.
    pub fn encode_kb_s(&self) -> u32 {
        match self {
            Self::Profile(profile) => {
                [2_000_000, 450_000, 300_000, 2_000, 1_500, 450][*profile as usize]
            }
            Self::Codec(pipeline) => {
                (pipeline.encode_kb_s() / if pipeline.has_own_stage() { 2 } else { 1 }).max(1)
            }
        }
    }
}

impl FromStr for Profile {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        Self::ALL.into_iter().find(|profile| profile.name() == text).ok_or_else(|| {
            SpecError(format!(
                "no profile is called {text:?}; the profiles are {}",
                Self::ALL.map(Self::name).join(", ")
            ))
        })
    }
}

impl FromStr for Policy {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        text.parse().map(Self::Profile).or_else(|_| text.parse().map(Self::Codec))
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Profile(profile) => profile.fmt(f),
            Self::Codec(pipeline) => pipeline.fmt(f),
        }
    }
}
