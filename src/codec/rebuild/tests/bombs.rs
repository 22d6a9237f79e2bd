//! Files that are made to expand cause little work, which these tests count.

use super::super::examples::*;
use super::*;

/// About what a core inflates in a tenth of a second, if it is all zeros.
const LITTLE_WORK: u64 = 64 << 20;

struct Work {
    /// Bytes inflated, copied or walked by the scanner.
    scanned: u64,
    /// The cost of what an encoder would be given.
    taken_apart: usize,
}

fn work_on(data: &[u8]) -> Work {
    let mut work = Work { scanned: 0, taken_apart: 0 };
    for profile in [Profile::Tight, Profile::Archive] {
        let mut scanner = Scanner::new(profile);
        let streams = placed(scanner.scan(data, More::No), data.len());
        let cost = streams.iter().map(|placed| placed.stream.cost).sum();
        work.scanned = work.scanned.max(scanner.allowance.work_done());
        work.taken_apart = work.taken_apart.max(cost);
    }
    work
}

fn local_header() -> Vec<u8> {
    zip_with(Packing::Streamed, &[("a", b"")])[..31].to_vec()
}

/// Deflate blocks, none of them final, for `mebibytes` of zeros.
fn blocks_of_zeros(mebibytes: usize) -> Vec<u8> {
    let mut encoder = flate2::Compress::new(flate2::Compression::best(), false);
    let mut block = Vec::with_capacity(1 << 16);
    encoder.compress_vec(&vec![0; 1 << 20], &mut block, flate2::FlushCompress::Full).unwrap();
    assert_eq!(encoder.total_in(), 1 << 20);
    block.repeat(mebibytes)
}

fn member_of_zeros(mebibytes: usize) -> Vec<u8> {
    [local_header(), blocks_of_zeros(mebibytes), deflate(b"")].concat()
}

#[test]
fn gigabytes_of_zeros_in_one_member_or_in_many_are_left_alone() {
    for data in [member_of_zeros(4000), member_of_zeros(2).repeat(2000)] {
        let work = work_on(&data);
        assert!(work.scanned < 4 * LITTLE_WORK, "{}", work.scanned);
        assert_eq!(work.taken_apart, 0);
    }
}

#[test]
fn a_stream_is_followed_through_a_long_run_of_zeros() {
    let text = prose(200_000, 1);
    let data = [local_header(), blocks_of_zeros(40), deflate(&text)].concat();
    let last = scan(&data).pop().unwrap();
    assert!(last.stream.content(bytes_of(&data, &last)).ends_with(&text));
}

#[test]
fn a_zip_that_expands_a_millionfold_in_layers_causes_little_work() {
    let layer = |inner: &[u8]| zip(&[("a.zip", inner); 16]);
    let mut data = member_of_zeros(16);
    for _ in 0..4 {
        data = layer(&data);
        let work = work_on(&data);
        assert!(work.scanned < LITTLE_WORK, "{}", work.scanned);
        assert!(work.taken_apart < 2 << 20, "{}", work.taken_apart);
    }
    assert!((16 << 20) * 16usize.pow(4) > 1_000_000 * data.len());
}

/// Each member is a stored block that quotes the next header, and all end in the same zeros.
#[test]
fn overlapping_members_are_not_each_inflated() {
    let header = local_header();
    let len = header.len() as u8;
    let quoted = [&[0, len, 0, !len, 0xff], &header[..]].concat();
    let data = [header, quoted.repeat(2000), blocks_of_zeros(20), deflate(b"")].concat();
    let work = work_on(&data);
    assert!(work.scanned < LITTLE_WORK, "{}", work.scanned);
    assert!(work.taken_apart <= Limits::of(Profile::Archive).stream_cost, "{}", work.taken_apart);
}

#[test]
fn repeated_signatures_cause_work_in_proportion() {
    let long_chunk = b"\x7f\0\0\0IDAT\x78\x9c\x07";
    let scan_without_frame = b"\xff\xd8\xff\xda\x00\x06\xff\xd8\xff\xda\x00\x02";
    for pattern in [&long_chunk[..], scan_without_frame, b"\x78\x9c", b"\x1f\x8b\x08\x08"] {
        let data = pattern.repeat((256 << 10) / pattern.len());
        let work = work_on(&data);
        assert!(work.scanned < LITTLE_WORK, "{}", work.scanned);
        assert_eq!(work.taken_apart, 0);
    }
}

#[test]
fn a_jpeg_of_too_many_pixels_is_left_alone() {
    let sound = jpeg(256, 256, 1);
    let size_at = memchr::memmem::find(&sound, b"\xff\xc0\0\x11\x08").unwrap() + 5;
    let is_taken = |profile, side: u16| {
        let mut data = sound.clone();
        data[size_at..][..4].copy_from_slice(&side.to_be_bytes().repeat(2));
        !scan_with(Limits::of(profile), &data).is_empty()
    };
    assert!(is_taken(Profile::Archive, 5000));
    assert!(!is_taken(Profile::Archive, 6000) && !is_taken(Profile::Archive, u16::MAX));
}

#[test]
fn a_real_stream_that_expands_hundreds_of_times_is_taken() {
    let data = gzip(&[prose(1000, 1), vec![0; 400_000]].concat());
    assert!(data.len() * 300 < 400_000);
    assert_rebuilds(&data, &scan(&data));
    assert_eq!(scan(&data).len(), 1);
}
