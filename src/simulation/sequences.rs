//! Sequences of operations and reopenings, compared with the model.
//!
//! `proptest` shrinks a sequence that fails. The tests with faults draw their work from a seed instead: without any
//! one operation, the fault would strike at another place.

use fastrand::Rng;
use proptest::collection::vec;
use proptest::prelude::{ProptestConfig, Strategy, any, prop_oneof, proptest};
use proptest::test_runner::RngSeed;

use super::model::{Model, Picture};
use super::snapshots::{assert_diffs_are_right, assert_nothing_is_held_in_vain};
use super::workload::{Op, assert_layout, run_both};
use super::{assert_clean, number_from_env, open, options};
use crate::disk::simulated::Simulated;
use crate::fs::{Fs, NewNode};
use crate::meta::{Ino, Kind};
use crate::store::{Effort, Options};

/// What happens between an opening of the store and the next.
#[derive(Debug, Clone)]
struct Session {
    /// Each gives one operation, which `Op::random` fits to the tree as it is then.
    seeds: Vec<u64>,
    reclaims: bool,
    closes: bool,
}

fn session() -> impl Strategy<Value = Session> {
    (vec(any::<u64>().no_shrink(), 0..200), any::<bool>(), any::<bool>())
        .prop_map(|(seeds, reclaims, closes)| Session { seeds, reclaims, closes })
}

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: number_from_env("CRIMPFS_MODEL_SEEDS", 24) as u32,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_time: 60_000,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn random_operations_commits_and_reopenings_match_the_model(
        sessions in vec(session(), 1..8),
        workers in 0..3usize,
        largest_write in prop_oneof![3 => 40_000..=40_000u64, 1 => 600_000..=600_000u64],
    ) {
        let disk = Simulated::default();
        let mut model = Model::new();
        for session in sessions {
            let fs = open(&disk, Options { workers, ..options() }).unwrap();
            assert_eq!(model.difference(&Picture::take_whole(&fs)), None);
            for seed in session.seeds {
                run_both(&mut Rng::with_seed(seed), &fs, &mut model, 1, largest_write);
            }
            assert_eq!(model.difference(&Picture::take_whole(&fs)), None);
            if session.reclaims {
                Op::Reclaim(Effort::Quiet).run(&fs).unwrap();
                assert_layout(&fs, &model);
                assert_nothing_is_held_in_vain(&fs);
            }
            assert_diffs_are_right(&fs, &model);
            fs.commit().unwrap();
            assert_clean(&fs, "after a session");
            if session.closes {
                fs.close().unwrap();
            }
        }
    }
}

#[test]
fn a_large_file_gets_chunks_of_the_same_size_from_small_writes_as_from_large_ones() {
    let data = b"a crimp holds the wire fast. ".repeat(1 << 17);
    for policy in ["balanced", "zstd:level=19"] {
        let chunks_of = |call: usize| {
            let options = Options { policy: policy.parse().unwrap(), ..options() };
            let fs = open(&Simulated::default(), options).unwrap();
            let node = NewNode::new(Kind::File, 0o600, 0, 0);
            let ino = fs.create(Ino::ROOT, Some(b"file"), &node).unwrap().ino;
            for (index, part) in data.chunks(call).enumerate() {
                fs.write(ino, (index * call) as u64, part).unwrap();
            }
            crate::maintain::rows::extents(fs.store(), ino).count()
        };
        let expected = chunks_of(1 << 20);
        for call in [4096, 128 << 10] {
            assert!(
                chunks_of(call).abs_diff(expected) <= 1,
                "{policy}: {} chunks from writes of {call}",
                chunks_of(call)
            );
        }
    }
}

#[test]
fn a_commit_need_not_wait_for_a_slow_codec_whose_result_still_takes_over() {
    let (mut rng, disk, mut model) = (Rng::with_seed(1), Simulated::default(), Model::new());
    let fs =
        open(&disk, Options { workers: 1, policy: "cm".parse().unwrap(), ..options() }).unwrap();
    // The only worker is taken until the commit is over.
    let (release, released) = std::sync::mpsc::channel::<()>();
    fs.store().occupy_an_encoder(move || _ = released.recv());
    let text = b"a crimp holds the wire fast. ".repeat(20_000);
    let create = Op::Create((Ino::ROOT, b"file".into()), NewNode::new(Kind::File, 0o600, 0, 0));
    for op in [create, Op::Write(Ino(2), 0, text), Op::Commit] {
        op.run(&fs).unwrap();
        model.apply(&op).unwrap();
    }
    let codecs = |fs: &Fs| fs.meta().usage().map(|row| row.unwrap().0).collect::<Vec<_>>();
    let mut survivor = || {
        let fs = open(&disk.after_power_cut(&mut rng), options()).unwrap();
        assert_eq!(model.difference(&Picture::take_whole(&fs)), None);
        assert_clean(&fs, "after the cut");
        codecs(&fs)
    };
    assert_eq!(survivor(), ["zstd"]);
    drop(release);
    fs.close().unwrap();
    assert_eq!(survivor(), ["cm"]);
}

#[test]
fn operations_on_thousands_of_extents_match_the_model() {
    let (mut rng, disk, mut model) = (Rng::with_seed(1), Simulated::default(), Model::new());
    let fs = open(&disk, options()).unwrap();
    let (source, target) = (Ino(2), Ino(3));
    let create =
        |name: &[u8]| Op::Create((Ino::ROOT, name.into()), NewNode::new(Kind::File, 0o600, 0, 0));
    let scatter = (0..3000).map(|_| Op::Write(source, rng.u64(..90_000), vec![rng.u8(1..); 9]));
    let rest = [
        Op::Copy { source, from: 100, target, to: 7, len: 80_000 },
        Op::Apply,
        Op::Copy { source, from: 5, target, to: 3000, len: 70_000 },
        Op::Zero { ino: source, offset: 10, len: 40_000, grow: false },
        Op::Truncate(target, 20_000),
        Op::Truncate(target, 60_000),
        Op::Optimize("small".parse().unwrap()),
        Op::Remove((Ino::ROOT, b"source".into()), false),
    ];
    for op in [create(b"source"), create(b"target")].into_iter().chain(scatter).chain(rest) {
        op.run(&fs).unwrap();
        model.apply(&op).unwrap();
        if !matches!(op, Op::Write(..)) {
            assert_eq!(model.difference(&Picture::take_whole(&fs)), None);
            assert_clean(&fs, "many extents");
        }
    }
}
