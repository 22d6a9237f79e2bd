use fastrand::Rng;

use super::super::kernel::Portable;
use super::*;
use crate::codec::Pipeline;
use crate::codec::signal::synthetic::noise;

/// Lines of text in a dozen glyphs, on a gradient.
fn screenshot(columns: usize, rows: usize, seed: u64) -> Vec<u8> {
    let glyphs = noise(12 * 64, 1);
    let mut rng = Rng::with_seed(seed);
    let text: Vec<usize> = (0..columns * rows / 64).map(|_| rng.usize(..12)).collect();
    let pixel = |index: usize| {
        let (x, y) = (index % columns, index / columns);
        let ink = glyphs[64 * text[y / 8 * (columns / 8) + x / 8] + y % 8 * 8 + x % 8];
        if y / 8 % 2 == 0 && ink < 90 { [ink, ink, 2 * ink] } else { [200, 220, (y / 32) as u8] }
    };
    (0..columns * rows).flat_map(pixel).collect()
}

fn encoded(data: &[u8], pictures: &[Picture]) -> Vec<u8> {
    let body = encode_pictures(data, pictures, &mut { usize::MAX }).unwrap();
    assert!(decode(&body, &[], data.len()).unwrap() == data);
    body
}

const SCREEN: Picture = Picture { len: 3 * 256 * 128, row_len: 3 * 256, pixel_len: 3 };

#[test]
fn a_screenshot_beats_the_general_coders_and_a_second_like_it_costs_less() {
    let [first, second] = [1, 2].map(|seed| screenshot(256, 128, seed));
    let alone = encoded(&first, &[SCREEN]).len();
    for spec in ["xz", "cm"] {
        assert!(alone < spec.parse::<Pipeline>().unwrap().encode(&first).unwrap().len(), "{spec}");
    }
    assert!(encoded(&[&first[..], &second].concat(), &[SCREEN; 2]).len() < alone * 18 / 10);
    assert!(encoded(&first.repeat(2), &[SCREEN; 2]).len() < alone * 12 / 10);
}

#[test]
fn pictures_of_any_shape_follow_each_other_and_may_end_anywhere() {
    let mut rng = Rng::with_seed(1);
    let source = [screenshot(64, 16, 1), noise(1000, 1), vec![255; 1000]].concat();
    for _ in 0..200 {
        let mut data = Vec::new();
        let mut pictures = Vec::new();
        for _ in 0..rng.usize(..5) {
            let (pixel_len, len) = (rng.usize(1..=MAX_PIXEL_LEN), rng.usize(..400));
            data.extend(&source[rng.usize(..source.len() - len)..][..len]);
            pictures.push(Picture { len, row_len: pixel_len + rng.usize(..40), pixel_len });
        }
        encoded(&data, &pictures);
    }
}

#[test]
fn it_gives_up_when_the_work_runs_out() {
    let mut work_left = 1 << 20;
    assert!(encode_pictures(&screenshot(256, 128, 1), &[SCREEN], &mut work_left).is_some());
    assert!((1..(1 << 20) - SCREEN.len / 3).contains(&work_left));
    assert_eq!(encode_pictures(&noise(SCREEN.len, 1), &[SCREEN], &mut work_left), None);
}

#[test]
fn the_portable_kernel_writes_the_same_bitstream() {
    let data = screenshot(256, 128, 1);
    let mut coder = Encoder::new(Vec::new());
    let work_left = &mut { usize::MAX };
    Pass { coder: &mut coder, known: &data, pictures: &[SCREEN], work_left }.run(Portable);
    assert!(encoded(&data, &[SCREEN]).ends_with(&coder.finish()));
}
