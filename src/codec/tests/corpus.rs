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

#[test]
#[ignore = "needs the corpus"]
fn classic_methods_reach_their_published_sizes() {
    let targets = [
        ("lz77", 3.94),
        ("lzss", 3.43),
        ("lzh", 3.30),
        ("deflate", 2.70),
        ("lz78", 4.13),
        ("lzw", 4.71),
        ("lzc", 3.64),
        ("lzj", 4.00),
        ("lzfg", 2.95),
    ];
    for (spec, target) in targets {
        let mean = calgary_mean(spec);
        assert!(mean <= target, "{spec} takes {mean:.3} bits per byte, over {target}");
    }
}

#[test]
#[ignore = "needs the corpus"]
fn refinements_are_below_what_they_refine() {
    assert_below("lzb", "lzss");
    assert_below("lzr", "lz77");
    ["pairs", "lzt", "v42bis"].into_iter().for_each(|spec| assert_below(spec, "lzw"));
}

#[test]
#[ignore = "needs the corpus"]
fn optimal_is_the_smallest_parse_and_greedy_the_largest() {
    let means =
        ["greedy", "lazy", "lff", "optimal"].map(|p| calgary_mean(&format!("lzss:parse={p}")));
    let [greedy, lazy, lff, optimal] = means;
    assert!(optimal < lazy.min(lff) && lazy.max(lff) < greedy, "{means:?}");
}

#[test]
#[ignore = "needs the corpus"]
fn runs_help_huffman_on_a_scan() {
    let scan = read("calgary/pic");
    assert!(bits_per_byte("rle+huffman", &scan) < bits_per_byte("huffman", &scan));
}
