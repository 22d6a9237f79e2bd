//! What the random work does not show of snapshots: their differences, their space, their limits, and a full disk.

mod restoring;
mod space;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;
use rangemap::RangeSet;
use rustix::io::Errno;

use super::model::{Model, Node, Path, Picture};
use super::scene::{Scene, name};
use super::workload::Op;
use super::{assert_clean, number_from_env, open, options};
use crate::disk::Disk;
use crate::disk::headers::Feature;
use crate::disk::simulated::Simulated;
use crate::fs::{Changes, Fs, NewNode, SnapshotName};
use crate::maintain::repair::repair;
use crate::maintain::rows;
use crate::maintain::snapshots::diff::{Change, Difference, diff};
use crate::meta::{Chore, Ino, Kind, Saved, SnapshotId, Table, Txn};
use crate::store::{Effort, REPAIR_MARK};
use crate::text::escape;

fn ids(fs: &Fs) -> Vec<SnapshotId> {
    fs.meta().snapshots.all().map(|snapshot| snapshot.id).collect()
}

/// After reclaim, some snapshot reads every byte of every shadow.
pub fn assert_nothing_is_held_in_vain(fs: &Fs) {
    assert!(fs.meta().snapshots.deleted().is_empty());
    let inodes: Vec<_> = fs.meta().inodes(Ino::ROOT).map(Result::unwrap).collect();
    for (shadow, inode) in inodes {
        let Some(origin) = inode.shadow_of else { continue };
        let reader = fs.meta().snapshots.last_reader(origin.ino, origin.tag).unwrap();
        for extent in rows::extents(fs.store(), shadow).map(Result::unwrap) {
            let mut read = RangeSet::new();
            for part in crate::meta::cut_into_regions(extent.start..extent.end()) {
                let saved =
                    fs.meta().saved_parts(origin.ino, reader..origin.tag.next(), part).unwrap();
                let own = saved.parts.into_iter().filter(|part| part.shadow == Some(shadow));
                read.extend(own.map(|part| part.range));
            }
            assert_eq!(read.gaps(&(extent.start..extent.end())).next(), None, "{origin:?}");
        }
    }
    if ids(fs).is_empty() {
        for table in Saved::TABLES.into_iter().chain([Table::SavedNames, Table::Changed]) {
            assert_eq!(fs.meta().scan(&table.key(), table.key()).count(), 0, "{table:?}");
        }
    }
}

/// Between every two trees, in both directions.
pub fn assert_diffs_are_right(fs: &Fs, model: &Model) {
    let trees: Vec<_> = ids(fs).into_iter().zip(&model.snapshots).collect();
    for (from, old) in &trees {
        let others = trees.iter().map(|(id, model)| (Some(*id), &***model));
        for (to, new) in others.chain([(None, model)]) {
            let differences = diff(fs, *from, to, b"", &mut |_| Ok(())).unwrap();
            assert_leads_to(old, new, &differences);
            assert!(to != Some(*from) || differences.is_empty());
        }
    }
}

fn text(path: &Path) -> String {
    format!("/{}", escape(&path.join(&b'/')))
}

