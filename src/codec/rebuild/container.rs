//! The payload: a checksum, the corrections, and the other sections as the chooser coded them.

use super::lanes::LANES;
use super::limits::max_expanded;
use super::recipe::{put_number, take_number};
use crate::codec::chooser::Encoded;
use crate::codec::{Error, Pipeline, Result, decode};

const MALFORMED: Error = Error::Corrupt("the list of sections is malformed");

/// A chunk that has been taken apart.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Sections {
    /// XXH3 of the chunk.
    pub checksum: u64,
    pub corrections: Vec<u8>,
    pub recipe: Vec<u8>,
    /// Of all JPEGs, as lepton coded them.
    pub coefficients: Vec<u8>,
    pub lanes: [Vec<u8>; LANES],
}

/// A stretch of a section, and its payload.
pub struct CodedStretch<'a> {
    pub bytes: &'a [u8],
    pub encoded: Encoded,
}

impl Sections {
    /// The payload, given the stretches of each coded section, if it reads back as these sections
    /// of a chunk of `len` bytes.
    pub fn write(&self, coded: &[Vec<CodedStretch>], len: usize) -> Option<Vec<u8>> {
        let mut payload = self.checksum.to_le_bytes().to_vec();
        put_number(&mut payload, self.corrections.len());
        payload.extend_from_slice(&self.corrections);
        for section in coded {
            put_number(&mut payload, section.len());
            for CodedStretch { bytes, encoded } in section {
                put_number(&mut payload, bytes.len());
                put_number(&mut payload, encoded.payload.len());
                payload.extend_from_slice(&encoded.payload);
            }
        }
        // The chooser has decoded and compared what our own codecs wrote, and they are the slow ones.
        let mut stretches = coded.iter().flatten();
        let read = Self::read_with(&payload, len, |nested, len| match stretches.next() {
            Some(CodedStretch { bytes, encoded })
                if encoded.pipeline.has_own_stage()
                    && encoded.payload == nested
                    && bytes.len() == len =>
            {
                Ok(bytes.to_vec())
            }
            _ => decode(nested, len),
        });
        (read.as_ref() == Ok(self)).then_some(payload)
    }

    /// Reads the payload of a chunk of `len` bytes.
    pub fn read(payload: &[u8], len: usize) -> Result<Self> {
        Self::read_with(payload, len, decode)
    }

    fn read_with(
        payload: &[u8],
        len: usize,
        mut decode_nested: impl FnMut(&[u8], usize) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let (checksum, mut input) = payload.split_first_chunk().ok_or(MALFORMED)?;
        let corrections = take_bytes(&mut input)?.to_vec();
        let mut sections =
            Self { checksum: u64::from_le_bytes(*checksum), corrections, ..Self::default() };
        let mut room = max_expanded(len);
        let first = [&mut sections.recipe, &mut sections.coefficients];
        for section in first.into_iter().chain(&mut sections.lanes) {
            for _ in 0..take_number(&mut input).ok_or(MALFORMED)? {
                let len = take_number(&mut input).filter(|len| (1..=room).contains(len));
                let len = len.ok_or(Error::Corrupt("a section is too long"))?;
                room -= len;
                let nested = take_bytes(&mut input)?;
                // It can only be the last stage, and would recurse without end.
                if Pipeline::of_payload(nested, len)?.name().ends_with(super::CODEC.name) {
                    return Err(Error::Corrupt("a section is itself coded by rebuild"));
                }
                let stretch = decode_nested(nested, len)?;
                if section.is_empty() {
                    *section = stretch;
                } else {
                    section.extend(stretch);
                }
            }
        }
        if input.is_empty() { Ok(sections) } else { Err(MALFORMED) }
    }
}

fn take_bytes<'a>(input: &mut &'a [u8]) -> Result<&'a [u8]> {
    let len = take_number(input).ok_or(MALFORMED)?;
    input.split_off(..len).ok_or(MALFORMED)
}
