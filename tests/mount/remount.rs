//! `-o remount` on a live mount.

use crate::expect::{eventually, require_root};
use crate::install::{as_root, as_user};
use crate::live::{Live, WriteMode, in_both_modes};
use crate::samples::{MIB, prose};

in_both_modes!(turning_read_only_makes_everything_durable);

fn turning_read_only_makes_everything_durable(mode: WriteMode) {
    require_root();
    let mut rig = Live::mounted_in(mode, &[]);
    rig.put("mnt/file", prose(MIB, 1));
    // Between its fork and its exec, another test's child holds the file that we have closed.
    eventually("the mount is no longer busy", || {
        let output = rig.try_run(&["mount", "store", "mnt", "-o", "remount,ro"]);
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() || complaint.contains("busy"), "{complaint}");
        output.status.success()
    });
    rig.kill();
    rig.mount(&[]);
    rig.holds("mnt/file", prose(MIB, 1));
}

#[test]
fn mount_turns_it_read_only_and_back_and_keeps_the_other_flags() {
    as_root(
        r#"
        mkdir mnt
        mount -t fuse.crimpfs -o allow_other,allow_suid,noexec,relatime,cache_size=8m "$PWD/store" mnt
        cp data mnt
        refuses 1 'is busy' mount -o remount,ro mnt 3>> mnt/data
        mount -o remount,ro mnt
        shows VFS-OPTIONS mnt ro,nodev,noexec,nodiratime,relatime
        refuses 1 'Read-only file system' touch mnt/new
        refuses 1 'Read-only file system' crimpfs policy mnt --profile off
        refuses 1 'Read-only file system' crimpfs optimize mnt
        cmp data mnt/data
        mount -o remount,rw,exec,nosuid,noatime mnt
        shows VFS-OPTIONS mnt rw,nosuid,nodev,noatime
        touch mnt/new
        crimpfs mount store mnt -o remount,noexec --read-only
        crimpfs mount store mnt -o remount,allow_dev
        shows VFS-OPTIONS mnt ro,nosuid,noexec,noatime
        crimpfs unmount mnt"#,
    );
}

#[test]
fn the_options_of_fstab_may_be_repeated_but_not_changed() {
    as_root(
        r#"
        mkdir mnt
        echo "$PWD/store $PWD/mnt fuse.crimpfs defaults,nofail,codec=ppm:escape=d,order=3,cache-size=8m,log=log 0 0" > fstab
        mount -T fstab -a
        mount -T fstab -o remount,ro "$PWD/mnt"
        for option in cache_size=256m profile=balanced cold_profile=tight writeback dirsync; do
            refuses 1 "cannot change ${option%=*}" mount -o remount,rw,$option mnt
        done
        refuses 1 'cannot change allow_other' crimpfs mount store mnt -o remount,rw --allow-other
        refuses 2 'unknown mount option "noatme"' mount -o remount,rw,noatme mnt
        refuses 1 'and not other' crimpfs mount other mnt -o remount,rw
        shows VFS-OPTIONS mnt ro,nosuid,nodev,noatime
        crimpfs unmount mnt
        refuses 1 'not a crimpfs mount' crimpfs mount store mnt -o remount
        crimpfs mount store mnt --read-only
        refuses 1 'opened read-only' mount -o remount,rw mnt
        mount -o remount,noexec mnt
        shows VFS-OPTIONS mnt ro,nosuid,nodev,noexec,noatime
        crimpfs unmount mnt"#,
    );
}

#[test]
fn a_remount_keeps_and_takes_nosuid_although_fstab_allows_suid() {
    as_root(
        r#"
        mkdir mnt
        echo "$PWD/store $PWD/mnt fuse.crimpfs allow_suid,allow_dev,nodev,dirsync 0 0" > fstab
        mount -T fstab -a
        mount -T fstab -o remount,ro "$PWD/mnt"
        shows VFS-OPTIONS mnt ro,nodev,noatime
        mount -T fstab -o remount,nosuid "$PWD/mnt"
        shows VFS-OPTIONS mnt rw,nosuid,nodev,noatime
        mount -o remount,allow_suid mnt
        shows VFS-OPTIONS mnt rw,nodev,noatime
        refuses 1 'cannot change dirsync' crimpfs mount store mnt -o remount,nodirsync
        crimpfs unmount mnt"#,
    );
}

#[test]
fn an_ordinary_user_is_told_that_it_takes_root() {
    as_user(
        "",
        "crimpfs mount store mnt -o relatime
        shows VFS-OPTIONS mnt rw,nosuid,nodev,relatime
        refuses 1 'only root may remount' crimpfs mount store mnt -o remount,ro
        crimpfs unmount mnt",
    );
}
