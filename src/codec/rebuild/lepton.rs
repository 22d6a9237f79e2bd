//! Codes one JPEG with `lepton_jpeg`, and keeps of its file only what cannot be written again.
//!
//! The file's fixed header holds the library's build, and its tables are deflated by whichever
//! backend flate2 has. Neither is stored, so a payload depends on neither.

use std::io::{Cursor, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use flate2::Compression;
use flate2::read::ZlibDecoder;
use flate2::write::ZlibEncoder;
use lepton_jpeg::{EnabledFeatures, SingleThreadPool, decode_lepton, encode_lepton};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::jpeg::{MAX_SIDE, START_OF_IMAGE};
use crate::codec::MAX_CHUNK;

const FIXED_HEADER_LEN: usize = 28;
/// The magic, format 1, a kind of JPEG that the decoder ignores, one partition, and the mark of the fields that follow.
const FILE_START: &[u8] = b"\xcf\x84\x01Z\x01\0\0\0MS";
/// Both 16-bit predictors, encoder 0.5.8, and no git revision.
const FLAGS_AND_VERSION: [u8; 6] = [0x83, 58, 0, 0, 0, 0];
const END_OF_TABLES: &[u8] = b"CMP";
/// A file ends with its own length.
const TRAILER_LEN: usize = 4;

/// A coded JPEG.
#[derive(Debug, Clone, Copy)]
pub struct Coded<Bytes> {
    /// The JPEG's own headers, and what is odd about its scans. Similar from photo to photo.
    pub tables: Bytes,
    pub coefficients: Bytes,
}

impl<Bytes: AsRef<[u8]>> Coded<Bytes> {
    pub fn checksum(&self) -> u32 {
        xxh3_64_with_seed(self.coefficients.as_ref(), xxh3_64(self.tables.as_ref())) as u32
    }
}

fn features() -> EnabledFeatures {
    EnabledFeatures {
        progressive: true,
        reject_dqts_with_zeros: true,
        max_jpeg_width: MAX_SIDE as u32,
        max_jpeg_height: MAX_SIDE as u32,
        use_16bit_dc_estimate: true,
        use_16bit_adv_predict: true,
        accept_invalid_dht: false,
        max_partitions: 1,
        max_processor_threads: 1,
        max_jpeg_file_size: (START_OF_IMAGE.len() + MAX_CHUNK) as u32,
        stop_reading_at_eoi: false,
    }
}

/// `picture` is a JPEG without its start marker and leading metadata. `None` if the library refuses it.
pub fn encode(picture: &[u8]) -> Option<Coded<Vec<u8>>> {
    let mut jpeg = Cursor::new([&START_OF_IMAGE, picture].concat());
    let mut file = Cursor::new(Vec::new());
    let run = || encode_lepton(&mut jpeg, &mut file, &features(), &SingleThreadPool {});
    catch_unwind(AssertUnwindSafe(run)).ok()?.ok()?;
    let (header, rest) = file.get_ref().split_at_checked(FIXED_HEADER_LEN)?;
    let (deflated, rest) =
        rest.split_at_checked(u32::from_le_bytes(*header.last_chunk()?) as usize)?;
    let mut tables = Vec::new();
    ZlibDecoder::new(deflated).read_to_end(&mut tables).ok()?;
    let (coefficients, _) = rest.strip_prefix(END_OF_TABLES)?.split_last_chunk::<TRAILER_LEN>()?;
    Some(Coded { tables, coefficients: coefficients.to_vec() })
}

/// Gives the `len` bytes of the picture. The library trusts the sizes in `coded`, so the caller
/// has verified its checksum.
pub fn decode(coded: Coded<&[u8]>, len: usize) -> Option<Vec<u8>> {
    let jpeg_len = START_OF_IMAGE.len() + len;
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::none());
    encoder.write_all(coded.tables).ok()?;
    let deflated = encoder.finish().ok()?;
    let number = |value: usize| (value as u32).to_le_bytes();
    let mut file = [
        FILE_START,
        &number(coded.tables.len()),
        &FLAGS_AND_VERSION,
        &number(jpeg_len),
        &number(deflated.len()),
        &deflated,
        END_OF_TABLES,
        coded.coefficients,
    ]
    .concat();
    file.extend(number(file.len() + TRAILER_LEN));
    let mut jpeg = Vec::with_capacity(jpeg_len);
    let run = || decode_lepton(&mut &file[..], &mut jpeg, &features(), &SingleThreadPool {});
    catch_unwind(AssertUnwindSafe(run)).ok()?.ok()?;
    if jpeg.len() != jpeg_len {
        return None;
    }
    jpeg.drain(..START_OF_IMAGE.len());
    Some(jpeg)
}
