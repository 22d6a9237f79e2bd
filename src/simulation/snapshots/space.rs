//! What snapshots hold: that it is measured rightly, shrinks, and comes back on a full disk.

use fastrand::Rng;

use super::{assert_nothing_is_held_in_vain, ids};
use crate::codec::rebuild::examples::prose;
use crate::disk::Disk;
use crate::disk::simulated::Simulated;
use crate::error::{Error, Result};
use crate::fs::{Fs, NewNode, SnapshotName};
use crate::maintain::snapshots::space::{Space, measure};
use crate::meta::{Ino, Kind, Time};
use crate::simulation::full_disks::HOSTS;
use crate::simulation::scene::Scene;
use crate::simulation::workload::Op;
use crate::simulation::{assert_clean, open, options};
use crate::store::Effort;

const PART: usize = 200_000;

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    Rng::with_seed(seed).fill(&mut data);
    data
}

fn space(fs: &Fs) -> Space {
    fs.commit().unwrap();
    measure(fs.store(), &mut |_| Ok(())).unwrap()
}

fn parts(bytes: u64) -> usize {
    (bytes as usize + PART / 2) / PART
}

#[test]
fn each_snapshot_is_said_to_hold_what_deleting_it_frees() {
    let mut scene = Scene::new();
    let shared = scene.add_file(0, noise(1, PART));
    let edited = scene.add_file(0, noise(2, 4 * PART));
    let copied = scene.add_file(0, noise(3, PART));
    scene.add_file(0, noise(3, PART));
    scene.run(Op::Snapshot);
    scene.run(Op::Write(edited, 0, noise(4, 2 * PART)));
    scene.run(Op::Snapshot);
    scene.run(Op::Write(edited, PART as u64, noise(5, 3 * PART)));
    scene.remove(shared);
    scene.remove(copied);
    let [first, second] = ids(&scene.fs)[..] else { panic!() };
    let before = space(&scene.fs);
    assert_eq!(
        [before.held_alone[&first], before.held_alone[&second], before.held].map(parts),
        [2, 1, 6]
    );

    scene.run(Op::Reclaim(Effort::Thorough));
    let stored = scene.stored();
    scene.run(Op::DeleteSnapshot(1));
    let after = space(&scene.fs);
    assert_eq!([after.held_alone[&first], after.held, after.being_freed].map(parts), [5, 5, 1]);
    scene.run(Op::Reclaim(Effort::Thorough));
    assert_eq!(parts((stored - scene.stored()) as u64), 1);
}

#[test]
fn optimize_and_the_cold_pass_shrink_what_only_a_snapshot_holds_as_they_do_live_data() {
    for optimize in [Op::Optimize("small".parse().unwrap()), Op::Cold] {
        let stored = |is_deleted: bool| {
            let mut scene = Scene::new();
            let files: Vec<_> =
                (0..12).map(|seed| scene.add_file(0, prose(30_000, seed))).collect();
            scene.run(Op::Snapshot);
            for file in files.into_iter().filter(|_| is_deleted) {
                scene.remove(file);
            }
            let before = scene.stored();
            optimize.run(&scene.fs).unwrap();
            scene.run(Op::Reclaim(Effort::Thorough));
            assert!(scene.stored() < before * 96 / 100, "{} of {before}", scene.stored());
            scene.stored()
        };
        assert!(stored(true) <= stored(false) * 101 / 100);
    }
}

#[test]
fn a_snapshot_holds_nothing_of_a_file_that_had_no_name_then() {
    let fs = open(&Simulated::default(), options()).unwrap();
    let temporary = fs.create(Ino::ROOT, None, &NewNode::new(Kind::File, 0o600, 0, 0)).unwrap().ino;
    for seed in 0..3 {
        fs.write(temporary, 0, &noise(seed, PART)).unwrap();
        fs.create_snapshot(SnapshotName::Automatic).unwrap();
    }
    fs.release(temporary, 1).unwrap();
    fs.commit().unwrap();
    assert_eq!(fs.meta().live_segments().count(), 0);
}

