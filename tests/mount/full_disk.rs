//! A store on a small real filesystem that runs out of space: every test on each kind of host.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::IntoRawFd;

use rustix::io::Errno;

use crate::expect::{assert_same, errno, eventually, require_root};
use crate::live::Live;
use crate::samples::{KIB, MIB, noise};

/// About what each host has free at the start.
const ROOM: usize = 96 * MIB;

/// How each is mounted on `disk`. A loop device detaches itself when the rig unmounts it.
const EXT4: &str =
    "truncate -s 128M image; mkfs.ext4 -q -m 0 -b 4096 image; mount -o loop image disk";
const XFS: &str = "truncate -s 300M image; mkfs.xfs -q image; mount -o loop image disk";
const BTRFS: &str = "truncate -s 256M image; mkfs.btrfs -q image; mount -o loop image disk";
const TMPFS: &str = "mount -t tmpfs -o size=128m small disk";
const NTFS: &str =
    "truncate -s 128M image; mkfs.ntfs -FfQq image; ntfs-3g -o big_writes image disk";
const EXFAT: &str = "truncate -s 128M image; mkfs.exfat image; device=$(losetup -f --show image)
    trap 'losetup -d $device' EXIT; mount.exfat-fuse $device disk";

macro_rules! on_each_host {
    ($($test:ident),*) => {
        on_each_host!(@ ext4 EXT4 $($test)*);
        on_each_host!(@ xfs XFS $($test)*);
        on_each_host!(@ btrfs BTRFS $($test)*);
        on_each_host!(@ tmpfs TMPFS $($test)*);
        on_each_host!(@ ntfs NTFS $($test)*);
        on_each_host!(@ exfat EXFAT $($test)*);
    };
    (@ $host:ident $script:ident $($test:ident)*) => {
        mod $host {$(
            #[test]
            fn $test() {
                super::$test(super::small_disk(super::$script));
            }
        )*}
    };
}

on_each_host!(
    filling_it_ourselves_loses_no_closed_file_and_deleting_makes_room,
    unmount_does_not_call_a_disk_full_that_has_room_again,
    deleting_every_other_packed_file_makes_room,
    filled_with_names_it_lets_them_all_be_deleted,
    filled_by_someone_else_it_still_reads_remounts_and_deletes,
    filled_while_unmounted_it_frees_a_part_of_its_only_segment,
    a_file_closed_just_before_someone_else_fills_it_is_kept,
    after_a_kill_on_a_full_disk_it_mounts_with_all_that_was_synced,
    optimize_on_a_full_disk_harms_nothing_and_finishes_once_there_is_room
);

fn small_disk(mount_host: &str) -> Live {
    require_root();
    let mut rig = Live::new();
    rig.sh(&format!("mkdir disk; {mount_host}"));
    rig.sh("mkdir disk/store; ln -s disk/store store; touch disk/padding disk/bulk disk/crumbs");
    leave_free(&rig, "padding", ROOM);
    rig.mount(&[]);
    rig
}

fn free_bytes(rig: &Live) -> usize {
    let host = rustix::fs::statvfs(rig.path("disk")).unwrap();
    (host.f_bavail * host.f_frsize) as usize
}

/// Makes a file beside the store that takes all but about `left` bytes.
fn leave_free(rig: &Live, name: &str, left: usize) {
    let len = free_bytes(rig).saturating_sub(left).max(1);
    rig.sh(&format!(
        "fallocate -l {len} disk/{name} || head -c {len} /dev/zero > disk/{name}; sync -f disk"
    ));
}

fn fill_from_outside(rig: &Live) {
    rig.fails("dd if=/dev/zero of=disk/bulk bs=1M oflag=append conv=notrunc", "No space left");
    for _ in 0..2 {
        rig.fails(
            "sync -f disk; dd if=/dev/zero of=disk/crumbs bs=4k oflag=append conv=notrunc",
            "No space left",
        );
    }
}

