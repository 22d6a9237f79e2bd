//! Stores that must not be written to: mounted read-only, or from a later version.

use xxhash_rust::xxh3::xxh3_64;

use crate::expect::{assert_same, require_root};
use crate::harness::Rig;
use crate::live::Live;

#[test]
fn a_read_only_mount_refuses_every_change_and_writes_nothing() {
    let mut rig = Live::mounted(&[]);
    rig.plant("mnt/tree", 20);
    let tree = rig.identity("mnt");
    rig.unmount();
    let store = rig.identity("store");
    rig.mount(&["--read-only", "--cold-after", "1s"]);
    assert_same(&rig.identity("mnt"), &tree);
    for change in [
        "touch new",
        "echo >> prose",
        "rm noise",
        "chmod 0 .",
        "crimpfs optimize .",
        "crimpfs policy . --profile off",
    ] {
        rig.fails(&format!("cd mnt/tree; {change}"), "Read-only");
    }
    rig.sh("crimpfs stats mnt; crimpfs check mnt; crimpfs sync mnt; crimpfs optimize mnt/tree/0 --dry-run");
    rig.unmount();
    assert_same(&rig.identity("store"), &store);
}

#[test]
fn a_crashed_store_on_read_only_media_shows_all_that_was_synced() {
    require_root();
    let mut rig = Live::mounted(&[]);
    rig.plant("mnt/tree", 20);
    let tree = rig.identity("mnt");
    rig.run(&["sync", "mnt"]);
    rig.kill();
    rig.sh("crimpfs unmount mnt; mount --bind -o ro store store");
    rig.run(&["check", "store"]);
    rig.mount(&["--read-only"]);
    assert_same(&rig.identity("mnt"), &tree);
}

#[test]
fn writing_to_a_store_on_read_only_media_is_refused_with_advice() {
    require_root();
    let rig = Rig::mounted(&[]);
    rig.sh("crimpfs unmount mnt; mount --bind -o ro store store");
    rig.refuses(&["mount", "store", "mnt"], "--read-only");
}

#[test]
fn a_read_only_mount_creates_no_store() {
    let rig = Rig::new();
    rig.refuses(&["mount", "store", "mnt", "--read-only"], "store");
    rig.prints("ls", "");
}

#[test]
fn a_newer_format_or_unknown_feature_is_refused_by_name_and_untouched() {
    for (old, new, named) in
        [("format 1", "format 2", "format 2"), ("features", "features teleport", "teleport")]
    {
        let rig = Rig::mounted(&[]);
        rig.unmount();
        let header = std::fs::read_to_string(rig.path("store/header")).unwrap();
        let body = header.rsplit_once("checksum").unwrap().0.replace(old, new);
        for name in ["store/header", "store/header.copy"] {
            rig.put(name, format!("{body}checksum {:016x}\n", xxh3_64(body.as_bytes())));
        }
        let before = rig.identity("store");
        for args in [
            "mount store mnt",
            "mount store mnt --read-only",
            "stats store",
            "optimize store",
            "check store",
            "check store --repair",
        ] {
            rig.refuses(&args.split(' ').collect::<Vec<_>>(), named);
        }
        assert_same(&rig.identity("store"), &before);
    }
}
