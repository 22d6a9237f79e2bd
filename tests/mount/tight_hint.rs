//! When `stats` says that `tight` would save much more.

use crate::live::Live;
use crate::samples::{KIB, MIB, noise, prose};

const KEY: &str = "tight_saving_bytes";
const JPEG: &[u8] = b"\xff\xd8\xff\xe0";
const VIDEO: &[u8] = b"\0\0\0\x20ftypisom";

/// `stats` looks no further than a file's first bytes.
fn dense(signature: &[u8], len: usize, seed: u64) -> Vec<u8> {
    [signature, &noise(len, seed)].concat()
}

fn hint(rig: &Live, path: &str) -> Option<String> {
    rig.run(&["stats", path]).lines().find(|line| line.starts_with("Hint:")).map(String::from)
}

#[test]
fn only_kinds_that_can_be_rebuilt_get_a_hint() {
    let rig = Live::mounted(&[]);
    let rebuildable =
        [JPEG, b"\x89PNG\r\n\x1a\n", b"%PDF-1.5", b"PK\x03\x04", b"PACK\0\0\0\x02", b"\x78\x01"];
    for (seed, signature) in (1..).zip(rebuildable) {
        rig.put("mnt/file", dense(signature, MIB, seed));
        let saving = rig.stat("mnt/file", KEY) as usize;
        assert!((MIB / 8..MIB / 4).contains(&saving), "{signature:?}: {saving}");
    }
    let others =
        [dense(VIDEO, MIB, 10), dense(b"\xfd7zXZ\0", MIB, 11), noise(MIB, 12), prose(MIB, 13)];
    for content in others {
        rig.put("mnt/file", content);
        assert_eq!((rig.stat("mnt/file", KEY), rig.stat("mnt", KEY)), (0, 0));
        assert_eq!(hint(&rig, "mnt"), None);
    }
}

#[test]
fn many_small_gzip_files_get_a_hint_mounted_or_not() {
    let mut rig = Live::mounted(&[]);
    rig.sh("mkdir mnt/pages");
    for index in 0..200 {
        rig.put(format!("mnt/pages/{index}"), prose(12 * KIB, index));
    }
    rig.sh("gzip mnt/pages/*");
    rig.run(&["optimize", "mnt"]);
    let fifth = rig.stat("mnt", "stored_bytes") / 5;
    for path in ["mnt", "mnt/pages"] {
        assert!(rig.stat(path, KEY).abs_diff(fifth) < fifth / 10, "{path}");
    }
    rig.unmount();
    assert!(hint(&rig, "store").unwrap().ends_with("crimpfs optimize store --profile tight"));
}

#[test]
fn a_few_photos_among_videos_get_a_hint_only_for_their_own_directory() {
    let rig = Live::mounted(&[]);
    rig.sh("mkdir mnt/photos");
    for seed in 0..4 {
        rig.put(format!("mnt/photos/{seed}"), dense(JPEG, 500 * KIB, seed));
        rig.put(format!("mnt/{seed}"), dense(VIDEO, 3 * MIB, 10 + seed));
    }
    assert_eq!(hint(&rig, "mnt"), None);
    assert!(hint(&rig, "mnt/photos").unwrap().contains(" KiB more"));
}

#[test]
fn the_command_in_the_hint_runs_as_printed_and_ends_the_hint() {
    let rig = Live::mounted(&[]);
    let path = "mnt/Ann's \\ photo\n1";
    rig.put(path, dense(JPEG, MIB, 1));
    let line = hint(&rig, path).unwrap();
    rig.sh(line.split_once("by: ").unwrap().1);
    assert_eq!((hint(&rig, path), hint(&rig, "mnt")), (None, None));
}
