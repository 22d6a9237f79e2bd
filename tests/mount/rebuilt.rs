//! Archives under `tight` and versions under `small`, as programs see them.

use crate::expect::eventually;
use crate::live::Live;
use crate::samples::{KIB, MIB, prose};

/// A zip of 9 MiB of text, which is three chunks.
fn with_tight_zip() -> Live {
    let mut rig = Live::mounted(&[]);
    rig.sh("mkdir members");
    for number in 0..36 {
        rig.put(format!("members/{number:02}"), prose(256 * KIB, number));
    }
    rig.sh("python3 -m zipfile -c all.zip members; cp all.zip mnt/");
    rig.run(&["optimize", "mnt", "--profile", "tight"]);
    rig.remount(&["--cold-after", "never"]);
    rig
}

fn decoded_bytes(rig: &Live) -> u64 {
    rig.json(&["stats", "mnt"])["store"]["mount"]["cache_bytes"].as_u64().unwrap()
}

#[test]
fn a_zip_shrinks_and_only_what_is_read_of_it_is_rebuilt() {
    let mut rig = with_tight_zip();
    let size = rig.stat("mnt/all.zip", "logical_bytes");
    assert!(rig.stat("mnt/all.zip", "stored_bytes") < size * 85 / 100);
    rig.sh("python3 -m zipfile -l mnt/all.zip | grep members/35");
    assert!(decoded_bytes(&rig) < 64 * KIB as u64);
    rig.sh("python3 -c 'import sys, zipfile; sys.stdout.buffer.write(zipfile.ZipFile(\"mnt/all.zip\").read(\"members/02\"))' | cmp - members/02");
    assert!(decoded_bytes(&rig) < size * 2 / 3);

    // Readahead is declined at first, and no way of reading may notice.
    for reader in [
        "cat mnt/all.zip",
        "dd if=mnt/all.zip iflag=direct bs=1M",
        "python3 -c 'import mmap, os; os.write(1, mmap.mmap(os.open(\"mnt/all.zip\", 0), 0, prot=1))'",
        "python3 -c 'import os; os.sendfile(1, os.open(\"mnt/all.zip\", 0), 0, 1 << 30)'",
    ] {
        rig.remount(&["--cold-after", "never"]);
        rig.sh(&format!("{reader} > copy; cmp copy all.zip"));
    }
}

#[test]
fn a_rebuilt_file_tells_programs_to_read_little_at_a_time() {
    let rig = with_tight_zip();
    rig.sh("test $(stat -c %o mnt/all.zip) = 4096; cp members/00 mnt/; test $(stat -c %o mnt/00) -gt 4096");
}

#[test]
fn a_zip_bomb_is_stored_as_it_is() {
    let rig = Live::mounted(&[]);
    rig.sh("head -c 200M /dev/zero | gzip > inner.gz; for i in 1 2 3 4 5; do cat inner.gz; done | gzip > bomb; cp bomb mnt/");
    rig.run(&["optimize", "mnt", "--profile", "tight"]);
    rig.sh("dd if=mnt/bomb iflag=direct | cmp - bomb");
    assert!(rig.peak_memory() < 200 * MIB as u64);
}

#[test]
fn a_later_version_takes_little_and_outlives_the_first() {
    let mut rig = Live::mounted(&[]);
    let mut content = prose(2 * MIB, 1);
    rig.put("mnt/monday", &content);
    rig.run(&["optimize", "mnt"]);
    let one = rig.stat("mnt", "stored_bytes");
    for at in (0..content.len()).step_by(10_000) {
        content.insert(at, b'!');
    }
    rig.put("mnt/tuesday", &content);
    rig.run(&["optimize", "mnt"]);
    assert!(rig.stat("mnt", "stored_bytes") < one * 105 / 100);
    assert!(rig.run(&["inspect", "mnt/tuesday"]).contains("Base:"));
    rig.sh("rm mnt/monday");
    eventually("the base has gone", || rig.codecs("mnt/tuesday") == ["zstd"]);
    rig.remount(&[]);
    rig.holds("mnt/tuesday", &content);
    rig.run(&["check", "mnt"]);
}
