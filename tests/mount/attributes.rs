//! Modes, owners, times and extended attributes behave as on ext4.

use rustix::fs::{XattrFlags, getxattr, removexattr, setxattr};
use rustix::io::Errno;

use crate::expect::{assert_same, require_root};
use crate::live::Live;
use crate::samples::{MIB, noise, prose};

#[test]
fn times_keep_nanoseconds_before_1970_and_after_2038() {
    let mut rig = Live::mounted(&[]);
    let times = ["-2000000000.123456789", "-0.500000000", "0.000000001", "15000000000.999999999"];
    for time in times {
        rig.sh(&format!("echo data > mnt/{time}; touch -d @{time} mnt/{time}"));
    }
    rig.remount(&[]);
    for time in times {
        let expected = rig.sh(&format!("date -ud @{time} '+%F %T.%N +0000'"));
        rig.prints(&format!("TZ=UTC stat -c '%x\n%y' mnt/{time} | uniq"), expected.trim());
    }
}

#[test]
fn an_mtime_set_before_close_outlasts_the_delayed_write() {
    let mut rig = Live::mounted(&[]);
    rig.sh("exec 3> mnt/file; seq 100000 >&3; touch -d @1000 mnt/file; exec 3>&-");
    rig.remount(&[]);
    rig.prints("stat -c %Y mnt/file", "1000");
}

#[test]
fn every_change_of_content_moves_the_stored_mtime() {
    let mut rig = Live::mounted(&[]);
    let changes = [
        "echo more >> $f",
        "truncate -s 10 $f",
        ": > $f",
        "fallocate -p -l 8192 $f",
        "fallocate -z -l 8192 $f",
        "fallocate -l 1M $f",
        "cp --reflink=auto mnt/source $f",
    ];
    rig.sh(
        "seq 9000 > mnt/source; for n in {0..6}; do seq 9999 > mnt/$n; touch -d @1000 mnt/$n; done",
    );
    rig.remount(&[]);
    for (index, change) in changes.iter().enumerate() {
        rig.sh(&format!("f=mnt/{index}; {change}"));
    }
    rig.remount(&[]);
    rig.prints("find mnt -type f ! -newermt 2020-01-01", "");
}

#[test]
fn umask_and_setgid_directories_shape_new_files() {
    require_root();
    let mut rig = Live::mounted(&[]);
    rig.sh(
        "cd mnt; mkdir d; chown 7:4000000000 d; chmod 3777 d; umask 027; touch d/f; mkdir d/sub",
    );
    rig.remount(&[]);
    rig.prints(
        "cd mnt; stat -c '%a %u %g' d d/f d/sub",
        "3777 7 4000000000\n640 0 4000000000\n2750 0 4000000000",
    );
}

#[test]
fn xattrs_are_created_replaced_listed_and_removed() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/file", "");
    let path = rig.path("mnt/file");
    assert_eq!(setxattr(&path, "user.a", b"1", XattrFlags::REPLACE), Err(Errno::NODATA));
    setxattr(&path, "user.a", b"1", XattrFlags::CREATE).unwrap();
    assert_eq!(setxattr(&path, "user.a", b"2", XattrFlags::CREATE), Err(Errno::EXIST));
    setxattr(&path, "user.a", b"\0\xff", XattrFlags::REPLACE).unwrap();
    assert_eq!(getxattr(&path, "user.a", &mut [0; 1]), Err(Errno::RANGE));
    setxattr(&path, "user.empty", b"", XattrFlags::empty()).unwrap();
    setxattr(&path, "user.gone", b"3", XattrFlags::empty()).unwrap();
    removexattr(&path, "user.gone").unwrap();
    assert_eq!(removexattr(&path, "user.gone"), Err(Errno::NODATA));
    assert_eq!(setxattr(&path, "other.a", b"", XattrFlags::empty()), Err(Errno::OPNOTSUPP));
    rig.remount(&[]);
    rig.prints(
        "getfattr -d -m - -e hex mnt/file",
        "# file: mnt/file\nuser.a=0x00ff\nuser.empty=0x",
    );
}

#[test]
fn acls_are_inherited_and_follow_chmod_as_on_the_host() {
    let mut rig = Live::mounted(&[]);
    for root in ["host", "mnt/copy"] {
        rig.sh(&format!(
            "mkdir {root}; cd {root}; umask 077; setfacl -dm u:1234:rwx,g:99:rx,o::r .
            touch file masked bare; mkdir sub plain; mkfifo fifo; ln -s file link
            chmod 640 masked; setfacl -b bare; setfacl -k plain; touch plain/file sub/file"
        ));
    }
    rig.remount(&[]);
    let show =
        |root| rig.sh(&format!("cd {root}; getfacl -n . * */file; stat -c '%n %a' * */file"));
    assert_eq!(show("mnt/copy"), show("host"));
}

#[test]
fn ls_shows_the_logical_size_du_the_stored_and_df_the_host() {
    let rig = Live::mounted(&[]);
    rig.put("mnt/prose", prose(4 * MIB, 1));
    rig.put("mnt/noise", noise(MIB, 1));
    rig.prints(
        "echo x > mnt/tiny; stat -c %b mnt/tiny; crimpfs sync mnt; stat -c %b mnt/tiny",
        "1\n1",
    );
    rig.prints("stat -c %s mnt/prose", "4194304");
    for path in ["mnt/prose", "mnt/noise"] {
        let (du, stored) = (rig.du(path), rig.stat(path, "stored_bytes"));
        assert!(du.abs_diff(stored) <= 4096, "{path}: du says {du}, stats {stored}");
    }
    assert!(rig.du("mnt/prose") < 2 * MIB as u64);
    let [ours, host] = ["mnt", "store"].map(|path| rustix::fs::statvfs(rig.path(path)).unwrap());
    assert_eq!(ours.f_blocks * ours.f_frsize, host.f_blocks * host.f_frsize);
    assert_eq!(ours.f_namemax, 255);
}

#[test]
fn changes_clear_the_same_set_id_bits_as_on_the_host() {
    require_root();
    let script = r#"
        stranger='--reuid=7001 --regid=7001 --clear-groups' member='--reuid=7001 --regid=7001 --groups=7002'
        for who in "$stranger" "$member" --bounding-set=-fsetid --reuid=0; do
            for change in 'echo x >> f' 'truncate -s 1 f' 'fallocate -l 9000 f' 'chgrp 7001 f' 'chown : f' \
                'dd if=/dev/zero of=f bs=4k count=1 oflag=direct conv=notrunc status=none'; do
                for mode in 4777 2777 2767 6767; do
                    rm -f f; echo data > f; chown 7001:7002 f; chmod $mode f
                    setpriv $who sh -c "$change"
                    echo "$who $change $mode: $(stat -c %a f)"
                done
            done
        done"#;
    for flags in [&["--allow-other"][..], &["--allow-other", "--writeback"]] {
        let rig = Live::mounted(flags);
        let expected = rig.sh(&format!("mkdir host; cd host; {script}"));
        assert_same(&rig.sh(&format!("cd mnt; {script}")), &expected);
    }
}
