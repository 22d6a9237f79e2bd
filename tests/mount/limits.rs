//! Each limit can be reached, and one step past it gives the usual errno.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};

use rustix::fs::{XattrFlags, getxattr, listxattr, setxattr};
use rustix::io::Errno;

use crate::expect::{errno, eventually};
use crate::harness::Rig;
use crate::live::Live;
use crate::samples::{MIB, noise, prose};

#[test]
fn a_name_has_255_bytes_and_a_link_target_4095() {
    let mut rig = Live::mounted(&[]);
    let [longest, too_long] = [255, 256].map(|len| rig.path("mnt").join("n".repeat(len)));
    symlink("t".repeat(4095), &longest).unwrap();
    assert_eq!(errno(symlink("t".repeat(4096), rig.path("mnt/link"))), Errno::NAMETOOLONG);
    assert_eq!(errno(fs::write(&too_long, "")), Errno::NAMETOOLONG);
    assert_eq!(errno(fs::rename(&longest, &too_long)), Errno::NAMETOOLONG);
    assert_eq!(errno(too_long.metadata()), Errno::NAMETOOLONG);
    rig.remount(&[]);
    assert_eq!(longest.read_link().unwrap().as_os_str().len(), 4095);
}

#[test]
fn an_xattr_value_and_the_list_of_names_have_64_kib_each() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/file", "");
    let (path, value) = (rig.path("mnt/file"), noise(65_537, 1));
    let set = |name: &str, value: &[u8]| setxattr(&path, name, value, XattrFlags::empty());
    let name = |index| format!("user.{index:0250}");
    assert_eq!(set(&name(0), &value), Err(Errno::TOOBIG));
    assert_eq!(set(&(name(0) + "x"), b""), Err(Errno::RANGE));
    set(&name(0), &value[1..]).unwrap();
    (1..256).for_each(|index| set(&name(index), b"").unwrap());
    assert_eq!(set("user.more", b""), Err(Errno::NOSPC));
    rig.remount(&[]);
    let mut buffer = vec![0; 65_536];
    assert_eq!(listxattr(&path, &mut buffer[..]), Ok(65_536));
    assert_eq!(getxattr(&path, name(0), &mut buffer[..]), Ok(65_536));
    assert!(buffer == value[1..]);
}

#[test]
fn files_reach_the_largest_offset_and_the_reports_still_work() {
    let mut rig = Live::mounted(&[]);
    let end = i64::MAX as u64;
    for name in ["mnt/a", "mnt/b", "mnt/c"] {
        let file = rig.open(name);
        file.write_all_at(b"last", end - 4).unwrap();
        file.sync_all().unwrap();
        assert!([Errno::FBIG, Errno::INVAL].contains(&errno(file.write_at(b"x", end))));
    }
    rig.sh("crimpfs stats mnt --files; crimpfs inspect mnt/a; crimpfs optimize mnt");
    rig.remount(&[]);
    assert_eq!(rig.stat("mnt/a", "logical_bytes"), end);
    let mut last = [0; 4];
    rig.open("mnt/a").read_exact_at(&mut last, end - 4).unwrap();
    assert_eq!(&last, b"last");
}

#[test]
fn a_file_has_65000_links() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/0", "data");
    let link = |index| fs::hard_link(rig.path("mnt/0"), rig.path(format!("mnt/{index}")));
    (1..65_000).for_each(|index| link(index).unwrap());
    assert_eq!(errno(link(65_000)), Errno::MLINK);
    rig.remount(&[]);
    rig.prints("stat -c %h mnt/64999", "65000");
}

#[test]
fn under_a_limit_on_address_space_a_mount_works_or_is_refused() {
    let rig = Rig::new();
    rig.put("plain", prose(40 * MIB, 1));
    for option in ["-v", "-d"] {
        let mount = format!("ulimit {option} 524288; crimpfs mount store mnt --log log");
        rig.fails(
            &format!("{mount} --cache-size 400m"),
            &format!("ulimit {option} allows 512 MiB"),
        );
        assert!(!rig.is_mounted("mnt"));
        rig.sh(&format!("{mount} --cache-size 16m"));
        rig.sh("seq 4 | xargs -P4 -I{} dd if=plain of=mnt/{} bs=1M conv=fsync
            seq 4 | xargs -P4 -I{} sh -c 'dd if=mnt/{} bs=1M iflag=direct | cmp plain'
            crimpfs sync mnt");
        eventually("the mount is not busy", || rig.try_run(&["unmount", "mnt"]).status.success());
    }
}

#[test]
fn running_out_of_memory_is_logged() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/file", prose(64 * MIB, 1));
    rig.remount(&[]);
    rig.sh(&format!("prlimit --pid {} --as=1 --core=0", rig.pid()));
    assert!(std::fs::read(rig.path("mnt/file")).is_err());
    assert!(!rig.wait().success());
    assert!(rig.log().contains("out of memory: cannot allocate"), "{}", rig.log());
}
