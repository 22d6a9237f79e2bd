//! Files that are read at random have small chunks, and no others pay for that.

use std::os::unix::fs::FileExt;

use crate::expect::eventually;
use crate::live::Live;
use crate::samples::{KIB, MIB, prose};

fn largest_chunk(rig: &Live, path: &str) -> usize {
    let report = rig.json(&["inspect", path]);
    let chunks = report["chunks"].as_array().unwrap();
    chunks.iter().map(|chunk| chunk["logical_bytes"].as_u64().unwrap() as usize).max().unwrap()
}

fn with_cold_file() -> Live {
    let mut rig = Live::mounted(&[]);
    // It repeats, so that it is quick to optimize, but no two blocks are alike.
    let mut content = prose(100 * KIB, 1).repeat(80);
    for (index, page) in content.chunks_mut(4 * KIB).enumerate() {
        page[..8].copy_from_slice(&index.to_le_bytes());
    }
    rig.put("mnt/file", &content);
    rig.put("file", &content);
    rig.run(&["optimize", "mnt"]);
    rig.remount(&["--cold-after", "never"]);
    assert!(largest_chunk(&rig, "mnt/file") > MIB);
    rig
}

#[test]
fn a_cold_file_that_is_read_at_random_gets_small_chunks_by_itself() {
    let rig = with_cold_file();
    let (file, mut random) = (rig.open("mnt/file"), fastrand::Rng::with_seed(1));
    for _ in 0..500 {
        file.read_exact_at(&mut [0; 4096], random.u64(..2000) * 4096).unwrap();
    }
    eventually("the chunks are small", || largest_chunk(&rig, "mnt/file") <= 128 * KIB);
    rig.sh("dd if=mnt/file iflag=nocache count=0; cmp file mnt/file");
}

#[test]
fn sampling_a_file_or_reading_it_backwards_or_in_parallel_is_no_random_reading() {
    let rig = with_cold_file();
    for reader in [
        "for i in $(seq 20); do head -c 100 mnt/file; tail -n 3 mnt/file; forget; done",
        "tac mnt/file",
        "for i in 0 1 2 3 4 5 6 7; do dd if=mnt/file iflag=direct bs=4k skip=$((i * 250)) count=250 & done; wait",
    ] {
        rig.sh(&format!(
            "forget() {{ dd if=mnt/file iflag=nocache count=0; }}; forget; ({reader}) > /dev/null"
        ));
        assert_eq!(rig.json(&["inspect", "mnt/file"])["random_reads"], false, "{reader}");
    }
}
