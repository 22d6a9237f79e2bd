//! Long streams become pieces that each decode alone, however the file is fed to the scanner.

use fastrand::Rng;

use super::super::examples::*;
use super::*;

fn assert_each_rebuilds_alone(data: &[u8], streams: &[Placed]) {
    for placed in streams {
        let alone = [Placed { offset: 0, stream: placed.stream.clone() }];
        assert_rebuilds(bytes_of(data, placed), &alone);
    }
}

fn content_of(data: &[u8], streams: &[Placed]) -> Vec<u8> {
    streams.iter().flat_map(|placed| placed.stream.content(bytes_of(data, placed))).collect()
}

fn scan_in_batches(data: &[u8], rng: &mut Rng) -> Vec<Placed> {
    let mut scanner = Scanner::with_limits(SMALL_LIMITS);
    let most = 1 << rng.u32(2..17);
    let mut parts = Vec::new();
    let mut consumed = 0;
    let mut given = 0;
    while given < data.len() {
        given = data.len().min(given + rng.usize(..most));
        let more = if given < data.len() { More::Yes } else { More::No };
        let new = scanner.scan(&data[consumed..given], more);
        consumed += new.iter().map(part_len).sum::<usize>();
        assert!(given - consumed <= SMALL_LIMITS.stream_len);
        parts.extend(new);
    }
    placed(parts, data.len())
}

#[test]
fn pieces_of_a_long_stream_touch_and_decode_alone() {
    let text = prose(200_000, 1);
    let data = zlib_in_blocks(&text, 3001);
    let streams = scan_with(SMALL_LIMITS, &data);
    assert!(streams.len() > 10 && streams.iter().all(|placed| placed.stream.is_piece()));
    assert!(streams.windows(2).all(|pair| pair[0].end() == pair[1].offset));
    let shares_a_byte = |placed: &Placed| match &placed.stream.kind {
        Kind::Deflate(piece) => piece.shared_byte.is_some(),
        Kind::Jpeg { .. } => false,
    };
    assert!(streams.iter().any(shares_a_byte));
    assert!(content_of(&data, &streams) == text);
    assert_each_rebuilds_alone(&data, &streams);
    assert_rebuilds(&data, &streams);
}

#[test]
fn pieces_of_a_long_png_may_end_at_a_joint() {
    let rows = png_rows(200, 200, 1);
    let stream = zlib_in_blocks(&rows, 2000);
    let first_piece_len = scan_with(SMALL_LIMITS, &stream)[0].stream.len;
    for chunk_len in [2, 3, 1000].into_iter().chain(first_piece_len - 1..=first_piece_len + 1) {
        let data = png_of(200, 200, &stream, chunk_len);
        let streams = scan_with(SMALL_LIMITS, &data);
        assert!(streams.len() > 5 && content_of(&data, &streams) == rows, "{chunk_len}");
        assert_each_rebuilds_alone(&data, &streams);
    }
}

#[test]
fn a_stream_is_followed_through_pieces_that_cannot_gain() {
    let end = prose(40_000, 2);
    let data = zlib_in_blocks(&[prose(40_000, 1), noise(60_000, 1), end.clone()].concat(), 3001);
    let streams = scan_with(SMALL_LIMITS, &data);
    assert!(streams.windows(2).any(|pair| pair[1].offset - pair[0].end() > 20_000));
    assert!(content_of(&data, &streams).ends_with(&end));
    assert_each_rebuilds_alone(&data, &streams);
}

#[test]
fn a_piece_is_shortened_when_its_nested_streams_cost_too_much() {
    let member = |seed| gzip(&prose(300, seed).repeat(30));
    let members: Vec<_> = (0..120).map(member).collect();
    let data = zlib_in_blocks(&members.concat(), 2000);
    let streams = scan_with(SMALL_LIMITS, &data);
    assert!(streams.iter().all(|placed| placed.stream.cost <= SMALL_LIMITS.stream_cost));
    assert!(count(&streams) - streams.len() > 70, "{}", count(&streams) - streams.len());
    assert_each_rebuilds_alone(&data, &streams);
}

#[test]
fn a_deflated_photo_is_not_cut_into_pieces() {
    let photo = jpeg(170, 170, 1);
    assert!(photo.len() > SMALL_LIMITS.chunk_cost + 3001);
    let data = zlib_in_blocks(&photo, 3001);
    let streams = scan_with(SMALL_LIMITS, &data);
    assert!(streams.len() == 1 && nested(&streams[0])[0].stream.is_jpeg());
    assert_rebuilds(&data, &streams);
}

#[test]
fn batch_boundaries_change_nothing() {
    let small = |seed| [png(30, 20, seed), noise(100, seed), gzip(&prose(900, seed))].concat();
    let data = [
        (0..20).flat_map(small).collect(),
        with_exif(&jpeg(64, 64, 1), &jpeg(32, 32, 2)),
        zlib_in_blocks(&prose(100_000, 1), 3001),
        png_of(200, 200, &zlib_in_blocks(&png_rows(200, 200, 1), 2000), 500),
        noise(50_000, 1),
    ]
    .concat();
    let whole = scan_with(SMALL_LIMITS, &data);
    assert!(whole.len() > 50);
    for seed in 0..12 {
        let in_batches = scan_in_batches(&data, &mut Rng::with_seed(seed));
        assert!(format!("{in_batches:?}") == format!("{whole:?}"), "seed {seed}");
    }
}
