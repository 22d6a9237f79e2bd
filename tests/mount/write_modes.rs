//! What `write` reports, who keeps the times, and what the system's own `sync` and `umount` wait for.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};

use rustix::io::Errno;

use crate::content::{Mapping, start_writeback};
use crate::expect::{errno, eventually, require_root};
use crate::live::{Live, WriteMode, in_both_modes};
use crate::samples::{KIB, MIB, noise, prose};

in_both_modes!(
    pages_that_fail_late_are_logged_with_their_path,
    a_write_sets_the_times_and_a_remount_keeps_them,
    a_change_through_a_mapping_sets_the_mtime,
    mapped_pages_do_not_undo_a_later_utimes,
    sync_covers_a_page_that_changed_again_while_it_was_queued,
    with_wait_on_sync_the_systems_sync_and_umount_make_all_durable,
);

fn on_a_small_disk(mode: WriteMode) -> Live {
    require_root();
    let mut rig = Live::new();
    rig.mode = mode;
    rig.sh("mkdir disk; mount -t tmpfs -o size=32m small disk; mkdir disk/store; ln -s disk/store");
    rig.mount(&[]);
    rig
}

fn long_ago() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 7)
}

fn mtime(rig: &Live, path: &str) -> SystemTime {
    rig.path(path).metadata().unwrap().modified().unwrap()
}

#[test]
fn write_reports_a_full_disk_and_all_that_it_accepted_is_kept() {
    let mut rig = on_a_small_disk(WriteMode::Through);
    let (mut file, content) = (rig.open("mnt/file"), noise(48 * MIB, 1));
    let mut accepted = 0;
    let refusal = loop {
        assert!(accepted < 32 * MIB, "write accepted more than the disk holds");
        match file.write(&content[accepted..accepted + 100 * KIB]) {
            Ok(len) => accepted += len,
            refusal => break refusal,
        }
    };
    assert_eq!(errno(refusal), Errno::NOSPC);
    assert!(accepted > MIB);
    drop(file);
    rig.holds("mnt/file", &content[..accepted]);
    rig.remount(&[]);
    rig.holds("mnt/file", &content[..accepted]);
}

fn pages_that_fail_late_are_logged_with_their_path(mode: WriteMode) {
    let rig = on_a_small_disk(mode);
    rig.sh("mkdir mnt/deep");
    let file = rig.open("mnt/deep/file");
    file.set_len(40 * MIB as u64).unwrap();
    Mapping::new(&file, 40 * MIB).write(0, &noise(40 * MIB, 1));
    assert_eq!(errno(file.sync_all()), Errno::NOSPC);
    let log = rig.log();
    let line = log.lines().find(|line| line.contains("/deep/file: "));
    assert!(line.is_some_and(|line| line.to_lowercase().contains("no space")), "{log}");
}

#[test]
fn a_process_that_is_killed_in_a_rename_gives_others_no_error() {
    let rig = Live::mounted(&[]);
    let renamer =
        "syswrite STDOUT, 'x'; 1 while rename('mnt/a', 'mnt/b') | rename('mnt/b', 'mnt/a')";
    for round in 0..150 {
        rig.put("mnt/a", "");
        let mut command = Command::new("perl");
        command.args(["-e", renamer]).current_dir(rig.path("")).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        std::thread::sleep(Duration::from_micros(1000 + 10 * round));
        child.kill().unwrap();
        child.wait().unwrap();
        let path = rig.path(if rig.path("mnt/a").exists() { "mnt/a" } else { "mnt/b" });
        let mut file = File::options().append(true).open(&path).unwrap();
        file.write_all(b"more").unwrap();
        // SAFETY: the descriptor is ours. Dropping the file would hide the error.
        let closed = unsafe { libc::close(file.into_raw_fd()) };
        assert_eq!(closed, 0, "round {round}: {}", std::io::Error::last_os_error());
        std::fs::remove_file(path).unwrap();
    }
}

fn a_write_sets_the_times_and_a_remount_keeps_them(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    let file = rig.open("mnt/file");
    file.set_modified(long_ago()).unwrap();
    let before = file.metadata().unwrap();
    // The kernel's clock for files moves in ticks.
    std::thread::sleep(Duration::from_millis(30));
    file.write_all_at(b"data", 5000).unwrap();
    let after = file.metadata().unwrap();
    assert_eq!(after.len(), 5004);
    assert!((after.ctime(), after.ctime_nsec()) > (before.ctime(), before.ctime_nsec()));
    assert!(after.mtime() >= before.ctime());
    drop(file);
    rig.remount(&[]);
    assert_eq!(mtime(&rig, "mnt/file"), after.modified().unwrap());
}

fn a_change_through_a_mapping_sets_the_mtime(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    let file = rig.open("mnt/file");
    file.write_all_at(&prose(8 * KIB, 1), 0).unwrap();
    file.set_modified(long_ago()).unwrap();
    Mapping::new(&file, 8 * KIB).write(0, b"changed");
    drop(file);
    rig.remount(&[]);
    assert!(mtime(&rig, "mnt/file") > long_ago());
}

