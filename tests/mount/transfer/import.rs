//! `import` without `--move`.

use rustix::fs::{Mode, OFlags, mkdirat, open, openat};

use super::{VARIED_TREE, assert_fails, describe, run_unprivileged};
use crate::harness::Rig;

#[test]
fn a_mount_shows_all_that_the_source_had() {
    let rig = Rig::new();
    rig.sh(VARIED_TREE);
    rig.run(&["import", "src/", "store"]);
    rig.run(&["check", "store"]);
    rig.mount(&[]);
    assert_eq!(describe(&rig, "mnt"), describe(&rig, "src"));
    rig.sh("[ mnt/twin -ef mnt/shared/twin ]; chmod u+w src/closed");
}

#[test]
fn a_second_run_adds_what_is_missing_and_replaces_nothing() {
    let rig = Rig::new();
    rig.sh("mkdir -p src/kind; echo 1 > src/same; echo old > src/other; crimpfs import src store
        cp -p src/other stamp; echo new > src/other; touch -r stamp src/other
        rmdir src/kind; echo file > src/kind; ln src/same src/added");
    let output = rig.try_run(&["import", "src", "store", "--move"]);
    assert_fails(&output, 1, "src/other: the store has something else");
    assert_fails(&output, 1, "src/kind: the store has something else");
    rig.sh("crimpfs extract store out; [ -d out/kind ]; [ out/same -ef out/added ]");
    assert_eq!(rig.sh("cat out/other out/added src/*"), "old\n1\nfile\nnew\n");
}

#[test]
fn unreadable_files_are_reported_and_stay() {
    let rig = Rig::new();
    rig.sh("mkdir -p src/shut; echo 1 | tee src/{a,b,c,shut/d}; chmod 0 src/b src/shut");
    let output = run_unprivileged(&rig, "import src store --move");
    assert_fails(&output, 1, "src/b: Permission denied");
    assert_fails(&output, 1, "src/shut: Permission denied");
    let listing = rig.sh("chmod 700 src/shut; crimpfs extract store out >&2; ls out src");
    assert_eq!(listing, "out:\na\nc\n\nsrc:\nb\nshut\n");
}

#[test]
fn nesting_and_bad_paths_are_refused_before_anything_is_written() {
    let rig = Rig::new();
    rig.sh("mkdir -p src other/inner; touch src/file; ln -s src alias");
    for (source, store, words) in [
        ("src", "alias/new/store", "is inside the source"),
        ("src", "src", "is inside the source"),
        ("other/inner", "other", "is inside the store"),
        ("src", "other", "neither empty nor a crimpfs store"),
        ("missing", "store", "missing: No such file"),
        ("src/file", "store", "Not a directory"),
    ] {
        assert_fails(&rig.try_run(&["import", source, store, "--move"]), 1, words);
    }
    assert_eq!(rig.sh("ls . src"), ".:\nalias\nother\nsrc\n\nsrc:\nfile\n");
}

#[test]
fn the_profile_decides_the_codec() {
    let rig = Rig::new();
    rig.sh("mkdir src; seq 30000 > src/numbers");
    for (profile, codec) in [("off", "store"), ("fast", "lz4"), ("archive", "cm")] {
        rig.run(&["import", "src", profile, "--profile", profile]);
        let stats = rig.json(&["stats", profile]);
        assert!(stats["codecs"][0]["codec"].as_str().unwrap().ends_with(codec), "{stats}");
    }
}

#[test]
fn a_tree_5000_deep_goes_in_and_out_with_few_descriptors() {
    let rig = Rig::new();
    rig.sh("mkdir src; echo top > src/top");
    let top = open(rig.path("src"), OFlags::DIRECTORY, Mode::empty()).unwrap();
    let bottom = (0..5000).fold(top, |above, _| {
        mkdirat(&above, "deep", Mode::RWXU).unwrap();
        openat(&above, "deep", OFlags::DIRECTORY, Mode::empty()).unwrap()
    });
    let (cwd, flags) = (rustix::fs::CWD, rustix::fs::AtFlags::empty());
    rustix::fs::linkat(cwd, rig.path("src/top"), bottom, "bottom", flags).unwrap();
    let found = rig.sh(r"trap 'rm -rf src out' EXIT; ulimit -n 64
        { crimpfs estimate src; crimpfs import src store --move; crimpfs extract store out; } >&2
        ls src; find out -name bottom -printf '%d %n %s'");
    assert_eq!(found, "5001 2 4");
}
