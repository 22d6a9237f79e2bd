//! A PNG cuts its deflate stream into chunks. The joints between them are gaps in the stream.

/// A chunk's CRC, and the length and type of the next.
const JOINT_LEN: usize = 12;
/// A chunk of an animation's later frames also has a sequence number.
const SEQUENCE_LEN: usize = 4;

/// The bytes inside a stream that do not belong to it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Gaps {
    /// The length of each.
    pub len: usize,
    /// How many of the stream's own bytes lie before each, in order.
    pub places: Vec<usize>,
}

impl Gaps {
    /// The stream's own bytes. `None` if `body` is too short for the gaps.
    pub fn remove_from(&self, mut body: &[u8]) -> Option<Vec<u8>> {
        let mut own = Vec::with_capacity(body.len());
        for place in &self.places {
            own.extend_from_slice(body.split_off(..place.checked_sub(own.len())?)?);
            body.split_off(..self.len)?;
        }
        own.extend_from_slice(body);
        Some(own)
    }

    /// The bytes of all gaps, one after another.
    pub fn bytes_in(&self, body: &[u8]) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        for place in &self.places {
            bytes.extend_from_slice(body.get(place + bytes.len()..)?.get(..self.len)?);
        }
        Some(bytes)
    }

    /// Undoes `remove_from`, given what `bytes_in` gave.
    pub fn insert(&self, own: &[u8], mut gap_bytes: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let mut done = 0;
        for place in &self.places {
            out.extend_from_slice(own.get(done..*place)?);
            out.extend_from_slice(gap_bytes.split_off(..self.len)?);
            done = *place;
        }
        out.extend_from_slice(&own[done..]);
        Some(())
    }

    /// The gaps that lie before one of the stream's first `own_len` bytes.
    pub fn within(&self, own_len: usize) -> Self {
        let count = self.places.partition_point(|place| *place < own_len);
        Self { len: self.len, places: self.places[..count].to_vec() }
    }

    pub fn total_len(&self) -> usize {
        self.len * self.places.len()
    }
}

/// A position in a run of `IDAT` or `fdAT` chunks.
#[derive(Debug, Clone, Copy)]
pub struct Chunks {
    chunk_type: [u8; 4],
    /// The bytes up to the next joint.
    left: usize,
}

/// The stream's own bytes from some position on.
pub struct Joined {
    pub bytes: Vec<u8>,
    pub gaps: Gaps,
    /// The position behind `bytes`.
    end: Chunks,
}

impl Chunks {
    /// Reads the length and type of a chunk, and gives the position at its data and the bytes before that.
    pub fn first(header: &[u8]) -> Option<(Self, usize)> {
        let (len, rest) = header.split_first_chunk()?;
        let chunk_type = *rest.first_chunk()?;
        let sequence_len = match &chunk_type {
            b"IDAT" => 0,
            b"fdAT" => SEQUENCE_LEN,
            _ => return None,
        };
        let left = (u32::from_be_bytes(*len) as usize).checked_sub(sequence_len)?;
        Some((Self { chunk_type, left }, len.len() + chunk_type.len() + sequence_len))
    }

    /// `None` if the chunk has fewer bytes left.
    pub fn skip(self, len: usize) -> Option<Self> {
        Some(Self { left: self.left.checked_sub(len)?, ..self })
    }

    /// Follows the chunks in `data`, which starts at this position, for as long as they go on.
    pub fn join(mut self, mut data: &[u8]) -> Joined {
        const CRC_LEN: usize = 4;

        let gap_len = JOINT_LEN + if self.chunk_type == *b"fdAT" { SEQUENCE_LEN } else { 0 };
        let mut gaps = Gaps { len: gap_len, places: Vec::new() };
        let mut bytes = Vec::new();
        loop {
            let (own, rest) = data.split_at(self.left.min(data.len()));
            bytes.extend_from_slice(own);
            self.left -= own.len();
            let next = rest.get(CRC_LEN..gap_len).and_then(Self::first);
            match next {
                Some((next, _)) if next.chunk_type == self.chunk_type => self = next,
                _ => return Joined { bytes, gaps, end: self },
            }
            gaps.places.push(bytes.len());
            data = &rest[gap_len..];
        }
    }
}

impl Joined {
    /// The position behind the first `own_len` bytes, and before any gap that follows them.
    pub fn position_after(&self, own_len: usize) -> Chunks {
        let next_gap = self.gaps.places.iter().find(|place| **place >= own_len);
        let chunk_end = next_gap.copied().unwrap_or(self.bytes.len() + self.end.left);
        Chunks { left: chunk_end - own_len, ..self.end }
    }
}
