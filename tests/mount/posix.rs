//! Names and directories behave as on ext4.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, linkat, renameat_with};
use rustix::io::Errno;

use crate::expect::{assert_same, errno, eventually, require_root};
use crate::live::Live;
use crate::samples::{MIB, noise, prose};

#[test]
fn a_tree_keeps_content_attributes_and_inode_numbers_across_mounts() {
    let mut rig = Live::mounted(&[]);
    rig.plant("mnt/tree", 100);
    let before = rig.identity("mnt");
    rig.remount(&[]);
    assert_same(&rig.identity("mnt"), &before);
}

#[test]
fn special_files_keep_their_kind_and_device_number() {
    require_root();
    let mut rig = Live::mounted(&[]);
    let listener = UnixListener::bind(rig.path("mnt/socket")).unwrap();
    UnixStream::connect(rig.path("mnt/socket")).unwrap();
    drop(listener);
    rig.sh("mkfifo mnt/fifo; mknod mnt/char c 4095 1048575; mknod mnt/block b 259 300");
    rig.remount(&[]);
    rig.prints(
        "cd mnt; stat -c '%F %t:%T' socket fifo char block",
        "socket 0:0\nfifo 0:0\ncharacter special file fff:fffff\nblock special file 103:12c",
    );
    rig.prints("echo through > mnt/fifo & cat mnt/fifo", "through");
}