/// Unlike `fs::write`, reports what `close` says.
fn write_and_close(rig: &Live, path: &str, content: &[u8]) -> io::Result<()> {
    let mut file = File::create(rig.path(path))?;
    file.write_all(content)?;
    // SAFETY: the descriptor is ours, and is closed only here.
    if unsafe { libc::close(file.into_raw_fd()) } == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

/// Gives the number of files that were closed without an error before ENOSPC came.
fn write_until_full(rig: &Live, len: usize) -> u64 {
    for index in 0..(2 * ROOM / len) as u64 {
        if let Err(error) = write_and_close(rig, &format!("mnt/{index}"), &noise(len, index)) {
            assert_eq!(errno::<()>(Err(error)), Errno::NOSPC, "{}", rig.log());
            return index;
        }
    }
    panic!("the disk took more than it can hold");
}

fn assert_intact(rig: &Live, len: usize, indexes: impl Iterator<Item = u64>) {
    indexes.for_each(|index| rig.holds(&format!("mnt/{index}"), noise(len, index)));
}

fn writing_resumes(rig: &mut Live, len: usize) {
    let content = noise(len, u64::MAX);
    eventually("a write succeeds again", || write_and_close(rig, "mnt/resumed", &content).is_ok());
    rig.remount(&[]);
    rig.holds("mnt/resumed", content);
}

fn filling_it_ourselves_loses_no_closed_file_and_deleting_makes_room(mut rig: Live) {
    let count = write_until_full(&rig, 3 * MIB);
    assert!(count as usize * 3 * MIB > ROOM * 3 / 4, "only {count} files fitted");
    assert_intact(&rig, 3 * MIB, 0..2);
    rig.remount(&[]);
    assert_intact(&rig, 3 * MIB, 0..count);
    rig.sh(&format!("cd mnt; rm $(seq 0 2 {})", count - 1));
    writing_resumes(&mut rig, 25 * MIB);
    assert_intact(&rig, 3 * MIB, (1..count).step_by(2));
}

fn unmount_does_not_call_a_disk_full_that_has_room_again(mut rig: Live) {
    leave_free(&rig, "bulk", 24 * MIB);
    write_until_full(&rig, MIB);
    rig.sh("rm disk/bulk; sync -f disk");
    rig.unmount();
}

fn deleting_every_other_packed_file_makes_room(mut rig: Live) {
    leave_free(&rig, "bulk", 50 * MIB);
    let count = write_until_full(&rig, 30 * KIB);
    rig.sh(&format!("cd mnt; rm $(seq 0 2 {})", count - 1));
    writing_resumes(&mut rig, count as usize * 30 * KIB / 4);
    assert_intact(&rig, 30 * KIB, (1..count).step_by(2));
}

fn filled_with_names_it_lets_them_all_be_deleted(mut rig: Live) {
    leave_free(&rig, "bulk", 20 * MIB);
    let (path, target) = (|index| rig.path(format!("mnt/{index:0200}")), "far/".repeat(150));
    let count =
        (0..ROOM / 800).find(|index| match std::os::unix::fs::symlink(&target, path(*index)) {
            Ok(()) => false,
            refused => errno(refused) == Errno::NOSPC,
        });
    assert!(count > Some(2000), "{count:?} names fitted\n{}", rig.log());
    rig.unmount();
    fill_from_outside(&rig);
    rig.mount(&[]);
    rig.sh("find mnt -mindepth 1 -delete -o -quit; ls mnt | cmp /dev/null");
    eventually("the store has shrunk", || rig.du("store") < MIB as u64);
    rig.remount(&[]);
    rig.prints("ls mnt", "");
}

fn filled_by_someone_else_it_still_reads_remounts_and_deletes(mut rig: Live) {
    rig.plant("mnt/tree", 100);
    rig.put("mnt/large", noise(50 * MIB, 1 << 40));
    rig.run(&["sync", "mnt"]);
    let before = rig.identity("mnt/tree");
    fill_from_outside(&rig);
    let count = write_until_full(&rig, 100 * KIB);
    rig.unmount();
    fill_from_outside(&rig);
    rig.mount(&[]);
    assert_same(&rig.identity("mnt/tree"), &before);
    assert_intact(&rig, 100 * KIB, 0..count);
    rig.sh("rm mnt/large");
    writing_resumes(&mut rig, 20 * MIB);
}

fn filled_while_unmounted_it_frees_a_part_of_its_only_segment(mut rig: Live) {
    (0..5).for_each(|index| rig.put(format!("mnt/{index}"), noise(4 * MIB, index)));
    rig.unmount();
    fill_from_outside(&rig);
    rig.mount(&[]);
    rig.sh("rm mnt/0 mnt/2");
    eventually("the host has the space back", || free_bytes(&rig) > 6 * MIB);
    rig.remount(&[]);
    assert_intact(&rig, 4 * MIB, [1, 3, 4].into_iter());
}

fn a_file_closed_just_before_someone_else_fills_it_is_kept(mut rig: Live) {
    leave_free(&rig, "ballast", 24 * MIB);
    write_and_close(&rig, "mnt/0", &noise(100 * KIB, 0)).unwrap();
    fill_from_outside(&rig);
    rig.remount(&[]);
    assert_intact(&rig, 100 * KIB, 0..1);
    rig.sh("rm disk/ballast");
    writing_resumes(&mut rig, 20 * MIB);
}

fn after_a_kill_on_a_full_disk_it_mounts_with_all_that_was_synced(mut rig: Live) {
    rig.plant("mnt/tree", 500);
    rig.put("mnt/large", noise(30 * MIB, 1));
    let before = rig.identity("mnt/tree");
    rig.run(&["sync", "mnt"]);
    rig.kill();
    fill_from_outside(&rig);
    rig.mount(&[]);
    assert_same(&rig.identity("mnt/tree"), &before);
    rig.sh("rm mnt/large");
    writing_resumes(&mut rig, 5 * MIB);
}

fn optimize_on_a_full_disk_harms_nothing_and_finishes_once_there_is_room(mut rig: Live) {
    rig.plant("mnt/tree", 100);
    let before = rig.identity("mnt");
    rig.run(&["sync", "mnt"]);
    fill_from_outside(&rig);
    let output = rig.try_run(&["optimize", "mnt"]);
    assert!(
        output.status.success() || String::from_utf8_lossy(&output.stderr).contains("full"),
        "{output:?}"
    );
    rig.sh("rm disk/bulk; sync -f disk; crimpfs optimize mnt");
    assert_eq!(rig.stat("mnt", "waiting_bytes"), 0);
    rig.remount(&[]);
    assert_same(&rig.identity("mnt"), &before);
}
