//! The size targets, in bits per byte. They need the corpus, so they run only when asked for.

use crate::codec::tests::corpus_files::{CALGARY, bits_per_byte, calgary_mean, read};

fn assert_below(spec: &str, target: f64) {
    let mean = calgary_mean(spec);
    assert!(mean < target, "{spec} takes {mean:.3}, and should take less than {target:.3}");
}

fn order_0_entropy(data: &[u8]) -> f64 {
    let mut counts = [0u32; 256];
    data.iter().for_each(|byte| counts[usize::from(*byte)] += 1);
    let shares = counts.iter().filter(|n| **n > 0).map(|n| f64::from(*n) / data.len() as f64);
    shares.map(|share| -share * share.log2()).sum()
}

#[test]
#[ignore = "needs the corpus"]
fn arith_is_within_a_percent_of_the_entropy() {
    let entropies = CALGARY.map(|name| order_0_entropy(&read(&format!("calgary/{name}"))));
    assert_below("arith", 1.01 * entropies.iter().sum::<f64>() / entropies.len() as f64);
}

#[test]
#[ignore = "needs the corpus"]
fn each_model_beats_its_simpler_rival() {
    for (spec, rival) in
        [("rank", "successor"), ("context", "arith"), ("dhpc", "arith"), ("dmc", "deflate")]
    {
        assert_below(spec, calgary_mean(rival));
    }
}

#[test]
#[ignore = "needs the corpus"]
fn ppm_and_block_sorting_meet_their_targets() {
    for (spec, target) in [("ppm", 2.40), ("ppmstar", 2.45), ("ppmd", 2.12), ("bwt", 2.30)] {
        assert_below(spec, target);
    }
}

#[test]
#[ignore = "needs the corpus"]
fn escape_d_matches_the_published_figures_on_the_bible() {
    let bible = read("samples/bible.txt");
    for (order, published) in (2..).zip([2.44, 1.90, 1.66, 1.58, 1.56]) {
        let measured = bits_per_byte(&format!("ppm:escape=d,order={order}"), &bible);
        assert!((measured - published).abs() <= 0.02, "order {order} takes {measured:.3}");
    }
}
