//! Flips bits in, truncates and deletes the files of a store.

use std::collections::HashSet;
use std::sync::Arc;

use fastrand::Rng;

use super::model::{Model, Node, Picture};
use super::workload::{Op, run_both};
use super::{assert_clean, open, options};
use crate::disk::simulated::{Fault, Simulated};
use crate::disk::{Access, Disk};
use crate::error::Error;
use crate::fs::NewNode;
use crate::maintain::repair::{check_store, repair};
use crate::meta::{Ino, Kind};
use crate::segments::RESERVE;
use crate::store::Options;

fn closed_store(rng: &mut Rng) -> (Simulated, Model) {
    let (disk, mut model) = (Simulated::default(), Model::new());
    let fs = open(&disk, options()).unwrap();
    run_both(rng, &fs, &mut model, 200, 60_000);
    // Enough rows for several pages of each table.
    for number in 0..150 {
        let create = Op::Create(
            (Ino::ROOT, format!("{number:060}").into()),
            NewNode::new(Kind::File, 0o644, 0, 0),
        );
        for op in [create, Op::Write(Ino(model.next), 0, format!("file {number}").into())] {
            op.run(&fs).unwrap();
            model.apply(&op).unwrap();
        }
    }
    Op::Snapshot.run(&fs).unwrap();
    model.apply(&Op::Snapshot).unwrap();
    // Each of these is in the snapshot as it was before.
    for number in 0..50 {
        let ino = model.nodes[&Ino::ROOT].entries[format!("{number:060}").as_bytes()];
        let op = Op::Write(ino, 0, b"later".into());
        op.run(&fs).unwrap();
        model.apply(&op).unwrap();
    }
    fs.close().unwrap();
    (disk, model)
}

fn damage(rng: &mut Rng, disk: &Simulated, name: &str, how: u8) {
    match how {
        0 => disk.remove(name).unwrap(),
        1 => disk.rot(name, |bytes| bytes.truncate(rng.usize(..bytes.len().max(1)))),
        _ => disk.rot(name, |bytes| {
            rng.choice(bytes.iter_mut()).into_iter().for_each(|byte| *byte ^= 1 << (how % 8))
        }),
    }
}

#[test]
fn any_one_damaged_file_costs_at_most_the_data_in_it() {
    for seed in 0..3 {
        let mut rng = Rng::with_seed(seed);
        let (sound, model) = closed_store(&mut rng);
        for (name, how) in
            sound.list().unwrap().iter().flat_map(|name| (0..8).map(move |how| (name, how)))
        {
            let (context, disk) =
                (format!("seed {seed}, {name}, damage {how}"), sound.after_kill());
            damage(&mut rng, &disk, name, how);
            let shared: Arc<dyn Disk> = Arc::new(disk.clone());
            let (operations, report) =
                (disk.operations(), check_store(&shared, &mut |_| Ok(())).unwrap());
            let unreadable = Picture::take(
                &open(&disk, Options { access: Access::ReadOnly, ..options() }).unwrap(),
            )
            .unwrap()
            .all_unreadable();
            assert_eq!(disk.operations(), operations, "{context}: it wrote");
            assert_eq!(report.damaged_files.is_empty(), unreadable.is_empty(), "{context}");
            let in_snapshots =
                report.damaged_files.iter().filter(|path| path.starts_with("/.snapshots/"));
            let damaged_in_snapshots: HashSet<_> =
                unreadable.iter().filter(|(snapshot, _)| snapshot.is_some()).collect();
            assert_eq!(in_snapshots.count(), damaged_in_snapshots.len(), "{context}");
            let is_segment = name.starts_with("segment");
            assert!(is_segment || unreadable.is_empty(), "{context}");
            assert!(
                is_segment || name.ends_with("wal") || name == RESERVE || !report.is_clean(),
                "{context}: unnoticed"
            );
            let mounted = Picture::take(&open(&disk.after_kill(), options()).unwrap()).unwrap();
            assert_eq!(
                (model.difference(&mounted), &mounted.all_unreadable()),
                (None, &unreadable),
                "{context}"
            );
            repair(&shared, &mut |_| Ok(())).unwrap();
            let fs = open(&disk, options()).unwrap();
            let repaired = Picture::take(&fs).unwrap();
            assert_eq!(
                (model.difference(&repaired), &repaired.all_unreadable()),
                (None, &unreadable),
                "{context}"
            );
            assert_clean(&fs, &context);
        }
    }
}

#[test]
fn a_database_that_rots_while_in_use_is_rebuilt_from_the_copy() {
    let mut rng = Rng::with_seed(9);
    let (disk, mut model) = closed_store(&mut rng);
    let fs = open(&disk, options()).unwrap();
    for _ in 0..3 {
        disk.rot("meta.db", |bytes| bytes.iter_mut().step_by(4001).for_each(|byte| *byte ^= 4));
        run_both(&mut rng, &fs, &mut model, 40, 5000);
        fs.store().apply().unwrap();
        assert_eq!(model.difference(&Picture::take_whole(&fs)), None);
    }
    assert!(!fs.store().tables().verify().unwrap().is_empty());
    assert_clean(&fs, "after mending");
}