/// Each new name is listed as added, or comes from an old one whose node is the same unless it is listed as changed.
/// The old names that are left are the ones listed as removed.
fn assert_leads_to(old: &Model, new: &Model, differences: &[Difference]) {
    let listed = |change: Change, path: &str| {
        differences.iter().find(|it| it.change == change && it.path == path)
    };
    let mut unused: BTreeMap<String, Ino> =
        old.paths().iter().map(|(path, ino)| (text(path), *ino)).collect();
    for removed in differences.iter().filter(|it| it.change == Change::Removed) {
        assert!(unused.remove(&removed.path).is_some(), "{removed:?} in {differences:#?}");
    }
    let renamed: BTreeSet<_> = differences.iter().filter_map(|it| it.from.clone()).collect();
    let new_paths = new.paths();
    let mut origins: BTreeMap<&[Vec<u8>], String> = BTreeMap::new();
    for (path, ino) in &new_paths {
        if listed(Change::Added, &text(path)).is_some() {
            continue;
        }
        let beside_parent = path.split_last().and_then(|(name, above)| {
            Some(format!("{}/{}", origins.get(above)?.trim_end_matches('/'), escape(name)))
        });
        let mut candidates = match listed(Change::Renamed, &text(path)) {
            Some(renamed) => vec![renamed.from.clone().unwrap()],
            None => [beside_parent, Some(text(path))]
                .into_iter()
                .flatten()
                .filter(|it| !renamed.contains(it))
                .collect(),
        };
        candidates.retain(|it| unused.contains_key(it));
        candidates.sort_by_key(|it| (unused[it] != *ino, *it != text(path)));
        let origin = candidates.first().unwrap_or_else(|| panic!("{path:?} in {differences:#?}"));
        let former = &old.nodes[&unused.remove(origin).unwrap()];
        let content = |node: &Node| Node { mtime: None, entries: BTreeMap::new(), ..node.clone() };
        let mut names = new_paths.iter().filter(|(_, other)| *other == ino);
        let is_listed = names.any(|(path, _)| listed(Change::Changed, &text(path)).is_some());
        assert!(
            is_listed || content(former) == content(&new.nodes[ino]),
            "{path:?} in {differences:#?}"
        );
        origins.insert(path, origin.clone());
    }
    assert_eq!(unused, BTreeMap::new(), "{differences:#?}");
}

/// The usual random work seldom has many snapshots, or files of several regions.
#[test]
fn many_snapshots_that_are_deleted_in_any_order_each_keep_their_tree() {
    for seed in 0..number_from_env("CRIMPFS_MODEL_SEEDS", 24) / 2 {
        let mut rng = Rng::with_seed(seed);
        let mut scene = Scene::new();
        let scale = if seed % 4 == 0 { 500_000 } else { 3000 };
        for _ in 0..400 {
            let count = scene.model.snapshots.len();
            let op = match rng.u8(..40) {
                0..4 if count < 12 => Op::Snapshot,
                4..6 if count > 0 => Op::DeleteSnapshot(rng.usize(..count)),
                6 if count > 0 => Op::random_restore(&mut rng, &scene.model),
                _ => Op::random_without_snapshots(&mut rng, &scene.model, scale),
            };
            if !op.is_slow() {
                assert_eq!(
                    op.run(&scene.fs).map_err(|error| error.errno()),
                    scene.model.apply(&op)
                );
                scene.model.follow(&scene.fs);
            }
        }
        assert_diffs_are_right(&scene.fs, &scene.model);
        while !scene.model.snapshots.is_empty() {
            assert_eq!(
                scene.model.difference(&Picture::take_whole(&scene.fs)),
                None,
                "seed {seed}"
            );
            scene.run(Op::DeleteSnapshot(rng.usize(..scene.model.snapshots.len())));
            scene.run(Op::Reclaim(Effort::Busy));
            assert_nothing_is_held_in_vain(&scene.fs);
            assert_clean(&scene.fs, &format!("seed {seed}"));
        }
    }
}

#[test]
fn thousands_of_small_overwrites_between_snapshots_are_read_and_pruned() {
    let mut rng = Rng::with_seed(1);
    let mut scene = Scene::new();
    let file = scene.add_file(0, vec![7; 1 << 20]);
    scene.run(Op::Write(file, 1 << 20, vec![8; 50_000]));
    for _ in 0..4 {
        scene.run(Op::Snapshot);
        for _ in 0..700 {
            let op =
                Op::Write(file, rng.u64(1_000_000..1_120_000), vec![rng.u8(1..); rng.usize(1..40)]);
            scene.run(op);
        }
    }
    scene.run(Op::Truncate(file, 1_010_000));
    for index in [2, 1, 1, 0] {
        scene.stored();
        for (id, model) in ids(&scene.fs).into_iter().zip(&scene.model.snapshots) {
            let mut found = Vec::new();
            let offset = rng.usize(1_000_000..1_090_000);
            scene.fs.read(id.tree().ino(file), offset as u64, 4096, &mut found).unwrap();
            assert!(found == model.nodes[&file].data[offset..][..4096]);
        }
        scene.run(Op::DeleteSnapshot(index));
        scene.run(Op::Reclaim(Effort::Busy));
        assert_nothing_is_held_in_vain(&scene.fs);
    }
}

