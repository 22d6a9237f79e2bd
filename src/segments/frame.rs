//! The checksummed envelope around everything in a segment or in the metadata copy.

use std::ops::Range;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::disk::File;
use crate::error::{Context, Damage, Result};

pub const HEADER: usize = 32;
/// Far above any chunk or record; it bounds what a reader allocates.
const MAX_LEN: u32 = 1 << 30;
/// A payload up to this long is cheaper to copy behind its header than to write apart.
const MAX_COPIED: usize = 16 << 10;
/// How much is read at a time in search of the next header behind damage.
const SEARCH_WINDOW: usize = 256 << 10;

// The fields of a header, all little-endian.
const KIND: usize = 0;
const ID: Range<usize> = 1..8;
const PAYLOAD_LEN: Range<usize> = 8..12;
const DECODED_LEN: Range<usize> = 12..16;
const PAYLOAD_CHECKSUM: Range<usize> = 16..24;
const HEADER_CHECKSUM: Range<usize> = 24..HEADER;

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

    pub fn seal(commit: u64) -> Self {
        Self::new(Kind::Seal, commit, &[], 0)
    }

    /// The size of a frame around this payload.
    pub fn size_of(payload: &[u8]) -> u64 {
        (HEADER + payload.len()) as u64
    }

    pub fn size(&self) -> u64 {
        HEADER as u64 + u64::from(self.payload_len)
    }

    fn matches(&self, payload: &[u8]) -> bool {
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

fn get_field(header: &[u8], field: Range<usize>) -> u64 {
    let mut bytes = [0; 8];
    bytes[..field.len()].copy_from_slice(&header[field]);
    u64::from_le_bytes(bytes)
}

fn set_field(header: &mut [u8], field: Range<usize>, value: u64) {
    let len = field.len();
    header[field].copy_from_slice(&value.to_le_bytes()[..len]);
}

impl Frames<'_> {
    fn header_checksum(&self, header: &[u8], offset: u64) -> u64 {
        xxh3_64_with_seed(&header[..HEADER_CHECKSUM.start], self.seed.wrapping_add(offset))
    }

    fn parse(&self, bytes: &[u8], offset: u64) -> Option<Frame> {
        let header = bytes.get(..HEADER)?;
        let kinds = [Kind::Chunk, Kind::Record, Kind::Seal];
        let frame = Frame {
            kind: kinds.into_iter().find(|kind| *kind as u8 == header[KIND])?,
            id: get_field(header, ID),
            payload_len: get_field(header, PAYLOAD_LEN) as u32,
            decoded_len: get_field(header, DECODED_LEN) as u32,
            checksum: get_field(header, PAYLOAD_CHECKSUM),
        };
        let is_sound = get_field(header, HEADER_CHECKSUM) == self.header_checksum(header, offset)
            && frame.payload_len <= MAX_LEN
            && frame.decoded_len <= MAX_LEN;
        is_sound.then_some(frame)
    }

    fn header_of(&self, frame: &Frame, offset: u64) -> [u8; HEADER] {
        let mut header = [0; HEADER];
        header[KIND] = frame.kind as u8;
        set_field(&mut header, ID, frame.id);
        set_field(&mut header, PAYLOAD_LEN, frame.payload_len.into());
        set_field(&mut header, DECODED_LEN, frame.decoded_len.into());
        set_field(&mut header, PAYLOAD_CHECKSUM, frame.checksum);
        let checksum = self.header_checksum(&header, offset);
        set_field(&mut header, HEADER_CHECKSUM, checksum);
        header
    }

    pub fn write(&self, offset: u64, frame: &Frame, payload: &[u8]) -> Result<()> {
        let header = self.header_of(frame, offset);
        if payload.len() <= MAX_COPIED {
            return self.write_at(&[&header, payload].concat(), offset);
        }
        self.write_at(&header, offset)?;
        self.write_at(payload, offset + HEADER as u64)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.file.write_at(bytes, offset).context(format_args!("cannot write {}", self.name))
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
        match self.parse(&bytes, offset) {
            Some(frame) if frame.matches(&bytes[HEADER..]) => Ok((frame, bytes)),
            _ => Err(Damage::Checksum { file: self.name.into(), offset }.into()),
        }
    }

    /// The first sound header at or after `offset`, skipping damage. The payload is not verified.
    pub fn next(&self, mut offset: u64) -> Result<Option<(u64, Frame)>> {
        let mut window = HEADER;
        loop {
            let bytes = self.read_at(offset, window)?;
            for (at, header) in (offset..).zip(bytes.windows(HEADER)) {
                if let Some(frame) = self.parse(header, at) {
                    return Ok(Some((at, frame)));
                }
            }
            if bytes.len() < window {
                return Ok(None);
            }
            offset += (window - HEADER + 1) as u64;
            window = SEARCH_WINDOW;
        }
    }
}
