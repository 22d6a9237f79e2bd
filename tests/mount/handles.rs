//! File handles, as NFS servers keep them, and the birth times that tell files of one number apart.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use rustix::io::Errno;

use crate::containers::kernel_is_at_least;
use crate::expect::{errno, eventually, require_root};
use crate::harness::Rig;
use crate::live::Live;

const MAX_HANDLE: usize = 128;

/// The kernel's `file_handle`.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; MAX_HANDLE],
}

impl Handle {
    fn of(rig: &Rig, path: &str) -> Self {
        require_root();
        let path = CString::new(rig.path(path).as_os_str().as_bytes()).unwrap();
        let mut handle = Self { len: MAX_HANDLE as u32, kind: 0, bytes: [0; MAX_HANDLE] };
        let mut mount_id = 0;
        // SAFETY: the pointers are live, and the handle has the room that it says.
        let result = unsafe {
            let call = libc::SYS_name_to_handle_at;
            libc::syscall(
                call,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount_id,
                0,
            )
        };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, rig: &Rig) -> io::Result<File> {
        let mount = File::open(rig.path("mnt"))?;
        // SAFETY: the kernel only reads the handle.
        let result = unsafe {
            libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), self, libc::O_CLOEXEC)
        };
        if result < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(unsafe { File::from_raw_fd(result as i32) })
    }

    fn read(&self, rig: &Rig) -> io::Result<String> {
        let mut content = String::new();
        self.open(rig)?.read_to_string(&mut content)?;
        Ok(content)
    }
}

#[test]
fn a_handle_outlasts_the_kernels_cache_a_rename_and_a_new_mount() {
    let mut rig = Live::mounted(&[]);
    rig.sh("mkdir -p mnt/a/b/c mnt/other; echo content > mnt/a/b/file");
    let [root, directory, file] =
        ["mnt", "mnt/a/b/c", "mnt/a/b/file"].map(|path| Handle::of(&rig, path));
    rig.sh("mv mnt/a/b mnt/other/moved");
    for is_new_mount in [false, true] {
        if is_new_mount {
            rig.remount(&[]);
        } else {
            // This empties the one mount's cache of names.
            rig.sh("mount -i -o remount mnt");
        }
        assert_eq!(file.read(&rig).unwrap(), "content\n");
        for (handle, path) in [(&directory, "mnt/other/moved/c"), (&root, "mnt")] {
            let opened = handle.open(&rig).unwrap();
            let found = std::fs::read_link(format!("/proc/self/fd/{}", opened.as_raw_fd()));
            assert_eq!(found.unwrap(), rig.path(path));
        }
    }
}

#[test]
fn a_listing_and_a_lookup_give_the_same_handle() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/file", "content");
    let handle = Handle::of(&rig, "mnt/file");
    rig.remount(&[]);
    rig.prints("ls mnt", "file");
    assert_eq!(Handle::of(&rig, "mnt/file").bytes, handle.bytes);
}

#[test]
fn a_file_that_was_opened_by_handle_stays_until_it_is_closed_and_is_stale_then() {
    let mut rig = Live::mounted(&[]);
    rig.sh("echo content > mnt/file; mkdir mnt/directory");
    let [file, directory] = ["mnt/file", "mnt/directory"].map(|path| Handle::of(&rig, path));
    rig.remount(&[]);
    let opened = file.open(&rig).unwrap();
    rig.sh("rm -r mnt/*; echo other > mnt/file; mkdir mnt/directory");
    assert_eq!(io::read_to_string(opened).unwrap(), "content\n");
    // Between its fork and its exec, another test's child holds the file that we have closed.
    eventually("the file is gone", || file.open(&rig).is_err());
    for _ in 0..2 {
        assert_eq!(errno(file.open(&rig)), Errno::STALE);
        assert_eq!(errno(directory.open(&rig)), Errno::STALE);
        rig.remount(&[]);
    }
}

#[test]
fn the_handle_of_a_lost_file_does_not_lead_to_the_next_with_its_number() {
    let mut rig = Live::mounted(&[]);
    rig.unmount();
    rig.sh("cp -a store before");
    rig.mount(&[]);
    rig.put("mnt/lost", "lost");
    let handle = Handle::of(&rig, "mnt/lost");
    let lost = rig.path("mnt/lost").metadata().unwrap();
    // This is what a crash before the commit leaves.
    rig.unmount();
    rig.sh("rm -r store; mv before store");
    rig.mount(&[]);
    rig.put("mnt/next", "next");
    assert_eq!(rig.path("mnt/next").metadata().unwrap().ino(), lost.ino());
    for _ in 0..2 {
        assert_eq!(errno(handle.read(&rig)), Errno::STALE);
        rig.remount(&[]);
    }
}

#[test]
fn a_birth_time_outlasts_every_change_and_older_files_have_none() {
    let mut rig = Live::new();
    rig.sh(concat!("cp -r '", env!("CARGO_MANIFEST_DIR"), "/tests/stores/format-1' store"));
    rig.mount(&[]);
    let old = Handle::of(&rig, "mnt/hard");
    rig.sh("touch mnt/hard; mkfifo mnt/fifo; mkdir mnt/new; ln -s x mnt/link; : > mnt/file");
    let names = "mnt/fifo mnt/new mnt/link mnt/file";
    let born = rig.sh(&format!("stat -c %x {names}"));
    rig.sh(&format!("echo data > mnt/file; chown -h 7 {names}; touch -hd @5 {names}"));
    rig.remount(&[]);
    rig.prints("stat -c %w mnt/hard", "-");
    old.open(&rig).unwrap();
    let expected = if kernel_is_at_least([6, 6]) { born.trim() } else { "-\n-\n-\n-" };
    rig.prints(&format!("stat -c %w {names}"), expected);
}