#[test]
fn repair_leaves_a_snapshot_the_data_that_waits_to_be_trimmed() {
    let mut scene = Scene::new();
    let file = scene.add_file(0, b"kept by the snapshot".into());
    scene.run(Op::Snapshot);
    // As a crash leaves a long truncation.
    let begin_truncation = |txn: &mut Txn| {
        txn.add_chore(Chore::Trim, file.0);
        txn.update_inode(file, |_, inode| {
            inode.size = 4;
            inode.is_trimming = true;
            Ok(())
        })
    };
    scene.fs.store().transact(begin_truncation).unwrap();
    scene.model.apply(&Op::Truncate(file, 4)).unwrap();
    scene.run(Op::Commit);
    let disk = scene.disk.after_kill();
    disk.create(REPAIR_MARK).unwrap();
    assert!(!repair(&(Arc::new(disk.clone()) as _), &mut |_| Ok(())).unwrap().has_losses);
    let fs = open(&disk, options()).unwrap();
    assert_eq!(scene.model.difference(&Picture::take_whole(&fs)), None);
    assert_clean(&fs, "trimmed");
}

#[test]
fn every_change_to_a_snapshot_is_refused() {
    let mut scene = Scene::new();
    let live = scene.add_file(0, b"kept".into());
    scene.run(Op::Snapshot);
    let tree = ids(&scene.fs)[0].tree();
    let (root, file) = (tree.root(), tree.ino(live));
    let (old, new) = ((root, name(live).1), (root, b"new".to_vec()));
    let changes = [
        Op::Write(file, 0, b"lost".into()),
        Op::Truncate(file, 0),
        Op::Zero { ino: file, offset: 0, len: 4, grow: false },
        Op::Copy { source: live, from: 1, target: file, to: 0, len: 2 },
        Op::Attributes(file, 0o777, 1, Default::default()),
        Op::Xattr(file, b"user.a".into(), Some(Vec::new())),
        Op::Policy(file, Some("off".parse().unwrap())),
        Op::Create(new.clone(), NewNode::new(Kind::File, 0o644, 0, 0)),
        Op::Create((Ino::SNAPSHOTS, b"new".into()), NewNode::new(Kind::Directory, 0o755, 0, 0)),
        Op::Link(new.clone(), live),
        Op::Link((Ino::ROOT, b"new".into()), file),
        Op::Rename(old.clone(), (Ino::ROOT, b"new".into()), crate::fs::RenameMode::Replace),
        Op::Rename(name(live), new, crate::fs::RenameMode::Replace),
        Op::Remove(old, false),
    ];
    for (index, op) in changes.iter().enumerate() {
        assert_eq!(op.run(&scene.fs).map_err(|error| error.errno()), Err(Errno::ROFS), "{index}");
    }
    scene.stored();
}

#[test]
fn a_refused_name_leaves_the_store_without_the_feature() {
    let fs = open(&Simulated::default(), options()).unwrap();
    for name in [&b""[..], b".", b"..", b"a/b", b"a\nb", b"a\0", &[b'n'; 256]] {
        let error = fs.create_snapshot(SnapshotName::Given(name)).unwrap_err();
        assert!(error.to_string().contains("is not a valid name"), "{error}");
    }
    assert!(!fs.store().header().has_feature(Feature::Snapshots));
    fs.create_snapshot(SnapshotName::Given(b"\xff one")).unwrap();
    assert!(fs.store().header().has_feature(Feature::Snapshots));
    let error = fs.create_snapshot(SnapshotName::Given(b"\xff one")).unwrap_err();
    assert!(error.to_string().contains("\"\\xff one\" already exists"), "{error}");
}