#[test]
fn a_file_that_is_written_after_its_last_name_went_stays_as_it_was_in_the_snapshot() {
    let mut scene = Scene::new();
    let file = scene.add_file(0, noise(1, PART));
    scene.run(Op::Snapshot);
    scene.fs.hold(file);
    scene.remove(file);
    scene.run(Op::Snapshot);
    scene.fs.write(file, 100, &noise(2, 2 * PART)).unwrap();
    scene.run(Op::Snapshot);
    scene.fs.release(file, 1).unwrap();
    scene.run(Op::Reclaim(Effort::Thorough));
    assert_eq!(parts(scene.stored() as u64), 1);
}

fn add_file(fs: &Fs, number: u64, len: usize) -> Result<()> {
    let node = NewNode::new(Kind::File, 0o644, 0, 0);
    let ino = fs.create(Ino::ROOT, Some(format!("{number:0100}").as_bytes()), &node)?.ino;
    fs.write(ino, 0, &noise(number, len))
}

#[test]
fn removing_what_a_snapshot_keeps_from_a_full_disk_leaves_the_room_to_delete_the_snapshot() {
    for (host, len) in HOSTS.into_iter().flat_map(|host| [(host, 700), (host, 90_000)]) {
        let disk = Simulated::on(host);
        disk.set_capacity(Some(6 << 20));
        let fs = open(&disk, options()).unwrap();
        let mut files = 0;
        while disk.usage().unwrap() < 4 << 20 {
            add_file(&fs, files, len).unwrap();
            files += 1;
            if files % 32 == 0 {
                fs.store().apply().unwrap();
            }
        }
        fs.create_snapshot(SnapshotName::Given(b"all")).unwrap();
        while add_file(&fs, files + 1_000_000, len).is_ok() {
            files += 1;
        }
        let remove_all = || {
            let entries: Vec<_> =
                fs.meta().entries(Ino::ROOT, u64::MAX).map(Result::unwrap).collect();
            let results = entries.iter().rev().map(|entry| fs.unlink(Ino::ROOT, &entry.name));
            results
                .filter_map(Result::err)
                .inspect(|error| assert!(matches!(error, Error::NoSpace), "{error}"))
                .count()
        };
        remove_all();
        fs.delete_snapshots(&[b"all".into()]).unwrap();
        fs.commit().unwrap();
        Op::Reclaim(Effort::Busy).run(&fs).unwrap();
        assert_eq!(remove_all(), 0);
        Op::Reclaim(Effort::Quiet).run(&fs).unwrap();
        assert_nothing_is_held_in_vain(&fs);
        add_file(&fs, 0, 1 << 20).unwrap();
        fs.commit().unwrap();
        assert_clean(&fs, "emptied");
    }
}

#[test]
fn an_old_file_that_has_filled_the_disk_since_can_be_emptied_without_losing_the_snapshot() {
    let disk = Simulated::default();
    disk.set_capacity(Some(8 << 20));
    let fs = open(&disk, options()).unwrap();
    add_file(&fs, 0, 100).unwrap();
    let log = Ino(2);
    fs.create_snapshot(SnapshotName::Automatic).unwrap();
    let mut size = 100;
    while fs.write(log, size, &noise(size, PART)).is_ok() {
        size += PART as u64;
    }
    fs.commit().unwrap();

    let is_refused_without_a_free_block = |secs| {
        disk.set_capacity(Some(disk.usage().unwrap()));
        Op::Attributes(log, 0o600, 0, Time { secs, nanos: 0 }).run(&fs).is_err()
    };
    assert!((0..100_000).any(is_refused_without_a_free_block));
    Op::Truncate(log, 0).run(&fs).unwrap();
    add_file(&fs, 1, 1 << 20).unwrap();
    let mut kept = Vec::new();
    fs.read(ids(&fs)[0].tree().ino(log), 0, PART, &mut kept).unwrap();
    assert_eq!(kept, noise(0, 100));
}
