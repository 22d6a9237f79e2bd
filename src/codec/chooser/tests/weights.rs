//! Model weights, with a safetensors header and without.

use super::{names, stored, write};
use crate::codec::chooser::example_files::safetensors;
use crate::codec::chooser::explain;
use crate::codec::chooser::regions::Regions;
use crate::codec::signal::synthetic::noise;

const K: usize = 1 << 10;

/// Roughly normal, with a deviation of 0.03.
fn values(count: usize) -> impl Iterator<Item = f32> {
    let mut rng = fastrand::Rng::with_seed(count as u64);
    (0..count).map(move |_| (0..4).map(|_| rng.f32() - 0.5).sum::<f32>() * 0.0517)
}

fn fp32(len: usize) -> Vec<u8> {
    values(len / 4).flat_map(f32::to_le_bytes).collect()
}

fn bf16(len: usize) -> Vec<u8> {
    values(len / 2).flat_map(|value| ((value.to_bits() >> 16) as u16).to_le_bytes()).collect()
}

fn fp16(len: usize) -> Vec<u8> {
    let half = |bits: u32| (bits >> 16 & 0x8000) | (bits >> 13 & 0x3ffff).saturating_sub(112 << 10);
    values(len / 2).flat_map(|value| (half(value.to_bits()) as u16).to_le_bytes()).collect()
}

#[test]
fn weights_are_found_without_a_header_at_every_phase() {
    for (data, percent) in [(fp32(128 * K), 85), (bf16(128 * K), 69), (fp16(128 * K), 86)] {
        for phase in 0..4 {
            let chunks = write("balanced", &data[phase..], 128 * K);
            assert!(chunks[0].1.pipeline.to_string().ends_with("+zstd:level=1"), "{percent}");
            assert!(stored(&chunks) * 100 < data.len() * percent, "{percent}");
        }
    }
}

#[test]
fn weights_are_found_in_a_zip_and_in_short_writes() {
    let file = [b"PK\x03\x04", &bf16(64 * K)[..]].concat();
    for piece in [file.len(), 4 * K] {
        assert!(stored(&write("balanced", &file, piece)) * 100 < file.len() * 71, "{piece}");
    }
}

#[test]
fn slow_profiles_use_the_quick_pipeline_even_where_the_phase_changes() {
    let file = [fp32(400 * K), vec![7], fp32(300 * K), vec![7], bf16(300 * K)].concat();
    let balanced = stored(&write("balanced", &file, 128 * K));
    for policy in ["small", "tight", "archive"] {
        let chunks = write(policy, &file, file.len());
        assert!(stored(&chunks) * 100 <= balanced * 101, "{policy}");
        if policy != "archive" {
            assert_eq!(names(&chunks), ["planes+zstd"], "{policy}");
        }
    }
}

#[test]
fn weights_that_repeat_or_come_from_a_palette_keep_a_dictionary_coder() {
    let table = fp32(4 * 200);
    let pick = |index: &u8| table.as_chunks::<4>().0[usize::from(*index) % 200];
    let from_palette: Vec<u8> = noise(32 * K, 1).iter().flat_map(pick).collect();
    for data in [from_palette, fp32(32 * K).repeat(4)] {
        assert!(stored(&write("balanced", &data, 128 * K)) * 100 < data.len() * 55);
    }
}

#[test]
fn a_safetensors_header_cuts_where_the_type_changes() {
    let file = safetensors(&[
        ("BF16", bf16(100 * K)),
        ("BF16", bf16(80 * K)),
        ("U8", noise(3, 1)),
        ("F32", fp32(160 * K)),
    ]);
    let chunks = write("balanced", &file, 256 * K);
    let specs: Vec<_> = chunks.iter().map(|(_, encoded)| encoded.pipeline.to_string()).collect();
    assert_eq!(specs, [2, 4, 4].map(|width| format!("planes:width={width}+zstd:level=1")));
    assert!(explain(&chunks[2].1.reason).detected.starts_with("safetensors"));
}

#[test]
fn a_safetensors_header_that_is_cut_short_describes_the_tensors_listed_so_far() {
    let file = safetensors(&vec![("F32", fp32(400)); 500]);
    let mut regions = Regions::default();
    assert!(regions.survey(0, &file[..4 * K]).is_empty());
    let found = regions.survey(4 * K as u64, &file[4 * K..]);
    assert_eq!(found.len(), 1);
    assert_eq!(found[0].range.end, file.len() - 4 * K);
    assert!((40 * 400..80 * 400).contains(&found[0].range.len()));
}

#[test]
fn rounded_measurements_are_not_coded_as_weights() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut value = || (0..4).map(|_| rng.i32(-900..900)).sum::<i32>() as f32 / 1000.0;
    let data: Vec<u8> = (0..1 << 18).flat_map(|_| value().to_le_bytes()).collect();
    let as_weights = stored(&write("planes+zstd:level=1", &data, data.len()));
    for profile in ["small", "tight"] {
        assert!(stored(&write(profile, &data, data.len())) < as_weights * 8 / 10, "{profile}");
    }
}
