//! Immutable and append-only inodes in the stored format: their feature word, a frozen store, and repair.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use rustix::io::Errno;

use super::{assert_clean, open, options};
use crate::disk::headers::{Feature, NAMES};
use crate::disk::simulated::{Fault, Simulated};
use crate::disk::{Access, Disk, HostDisk};
use crate::fs::{Fs, NewNode};
use crate::maintain::repair::repair;
use crate::meta::{Ino, Kind, Protection};

const IMMUTABLE: Protection = Protection { is_immutable: true, is_append_only: false };
const APPEND_ONLY: Protection = Protection { is_immutable: false, is_append_only: true };
const BOTH: Protection = Protection { is_immutable: true, is_append_only: true };
/// What the frozen store holds. Each file has its name as its content.
const FROZEN: [(&str, Protection); 3] =
    [("immutable", IMMUTABLE), ("append-only", APPEND_ONLY), ("both", BOTH)];

fn location() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stores/protection")
}

fn add_file(fs: &Fs, name: &str) -> Ino {
    let node = NewNode::new(Kind::File, 0o644, 7, 8);
    let ino = fs.create(Ino::ROOT, Some(name.as_bytes()), &node).unwrap().ino;
    fs.write(ino, 0, name.as_bytes()).unwrap();
    ino
}

#[test]
fn the_frozen_store_keeps_its_protection_and_birth_times() {
    let copy = tempfile::tempdir().unwrap();
    for file in location().read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    let disk = HostDisk::new(copy.path(), Access::ReadWrite).unwrap();
    let fs = Fs::open(Arc::new(disk), options()).unwrap();
    for (name, protection) in FROZEN {
        let found = fs.lookup(Ino::ROOT, name.as_bytes()).unwrap().unwrap();
        assert_eq!(found.inode.protection, protection);
        assert_eq!(found.inode.birth, Some(found.inode.atime));
        let mut content = Vec::new();
        fs.read(found.ino, 0, 100, &mut content).unwrap();
        assert_eq!(content, name.as_bytes());
        assert_eq!(fs.unlink(Ino::ROOT, name.as_bytes()).unwrap_err().errno(), Errno::PERM);
    }
    assert_clean(&fs, "frozen");
}

#[test]
#[ignore = "writes the fixture; run it only for a feature that is not yet released"]
fn freeze_a_store_with_protection() {
    std::fs::create_dir(location()).expect("a released fixture is never replaced");
    let disk = HostDisk::new(&location(), Access::ReadWrite).unwrap();
    let fs = Fs::open(Arc::new(disk), options()).unwrap();
    for (name, protection) in FROZEN {
        let ino = add_file(&fs, name);
        // The ctime should differ from the birth time.
        std::thread::sleep(std::time::Duration::from_millis(1100));
        fs.set_protection(ino, protection).unwrap();
    }
    fs.close().unwrap();
}

#[test]
fn no_power_cut_leaves_protection_without_its_word_in_both_headers() {
    let mut rng = Rng::with_seed(1);
    for steps in 0.. {
        let disk = Simulated::default();
        let fs = open(&disk, options()).unwrap();
        let ino = add_file(&fs, "file");
        fs.commit().unwrap();
        assert!(!fs.store().header().has_feature(Feature::Protection));
        disk.set_fault(Fault::Stop, steps);
        let is_done = fs.set_protection(ino, IMMUTABLE).and_then(|()| fs.commit()).is_ok();
        for lost in NAMES {
            let disk = disk.after_power_cut(&mut rng);
            disk.remove(lost).unwrap();
            let fs = open(&disk, options()).unwrap();
            let is_protected = fs.meta().inode(ino).unwrap().protection.is_set();
            assert!(is_protected || !is_done);
            assert!(fs.store().header().has_feature(Feature::Protection) || !is_protected);
        }
        if is_done {
            break;
        }
    }
}

#[test]
fn repair_makes_lost_and_found_in_an_immutable_root_and_keeps_the_protection() {
    let disk = Simulated::default();
    let fs = open(&disk, options()).unwrap();
    let file = add_file(&fs, "file");
    for ino in [file, Ino::ROOT] {
        fs.set_protection(ino, IMMUTABLE).unwrap();
    }
    let entry = fs.meta().entry(Ino::ROOT, b"file").unwrap().unwrap();
    let lose_name = fs.store().transact(|txn| txn.remove_entry(Ino::ROOT, &entry));
    lose_name.and_then(|()| fs.close()).unwrap();
    drop(fs);
    let shared: Arc<dyn Disk> = Arc::new(disk.clone());
    repair(&shared, &mut |_| Ok(())).unwrap();
    let fs = open(&disk, options()).unwrap();
    let directory = fs.lookup(Ino::ROOT, b"lost+found").unwrap().unwrap().ino;
    let found = fs.lookup(directory, file.0.to_string().as_bytes()).unwrap().unwrap();
    assert_eq!(found.inode.protection, IMMUTABLE);
    assert_eq!(fs.rmdir(Ino::ROOT, b"lost+found").unwrap_err().errno(), Errno::PERM);
}
