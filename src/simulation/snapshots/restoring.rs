//! Restores that the model leaves open, or that take more steps than random work does.

use fastrand::Rng;

use super::{assert_nothing_is_held_in_vain, ids};
use crate::disk::simulated::Fault;
use crate::error::Error;
use crate::fs::{NewNode, Restore};
use crate::maintain::repair::repair;
use crate::maintain::snapshots::diff::diff;
use crate::maintain::snapshots::space::measure;
use crate::meta::{Ino, Kind, Protection};
use crate::simulation::model::Picture;
use crate::simulation::power_cuts::verify;
use crate::simulation::scene::{Scene, name};
use crate::simulation::workload::Op;
use crate::simulation::{assert_clean, open, options};
use crate::store::Effort;

fn restore(path: &[&[u8]], budget: usize) -> Op {
    let path = path.iter().map(|name| name.to_vec()).collect();
    Op::Restore { snapshot: 0, path, resets_files: true, budget }
}

fn add(scene: &mut Scene, directory: Ino, name: &str, kind: Kind) -> Ino {
    scene.model.follow(&scene.fs);
    scene.run(Op::Create((directory, name.into()), NewNode::new(kind, 0o750, 0, 0)));
    Ino(scene.model.next - 1)
}

/// Three directories of a hundred files, then a snapshot, and then changes to all of them.
fn changed_tree() -> Scene {
    let mut scene = Scene::new();
    let top = add(&mut scene, Ino::ROOT, "top", Kind::Directory);
    let mut files = Vec::new();
    for directory in ["a", "b", "c"] {
        let directory = add(&mut scene, top, directory, Kind::Directory);
        for number in 0..100 {
            let file = add(&mut scene, directory, &number.to_string(), Kind::File);
            scene.run(Op::Write(file, 0, format!("file {}", file.0).into()));
            files.push((directory, number.to_string().into_bytes(), file));
        }
    }
    scene.run(Op::Snapshot);
    for (index, (directory, name, file)) in files.into_iter().enumerate() {
        scene.run(if index < 150 {
            Op::Remove((directory, name), false)
        } else {
            Op::Write(file, 2, b"x".into())
        });
    }
    scene.run(Op::Apply);
    scene
}

#[test]
fn a_power_cut_anywhere_in_a_long_restore_leaves_the_old_tree_or_the_new() {
    let start = changed_tree();
    let mut rng = Rng::with_seed(1);
    for budget in [20, Restore::USUAL_BUDGET] {
        let mut new = start.model.clone();
        new.apply(&restore(&[b"top"], budget)).unwrap();
        let fs = open(&start.disk.after_kill(), options()).unwrap();
        let snapshot = fs.meta().snapshots.all().next().unwrap().clone();
        let request =
            Restore { heeds_protection: true, budget, ..Restore::new(&snapshot, &[b"top"]) };
        for operations_left in (0..).step_by(7) {
            let disk = start.disk.after_kill();
            let fs = open(&disk, options()).unwrap();
            disk.set_fault(Fault::Stop, operations_left);
            // As the timer would.
            let is_done = fs.restore(&request, &mut || fs.commit(), |_| {}).is_ok();
            let after = disk.after_power_cut(&mut rng);
            let trees = [start.model.clone(), new.clone()];
            verify(&after, &trees[usize::from(is_done)..]).unwrap();
            if !disk.has_failed() {
                assert!(operations_left > 0);
                break;
            }
        }
    }
}

#[test]
fn an_interrupted_restore_changes_nothing_and_its_copies_are_deleted_and_never_found_by_repair() {
    let mut scene = changed_tree();
    let snapshot = scene.fs.meta().snapshots.all().next().unwrap().clone();
    let request =
        Restore { heeds_protection: true, budget: 1, ..Restore::new(&snapshot, &[b"top"]) };
    let inodes = scene.fs.meta().totals.inodes;
    let mut stop_midway = || {
        if scene.fs.meta().totals.inodes > inodes + 100 { Err(Error::Interrupted) } else { Ok(()) }
    };
    assert!(matches!(
        scene.fs.restore(&request, &mut stop_midway, |_| {}),
        Err(Error::Interrupted)
    ));
    assert_clean(&scene.fs, "with the copies");

    scene.run(Op::Commit);
    let disk = scene.disk.after_kill();
    crate::disk::Disk::create(&disk, crate::store::REPAIR_MARK).unwrap();
    let report = repair(&(std::sync::Arc::new(disk.clone()) as _), &mut |_| Ok(())).unwrap();
    assert!(!report.has_losses, "{report:?}");
    assert_eq!(
        scene.model.difference(&Picture::take_whole(&open(&disk, options()).unwrap())),
        None
    );

    scene.run(Op::Reclaim(Effort::Quiet));
    assert_eq!(scene.fs.meta().totals.inodes, inodes);
    scene.stored();
}

#[test]
fn a_restored_tree_shares_its_data_and_differs_in_nothing() {
    for budget in [1, 150, Restore::USUAL_BUDGET] {
        let mut scene = changed_tree();
        let stored = scene.stored();
        scene.run(restore(&[], budget));
        scene.model.follow(&scene.fs);
        assert_eq!(scene.stored(), stored);
        assert_eq!(diff(&scene.fs, ids(&scene.fs)[0], None, b"", &mut |_| Ok(())).unwrap(), []);
    }
}

