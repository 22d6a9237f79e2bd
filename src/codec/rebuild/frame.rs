//! The checksums and sizes around a deflate stream, which are computed again and so not stored.

/// A zip member's local header, without its name and extra field.
pub const ZIP_HEADER_LEN: usize = 30;
/// Where that header holds the CRC and the two sizes.
pub const ZIP_FIELDS: std::ops::Range<usize> = 14..26;
const ZIP_DESCRIPTOR_SIGNATURE: &[u8] = b"PK\x07\x08";

/// Which fields are computed. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Frame {
    /// None.
    Bare,
    /// The Adler-32 behind the stream.
    Zlib,
    /// The CRC and the size behind the stream.
    Gzip,
    /// The CRC and the sizes in the local header.
    ZipHeader,
    /// The data descriptor behind the stream.
    ZipDescriptor,
}

impl Frame {
    pub const ALL: [Self; 5] =
        [Self::Bare, Self::Zlib, Self::Gzip, Self::ZipHeader, Self::ZipDescriptor];

    pub fn trailer_len(self) -> usize {
        match self {
            Self::Bare | Self::ZipHeader => 0,
            Self::Zlib => 4,
            Self::Gzip => 8,
            Self::ZipDescriptor => ZIP_DESCRIPTOR_SIGNATURE.len() + ZIP_FIELDS.len(),
        }
    }

    /// What follows a stream of `deflated_len` bytes that holds `plain`.
    pub fn trailer(self, plain: &[u8], deflated_len: usize) -> Vec<u8> {
        match self {
            Self::Bare | Self::ZipHeader => Vec::new(),
            Self::Zlib => adler32(plain).to_be_bytes().to_vec(),
            Self::Gzip => [crc32(plain), plain.len() as u32].map(u32::to_le_bytes).concat(),
            Self::ZipDescriptor => {
                [ZIP_DESCRIPTOR_SIGNATURE, &zip_fields(plain, deflated_len)].concat()
            }
        }
    }
}

pub fn zip_fields(plain: &[u8], deflated_len: usize) -> Vec<u8> {
    [crc32(plain), deflated_len as u32, plain.len() as u32].map(u32::to_le_bytes).concat()
}

/// The length of a local header's name and extra field, from the four bytes that follow `ZIP_FIELDS`.
pub fn zip_name_and_extra_len(lengths: &[u8]) -> Option<usize> {
    let &[name_low, name_high, extra_low, extra_high] = lengths.first_chunk()?;
    let name_len = u16::from_le_bytes([name_low, name_high]);
    let extra_len = u16::from_le_bytes([extra_low, extra_high]);
    Some(usize::from(name_len) + usize::from(extra_len))
}

pub fn crc32(data: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(data);
    crc.sum()
}

pub fn adler32(data: &[u8]) -> u32 {
    const MODULUS: u32 = 65521;
    /// The most bytes whose sums fit 32 bits.
    const RUN: usize = 5552;

    let mut sum = 1;
    let mut sum_of_sums = 0;
    for run in data.chunks(RUN) {
        for byte in run {
            sum += u32::from(*byte);
            sum_of_sums += sum;
        }
        sum %= MODULUS;
        sum_of_sums %= MODULUS;
    }
    sum_of_sums << 16 | sum
}
