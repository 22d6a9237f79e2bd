//! A frozen store of each released format, with every codec and kind of file, which every build must read.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;

use super::TestFs;
use super::assert_clean;
use super::model::{Model, Picture};
use super::workload::Op;
use crate::codec::{Pipeline, Policy, Role, ZSTD, registry};
use crate::disk::{Access, HostDisk};
use crate::fs::{Fs, NewNode};
use crate::meta::{Ino, Kind, Time};
use crate::store::Options;

/// The codecs of format 1. Later ones get a fixture of their own.
const LAST_CODEC_ID: u8 = 52;

fn location() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stores/format-1")
}

fn pipelines() -> impl Iterator<Item = Pipeline> {
    let mut codecs: Vec<_> = registry::all().filter(|codec| codec.id <= LAST_CODEC_ID).collect();
    codecs.sort_by_key(|codec| codec.id);
    codecs.into_iter().map(|codec| match (Pipeline::of(codec, &[]), codec.role) {
        (filter, Role::Filter) => filter.then(Pipeline::of(&ZSTD, &[])),
        (coder, Role::Coder) => coder,
    })
}

/// Something that every codec can shrink, from arithmetic alone, so that no library's change alters it.
fn sample(salt: usize, len: usize) -> Vec<u8> {
    (0..len)
        .map(|at| if at / 64 % 3 == 0 { b'a' } else { b"abc d"[(at * at / 7 + salt) % 97 % 5] })
        .collect()
}

/// What the store holds. Changing this breaks the fixture.
fn history() -> Vec<Op> {
    let create = |directory, name: &[u8], kind| {
        Op::Create((directory, name.into()), NewNode::new(kind, 0o640, 7, 8))
    };
    let (directory, sparse, twin, clone) = (Ino(2), Ino(3), Ino(4), Ino(5));
    let mut ops = vec![
        Op::Attributes(Ino::ROOT, 0o755, 0, Time::default()),
        create(Ino::ROOT, b"directory", Kind::Directory),
    ];
    ops.extend(
        [b"sparse\xff\n" as &[u8], b"twin", b"clone"]
            .map(|name| create(directory, name, Kind::File)),
    );
    ops.extend(
        [Kind::Fifo, Kind::Socket, Kind::CharDevice, Kind::BlockDevice]
            .map(|kind| create(directory, format!("{kind:?}").as_bytes(), kind)),
    );
    ops.extend([
        Op::Create(
            (directory, b"link".into()),
            NewNode { target: b"../twin".into(), ..NewNode::new(Kind::Symlink, 0o777, 0, 0) },
        ),
        Op::Write(sparse, 1 << 20, sample(0, 9000)),
        Op::Write(twin, 0, sample(0, 9000)),
        Op::Link((Ino::ROOT, b"hard".into()), twin),
        Op::Optimize("small".parse().unwrap()),
        Op::Copy { source: twin, from: 100, target: clone, to: 50, len: 5000 },
        Op::Xattr(twin, b"user.note".into(), Some(b"\0\xff".into())),
        Op::Attributes(twin, 0o4755, 7, Time { secs: -1_000_000_000, nanos: 999_999_999 }),
        Op::Attributes(sparse, 0o400, 7, Time { secs: 1 << 33, nanos: 1 }),
    ]);
    for (index, pipeline) in pipelines().enumerate() {
        let ino = Ino(11 + index as u64);
        ops.push(create(Ino::ROOT, pipeline.to_string().as_bytes(), Kind::File));
        ops.extend([
            Op::Policy(ino, Some(Policy::Codec(pipeline))),
            Op::Write(ino, 0, sample(index, 6000)),
        ]);
    }
    // The last commit is only in the segment, as after a crash.
    ops.extend([Op::Apply, Op::Write(clone, 10, b"after the last apply".into()), Op::Commit]);
    ops
}

fn open(path: &Path, access: Access) -> TestFs {
    TestFs::new(
        &Fs::open(
            Arc::new(HostDisk::new(path, access).unwrap()),
            Options { access, create: true, ..Options::default() },
        )
        .unwrap(),
    )
}

#[test]
fn the_frozen_store_of_format_1_reads_whole() {
    let mut model = Model::new();
    history().iter().for_each(|op| model.apply(op).unwrap());
    for missing in ["", "meta.db", "meta.copy"] {
        let copy = tempfile::tempdir().unwrap();
        for file in location()
            .read_dir()
            .unwrap()
            .map(Result::unwrap)
            .filter(|file| file.file_name() != missing)
        {
            std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
        }
        for access in [Access::ReadOnly, Access::ReadWrite] {
            assert_eq!(model.difference(&Picture::take_whole(&open(copy.path(), access))), None);
        }
        let fs = open(copy.path(), Access::ReadWrite);
        let used: Vec<_> = fs.meta().usage().map(|row| row.unwrap().0).collect();
        assert_eq!(
            pipelines().map(|pipeline| pipeline.name()).find(|name| !used.contains(name)),
            None
        );
        fs.store().tables().verify().unwrap();
        super::workload::run_both(&mut Rng::with_seed(1), &fs, &mut model.clone(), 50, 5000);
        assert_clean(&fs, missing);
    }
}

#[test]
#[ignore = "writes the fixture; run it only for a format that is not yet released"]
fn freeze_a_store() {
    std::fs::create_dir_all(location()).unwrap();
    assert!(
        location().read_dir().unwrap().next().is_none(),
        "a released fixture is never replaced"
    );
    let fs = open(&location(), Access::ReadWrite);
    history().iter().for_each(|op| op.run(&fs).unwrap());
}
