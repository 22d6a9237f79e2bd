//! A frozen store with the feature `snapshots`, which every later build must read.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::model::Picture;
use super::snapshots::assert_nothing_is_held_in_vain;
use super::workload::Op;
use super::{TestFs, assert_clean, options};
use crate::disk::{Access, HostDisk};
use crate::fs::{Fs, Name, NewNode, RenameMode, SnapshotName};
use crate::meta::{Ino, Kind};
use crate::store::Effort;

/// Each snapshot, and then the live tree: its files in order, each with its bytes other than zeros, and its xattr.
const FROZEN: [(&str, &str); 3] = [
    ("first", "edited=one...end(a) gone=gone moved=moved"),
    ("third", "edited=two!3..end() here=moved new=new"),
    ("", "edited=t4 here=new"),
];
/// The last bytes of the edited file lie in another region.
const FAR: u64 = 3 << 20;

fn location() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stores/snapshots")
}

fn open(path: &Path) -> TestFs {
    let disk = HostDisk::new(path, Access::ReadWrite).unwrap();
    TestFs::new(&Fs::open(Arc::new(disk), options()).unwrap())
}

fn summary(picture: &Picture) -> String {
    let entries: &BTreeMap<_, _> = &picture.nodes[&Ino::ROOT].0.entries;
    let mut words = Vec::new();
    for (name, ino) in entries {
        let node = &picture.nodes[ino].0;
        let mut word = [name, &b"="[..], &node.data].concat();
        word.retain(|byte| *byte != 0);
        for value in node.xattrs.values() {
            word.extend([b"(", &value[..], b")"].concat());
        }
        words.push(String::from_utf8(word).unwrap());
    }
    words.join(" ")
}

fn assert_whole(fs: &Fs) {
    let picture = Picture::take_whole(fs);
    let names: Vec<_> =
        fs.meta().snapshots.all().map(|it| String::from_utf8(it.name.clone()).unwrap()).collect();
    let names = names.into_iter().chain([String::new()]);
    let found: Vec<_> =
        names.zip(picture.snapshots.iter().chain([&picture]).map(summary)).collect();
    assert_eq!(found, FROZEN.map(|(name, files)| (name.to_owned(), files.to_owned())));
    assert_clean(fs, "frozen");
}

#[test]
fn the_frozen_store_has_its_snapshots_and_reclaim_prunes_the_deleted_one() {
    let copy = tempfile::tempdir().unwrap();
    for file in location().read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    let fs = open(copy.path());
    assert_whole(&fs);
    assert_eq!(fs.meta().snapshots.deleted().len(), 1);
    Op::Reclaim(Effort::Thorough).run(&fs).unwrap();
    assert_nothing_is_held_in_vain(&fs);
    assert_whole(&fs);
}

#[test]
#[ignore = "writes the fixture; run it only for a feature that is not yet released"]
fn freeze_a_store_with_snapshots() {
    std::fs::create_dir(location()).expect("a released fixture is never replaced");
    let fs = open(&location());
    let add = |name: &str, content: &str| {
        let node = NewNode::new(Kind::File, 0o644, 7, 8);
        let ino = fs.create(Ino::ROOT, Some(name.as_bytes()), &node).unwrap().ino;
        fs.write(ino, 0, content.as_bytes()).unwrap();
        ino
    };
    let snapshot = |name: &str| fs.create_snapshot(SnapshotName::Given(name.as_bytes())).unwrap();
    let rename = |from: &str, to: &str| {
        let [from, to] =
            [from, to].map(|name| Name { directory: Ino::ROOT, name: name.as_bytes() });
        fs.rename(from, to, RenameMode::Replace).unwrap();
    };
    let edited = add("edited", "one");
    let set_xattr = |value: Option<&str>| {
        Op::Xattr(edited, b"user.note".into(), value.map(Into::into)).run(&fs).unwrap();
    };
    fs.write(edited, FAR, b"...end").unwrap();
    set_xattr(Some("a"));
    add("gone", "gone");
    add("moved", "moved");
    snapshot("first");
    fs.write(edited, 0, b"222!").unwrap();
    fs.unlink(Ino::ROOT, b"gone").unwrap();
    set_xattr(None);
    snapshot("second");
    fs.write(edited, 0, b"two").unwrap();
    fs.write(edited, FAR, b"3").unwrap();
    rename("moved", "here");
    add("new", "new");
    set_xattr(Some(""));
    snapshot("third");
    fs.write(edited, 1, b"4").unwrap();
    Op::Truncate(edited, 2).run(&fs).unwrap();
    set_xattr(None);
    rename("new", "here");
    fs.delete_snapshots(&[b"second".into()]).unwrap();
    fs.close().unwrap();
}
