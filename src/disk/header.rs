//! A header reduced to its salt, for the callers that do not keep a whole `headers::Header`.

pub use super::headers::NAMES;
use super::{Disk, headers};
use crate::error::Result;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub salt: u64,
}

#[derive(Debug)]
pub enum Found {
    Empty,
    Store(Header, Vec<&'static str>),
    Foreign,
}

pub fn probe(disk: &dyn Disk, lenient: bool) -> Result<Found> {
    let found = if lenient { headers::probe_leniently(disk)? } else { headers::probe(disk)? };
    Ok(match found {
        headers::Found::Empty => Found::Empty,
        headers::Found::Foreign => Found::Foreign,
        headers::Found::Store(twins) => {
            Found::Store(Header { salt: twins.header.salt() }, twins.damaged)
        }
    })
}

impl Header {
    pub fn create(disk: &dyn Disk, fill: impl FnOnce(Header) -> Result<()>) -> Result<Self> {
        let header = headers::Header::create(disk, |header| fill(Self { salt: header.salt() }))?;
        Ok(Self { salt: header.salt() })
    }

    /// Copies the sound twin, or else writes the header of a new store with this salt.
    pub fn write(&self, disk: &dyn Disk, name: &str) -> Result<()> {
        match headers::probe_leniently(disk) {
            Ok(headers::Found::Store(twins)) => twins.header.write_twin(disk, name),
            Err(error) if error.is_temporary() => Err(error),
            _ => headers::Header::new(self.salt).write_twin(disk, name),
        }
    }
}
