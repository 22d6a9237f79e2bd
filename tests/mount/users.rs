//! What other users may do on a mount, and may ask of its daemon.

use crate::expect::{eventually, require_root};
use crate::install::as_root;
use crate::live::Live;
use crate::samples::{MIB, prose};

/// Users 7001 and 7002 each get a home; `secret` is root's alone.
pub fn shared(flags: &[&str]) -> Live {
    require_root();
    let rig = Live::mounted(flags);
    // The build directory may be closed to them.
    rig.sh("install -m 755 $(command -v crimpfs) crimpfs; cd mnt; chmod 755 .; umask 022
        mkdir -m 700 secret; seq 50000 > secret/hidden-name; seq 1000 > public; install -m 600 public private
        for user in 7001 7002; do install -d -o $user -g $user $user; done");
    rig
}

/// The user is also in group 7100 if their number is odd. `script` may hold no single quote.
pub fn as_user(user: u32, script: &str) -> String {
    let groups = if user % 2 == 1 { "--groups=7100" } else { "--clear-groups" };
    format!(
        "PATH=$PWD:/usr/sbin:/usr/bin:/bin setpriv --reuid={user} --regid={user} {groups} bash -euc '{script}'"
    )
}

#[test]
fn without_allow_other_nobody_else_gets_in() {
    let rig = shared(&[]);
    rig.fails(&as_user(7001, "cat mnt/public"), "Permission denied");
    rig.fails(&as_user(7001, "ls store"), "Permission denied");
    for command in ["stats mnt", "stats store", "policy mnt", "inspect mnt/public", "check mnt"] {
        rig.fails(&as_user(7001, &format!("crimpfs {command}")), "ermission denied");
    }
}

#[test]
fn modes_groups_and_the_sticky_bit_hold() {
    let rig = shared(&["--allow-other"]);
    rig.sh("cd mnt; mkdir -m 1777 tmp; install -m 640 -g 7100 public team");
    rig.sh(&as_user(7001, "cat mnt/public mnt/team; echo mine > mnt/tmp/file"));
    rig.prints("stat -c %u:%g mnt/tmp/file", "7001:7001");
    for denied in ["cat mnt/team", "ls mnt/secret", "echo >> mnt/public", "touch mnt/7001/file"] {
        rig.fails(&as_user(7002, denied), "Permission denied");
    }
    for denied in ["rm -f mnt/tmp/file", "chmod 777 mnt/public", "chattr +m mnt/public"] {
        rig.fails(&as_user(7002, denied), "not permitted");
    }
}

#[test]
fn acls_grant_and_deny_at_once_and_after_a_remount() {
    let mut rig = shared(&["--allow-other"]);
    rig.sh(&as_user(7002, "cat mnt/public"));
    rig.sh("setfacl -m u:7002:- mnt/public; setfacl -m g:7100:rx mnt/secret");
    for _ in 0..2 {
        for allowed in ["cat mnt/public", "cat mnt/secret/*", "crimpfs stats mnt/secret"] {
            rig.sh(&as_user(7001, allowed));
        }
        for denied in ["cat mnt/public", "crimpfs inspect mnt/public", "crimpfs stats mnt/secret"] {
            rig.fails(&as_user(7002, denied), "Permission denied");
        }
        rig.remount(&["--allow-other"]);
    }
}

#[test]
fn setuid_and_devices_work_only_when_asked_for() {
    let mut rig = shared(&["--allow-other"]);
    rig.sh("install -m 4755 /usr/bin/id mnt/id; mknod -m 666 mnt/null c 1 3");
    rig.prints(&as_user(7001, "mnt/id -u"), "7001");
    rig.fails("cat mnt/null", "Permission denied");
    rig.remount(&["--allow-other", "-o", "suid,dev"]);
    rig.prints(&as_user(7001, "cat mnt/null; mnt/id -u"), "0");
}

#[test]
fn a_change_by_another_user_drops_setuid_setgid_and_capabilities() {
    let mut rig = shared(&["--allow-other"]);
    let changes = [
        "echo >> $f",
        ": > $f",
        "truncate -s 1 $f",
        "fallocate -p -l 1 $f",
        "fallocate -l 1M $f",
        "dd if=/dev/zero of=$f count=1 bs=4k oflag=direct conv=notrunc",
    ];
    for (index, change) in changes.iter().enumerate() {
        rig.sh(&format!(
            "cd mnt; install -m 6777 public mode-{index}; install -m 777 public caps-{index}
            setcap cap_net_raw+p caps-{index}"
        ));
        rig.sh(&as_user(7001, &format!("for f in mnt/*-{index}; do {change}; done")));
    }
    let privileged = "find mnt -type f -perm /6000; getcap mnt/caps-*";
    rig.prints(privileged, "");
    rig.remount(&[]);
    rig.prints(privileged, "");
}

#[test]
fn a_chown_that_names_nobody_drops_no_bit_of_anothers_file() {
    let mut rig = shared(&["--allow-other"]);
    rig.sh("install -m 6755 /dev/null mnt/tool");
    rig.sh(&as_user(7001, "chown : mnt/tool; unshare -Ur chown : mnt/tool || true"));
    rig.remount(&[]);
    rig.prints("stat -c %a mnt/tool", "6755");
}

#[test]
fn a_file_that_another_user_has_changed_does_not_run_setuid_for_a_moment() {
    let rig = shared(&["--allow-other", "-o", "suid"]);
    for change in ["echo >> mnt/id", "fallocate -l 1M mnt/id", "cat mnt/plain 1<> mnt/id"] {
        rig.sh("install /usr/bin/id mnt/plain; install -m 4757 /usr/bin/id mnt/id");
        rig.prints(&as_user(7001, &format!("{change}; mnt/id -u")), "7001");
    }
}

#[test]
fn a_copy_into_a_setuid_file_drops_the_bit() {
    let mut rig = shared(&["--allow-other"]);
    rig.sh("install -m 4777 /dev/null mnt/target");
    // cat copies with copy_file_range, and the shell opens without truncating.
    rig.sh(&as_user(7001, "cat mnt/public 1<> mnt/target"));
    rig.remount(&[]);
    rig.prints("cmp mnt/public mnt/target; stat -c %a mnt/target", "777");
}

#[test]
fn reports_show_a_user_only_what_they_could_list() {
    let rig = shared(&["--allow-other"]);
    rig.sh("mkdir -m 711 mnt/unlisted; seq 9 > mnt/unlisted/hidden-too; setfattr -n trusted.hidden mnt/public");
    let report = rig.sh(&as_user(7001, "crimpfs stats mnt --files --json"));
    assert!(report.contains("mnt/public") && !report.contains("hidden"), "{report}");
    let stats: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert_eq!((&stats["files"], stats.get("store")), (&2.into(), None));
    rig.prints(&as_user(7001, "getfattr -m - mnt/public"), "");
    for denied in [
        "stats mnt/secret/hidden-name",
        "stats mnt/secret/absent",
        "policy mnt/secret/hidden-name",
        "inspect mnt/private",
    ] {
        rig.fails(&as_user(7001, &format!("crimpfs {denied}")), "Permission denied");
    }
}

#[test]
fn a_user_manages_their_own_files_and_nothing_else() {
    let rig = shared(&["--allow-other"]);
    rig.sh("seq 90000 > mnt/7001/roots; chmod 666 mnt/7001/roots");
    let waiting = rig.stat("mnt/7001/roots", "waiting_bytes");
    assert!(waiting > 0);
    rig.sh(&as_user(
        7001,
        "cd mnt/7001; seq 80000 > own; crimpfs policy own --profile small; crimpfs optimize .; crimpfs sync .",
    ));
    assert_eq!(rig.stat("mnt/7001/own", "waiting_bytes"), 0);
    assert_eq!(rig.stat("mnt/7001/roots", "waiting_bytes"), waiting);
    for (denied, complaint) in [
        ("crimpfs policy mnt/7002 --profile off", "not permitted"),
        ("setfattr -n user.crimpfs.policy -v off mnt/7001/roots", "not permitted"),
        ("crimpfs optimize mnt", "not permitted"),
        ("crimpfs check mnt", "owner"),
        ("crimpfs unmount mnt", "another user"),
    ] {
        rig.fails(&as_user(7001, denied), complaint);
    }
    rig.prints("crimpfs policy mnt/7002", "balanced (the mount's default)");
}

#[test]
fn only_the_owner_sets_flags_whichever_ioctl_code_is_used() {
    let rig = shared(&["--allow-other"]);
    // The codes of 64-bit and of 32-bit programs, with the flag that turns compression off.
    rig.put(
        "set.py",
        "import fcntl, os, struct, sys
fcntl.ioctl(os.open(sys.argv[1], os.O_RDONLY), int(sys.argv[2], 16), struct.pack('q', 0x400))",
    );
    for code in ["40086602", "40046602"] {
        rig.fails(&as_user(7001, &format!("python3 set.py mnt/7002 {code}")), "not permitted");
        rig.sh(&as_user(7001, &format!("python3 set.py mnt/7001 {code}")));
    }
    rig.prints("crimpfs policy mnt/7002", "balanced (the mount's default)");
    rig.prints("getfattr --only-values -n user.crimpfs.policy mnt/7001", "off");
}

#[test]
fn reports_tell_nothing_of_the_content_of_an_unreadable_file() {
    let rig = shared(&["--allow-other"]);
    let report = rig.sh(&as_user(7001, "crimpfs stats mnt/private --json"));
    let stats: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert_eq!(stats["codecs"][0]["codec"], "unknown", "{report}");
    assert_eq!(stats["stored_bytes"], rig.stat("mnt/private", "stored_bytes"));
    rig.fails(&as_user(7001, "crimpfs policy mnt/private"), "Permission denied");
}

/// `open/inner` is a directory of the mount that anyone may list; the way to the mount point is root's alone.
const BEHIND_A_CLOSED_DIRECTORY: &str = r#"
    umask 022; mkdir -m 700 closed; mkdir bound
    crimpfs mount store closed/mnt --allow-other --log log; chmod 755 closed/mnt
    mkdir -p closed/mnt/open/inner; cp data closed/mnt/outside; cp data closed/mnt/open/inner/inside
    user='setpriv --reuid 7001 --regid 7001 --clear-groups'
"#;

#[test]
fn a_user_who_cannot_reach_the_mount_point_learns_nothing() {
    as_root(&format!(
        r#"{BEHIND_A_CLOSED_DIRECTORY}
        for command in 'stats --files' policy inspect sync; do
            refuses 1 'ermission denied' $user crimpfs $command closed/mnt/outside
        done"#
    ));
}

#[test]
fn a_bind_mount_shows_its_own_directory_and_what_is_not_covered_in_it() {
    as_root(&format!(
        r#"{BEHIND_A_CLOSED_DIRECTORY}
        chmod 700 closed/mnt; chown 7001 closed/mnt/open; mount --bind closed/mnt/open bound
        listed=$($user crimpfs stats bound --files)
        [[ $listed == *bound/inner/inside* && $listed != *outside* ]]
        for who in "$user" env; do
            listed=$(unshare -m sh -c "mount -t tmpfs tmpfs bound/inner; $who crimpfs stats bound --files")
            [[ $listed == *bound* && $listed != *inside* ]]
        done
        refuses 1 'only part of the store' unshare -m crimpfs check bound
        mount -o remount,bind,ro bound
        refuses 1 'Read-only' $user crimpfs policy bound --profile off"#
    ));
}

#[test]
fn a_bind_mount_names_no_directory_above_it_and_does_not_stand_for_the_store() {
    as_root(&format!(
        r#"{BEHIND_A_CLOSED_DIRECTORY}
        mount --bind closed/mnt/open/inner bound; crimpfs policy closed/mnt/open --profile fast
        [[ $($user crimpfs policy bound/inside) == 'fast (inherited from a directory above this mount)' ]]
        crimpfs policy bound --profile off
        [[ $($user crimpfs policy bound/inside) == 'off (inherited from /)' ]]
        mkdir whole; mount --bind closed/mnt whole; umount -i closed/mnt
        [[ $(crimpfs stats store --files) == *outside* ]]
        umount -i whole
        refuses 1 'only a part of store' crimpfs stats store"#
    ));
}

#[test]
fn a_users_walk_of_an_endlessly_deep_tree_is_refused() {
    let rig = shared(&["--allow-other"]);
    rig.sh(r#"cd mnt/7001; umask 022; python3 -c 'import os
for _ in range(4200): os.mkdir("d"); os.chdir("d")'"#);
    rig.fails(&as_user(7001, "crimpfs stats mnt/7001"), "too deep");
    assert_eq!(rig.stat("mnt/7001", "files"), 0);
}

#[test]
fn a_users_long_optimize_gives_way_to_anothers() {
    let rig = shared(&["--allow-other"]);
    for number in 0..60 {
        rig.put(format!("mnt/7001/{number}"), prose(MIB, number));
    }
    rig.sh("chown -R 7001 mnt/7001; chown -R 7002 mnt/7002");
    // Written by its owner, it shares no pack with the other files.
    rig.sh(&as_user(7002, "seq 9000 > mnt/7002/short"));
    let waiting = || rig.stat("mnt/7001", "waiting_bytes");
    let before = waiting();
    let script = as_user(7001, "exec crimpfs optimize mnt/7001 --profile small");
    let mut long = rig.command("bash").args(["-c", &script]).spawn().unwrap();
    eventually("the long run has begun", || waiting() < before);
    rig.sh(&as_user(7002, "crimpfs optimize mnt/7002"));
    let left = waiting();
    assert!(left > 0, "the short run had to wait for all of the long one");
    assert_eq!(rig.stat("mnt/7002", "waiting_bytes"), 0);
    eventually("the long run goes on", || waiting() < left);
    rig.run(&["unmount", "mnt"]);
    long.wait().unwrap();
}
