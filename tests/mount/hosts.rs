//! What the size and the kind of the host mean for programs on the mount.

use crate::expect::require_root;
use crate::harness::Rig;

fn on_tmpfs(size: &str) -> Rig {
    require_root();
    let rig = Rig::new();
    rig.sh(&format!("mkdir store; mount -t tmpfs -o size={size} host store"));
    rig.mount(&[]);
    rig
}

#[test]
fn fallocate_refuses_only_what_could_not_fit_at_twenty_to_one() {
    let rig = on_tmpfs("64m");
    rig.sh("echo kept > mnt/file");
    for flags in ["", "--keep-size", "--zero-range", "--offset 1T"] {
        rig.fails(&format!("fallocate {flags} -l 1300M mnt/file"), "No space left");
    }
    rig.holds("mnt/file", "kept\n");
    rig.sh("fallocate -l 1G mnt/file; fallocate --punch-hole -o 4 -l 1T mnt/file");
    rig.prints("stat -c %s mnt/file; head -c 4 mnt/file", "1073741824\nkept");
}

#[test]
fn statfs_counts_fit_in_32_bits_on_a_large_host() {
    for tebibytes in [2, 16, 100] {
        let rig = on_tmpfs(&format!("{tebibytes}t"));
        rig.put("mnt/file", "");
        let ours = rustix::fs::statvfs(rig.path("mnt")).unwrap();
        for count in [ours.f_blocks, ours.f_bfree, ours.f_bavail, ours.f_files, ours.f_ffree] {
            assert!(count > 0 && u32::try_from(count).is_ok(), "{count} on {tebibytes} TiB");
        }
        assert_eq!(ours.f_blocks * ours.f_frsize, tebibytes << 40);
        assert_eq!(ours.f_files - ours.f_ffree, 2);
    }
}

#[test]
fn a_store_is_made_on_a_host_that_refuses_chmod_and_chown() {
    require_root();
    let rig = Rig::new();
    rig.sh("mkdir disk store; bindfs --chmod-deny --chown-deny --chgrp-deny -u 7001 disk store");
    rig.mount(&[]);
    assert!(rig.log().contains("other users may be able to read the store"), "{}", rig.log());
    rig.put("mnt/file", "content");
    rig.remount(&[]);
    rig.holds("mnt/file", "content");
}

#[test]
fn no_store_is_made_in_a_directory_that_stays_another_users() {
    crate::install::as_user(
        "mount -t tmpfs -o mode=777 host /var/log",
        "refuses 1 'not permitted' crimpfs init /var/log; [[ -z $(ls -A /var/log) ]]",
    );
}