#[test]
fn the_most_snapshots_work_and_one_more_is_refused() {
    let mut scene = Scene::new();
    let file = scene.add_file(0, b"file".into());
    let fs = &scene.fs;
    for number in 0..4096u32 {
        fs.write(file, 0, &number.to_be_bytes()).unwrap();
        fs.create_snapshot(SnapshotName::Given(number.to_string().as_bytes())).unwrap();
    }
    let error = fs.create_snapshot(SnapshotName::Automatic).unwrap_err();
    assert!(error.to_string().contains("at most 4096 snapshots"), "{error}");
    for (number, id) in (0u32..).zip(ids(fs)) {
        let mut found = Vec::new();
        fs.read(id.tree().ino(file), 0, 9, &mut found).unwrap();
        assert_eq!(found, number.to_be_bytes());
    }
    fs.delete_snapshots(&[b"7".into()]).unwrap();
    fs.create_snapshot(SnapshotName::Automatic).unwrap();
}

#[test]
fn diff_names_each_kind_of_change_once() {
    let mut scene = Scene::new();
    let at = |directory: Ino, name: &str| (directory, name.as_bytes().to_vec());
    let create = |scene: &mut Scene, place, kind| {
        scene.model.follow(&scene.fs);
        scene.run(Op::Create(place, NewNode::new(kind, 0o755, 0, 0)));
        Ino(scene.model.next - 1)
    };
    let rename = |from, to| Op::Rename(from, to, crate::fs::RenameMode::Replace);
    let [moved, gone, large] = ["moved", "gone", "large"]
        .map(|name| create(&mut scene, at(Ino::ROOT, name), Kind::Directory));
    let [edited, _, read, linked] = ["edited", "saved", "read", "linked"]
        .map(|name| create(&mut scene, at(moved, name), Kind::File));
    create(&mut scene, at(gone, "inside"), Kind::File);
    let node = NewNode::new(Kind::File, 0o644, 0, 0);
    let many: Vec<_> = (0..3000)
        .map(|number| {
            scene.fs.create(large, Some(number.to_string().as_bytes()), &node).unwrap().ino
        })
        .collect();
    // This leaves the file knowing a directory that does not have it.
    scene.run(Op::Link(at(gone, "link"), linked));
    scene.run(Op::Remove(at(gone, "link"), false));
    scene.run(Op::Snapshot);

    scene.run(rename(at(Ino::ROOT, "moved"), at(Ino::ROOT, "here")));
    scene.run(Op::Write(edited, 0, b"new".into()));
    scene.run(Op::Write(linked, 0, b"new".into()));
    let saved = create(&mut scene, at(moved, "temporary"), Kind::File);
    scene.run(Op::Write(saved, 0, b"new".into()));
    scene.run(rename(at(moved, "temporary"), at(moved, "saved")));
    scene
        .fs
        .set_attributes(read, &Changes { atime: Some(Default::default()), ..Changes::default() })
        .unwrap();
    scene.run(Op::Remove(at(gone, "inside"), false));
    scene.run(Op::Remove(at(Ino::ROOT, "gone"), true));
    let fresh = create(&mut scene, at(Ino::ROOT, "fresh"), Kind::Directory);
    create(&mut scene, at(fresh, "inside"), Kind::File);
    scene.fs.write(many[1234], 0, b"new").unwrap();

    let lines = |top: &[u8]| -> Vec<String> {
        let differences = diff(&scene.fs, ids(&scene.fs)[0], None, top, &mut |_| Ok(())).unwrap();
        let line = |it: Difference| {
            format!(
                "{:?} {}{}",
                it.change,
                it.from.map_or(String::new(), |from| from + " "),
                it.path
            )
        };
        differences.into_iter().map(line).collect()
    };
    let expected = [
        "Added /fresh",
        "Added /fresh/inside",
        "Removed /gone",
        "Removed /gone/inside",
        "Renamed /moved /here",
        "Changed /here/edited",
        "Changed /here/linked",
        "Changed /here/saved",
        "Changed /large/1234",
    ];
    assert_eq!(lines(b""), expected);
    assert_eq!(lines(b"/gone"), expected[2..4]);
    assert_eq!(lines(b"/moved/read"), expected[4..5]);
    scene.fs.link(many[0], fresh, b"link").unwrap();
    for op in [Op::DeleteSnapshot(0), Op::Snapshot, Op::Write(many[0], 0, b"new".into())] {
        op.run(&scene.fs).unwrap();
    }
    assert_eq!(
        [lines(b"/large"), lines(b"/fresh")],
        [["Changed /large/0"], ["Changed /fresh/link"]]
    );
}
