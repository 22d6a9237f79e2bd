//! `extract`.

use std::os::unix::fs::{FileExt, MetadataExt};

use super::{VARIED_TREE, assert_fails, describe, run_unprivileged};
use crate::harness::Rig;

#[test]
fn everything_comes_out_as_it_went_in_and_the_store_is_untouched() {
    let rig = Rig::new();
    rig.sh(VARIED_TREE);
    rig.sh("crimpfs import src store; mkdir out; setfacl -d -m u:97:r out");
    let store = describe(&rig, "store");
    rig.run(&["extract", "store", "out"]);
    assert_eq!(describe(&rig, "out"), describe(&rig, "src"));
    assert!(rig.path("out/sparse").metadata().unwrap().blocks() < 200);
    assert!(rig.run(&["extract", "store", "out"]).starts_with("Extracted 0 files"));
    assert_eq!(describe(&rig, "store"), store);
    rig.sh("[ out/twin -ef out/docs/short.txt ]; chmod u+w {src,out}/closed");
}

#[test]
fn paths_select_and_a_wrong_one_does_not_stop_the_rest() {
    let rig = Rig::new();
    rig.sh("mkdir -p src/{a/{b,c},d}; touch src/{a/{b/1,c/2,c/3},d/4}; crimpfs import src store");
    let output =
        rig.try_run(&["extract", "store", "out", "/a/b/", "no", "./a/c/2", "a/b/1", "../d"]);
    assert_fails(&output, 1, "store/no: the store has no such path");
    assert_eq!(rig.sh("find out -type f | sort"), "out/a/b/1\nout/a/c/2\n");
}

#[test]
fn nothing_in_the_destination_is_followed_or_replaced() {
    let rig = Rig::new();
    rig.sh("mkdir -p src/dir out outside; echo stored | tee src/{dir/file,link,mine,free}
        crimpfs import src store
        ln -s ../outside out/dir; ln -s ../outside/new out/link; echo mine > out/mine");
    let output = rig.try_run(&["extract", "store", "out"]);
    for name in ["dir", "link", "mine"] {
        assert_fails(&output, 1, &format!("store/{name}: the destination has something else"));
    }
    assert_eq!(rig.sh("ls outside; cat out/mine out/free"), "mine\nstored\n");
    assert_fails(&rig.try_run(&["extract", "store", "store/out"]), 1, "is inside the store");
}

#[test]
fn a_stored_symlink_lends_no_attribute_to_its_target() {
    let rig = Rig::new();
    rig.sh("mkdir src outside; echo 1 > outside/file; ln -s ../outside/file src/link
        touch -h -d 2001-01-01 src/link; crimpfs import src store");
    let before = describe(&rig, "outside");
    rig.run(&["extract", "store", "out"]);
    assert_eq!(describe(&rig, "outside"), before);
}

#[test]
fn damaged_files_are_named_and_left_out() {
    let rig = Rig::new();
    rig.sh("mkdir src; head -c 2M /dev/urandom > src/bad; seq 999 > src/good; crimpfs import src store");
    let segment = rig.sh("ls -S store/segment-* | sed -n 1p");
    let segment = std::fs::File::options().write(true).open(rig.path(segment.trim())).unwrap();
    segment.write_all_at(&[0; 64], 3 << 19).unwrap();
    assert_fails(&rig.try_run(&["extract", "store", "out"]), 3, "store/bad: ");
    assert_eq!(rig.sh("cmp src/good out/good; ls -A out"), "good\n");
}

#[test]
fn any_one_file_of_metadata_may_be_lost() {
    let rig = Rig::new();
    rig.sh("mkdir -p src/dir; seq 999 > src/dir/file; crimpfs import src store");
    for lost in rig.sh("ls store | grep -v ^segment").lines() {
        rig.sh(&format!("rm -rf copy out; cp -a store copy; rm copy/{lost}"));
        let output = rig.try_run(&["extract", "copy", "out"]);
        assert!(matches!(output.status.code(), Some(0 | 3)), "{lost}: {output:?}");
        rig.sh("diff -r src out");
    }
}

#[test]
fn an_ordinary_user_extracts_from_a_read_only_store() {
    let rig = Rig::new();
    rig.sh("mkdir -p src/dir; echo 1 > src/dir/tool; setfattr -n user.a -v 1 src/dir/tool
        chmod 4555 src/dir/tool; chmod 500 src/dir; crimpfs import src store; chmod -R a-w store");
    let output = run_unprivileged(&rig, "extract store out");
    assert!(output.status.success(), "{output:?}");
    // Suid stays only with the owner that it was meant for.
    let mode = if rustix::process::geteuid().is_root() { 0o555 } else { 0o4555 };
    assert_eq!(rig.path("out/dir/tool").metadata().unwrap().mode() & 0o7777, mode);
    rig.sh("getfattr -n user.a out/dir/tool; chmod -R u+w .");
}
