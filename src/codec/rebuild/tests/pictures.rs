//! The rows of a PNG are stored in the form that suits the picture, and come back with their filters.

use fastrand::Rng;

use super::super::examples::*;
use super::super::lanes::{BINARY_LANE, PIXELS_LANE, SIGNALS_LANE};
use super::super::rows::{self, Rows, Shape};
use super::*;

fn header(width: u32, depth: u8, colour: u8) -> Vec<u8> {
    [&width.to_be_bytes()[..], &[0, 0, 0, 9, depth, colour, 0, 0, 0]].concat()
}

/// Worked out from the PNG specification, for one row under each filter.
#[test]
fn each_filter_predicts_as_png_defines() {
    let rows = Rows::from_header(&header(3, 8, 0)).unwrap();
    let filtered = [[0, 10, 200, 30], [1, 5, 250, 2], [2, 1, 2, 3], [3, 250, 4, 4], [4, 1, 1, 1]];
    let pixels = [[10, 200, 30], [5, 255, 1], [6, 1, 4], [253, 131, 71], [254, 132, 72]];
    let unfiltered = rows.unfilter(&filtered.concat()).unwrap();
    assert_eq!((unfiltered.filters, unfiltered.pixels), (vec![0, 1, 2, 3, 4], pixels.concat()));
    assert!(rows.unfilter(&[5, 0, 0, 0]).is_none());
}

#[test]
fn any_rows_of_any_shape_come_back_wherever_a_piece_ends() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..300 {
        let (depth, colour) = [(1, 0), (4, 3), (8, 2), (8, 6), (16, 4), (16, 6)][rng.usize(..6)];
        let rows = Rows::from_header(&header(rng.u32(1..9), depth, colour)).unwrap();
        let row_len = rows.shape.row_len;
        let mut plain = noise(rng.usize(2 * row_len + 2..9 * row_len), rng.u64(..));
        plain.iter_mut().step_by(row_len + 1).for_each(|filter| *filter %= 5);
        let whole = rows.unfilter(&plain).unwrap();
        let zeros = vec![0; row_len];
        assert_eq!(rows::filter(rows.shape, &whole.filters, &zeros, &whole.pixels).unwrap(), plain);

        let (first, second) = plain.split_at(rng.usize(row_len + 1..plain.len()));
        let later = rows.after(first).unwrap().unfilter(second).unwrap();
        assert!(whole.pixels.ends_with(&later.pixels) && whole.filters.ends_with(&later.filters));
    }
}

#[test]
fn photos_go_to_the_image_coder_and_drawings_to_the_screen_coder() {
    let stored = |rows: &[u8]| {
        let data = png_of(120, 90, &zlib(rows), 8192);
        let sections = assert_rebuilds(&data, &scan(&data));
        let [Step::Deflate(step)] = &steps(&sections)[..] else { panic!("not one stream") };
        (step.lane, step.rows.is_some())
    };
    assert_eq!(stored(&photo_rows(120, 90, 1)), (SIGNALS_LANE, true));
    let drawing = noise(5 * 360, 1).repeat(18);
    let filters: Vec<_> = noise(90, 1).iter().map(|filter| filter % 5).collect();
    let shape = Shape { row_len: 360, pixel_len: 3 };
    assert_eq!(
        stored(&rows::filter(shape, &filters, &[0; 360], &drawing).unwrap()),
        (PIXELS_LANE, true)
    );
    // Bytes that name no filter.
    assert_eq!(stored(&prose(90 * 361, 1)), (BINARY_LANE, false));
}

#[test]
fn each_piece_of_a_long_photo_is_unfiltered_alone() {
    let data = png_of(200, 150, &zlib_in_blocks(&photo_rows(200, 150, 1), 3001), 8192);
    let streams = scan_with(SMALL_LIMITS, &data);
    assert!(streams.len() > 3);
    let mut is_unfiltered = Vec::new();
    for placed in &streams {
        let alone = [Placed { offset: 0, stream: placed.stream.clone() }];
        let sections = assert_rebuilds(bytes_of(&data, placed), &alone);
        let [Step::Deflate(step)] = &steps(&sections)[..] else { panic!("not one stream") };
        is_unfiltered.push(step.rows.is_some());
    }
    // Each decides for itself, and a short one may gain nothing by it.
    assert!(is_unfiltered[1..].iter().filter(|is_so| **is_so).count() >= 2, "{is_unfiltered:?}");
}
