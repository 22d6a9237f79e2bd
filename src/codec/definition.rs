//! What a codec declares about itself in order to join the registry.

/// Why bytes could not be encoded or decoded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the payload is damaged: {0}")]
    Corrupt(&'static str),
    #[error("cannot encode: {0}")]
    Unsupported(String),
}

pub type Result<T> = std::result::Result<T, Error>;

/// The values that a parameter takes.
#[derive(Debug)]
pub enum Values {
    /// A number between the two, both included.
    Range(u32, u32),
    /// One of these words; the codec sees its index.
    Words(&'static [&'static str]),
}

impl Values {
    /// A switch, whose value is `ON` or not.
    pub const OFF_OR_ON: Self = Self::Words(&["off", "on"]);
}

pub const ON: u32 = 1;

/// One `key=value` setting. Its position and default are part of the stored format.
#[derive(Debug)]
pub struct Param {
    pub name: &'static str,
    pub values: Values,
    pub default: u32,
    pub about: &'static str,
}

/// One value for each of a codec's parameters, in their order, already checked against `Values`.
/// A codec names each position with a constant that ends in `_ARG`.
pub type Args = [u32];

/// Where in a pipeline a codec may stand.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Only last.
    Coder,
    /// Anywhere: in front of a coder, or alone.
    Filter,
}

#[derive(Debug)]
pub struct Codec {
    /// Names the codec in payloads, so it is never reused. Below 64.
    pub id: u8,
    pub name: &'static str,
    /// What it is and what it is good for, in one line.
    pub about: &'static str,
    pub role: Role,
    /// At most eight.
    pub params: &'static [Param],
    /// Written here and not taken from a library, so its output is decoded again before it is stored.
    pub own: bool,
    /// Rough encoding speed on one core in KB/s: a fixed cost, so that no choice depends on the clock.
    pub encode_kb_s: fn(&Args) -> u32,
    /// Takes any bytes. A filter's output is at most twice its input plus 1024 bytes.
    pub encode: fn(&[u8], &Args) -> Result<Vec<u8>>,
    /// Takes any bytes and the original length, which is already bounded.
    /// Gives exactly that many bytes, or an error.
    pub decode: fn(&[u8], &Args, usize) -> Result<Vec<u8>>,
}