fn mapped_pages_do_not_undo_a_later_utimes(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    let (names, content) = (["mnt/mapped", "mnt/queued", "mnt/other"], prose(12 * MIB, 1));
    for name in names {
        let file = rig.open(name);
        file.write_all_at(&noise(content.len(), 1), 0).unwrap();
        let mut mapping = Mapping::new(&file, content.len());
        mapping.write(0, &content);
        if name == "mnt/queued" {
            start_writeback(&file);
        }
        let set = || file.set_modified(long_ago()).unwrap();
        match name {
            "mnt/other" => std::thread::scope(|scope| scope.spawn(set).join().unwrap()),
            _ => set(),
        }
    }
    rig.remount(&[]);
    for name in names {
        assert_eq!(mtime(&rig, name), long_ago(), "{name}");
        rig.holds(name, &content);
    }
}

fn sync_covers_a_page_that_changed_again_while_it_was_queued(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    // So much data keeps the last page in the kernel's queue for a while.
    let mut content = prose(MIB, 1).repeat(96);
    let file = rig.open("mnt/file");
    file.write_all_at(&content, 0).unwrap();
    start_writeback(&file);
    let at = content.len() - 100;
    content[at..at + 7].copy_from_slice(b"changed");
    file.write_all_at(b"changed", at as u64).unwrap();
    rig.run(&["sync", "mnt"]);
    rig.kill();
    drop(file);
    rig.mount(&[]);
    rig.holds("mnt/file", content);
}

/// Earlier kernels must refuse the option.
pub fn mounted_to_wait_on_sync(mode: WriteMode, flags: &[&str]) -> Option<Live> {
    require_root();
    let mut rig = Live::new();
    rig.mode = mode;
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> = release.split('.').map_while(|part| part.parse().ok()).collect();
    if version[..] < [6, 18][..] {
        rig.refuses(
            &["mount", "store", "mnt", "--log", "log", "--wait-on-sync"],
            "--wait-on-sync needs",
        );
        assert!(!rig.is_mounted("mnt"));
        return None;
    }
    rig.mount(flags);
    Some(rig)
}

fn with_wait_on_sync_the_systems_sync_and_umount_make_all_durable(mode: WriteMode) {
    // With a slow profile the daemon's own commit comes too late.
    let flags = ["--wait-on-sync", "--profile", "archive"];
    let Some(mut rig) = mounted_to_wait_on_sync(mode, &flags) else { return };
    rig.put("plain", prose(300 * KIB, 1));
    // `-i` leaves the unmount helper out. Removing files makes the kernel's last request a FORGET.
    let unmount = "until umount -i mnt; do sleep 0.1; done";
    let endings = ["sync -f mnt", unmount, &format!("touch mnt/{{a,b,c}}; rm mnt/?; {unmount}")];
    for (round, ending) in endings.iter().enumerate() {
        // Only the last unmount waits, and another test's new namespace can hold a copy for a moment.
        let attempts = if ending.contains(unmount) { 2 } else { 1 };
        let is_durable = (0..attempts).any(|attempt| {
            let name = format!("mnt/file{round}{attempt}");
            rig.sh(&format!("cat plain > {name}; {ending}; kill -KILL {} || true", rig.pid()));
            rig.wait();
            rig.mount(&flags);
            std::fs::read(rig.path(name)).is_ok_and(|found| found == prose(300 * KIB, 1))
        });
        assert!(is_durable, "{ending}\n{}", rig.log());
    }
}

#[test]
fn commands_find_a_mount_that_waits_on_sync_and_its_loop_device_goes_with_it() {
    let Some(mut rig) = mounted_to_wait_on_sync(WriteMode::Through, &["--wait-on-sync"]) else {
        return;
    };
    rig.put("mnt/file", prose(MIB, 1));
    let shown = format!("{} fuseblk.crimpfs", rig.path("store").display());
    rig.prints("findmnt -rno SOURCE,FSTYPE mnt", &shown);
    rig.sh("crimpfs sync mnt; crimpfs check store; crimpfs inspect mnt/file; crimpfs stats store");
    rig.refuses(&["mount", "store", "other", "--log", "log"], "in use");
    // The number counts the device's uses, so another test's use of it does not confuse this one.
    let uses = rig.sh("echo -n /sys/dev/block/$(mountpoint -d mnt)/diskseq");
    let ours = std::fs::read(&uses).unwrap();
    rig.unmount();
    eventually("the loop device is free", || std::fs::read(&uses).unwrap() != ours);
}

#[test]
fn wait_on_sync_is_refused_to_an_ordinary_user() {
    require_root();
    let rig = Live::new();
    rig.fails(
        "cp \"$(command -v crimpfs)\" .; mkdir home; chown 7001 home; cd home
        setpriv --reuid=7001 --regid=7001 --clear-groups ../crimpfs mount store mnt --log log --wait-on-sync",
        "only root may mount with --wait-on-sync",
    );
}

#[test]
fn a_read_only_mount_accepts_wait_on_sync() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/file", "data");
    rig.remount(&["--read-only", "--wait-on-sync"]);
    rig.holds("mnt/file", "data");
}
