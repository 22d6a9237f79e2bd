//! The size targets of the dictionary coders and prefix codes, in bits per byte on the Calgary corpus.

use super::corpus_files::{CALGARY, bits_per_byte, calgary_mean, read};

fn assert_below(spec: &str, rival: &str) {
    let (mean, limit) = (calgary_mean(spec), calgary_mean(rival));
    assert!(mean < limit, "{spec} takes {mean:.3} bits per byte, and {rival} {limit:.3}");
}

fn order_0_entropy(data: &[u8]) -> f64 {
    let mut counts = [0u32; 256];
    data.iter().for_each(|byte| counts[usize::from(*byte)] += 1);
    let shares = counts.iter().map(|count| f64::from(*count) / data.len() as f64);
    shares.filter(|share| *share > 0.0).map(|share| -share * share.log2()).sum()
}

#[test]
#[ignore = "needs the corpus"]
fn huffman_is_within_a_bit_of_the_entropy() {
    for name in CALGARY {
        let data = read(&format!("calgary/{name}"));
        let excess = bits_per_byte("huffman", &data) - order_0_entropy(&data);
        assert!((0.0..1.0).contains(&excess), "{name}: {excess:.3} bits above the entropy");
    }
}

#[test]
#[ignore = "needs the corpus"]
fn brotli_is_below_deflate() {
    assert_below("brotli", "deflate");
}