#[test]
fn repair_of_two_damaged_copies_gives_a_sound_store_and_keeps_the_old_files() {
    let mut rng = Rng::with_seed(5);
    let (sound, model) = closed_store(&mut rng);
    let mut saved = 0;
    let mut saved_in_snapshot = 0;
    for round in 0..40 {
        let disk = sound.after_kill();
        for name in ["meta.db", "meta.copy"] {
            let how = rng.u8(..10);
            damage(&mut rng, &disk, name, how);
        }
        let had_database = disk.open("meta.db").is_ok_and(|file| file.size().unwrap() > 0);
        repair(&(Arc::new(disk.clone()) as _), &mut |_| Ok(()))
            .unwrap_or_else(|error| panic!("round {round}: {error}"));
        assert_eq!(
            disk.list()
                .unwrap()
                .iter()
                .any(|name| name.starts_with("replaced") && name.ends_with("meta.db")),
            had_database
        );
        let fs = open(&disk, options()).unwrap();
        assert_clean(&fs, &format!("round {round}"));
        // The numbered files were written once, so whatever is readable of them must be right.
        let picture = Picture::take(&fs).unwrap();
        let is_written_once = |node: &Node| node.data.starts_with(b"file ");
        for (ino, expected) in model.nodes.iter().filter(|(_, node)| is_written_once(node)) {
            if let Some((found, _)) = picture
                .nodes
                .get(ino)
                .filter(|(node, _)| node.kind == Kind::File && !picture.unreadable.contains(ino))
            {
                assert!(found.data == expected.data, "round {round}: {ino:?}");
                saved += 1;
            }
        }
        let newest = model.snapshots.last().unwrap();
        for found in picture
            .snapshots
            .last()
            .filter(|_| picture.snapshots.len() == model.snapshots.len())
            .into_iter()
        {
            for (ino, expected) in newest.nodes.iter().filter(|(_, node)| is_written_once(node)) {
                if let Some((node, _)) =
                    found.nodes.get(ino).filter(|_| !found.unreadable.contains(ino))
                {
                    assert!(node.data == expected.data, "round {round}: {ino:?} of the snapshot");
                    saved_in_snapshot += 1;
                }
            }
        }
    }
    assert!(saved > 40 * 100 / 3, "only {saved} files were saved");
    assert!(
        saved_in_snapshot > 40 * 150 / 6,
        "only {saved_in_snapshot} were saved in the snapshot"
    );
}

#[test]
fn rot_in_a_commit_that_the_database_lacks_is_refused_and_not_rolled_back() {
    let disk = Simulated::default();
    let fs = open(&disk, options()).unwrap();
    let start = disk.open("segment-00000001").unwrap().size().unwrap() as usize;
    for name in [b"one", b"two"] {
        fs.create(Ino::ROOT, Some(name), &NewNode::new(Kind::File, 0o644, 0, 0)).unwrap();
        fs.commit().unwrap();
    }
    let disk = disk.after_kill();
    disk.rot("segment-00000001", |bytes| bytes[start + 40] ^= 1);
    assert!(open(&disk, options()).err().unwrap().to_string().contains("--repair"));
    assert!(!repair(&(Arc::new(disk.clone()) as _), &mut |_| Ok(())).unwrap().is_clean());
    assert_clean(&open(&disk, options()).unwrap(), "after repair");
}

#[test]
fn a_power_cut_while_the_database_is_compacted_loses_nothing_although_its_copy_had_rotted() {
    let (mut rng, start) = (Rng::with_seed(1), Simulated::default());
    let fs = open(&start, options()).unwrap();
    let name = |number: u64| format!("{number:0200}").into_bytes();
    let node = NewNode::new(Kind::File, 0o644, 0, 0);
    for number in 0..1000 {
        fs.create(Ino::ROOT, Some(&name(number)), &node).unwrap();
    }
    // The copy becomes one dump, so that no older commit can be got out of its beginning.
    fs.store().compact_metadata().unwrap();
    for number in (0..1000).step_by(2) {
        fs.unlink(Ino::ROOT, &name(number)).unwrap();
    }
    fs.close().unwrap();
    let compact = |fault: Option<u64>| {
        let disk = start.after_kill();
        let fs = open(&disk, options()).unwrap();
        disk.rot("meta.copy", |bytes| bytes[100] ^= 1);
        let before = disk.operations();
        if let Some(operations_left) = fault {
            disk.set_fault(Fault::Stop, operations_left);
        }
        assert!(fs.store().compact_metadata().is_ok() || disk.has_failed());
        (disk.operations() - before, disk)
    };
    let (operations, _) = compact(None);
    let mut saw_no_database = false;
    // The database is replaced near the end.
    for operations_left in operations - 24..operations {
        let disk = compact(Some(operations_left)).1.after_power_cut(&mut rng);
        saw_no_database |= disk.open("meta.db").is_err();
        let fs = open(&disk, options()).unwrap();
        assert_eq!(fs.meta().totals.files, 500, "after {operations_left} operations");
    }
    assert!(saw_no_database);
}

#[test]
fn a_repair_of_chunks_that_finds_the_disk_full_lets_the_store_be_mounted_and_emptied() {
    let (disk, mut data) = (Simulated::default(), vec![0; 4 << 20]);
    let options = Options { segment_size: 32 << 20, ..options() };
    let fs = open(&disk, options.clone()).unwrap();
    let file = fs.create(Ino::ROOT, Some(b"file"), &NewNode::new(Kind::File, 0o644, 0, 0)).unwrap();
    Rng::with_seed(1).fill(&mut data);
    fs.write(file.ino, 0, &data).unwrap();
    fs.close().unwrap();
    disk.rot("segment-00000001", |bytes| bytes[60_000] ^= 1);
    disk.remove(RESERVE).unwrap();
    disk.set_capacity(Some(disk.usage().unwrap()));
    let shared: Arc<dyn Disk> = Arc::new(disk.clone());
    assert!(matches!(repair(&shared, &mut |_| Ok(())), Err(Error::NoSpace)));
    open(&disk, options).unwrap().unlink(Ino::ROOT, b"file").unwrap();
}
