//! The checksummed envelope around everything in a segment or in the metadata copy.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::disk::File;
use crate::error::{Context, Damage, Result};

pub const HEADER: usize = 32;
/// Far above any chunk or record; it bounds what a reader allocates.
const MAX_LEN: u32 = 1 << 30;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// File data; the id is the chunk's.
    Chunk = 0xc1,
    /// Metadata rows; the id is their commit's number.
    Record = 0xc2,
    /// Empty; says that the commit with this id is whole.
    Seal = 0xc3,
}

#[derive(Debug, Clone, Copy)]
pub struct Frame {
    pub kind: Kind,
    pub id: u64,
    pub payload_len: u32,
    pub decoded_len: u32,
    checksum: u64,
}

impl Frame {
    pub fn new(kind: Kind, id: u64, payload: &[u8], decoded_len: usize) -> Self {
        Self {
            kind,
            id,
            payload_len: payload.len() as u32,
            decoded_len: decoded_len as u32,
            checksum: xxh3_64(payload),
        }
    }

    /// The size of a frame around this payload.
    pub fn size_of(payload: &[u8]) -> u64 {
        (HEADER + payload.len()) as u64
    }

    pub fn size(&self) -> u64 {
        HEADER as u64 + u64::from(self.payload_len)
    }

    pub fn vouches_for(&self, payload: &[u8]) -> bool {
        payload.len() == self.payload_len as usize && xxh3_64(payload) == self.checksum
    }
}

/// One file of frames. A header is valid only under its file's seed and at its own offset.
#[derive(Clone, Copy)]
pub struct Frames<'a> {
    pub file: &'a dyn File,
    pub name: &'a str,
    pub seed: u64,
}

impl Frames<'_> {
    fn check(&self, header: &[u8], offset: u64) -> [u8; 8] {
        xxh3_64_with_seed(&header[..24], self.seed.wrapping_add(offset)).to_le_bytes()
    }

    fn parse(&self, header: &[u8], offset: u64) -> Option<Frame> {
        let header = header.get(..HEADER)?;
        let kind = [Kind::Chunk, Kind::Record, Kind::Seal]
            .into_iter()
            .find(|kind| *kind as u8 == header[0])?;
        let number = |range: std::ops::Range<usize>| {
            header[range].iter().rev().fold(0, |n, b| n << 8 | u64::from(*b))
        };
        let (payload_len, decoded_len) = (number(8..12) as u32, number(12..16) as u32);
        let sound =
            header[24..] == self.check(header, offset) && payload_len.max(decoded_len) <= MAX_LEN;
        sound.then(|| Frame {
            kind,
            id: number(1..8),
            payload_len,
            decoded_len,
            checksum: number(16..24),
        })
    }

    pub fn write(&self, offset: u64, frame: &Frame, payload: &[u8]) -> Result<()> {
        let mut bytes = Vec::with_capacity(HEADER);
        bytes.extend((frame.id << 8 | frame.kind as u64).to_le_bytes());
        bytes.extend(frame.payload_len.to_le_bytes());
        bytes.extend(frame.decoded_len.to_le_bytes());
        bytes.extend(frame.checksum.to_le_bytes());
        bytes.extend(self.check(&bytes, offset));
        // A short payload is cheaper to copy than to write apart.
        let result = if payload.len() <= 16 << 10 {
            bytes.extend_from_slice(payload);
            self.file.write_at(&bytes, offset)
        } else {
            self.file
                .write_at(&bytes, offset)
                .and_then(|()| self.file.write_at(payload, offset + HEADER as u64))
        };
        result.context(format_args!("cannot write {}", self.name))
    }

    fn read_at(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        let count = self
            .file
            .read_at(&mut bytes, offset)
            .context_of_read(format_args!("cannot read {}", self.name))?;
        bytes.truncate(count);
        Ok(bytes)
    }

    /// A whole, verified frame of `size` bytes; its payload begins at `HEADER`.
    pub fn read(&self, offset: u64, size: u64) -> Result<(Frame, Vec<u8>)> {
        let bytes = self.read_at(offset, size.min(MAX_LEN.into()) as usize)?;
        match self.parse(&bytes, offset).filter(|frame| frame.vouches_for(&bytes[HEADER..])) {
            Some(frame) => Ok((frame, bytes)),
            None => Err(Damage::Checksum { file: self.name.into(), offset }.into()),
        }
    }

    /// The first sound header at or after `offset`, skipping damage. The payload is not verified.
    pub fn next(&self, mut offset: u64) -> Result<Option<(u64, Frame)>> {
        let mut window = HEADER;
        loop {
            let bytes = self.read_at(offset, window)?;
            let found = (offset..)
                .zip(bytes.windows(HEADER))
                .find_map(|(at, header)| Some((at, self.parse(header, at)?)));
            if found.is_some() || bytes.len() < window {
                return Ok(found);
            }
            offset += (window - HEADER + 1) as u64;
            window = 256 << 10;
        }
    }
}