#[test]
fn the_snapshot_before_a_restore_does_not_hold_what_was_restored() {
    let mut scene = Scene::new();
    let directory = add(&mut scene, Ino::ROOT, "directory", Kind::Directory);
    let file = add(&mut scene, directory, "file", Kind::File);
    let remove = |scene: &mut Scene| {
        let directory = scene.model.resolve(&[b"directory".into()]).unwrap();
        scene.run(Op::Remove((directory, b"file".into()), false));
        scene.run(Op::Remove((Ino::ROOT, b"directory".into()), true));
    };
    scene.run(Op::Write(file, 0, b"data".into()));
    scene.run(Op::Snapshot);
    remove(&mut scene);
    scene.run(restore(&[b"directory", b"file"], 9));
    scene.model.follow(&scene.fs);
    remove(&mut scene);
    scene.run(Op::DeleteSnapshot(0));
    scene.run(Op::Reclaim(Effort::Quiet));
    assert_nothing_is_held_in_vain(&scene.fs);
    assert_eq!(scene.stored(), 0);
    assert_eq!(measure(scene.fs.store(), &mut |_| Ok(())).unwrap().held, 0);
}

#[test]
fn a_missing_name_is_linked_to_its_file_again_only_if_that_has_not_changed() {
    for is_changed in [false, true] {
        let mut scene = Scene::new();
        let file = scene.add_file(0, b"old".into());
        let directory = add(&mut scene, Ino::ROOT, "directory", Kind::Directory);
        scene.run(Op::Link((directory, b"link".into()), file));
        scene.run(Op::Snapshot);
        scene.run(Op::Remove((directory, b"link".into()), false));
        scene.run(Op::Remove((Ino::ROOT, b"directory".into()), true));
        if is_changed {
            scene.run(Op::Write(file, 0, b"new".into()));
        }
        restore(&[b"directory"], 9).run(&scene.fs).unwrap();
        let directory = scene.fs.lookup(Ino::ROOT, b"directory").unwrap().unwrap().ino;
        let link = scene.fs.lookup(directory, b"link").unwrap().unwrap().ino;
        assert_eq!(link == file, !is_changed);
        let picture = Picture::take_whole(&scene.fs);
        assert_eq!(*picture.nodes[&link].0.data, b"old");
        assert_eq!(picture.nodes[&file].0.data, scene.model.nodes[&file].data);
        assert_clean(&scene.fs, "restored");
    }
}

#[test]
fn a_restore_does_not_remove_what_is_immutable() {
    let mut scene = Scene::new();
    let kept = scene.add_file(0, b"old".into());
    scene.run(Op::Snapshot);
    scene.remove(kept);
    let directory = add(&mut scene, Ino::ROOT, "new", Kind::Directory);
    let file = add(&mut scene, directory, "file", Kind::File);
    scene
        .fs
        .set_protection(file, Protection { is_immutable: true, is_append_only: false })
        .unwrap();
    let error = restore(&[], 9).run(&scene.fs).unwrap_err();
    assert!(error.to_string().contains("restoring /new would change what is immutable"), "{error}");
    scene.stored();
    scene.run(restore(&[&name(kept).1], 9));
    scene.stored();
}

#[test]
fn a_large_restore_replaces_only_the_directory_with_the_changes_and_keeps_its_open_files() {
    let mut scene = changed_tree();
    let find = |scene: &Scene, path: &str| {
        let lookup = |directory, name: &str| {
            scene.fs.lookup(directory, name.as_bytes()).unwrap().unwrap().ino
        };
        path.split('/').fold(Ino::ROOT, lookup)
    };
    scene.run(Op::DeleteSnapshot(0));
    scene.run(Op::Snapshot);
    let paths = ["top", "top/b", "top/b/99", "top/c", "top/c/0", "top/c/1"];
    let before = paths.map(|path| find(&scene, path));
    for number in 2..100 {
        scene.run(Op::Remove((before[3], number.to_string().into()), false));
    }
    add(&mut scene, before[0], "new", Kind::File);
    add(&mut scene, before[1], "new", Kind::File);
    scene.fs.hold(before[4]);
    let snapshot = scene.fs.meta().snapshots.all().next().unwrap().clone();
    let request = Restore { budget: 99, ..Restore::new(&snapshot, &[b"top"]) };
    scene.fs.restore(&request, &mut || Ok(()), |_| {}).unwrap();
    scene.model.apply(&restore(&[b"top"], 99)).unwrap();
    let is_kept: Vec<_> =
        paths.iter().zip(before).map(|(path, ino)| find(&scene, path) == ino).collect();
    assert_eq!(is_kept, [true, true, true, false, true, false]);
    scene.stored();
}

#[test]
fn a_link_that_was_made_since_keeps_the_new_content() {
    let mut scene = Scene::new();
    let file = scene.add_file(0, b"old".into());
    scene.run(Op::Snapshot);
    scene.run(Op::Write(file, 0, b"new".into()));
    scene.run(Op::Link((Ino::ROOT, b"kept".into()), file));
    let snapshot = scene.fs.meta().snapshots.all().next().unwrap().clone();
    let restored =
        scene.fs.restore(&Restore::new(&snapshot, &[&name(file).1]), &mut || Ok(()), |_| {});
    assert_eq!(restored.unwrap().parted_links, 1);
    scene.model.apply(&restore(&[&name(file).1], 99)).unwrap();
    scene.stored();
}
