//! Reads file headers. They are hints: a wrong one may cost space, but never correctness.

mod array;
mod picture;
pub mod random_access;
pub mod safetensors;
mod sound;
pub mod tar;

use crate::codec::signal::layout::Layout;

/// The numbers are stored in reasons, so new ones go last.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Unknown,
    Wav,
    Aiff,
    Au,
    Pnm,
    Bmp,
    Fits,
    Npy,
    Elf,
    Jpeg,
    PackedImage,
    Zip,
    Compressed,
    Media,
    Safetensors,
}

impl Format {
    /// In the order of the variants.
    pub const NAMES: [Option<&str>; 15] = [
        None,
        Some("WAV"),
        Some("AIFF"),
        Some("Sun audio"),
        Some("PNM"),
        Some("BMP"),
        Some("FITS"),
        Some("NumPy array"),
        Some("ELF"),
        Some("JPEG"),
        Some("compressed image"),
        Some("zip"),
        Some("compressed stream"),
        Some("video or compressed audio"),
        Some("safetensors"),
    ];

    pub fn is_dense(self) -> bool {
        matches!(self, Self::Jpeg | Self::PackedImage | Self::Zip | Self::Compressed | Self::Media)
    }
}

/// What a header says about some bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Hint {
    pub format: Format,
    /// Always valid.
    pub layout: Option<Layout>,
}

/// A header up to this long is stored as it is, so that it does not mislead the predictor.
const MAX_RAW_HEADER: usize = 160;

impl Hint {
    /// As seen from `distance` bytes further on.
    pub fn moved(self, distance: i64) -> Self {
        Self { layout: self.layout.map(|layout| layout.moved(distance)), ..self }
    }

    /// As seen from the start of `len` other bytes that come first.
    pub fn after_header(self, len: usize) -> Self {
        match self.layout.map(|layout| Layout { skip: layout.skip + len, ..layout }) {
            Some(layout) if layout.skip <= MAX_RAW_HEADER => Self { layout: Some(layout), ..self },
            _ => self.moved(-(len as i64)),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub hint: Hint,
    /// Where the body starts.
    pub start: u64,
    /// `None` if the body runs to the end of the file.
    pub len: Option<u64>,
}

impl Header {
    fn new(format: Format, layout: Option<Layout>, start: u64, len: Option<u64>) -> Self {
        // Rows that are too short or too long to predict from leave a plain series.
        let layout = layout.and_then(|layout| {
            [layout, Layout { row: 0, ..layout }].into_iter().find(Layout::is_valid)
        });
        Self { hint: Hint { format, layout }, start, len }
    }
}

/// Each signature with its offset.
const SIGNATURES: &[(usize, &[u8], Format)] = &[
    (0, b"\x7fELF", Format::Elf),
    (0, b"\xff\xd8\xff", Format::Jpeg),
    (0, b"\x89PNG\r\n", Format::PackedImage),
    (0, b"GIF87a", Format::PackedImage),
    (0, b"GIF89a", Format::PackedImage),
    (8, b"WEBPVP8", Format::PackedImage),
    (0, b"PK\x03\x04", Format::Zip),
    (0, b"\x1f\x8b\x08", Format::Compressed),
    (0, b"\xfd7zXZ\0", Format::Compressed),
    (0, b"\x28\xb5\x2f\xfd", Format::Compressed),
    (4, b"1AY&SY", Format::Compressed),
    (0, b"7z\xbc\xaf\x27\x1c", Format::Compressed),
    (0, b"Rar!\x1a\x07", Format::Compressed),
    (3, b"\x14ftyp", Format::Media),
    (3, b"\x18ftyp", Format::Media),
    (3, b"\x1cftyp", Format::Media),
    (3, b"\x20ftyp", Format::Media),
    (3, b"\x24ftyp", Format::Media),
    (0, b"\x1a\x45\xdf\xa3", Format::Media),
    (0, b"OggS\0", Format::Media),
    (0, b"fLaC\0", Format::Media),
    (0, b"ID3\x03", Format::Media),
    (0, b"ID3\x04", Format::Media),
];

/// The header at the start of `data`, which may be any bytes.
pub fn header(data: &[u8]) -> Option<Header> {
    match data.first_chunk()? {
        b"RIFF" | b"RIFX" | b"RF64" => sound::wav(data),
        b"FORM" => sound::aiff(data),
        b".snd" => sound::au(data),
        [b'P', b'5' | b'6', ..] => picture::pnm(data),
        [b'B', b'M', ..] => picture::bmp(data),
        b"SIMP" | b"XTEN" => array::fits(data),
        b"\x93NUM" => array::npy(data),
        _ => None,
    }
    .or_else(|| {
        let found = SIGNATURES.iter().find(|(at, magic, _)| has(data, *at, magic))?;
        Some(Header::new(found.2, None, 0, None))
    })
}

fn has(data: &[u8], at: usize, magic: &[u8]) -> bool {
    data.get(at..).is_some_and(|rest| rest.starts_with(magic))
}

/// The unsigned integer of `width` bytes, at most four, at `at`.
fn field(data: &[u8], at: usize, width: usize, big_endian: bool) -> Option<usize> {
    let bytes = data.get(at..)?.get(..width)?.iter();
    let push = |value: usize, byte: &u8| value << 8 | usize::from(*byte);
    Some(if big_endian { bytes.fold(0, push) } else { bytes.rev().fold(0, push) })
}
