//! Mistakes that a user makes with paths, disks and owners, none of which may pass in silence.

mod absent_disk;
mod removed_store;

use crate::expect::{assert_same, require_root};
use crate::harness::Rig;
use crate::live::Live;

/// What a command that succeeds says on standard error.
#[track_caller]
fn notices(rig: &Rig, args: &str) -> Vec<String> {
    rig.sh(&format!("crimpfs {args} 2>&1 > /dev/null")).lines().map(String::from).collect()
}

/// The start of a command line that runs `crimpfs` as user 7001, who is also in group 7100.
fn as_user(rig: &Rig) -> &'static str {
    require_root();
    // The build directory may be closed to that user.
    rig.sh("install -m 755 $(command -v crimpfs) crimpfs; install -d -o 7001 -g 7001 home");
    "setpriv --reuid=7001 --regid=7001 --groups=7100 ./crimpfs"
}

#[test]
fn a_swapped_store_and_mount_point_are_refused_and_nothing_is_created() {
    let rig = Rig::mounted(&[]);
    rig.refuses(&["mount", "mnt", "store"], "is a store");
    rig.unmount();
    let before = rig.identity(".");
    rig.refuses(&["mount", "mnt", "store"], "is a store");
    rig.refuses(&["mount", "missing", "store"], "is a store");
    assert_same(&rig.identity("."), &before);
}

#[test]
fn a_new_store_is_announced_once() {
    let rig = Rig::new();
    let first = notices(&rig, "mount store mnt --log log");
    assert!(matches!(&first[..], [line] if line.contains("created a new store")), "{first:?}");
    rig.unmount();
    assert_eq!(notices(&rig, "mount store mnt --log log"), [""; 0]);
}

#[test]
fn hidden_files_are_announced_and_an_empty_lost_and_found_is_not() {
    let rig = Rig::new();
    rig.sh("crimpfs init store; mkdir -p mnt/lost+found");
    assert_eq!(notices(&rig, "mount store mnt --log log"), [""; 0]);
    rig.sh("crimpfs unmount mnt; touch mnt/lost+found/saved");
    let lines = notices(&rig, "mount store mnt --log log");
    assert!(matches!(&lines[..], [line] if line.contains("hidden")), "{lines:?}");
}

#[test]
fn the_mount_point_of_a_killed_daemon_hides_no_files() {
    let mut rig = Live::mounted(&[]);
    rig.sh("echo data > mnt/file; sync mnt/file; ls mnt");
    rig.kill();
    assert_eq!(notices(&rig, "mount store mnt --no-create --log log"), [""; 0]);
}

#[test]
fn no_create_takes_only_an_existing_store_and_an_empty_mount_point() {
    let rig = Rig::new();
    rig.sh("mkdir empty full; touch full/file");
    for store in ["store", "empty"] {
        rig.refuses(&["mount", store, "mnt", "--no-create"], "crimpfs init");
    }
    rig.prints("find . -mindepth 1 | sort", "./empty\n./full\n./full/file");
    rig.run(&["init", "store"]);
    rig.refuses(&["mount", "store", "full", "--no-create"], "hidden");
    rig.mount(&["--no-create"]);
}

#[test]
fn init_makes_a_private_store_and_replaces_nothing() {
    let rig = Rig::new();
    rig.prints(
        "crimpfs init deep/store; crimpfs check deep/store >&2; stat -c %a deep/store",
        "Created the store deep/store.\n700",
    );
    rig.sh("mkdir other; echo mine > other/file; crimpfs import other deep/store");
    let before = rig.identity(".");
    rig.prints("crimpfs init deep/store", "deep/store is a store already.");
    rig.refuses(&["init", "other"], "neither empty nor");
    assert_same(&rig.identity("."), &before);
}

#[test]
fn import_from_a_store_and_extract_into_one_are_refused() {
    let rig = Rig::new();
    rig.sh("crimpfs init store; crimpfs init other; mkdir empty");
    let before = rig.identity(".");
    for destination in ["empty", "missing", "other"] {
        rig.refuses(&["import", "store", destination, "--move"], "crimpfs extract");
    }
    rig.refuses(&["extract", "store", "other"], "crimpfs import");
    assert_same(&rig.identity("."), &before);
}

#[test]
fn import_into_a_mount_is_refused_with_advice() {
    let rig = Rig::mounted(&[]);
    rig.sh("mkdir source; echo data > source/file; ln -s mnt link");
    for destination in ["mnt", "mnt/new/deeper", "link/new"] {
        rig.refuses(&["import", "source", destination, "--move"], "cp -a");
    }
    rig.prints("ls -A mnt; ls source", "file");
}

#[test]
fn an_ordinary_user_owns_what_they_import_unless_they_ask_otherwise() {
    let rig = Rig::new();
    let crimpfs = as_user(&rig);
    rig.sh(&format!(
        "umask 022; mkdir -p source/folder; cd source; touch own shared tool; ln -s tool link
        chown 7001:7100 own; chgrp 7100 shared; chmod 4755 own tool; setcap cap_net_raw=p tool; cd ..
        {crimpfs} import source home/mine; {crimpfs} import source home/same --same-owner
        crimpfs extract home/mine mine; crimpfs extract home/same same"
    ));
    rig.prints(
        "cd mine; stat -c '%n %u:%g %a' . *; getcap tool",
        ". 7001:7001 755\nfolder 7001:7001 755\nlink 7001:7001 777\nown 7001:7100 4755\n\
         shared 7001:7100 644\ntool 7001:7001 755",
    );
    assert_same(&rig.portrait("same"), &rig.portrait("source"));
}