#[test]
fn link_counts_follow_links_subdirectories_and_renames() {
    let mut rig = Live::mounted(&[]);
    rig.sh("cd mnt; mkdir -p a/x a/y b; echo one > f; ln f a/g; ln f b/h; rm f; mv a/x b; echo two >> a/g");
    rig.remount(&[]);
    rig.prints("cd mnt; stat -c %h . a b b/h | xargs; cat b/h", "4 3 3 2\none\ntwo");
    rig.sh("test mnt/b/x/.. -ef mnt/b; test mnt/a/g -ef mnt/b/h");
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    let mut rig = Live::mounted(&[]);
    rig.sh("cd mnt; mkdir -p a/directory b; echo inner > a/directory/f; echo outer > b/file");
    let rename = |to, flags| renameat_with(CWD, rig.path("mnt/b/file"), CWD, rig.path(to), flags);
    assert_eq!(rename("mnt/a/directory/f", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("mnt/absent", RenameFlags::EXCHANGE), Err(Errno::NOENT));
    rename("mnt/a/directory", RenameFlags::EXCHANGE).unwrap();
    rename("mnt/b/moved", RenameFlags::NOREPLACE).unwrap();
    rig.remount(&[]);
    rig.prints("cd mnt; cat a/directory b/moved/f; stat -c %h a b", "outer\ninner\n2\n3");
}

#[test]
fn an_open_file_outlives_unlink_and_rename_over_it() {
    let mut rig = Live::mounted(&[]);
    let content = noise(3 * MIB, 1);
    for name in ["mnt/unlinked", "mnt/replaced"] {
        rig.put(name, &content);
    }
    rig.remount(&[]);
    let files = [rig.open("mnt/unlinked"), rig.open("mnt/replaced")];
    rig.sh("cd mnt; rm unlinked; echo new > new; mv new replaced; crimpfs optimize .");
    for file in files {
        file.write_all_at(b"more", content.len() as u64).unwrap();
        file.sync_all().unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let mut found = vec![0; content.len() + 4];
        file.read_exact_at(&mut found, 0).unwrap();
        assert!(found == [&content[..], b"more"].concat());
    }
    eventually("the closed files are gone", || rig.stat("mnt", "stored_bytes") < 1000);
    rig.remount(&[]);
    rig.prints("ls mnt; cat mnt/replaced", "replaced\nnew");
}

#[test]
fn a_temporary_file_has_no_name_until_it_is_linked() {
    let mut rig = Live::mounted(&[]);
    let content = prose(MIB, 1);
    let files = [(); 2].map(|()| {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let mut file =
            fs::File::from(rustix::fs::open(rig.path("mnt"), flags, Mode::RUSR).unwrap());
        file.write_all(&content).unwrap();
        file
    });
    rig.prints("ls -A mnt", "");
    let handle = format!("/proc/self/fd/{}", files[0].as_raw_fd());
    linkat(CWD, handle, CWD, rig.path("mnt/named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(files);
    rig.remount(&[]);
    rig.holds("mnt/named", content);
    assert_eq!(rig.stat("mnt", "files"), 1);
}

#[test]
fn readdir_gives_each_lasting_entry_once_while_others_come_and_go() {
    let rig = Live::mounted(&[]);
    rig.sh("cd mnt; for n in $(seq 1500); do : > lasting-$n; : > doomed-$n; done");
    let mut seen = HashSet::new();
    for (step, entry) in fs::read_dir(rig.path("mnt")).unwrap().enumerate() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        assert!(seen.insert(name.clone()), "{name} came twice");
        if step < 1500 {
            let doomed = format!("mnt/doomed-{}", step * 7 % 1500 + 1);
            fs::remove_file(rig.path(doomed)).unwrap();
            rig.put(format!("mnt/new-{step}"), "");
        }
    }
    assert_eq!(seen.iter().filter(|name| name.starts_with("lasting")).count(), 1500);
    rig.prints("ls mnt | cut -d- -f1 | uniq -c | xargs", "1500 lasting 1500 new");
}

#[test]
fn readdir_reports_the_inode_numbers_that_stat_does() {
    let mut rig = Live::mounted(&[]);
    rig.sh("mkdir -p mnt/a/d/sub mnt/b; touch mnt/a/d/file; mv mnt/a/d mnt/b");
    rig.remount(&[]);
    let mut names = Vec::new();
    for entry in rustix::fs::Dir::new(fs::File::open(rig.path("mnt/b/d")).unwrap()).unwrap() {
        let entry = entry.unwrap();
        let name = entry.file_name().to_str().unwrap().to_owned();
        assert_eq!(
            entry.ino(),
            rig.path("mnt/b/d").join(&name).metadata().unwrap().ino(),
            "{name}"
        );
        names.push(name);
    }
    names.sort();
    assert_eq!(names, [".", "..", "file", "sub"]);
}

#[test]
fn a_name_may_hold_any_byte() {
    let mut rig = Live::mounted(&[]);
    let bytes = || (1..=255).filter(|byte| *byte != b'/');
    let names: HashSet<Vec<u8>> =
        bytes().flat_map(|byte| [vec![b'x', byte], vec![byte; 255]]).collect();
    let root = rig.path("mnt");
    for name in &names {
        fs::write(root.join(OsStr::from_bytes(name)), name).unwrap();
    }
    rig.remount(&[]);
    let listed = fs::read_dir(&root).unwrap().map(|entry| {
        let entry = entry.unwrap();
        assert_eq!(fs::read(entry.path()).unwrap(), entry.file_name().as_bytes());
        entry.file_name().as_bytes().to_vec()
    });
    assert_eq!(listed.collect::<HashSet<_>>(), names);
}

#[test]
fn a_name_that_was_absent_appears_once_it_is_made() {
    let rig = Live::mounted(&[]);
    for make in ["touch name", "mkdir name", "ln -s . name", "touch other; mv other name"] {
        assert_eq!(errno(rig.path("mnt/name").metadata()), Errno::NOENT);
        rig.prints(&format!("cd mnt; {make}; test -e name; ls; rm -r name"), "name");
    }
}

#[test]
fn a_removed_directory_is_empty_and_takes_no_new_names() {
    let mut rig = Live::mounted(&[]);
    rig.prints("mkdir mnt/d; cd mnt/d; rmdir ../d; ls -A; stat -c %h .", "0");
    rig.fails("mkdir mnt/d; cd mnt/d; rmdir ../d; touch late", "No such file");
    rig.remount(&[]);
    rig.prints("ls -A mnt", "");
}

#[test]
fn locks_exclude_other_holders() {
    let rig = Live::mounted(&[]);
    let file = rig.open("mnt/locked");
    file.lock().unwrap();
    assert_eq!(rig.try_sh("flock -n -E 7 mnt/locked true").status.code(), Some(7));
    file.unlock().unwrap();
    rig.sh("flock -n mnt/locked true");
    rig.fails(
        r#"sqlite3 -bail mnt/db 'create table t(x)' 'begin exclusive' '.system sqlite3 mnt/db "select * from t" 2>inner' commit
        cat inner >&2; test ! -s inner"#,
        "locked",
    );
}
