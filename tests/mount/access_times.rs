//! Access times under `noatime`, which is the default, and under `relatime`.

use crate::expect::require_root;
use crate::live::Live;

/// Lists the files and links that have been read since `with_old_files`.
const USED: &str = "find mnt ! -type d -newerat 2001-01-01 -printf '%P\\n' | sort";

/// None of them is in the kernel's cache.
fn with_old_files(names: &str, flags: &[&str]) -> Live {
    let mut rig = Live::mounted(&[]);
    rig.sh(&format!("cd mnt; for name in {names}; do seq 5000 > $name; done; ln -s nowhere link; touch -hd @1000 *"));
    rig.remount(flags);
    rig
}

#[test]
fn by_default_reads_set_no_time_and_the_mount_table_says_so() {
    let rig = with_old_files("file", &[]);
    rig.sh("cat mnt/file; readlink mnt/link; findmnt -no OPTIONS -M mnt | grep -w noatime");
    rig.prints(USED, "");
}

#[test]
fn with_relatime_reads_set_the_time_and_nothing_else() {
    let flags = ["-o", "relatime", "--writeback"];
    let mut rig = with_old_files("copied read spared unused written", &flags);
    let other_times = "stat -c '%y %z' mnt/copied mnt/read mnt/link";
    let before = rig.sh(other_times);
    rig.sh("cd mnt; md5sum read; readlink link; cat copied > copy; rm copy
        dd if=spared iflag=noatime status=none; echo more >> written");
    for _ in 0..2 {
        rig.prints(USED, "copied\nlink\nread");
        rig.prints(other_times, before.trim());
        rig.remount(&[]);
    }
}

#[test]
fn with_relatime_a_time_that_is_later_than_the_last_change_stays() {
    let mut rig = Live::mounted(&[]);
    rig.sh("echo data > mnt/file; touch -ad '1 hour' mnt/file");
    let before = rig.sh("stat -c %x mnt/file");
    rig.remount(&["-o", "relatime"]);
    rig.prints("md5sum mnt/file > /dev/null; stat -c %x mnt/file", before.trim());
}

#[test]
fn a_remount_turns_access_times_on_and_off() {
    require_root();
    let rig = with_old_files("relatime ro rw noatime", &[]);
    rig.sh("for option in relatime ro rw noatime; do
            crimpfs mount store mnt -o remount,$option; md5sum mnt/$option
        done");
    rig.prints(USED, "relatime\nrw");
}
