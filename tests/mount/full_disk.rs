//! A store on a real 256 MiB filesystem that runs out of space.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::IntoRawFd;

use rustix::io::Errno;

use crate::expect::{assert_same, errno, eventually, require_root};
use crate::live::Live;
use crate::samples::{KIB, MIB, noise};

fn small_disk() -> Live {
    require_root();
    let mut rig = Live::new();
    // The loop device detaches itself when the rig unmounts it.
    rig.sh("truncate -s 256M image; mkfs.ext4 -q -m 0 -b 4096 image; mkdir disk; mount -o loop image disk
        mkdir disk/store; ln -s disk/store store");
    rig.mount(&[]);
    rig
}

fn fill_from_outside(rig: &Live) {
    rig.sh("fallocate -l $(($(df -B1 --output=avail disk | tail -1) - 2000000)) disk/bulk");
    rig.fails("cat /dev/zero >> disk/crumbs", "No space left");
    rig.fails(
        "sync -f disk; dd if=/dev/zero of=disk/crumbs bs=4k oflag=append,sync conv=notrunc",
        "No space left",
    );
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
    for index in 0..(300 * MIB / len) as u64 {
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

/// The kernel keeps a failed write on record until a syncfs has reported it.
fn collect_write_errors(rig: &Live) {
    rig.sh("sync -f mnt || sync -f mnt");
}

fn writing_resumes(rig: &mut Live, len: usize) {
    let content = noise(len, u64::MAX);
    eventually("a write succeeds again", || write_and_close(rig, "mnt/resumed", &content).is_ok());
    collect_write_errors(rig);
    rig.remount(&[]);
    rig.holds("mnt/resumed", content);
}

#[test]
fn filling_it_ourselves_loses_no_closed_file_and_deleting_makes_room() {
    let mut rig = small_disk();
    let count = write_until_full(&rig, 3 * MIB);
    assert!(count * 3 > 160, "only {count} files fitted");
    assert_intact(&rig, 3 * MIB, 0..2);
    collect_write_errors(&rig);
    rig.remount(&[]);
    assert_intact(&rig, 3 * MIB, 0..count);
    rig.sh(&format!("cd mnt; rm $(seq 0 2 {})", count - 1));
    writing_resumes(&mut rig, 40 * MIB);
    assert_intact(&rig, 3 * MIB, (1..count).step_by(2));
}

#[test]
fn unmount_does_not_call_a_disk_full_that_has_room_again() {
    let rig = small_disk();
    rig.sh("fallocate -l 180M disk/ballast");
    write_until_full(&rig, MIB);
    rig.sh("rm disk/ballast; sync -f disk");
    let output = rig.try_run(&["unmount", "mnt"]);
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() || complaint.contains("earlier write"), "{complaint}");
    assert!(!rig.is_mounted("mnt"));
}

#[test]
fn deleting_every_other_packed_file_makes_room() {
    let mut rig = small_disk();
    rig.sh("fallocate -l 150M disk/bulk");
    let count = write_until_full(&rig, 30 * KIB);
    rig.sh(&format!("cd mnt; rm $(seq 0 2 {})", count - 1));
    writing_resumes(&mut rig, count as usize * 30 * KIB / 4);
    assert_intact(&rig, 30 * KIB, (1..count).step_by(2));
}

#[test]
fn filled_by_someone_else_it_still_reads_remounts_and_deletes() {
    let mut rig = small_disk();
    rig.plant("mnt/tree", 100);
    rig.put("mnt/large", noise(70 * MIB, 1 << 40));
    rig.run(&["sync", "mnt"]);
    let before = rig.identity("mnt/tree");
    fill_from_outside(&rig);
    let count = write_until_full(&rig, 100 * KIB);
    collect_write_errors(&rig);
    rig.unmount();
    rig.fails("cat /dev/zero >> disk/crumbs", "No space left");
    rig.mount(&[]);
    assert_same(&rig.identity("mnt/tree"), &before);
    assert_intact(&rig, 100 * KIB, 0..count);
    rig.sh("rm mnt/large");
    writing_resumes(&mut rig, 20 * MIB);
}

#[test]
fn a_file_closed_just_before_someone_else_fills_it_is_kept() {
    let mut rig = small_disk();
    rig.sh("fallocate -l 150M disk/ballast");
    write_and_close(&rig, "mnt/0", &noise(100 * KIB, 0)).unwrap();
    fill_from_outside(&rig);
    rig.remount(&[]);
    assert_intact(&rig, 100 * KIB, 0..1);
    rig.sh("rm disk/ballast");
    writing_resumes(&mut rig, 20 * MIB);
}

#[test]
fn after_a_kill_on_a_full_disk_it_mounts_with_all_that_was_synced() {
    let mut rig = small_disk();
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

#[test]
fn optimize_on_a_full_disk_harms_nothing_and_finishes_once_there_is_room() {
    let mut rig = small_disk();
    rig.plant("mnt/tree", 300);
    let before = rig.identity("mnt");
    rig.sh("crimpfs sync mnt; fallocate -l 40M disk/ballast");
    fill_from_outside(&rig);
    let output = rig.try_run(&["optimize", "mnt"]);
    assert!(
        output.status.success() || String::from_utf8_lossy(&output.stderr).contains("full"),
        "{output:?}"
    );
    rig.sh("rm disk/ballast; sync -f disk; crimpfs optimize mnt");
    assert_eq!(rig.stat("mnt", "waiting_bytes"), 0);
    rig.remount(&[]);
    assert_same(&rig.identity("mnt"), &before);
}
