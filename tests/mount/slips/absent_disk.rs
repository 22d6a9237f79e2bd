//! A store whose disk is not mounted. Each rig has paths of its own, so no earlier run is remembered for them.

use super::as_user;
use crate::expect::require_root;
use crate::harness::Rig;

const ABSENT: &str = "is not mounted";

/// An ext4 that is mounted on `disk`.
fn with_disk() -> Rig {
    require_root();
    let rig = Rig::new();
    rig.sh(
        "mkdir disk source; truncate -s 64M image; mkfs.ext4 -q image; mount -o loop image disk",
    );
    rig
}

/// Another test's namespace may hold a copy of the mount, so nothing here waits for the device.
fn unplug(rig: &Rig) {
    rig.sh("umount -l disk");
}

#[test]
fn no_store_is_made_in_place_of_one_whose_disk_is_absent() {
    for (store, first_use) in [
        ("disk/data/store", "mount disk/data/store mnt --log log; crimpfs unmount mnt"),
        ("disk/store", "import source disk/store"),
        ("disk", "init disk"),
    ] {
        let rig = with_disk();
        rig.sh(&format!("crimpfs {first_use}; ln -s disk link"));
        unplug(&rig);
        rig.refuses(&["mount", store, "mnt"], ABSENT);
        rig.refuses(&["mount", &store.replace("disk", "link"), "mnt", "--no-create"], ABSENT);
        rig.refuses(&["import", "source", store], ABSENT);
        rig.fails(&format!("env -i $(command -v crimpfs) $PWD/{store} $PWD/mnt -o rw"), ABSENT);
        rig.prints("ls -A disk", "");
    }
}

#[test]
fn another_disk_in_its_place_is_refused_and_another_device_number_is_not() {
    let rig = with_disk();
    rig.sh("crimpfs init disk/store; rm -r disk/store; sync -f disk; cp image same-disk");
    unplug(&rig);
    rig.sh("truncate -s 64M other-disk; mkfs.ext4 -q other-disk; mount -o loop other-disk disk");
    rig.put("disk/holiday.jpg", "someone else's");
    rig.refuses(&["mount", "disk/store", "mnt"], "is not the one that held the store");
    rig.sh("mount -o loop same-disk disk; crimpfs mount disk/store mnt --log log");
}

#[test]
fn a_disk_that_was_formatted_again_gets_a_new_store() {
    let rig = with_disk();
    rig.run(&["init", "disk/store"]);
    unplug(&rig);
    rig.sh("truncate -s 64M blank; mkfs.ext4 -q blank; mount -o loop blank disk
        crimpfs mount disk/store mnt --log log");
}

#[test]
fn init_accepts_that_the_disk_is_gone_for_good() {
    let rig = with_disk();
    rig.run(&["init", "disk/store"]);
    unplug(&rig);
    rig.sh("crimpfs init disk/store; crimpfs mount disk/store mnt --log log; crimpfs unmount mnt
        rm -r disk/store; crimpfs mount disk/store mnt --log log");
}

#[test]
fn under_the_absent_disk_only_the_same_store_is_accepted() {
    let rig = with_disk();
    rig.sh("crimpfs init disk/store; cp -a disk/store moved; crimpfs init stranger");
    unplug(&rig);
    rig.sh("mv stranger disk/store");
    rig.refuses(&["mount", "disk/store", "mnt"], ABSENT);
    rig.sh("rm -r disk/store; mv moved disk/store; crimpfs mount disk/store mnt --log log");
}

#[test]
fn an_ordinary_user_is_protected_whatever_the_environment() {
    let rig = with_disk();
    let crimpfs = as_user(&rig);
    rig.sh(&format!("chown 7001 disk; HOME=$PWD/home {crimpfs} import source disk/store"));
    unplug(&rig);
    rig.fails(&format!("chown 7001 disk; env -i {crimpfs} import source disk/store"), ABSENT);
}

#[test]
fn a_memory_that_cannot_be_written_stops_nothing() {
    require_root();
    let rig = Rig::new();
    rig.prints(
        r#"unshare -m bash -euc '
            awk "/crimpfs-test-/ { print \$2 }" /proc/self/mounts | tac | xargs -r umount -lc 2> /dev/null || true
            mount -t tmpfs -o ro none /var/lib; mount -t tmpfs -o ro none /var/tmp
            crimpfs mount store mnt --log log; echo data > mnt/file; cat mnt/file; crimpfs unmount mnt'"#,
        "data",
    );
}
