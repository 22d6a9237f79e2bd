//! The size targets of the profiles, on the benchmark corpus.

use super::{names, stored, write};
use crate::codec::MAX_CHUNK;
use crate::codec::tests::corpus_files::{CALGARY, encoded_len, read};

fn archived(data: &[u8]) -> usize {
    stored(&write("archive", data, MAX_CHUNK))
}

#[test]
#[ignore = "needs the corpus"]
fn archive_meets_the_media_targets() {
    let targets = [
        ("guitar.wav", 1_445_052),
        ("kodim05.ppm", 809_580 * 80 / 100),
        ("horsehead_i16.fits", 771_372 * 95 / 100),
        ("seismic_f32.npy", 198_844 * 95 / 100),
    ];
    for (name, target) in targets {
        let size = archived(&read(&format!("samples/{name}")));
        assert!(size <= target, "{name}: {size} against {target}");
    }
}

#[test]
#[ignore = "needs the corpus"]
fn archive_is_near_the_best_pipeline_on_each_calgary_file_and_meets_the_mean() {
    let mut sum = 0.0;
    for name in CALGARY {
        let data = read(&format!("calgary/{name}"));
        let rivals = ["cm", "cm:nest=on", "ppmd", "bilevel", "array"];
        let best = rivals.map(|spec| encoded_len(spec, &data)).into_iter().min().unwrap();
        let size = archived(&data);
        assert!(size * 100 <= best * 101, "{name}: {size} against {best}");
        sum += 8.0 * size as f64 / data.len() as f64;
    }
    let mean = sum / CALGARY.len() as f64;
    assert!(mean <= 1.95, "{mean}");
}

#[test]
#[ignore = "needs the corpus"]
fn archive_is_near_the_best_pipeline_on_a_table_and_a_database() {
    for name in ["birdstrikes.csv", "chinook.sqlite"] {
        let data = read(&format!("samples/{name}"));
        let best = encoded_len("cm", &data).min(encoded_len("cm:nest=on", &data));
        assert!(archived(&data) * 100 <= best * 101, "{name}");
    }
}

#[test]
#[ignore = "needs the corpus"]
fn balanced_stores_a_jpeg_and_is_never_much_worse_than_zstd() {
    let piece = 256 << 10;
    assert_eq!(names(&write("balanced", &read("samples/flower.jpg"), piece)), ["store"; 3]);
    for name in ["samples/chinook.sqlite", "samples/birdstrikes.csv", "calgary/obj2", "calgary/pic"]
    {
        let data = read(name);
        let (chosen, zstd) = (write("balanced", &data, piece), write("zstd", &data, piece));
        assert!(stored(&chosen) * 100 <= stored(&zstd) * 102, "{name}");
    }
}

/// The whole program would take most of a minute, so both sides get 3 MiB of its code.
#[cfg(target_arch = "x86_64")]
#[test]
#[ignore = "needs gcc and xz"]
fn archive_beats_xz_with_its_branch_filter_on_cc1() {
    use std::process::Command;
    let output = |script: &str| {
        let output = Command::new("sh").args(["-c", script]).output().unwrap();
        assert!(output.status.success() && !output.stdout.is_empty(), "{script}");
        output.stdout
    };
    let slice = r#"head -c 9437184 "$(gcc -print-prog-name=cc1)" | tail -c 3145728"#;
    let (size, xz) =
        (archived(&output(slice)), output(&format!("{slice} | xz --x86 --lzma2")).len());
    assert!(size < xz, "{size} against {xz}");
}
