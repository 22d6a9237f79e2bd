//! `import --move`.

use std::process::{Command, Stdio};

use super::{VARIED_TREE, assert_fails, describe, run_unprivileged, write_prose};
use crate::harness::{BINARY, Rig};

#[test]
fn a_move_empties_the_source_and_spares_links_outside_it() {
    let rig = Rig::new();
    rig.sh(&format!("{VARIED_TREE} chmod u+w closed"));
    let before = describe(&rig, "src");
    rig.sh("ln src/docs/long.txt outside; crimpfs import src store --move; rmdir src
        seq 400000 | cmp - outside; crimpfs extract store out");
    assert_eq!(describe(&rig, "out"), before);
}

#[test]
fn a_killed_move_loses_nothing_and_resumes() {
    let rig = Rig::new();
    write_prose(&rig, "src", 9000, 300);
    rig.sh("ln src/0/1.txt src/99/link; seq 900000 > src/50/large; cp -a src original");
    let before = describe(&rig, "src");
    // Each run is killed as soon as it has removed this file.
    for awaited in ["src/0/0.txt", "src/20/1000.txt"] {
        let mut command = Command::new(BINARY);
        command.args(["import", "src", "store", "--move"]).current_dir(rig.path(""));
        let mut child = command.stdout(Stdio::null()).spawn().unwrap();
        while rig.path(awaited).exists() && child.try_wait().unwrap().is_none() {
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
        child.kill().unwrap();
        child.wait().unwrap();
        rig.sh(r"rm -rf out; crimpfs extract store out
            sums() { (cd $1; find . -type f -exec cksum {} +); }
            diff <(sums original | sort) <({ sums src; sums out; } | sort -u)");
    }
    rig.sh("crimpfs import src store --move; rmdir src; crimpfs check store
        crimpfs extract store whole");
    assert_eq!(describe(&rig, "whole"), before);
}

#[test]
fn a_file_that_changes_after_it_was_copied_stays() {
    let rig = Rig::new();
    // The import waits on its full standard error, after copying `a` and before removing anything.
    let names = "$(seq -f 'b%0200g' 1000)";
    rig.sh(&format!(
        "mkdir src; (cd src; touch {names}); crimpfs import src store
        (cd src; truncate -s 1 {names}); echo old > src/a"
    ));
    let errors = rig.sh("{ crimpfs import src store --move 2>&1 || true; } |
            { read -r line; echo new > src/a; grep src/a; }");
    assert!(errors.contains("it changed after it was copied"), "{errors}");
    rig.sh("rm src/b*; crimpfs import src store --move; crimpfs extract store out a");
    assert_eq!(rig.sh("ls src; cat out/a"), "new\n");
}

#[test]
fn a_file_that_cannot_be_removed_is_in_both_places() {
    let rig = Rig::new();
    rig.sh("mkdir -p src/fixed; echo 1 > src/fixed/file; chmod 555 src/fixed");
    let output = run_unprivileged(&rig, "import src store --move");
    assert_fails(&output, 1, "src/fixed/file: it is stored, but not removed");
    rig.sh("crimpfs extract store out; diff -r src out; chmod -R u+w src out");
}

#[test]
fn a_nearly_full_disk_is_converted_in_place() {
    let rig = Rig::new();
    write_prose(&rig, "original", 200, 100_000);
    rig.sh(r#"mkdir disk; unshare --map-root-user --mount bash -euc '
        mount -t tmpfs -o size=24M tmpfs disk; cp -a original disk/src
        if crimpfs import disk/src disk/store 2> refusal; then exit 1; fi
        grep -q "is full" refusal; rm -r disk/store
        crimpfs import disk/src disk/store --move; rmdir disk/src
        crimpfs extract disk/store out'
        diff -r original out"#);
}
