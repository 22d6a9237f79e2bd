//! A frozen store with the features `bases` and `more-codecs`, which every later build must read.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

use super::workload::Op;
use super::{TestFs, assert_clean, options};
use crate::codec::rebuild::examples::{gzip, jpeg, png, progressive_jpeg, prose, zip};
use crate::codec::{Pipeline, Policy, Role, ZSTD, registry};
use crate::disk::{Access, HostDisk};
use crate::fs::{Fs, NewNode};
use crate::meta::{Ino, Kind};
use crate::segments::ChunkId;
use crate::store::Effort;

/// The codecs of the feature. A later one needs a feature of its own.
const CODEC_IDS: std::ops::RangeInclusive<u8> = 53..=57;
const FILES: usize = 11;

fn location() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stores/bases-and-more-codecs")
}

fn open(path: &Path) -> TestFs {
    let disk = HostDisk::new(path, Access::ReadWrite).unwrap();
    TestFs::new(&Fs::open(Arc::new(disk), options()).unwrap())
}

/// A file is named for its content, so that the test needs none of the code that made it.
fn name_for(content: &[u8]) -> Vec<u8> {
    format!("{:016x}", xxh3_64(content)).into()
}

fn add_file(fs: &Fs, policy: Policy, content: &[u8]) {
    let node = NewNode::new(Kind::File, 0o644, 7, 8);
    let ino = fs.create(Ino::ROOT, Some(&name_for(content)), &node).unwrap().ino;
    fs.set_policy(ino, Some(&policy)).unwrap();
    fs.write(ino, 0, content).unwrap();
    fs.commit().unwrap();
}

fn assert_whole(fs: &Fs) {
    let entries: Vec<_> = fs.meta().entries(Ino::ROOT, u64::MAX).map(Result::unwrap).collect();
    assert_eq!(entries.len(), FILES);
    for entry in entries {
        let mut content = Vec::new();
        fs.read(entry.ino, 0, 1 << 20, &mut content).unwrap();
        assert_eq!(name_for(&content), entry.name);
    }
    assert_clean(fs, "frozen");
}

#[test]
fn the_frozen_store_reads_whole_and_reclaim_frees_its_dead_base() {
    let copy = tempfile::tempdir().unwrap();
    for file in location().read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    let fs = open(copy.path());
    assert_whole(&fs);
    let used: Vec<String> = fs.meta().usage().map(|row| row.unwrap().0).collect();
    for codec in registry::all().filter(|codec| codec.id >= *CODEC_IDS.start()) {
        let is_used = used.iter().any(|name| name.split('+').any(|stage| stage == codec.name));
        assert!(is_used, "{} needs a feature and a fixture of its own", codec.name);
    }
    let has_dead_base =
        || fs.meta().chunks(ChunkId(0)).any(|row| row.unwrap().1.referenced_bytes == 0);
    assert!(has_dead_base());
    Op::Reclaim(Effort::Quiet).run(&fs).unwrap();
    assert!(!has_dead_base());
    assert_whole(&fs);
}

#[test]
#[ignore = "writes the fixture; run it only for a feature that is not yet released"]
fn freeze_a_store_with_bases_and_more_codecs() {
    std::fs::create_dir(location()).expect("a released fixture is never replaced");
    let fs = open(&location());
    for codec in registry::all().filter(|codec| CODEC_IDS.contains(&codec.id)) {
        let pipeline = match (Pipeline::of(codec, &[]), codec.role) {
            (filter, Role::Filter) => filter.then(Pipeline::of(&ZSTD, &[])),
            (coder, Role::Coder) => coder,
        };
        add_file(&fs, Policy::Codec(pipeline), &prose(500, codec.id.into()).repeat(4));
    }
    let document = zip(&[("text", &prose(6000, 1)), ("picture", &jpeg(64, 48, 1))]);
    for content in [document, gzip(&prose(6000, 2)), png(60, 40, 3), progressive_jpeg(64, 48, 4)] {
        add_file(&fs, "tight".parse().unwrap(), &content);
    }
    let mut version = vec![0; 20_000];
    Rng::with_seed(1).fill(&mut version);
    let first = name_for(&version);
    for number in 0..3 {
        add_file(&fs, "small".parse().unwrap(), &version);
        Op::Cold.run(&fs).unwrap();
        version.insert(number * 5000, 1);
    }
    fs.unlink(Ino::ROOT, &first).unwrap();
    Op::Reclaim(Effort::Closing).run(&fs).unwrap();
    fs.close().unwrap();
}
