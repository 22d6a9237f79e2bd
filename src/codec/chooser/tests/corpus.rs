//! The size targets of the profiles, on the benchmark corpus.

use std::process::Command;

use super::{names, stored, write};
use crate::codec::MAX_CHUNK;
use crate::codec::tests::corpus_files::{CALGARY, encoded_len, read};

fn archived(data: &[u8]) -> usize {
    stored(&write("archive", data, MAX_CHUNK))
}

fn output(script: &str) -> Vec<u8> {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !output.stdout.is_empty(), "{script}: {errors}");
    output.stdout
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
    let slice = r#"head -c 9437184 "$(gcc -print-prog-name=cc1)" | tail -c 3145728"#;
    let (size, xz) =
        (archived(&output(slice)), output(&format!("{slice} | xz --x86 --lzma2")).len());
    assert!(size < xz, "{size} against {xz}");
}

/// The words with which `alsa-utils` names loudspeakers, as they are and mixed to two channels of 24 bits.
#[test]
#[ignore = "needs apt-get, sox and flac"]
fn speech_with_pauses_beats_flac() {
    let folder = tempfile::tempdir().unwrap();
    let there = |script: &str| output(&format!("cd '{}'; {script}", folder.path().display()));
    there("apt-get download alsa-utils; dpkg-deb -X ./*.deb .");
    there(
        "sox usr/share/sounds/alsa/*_*.wav mono.wav; sox mono.wav -b 24 stereo.wav remix 1v0.8 1v0.5; ls",
    );
    for name in ["mono.wav", "stereo.wav"] {
        let flac = there(&format!("flac -8 --no-padding --no-seektable --stdout {name}")).len();
        let file = std::fs::read(folder.path().join(name)).unwrap();
        for profile in ["small", "tight", "archive"] {
            let size = stored(&write(profile, &file, 4 << 20));
            assert!(size * 100 <= flac * 97, "{name} under {profile}: {size} against {flac}");
        }
    }
}
