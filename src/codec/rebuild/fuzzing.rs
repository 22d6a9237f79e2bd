//! The fuzz targets for the scanner, which reads users' files, and for the recipes that rebuild them.

use xxhash_rust::xxh3::xxh3_64;

use super::assemble::assemble;
use super::container::Sections;
use super::encode::sound_sections;
use super::examples::{self, Packing, prose};
use super::lanes::LANES;
use super::limits::{Limits, MAX_EXPANSION};
use super::recipe::{put_number, take_number};
use super::stream::Kind;
use super::{More, Part, Placed, Scanner};

/// Short inputs make pieces under these, and no JPEG takes long.
const LIMITS: Limits = Limits {
    chunk_cost: 2 << 10,
    stream_cost: 48 << 10,
    plain_len: 32 << 10,
    stream_len: 16 << 10,
};

fn scan(data: &[u8]) -> Vec<Placed> {
    let mut streams = Vec::new();
    let mut offset = 0;
    for part in Scanner::with_limits(LIMITS).scan(data, More::No) {
        match part {
            Part::Plain { len } => offset += len,
            Part::Stream(stream) => {
                let len = stream.len;
                assert!(
                    (1..=LIMITS.stream_len).contains(&len) && stream.cost <= len * MAX_EXPANSION
                );
                streams.push(Placed { offset, stream });
                offset += len;
            }
        }
    }
    assert_eq!(offset, data.len());
    streams
}

/// The input is a file.
pub fn check_scanner(input: &[u8]) {
    let streams = scan(input);
    for placed in &streams {
        if let Kind::Deflate(piece) = &placed.stream.kind {
            let content = placed.stream.content(&input[placed.offset..placed.end()]);
            assert_eq!(content.len(), piece.plain_len);
        }
    }
    let sections = sound_sections(input, &streams).expect("any file can be taken apart").sections;
    assert!(assemble(&sections, input.len()).as_deref() == Ok(input));
}

/// Each kind of file.
pub fn seeds_for_scanner() -> Vec<Vec<u8>> {
    let text = prose(150, 1).repeat(3);
    let long_rows = examples::zlib_in_blocks(&examples::photo_rows(40, 40, 1), 700);
    vec![
        examples::zip(&[("a", &text), ("b", &text[50..])]),
        examples::zip_with(Packing::Streamed, &[("a", &text)]),
        examples::gzip(&[&text[..], &examples::zlib(&text)].concat()),
        examples::zlib_in_blocks(&prose(300, 2).repeat(16), 700),
        examples::png_of(20, 10, &examples::zlib(&examples::png_rows(20, 10, 1)), 50),
        examples::png_of(40, 40, &long_rows, 200),
        examples::with_exif(&examples::jpeg(32, 24, 1), b"block"),
        examples::progressive_jpeg(32, 24, 1),
    ]
}

/// The input is the chunk's length, its checksum, and each section behind its length, uncoded.
/// The `decoders` target covers the coded form, in which few changes would get past the nested codecs.
pub fn check_rebuilder(mut input: &[u8]) {
    let Some(len) = take_number(&mut input).filter(|len| *len <= LIMITS.stream_len) else { return };
    let Some((checksum, mut input)) = input.split_first_chunk() else { return };
    let mut sections = Sections { checksum: u64::from_le_bytes(*checksum), ..Sections::default() };
    for section in sections_of(&mut sections) {
        let len = take_number(&mut input).unwrap_or(0).min(input.len());
        *section = input.split_off(..len).unwrap_or_default().to_vec();
    }
    if let Ok(data) = assemble(&sections, len) {
        assert_eq!((data.len(), xxh3_64(&data)), (len, sections.checksum));
    }
}

pub fn seeds_for_rebuilder() -> Vec<Vec<u8>> {
    let seed = |file: &Vec<u8>| {
        let mut sections =
            sound_sections(file, &scan(file)).expect("any file can be taken apart").sections;
        let mut seed = Vec::new();
        put_number(&mut seed, file.len());
        seed.extend(sections.checksum.to_le_bytes());
        for section in sections_of(&mut sections) {
            put_number(&mut seed, section.len());
            seed.append(section);
        }
        seed
    };
    seeds_for_scanner().iter().map(seed).collect()
}

fn sections_of(sections: &mut Sections) -> Vec<&mut Vec<u8>> {
    let mut all = Vec::with_capacity(3 + LANES);
    all.extend([&mut sections.recipe, &mut sections.corrections, &mut sections.coefficients]);
    all.extend(&mut sections.lanes);
    all
}
