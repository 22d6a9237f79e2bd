//! Users and background work at once, on files of more extents than one step takes, under seeded schedules.
//!
//! Each user changes one file, as the kernel's lock on the inode would have it. So the order between users does
//! not matter to the model, and each can compare its file after every operation.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;

use super::locks::explore;
use super::model::{Model, Node, Picture};
use super::power_cuts::verify;
use super::snapshots::assert_nothing_is_held_in_vain;
use super::workload::{Op, assert_layout, content, imperfect_copy};
use super::{TestFs, assert_clean, number_from_env, open, options};
use crate::disk::simulated::Simulated;
use crate::fs::{Fs, NewNode, RenameMode, Restore, SnapshotName};
use crate::meta::{Ino, Kind, Snapshot, Time};
use crate::store::Effort;
use crate::store::Options;

/// Never changes.
const ORIGINAL: Ino = Ino(2);
/// Shrinks and grows while others copy it, but always is a beginning of the original.
const SHRINKING: Ino = Ino(3);
const EXTENTS: u64 = 600;
const STRIDE: u64 = 64;
const SIZE: u64 = EXTENTS * STRIDE;
const USERS: usize = 2;
const OPERATIONS: usize = 8;

fn small_segments() -> Options {
    Options { segment_size: 24 << 10, ..options() }
}

fn create(name: &str) -> Op {
    Op::Create((Ino::ROOT, name.into()), NewNode::new(Kind::File, 0o644, 0, 0))
}

fn copy_of_original(target: Ino) -> Op {
    Op::Copy { source: ORIGINAL, from: 0, target, to: 0, len: SIZE }
}

fn first_store() -> (Simulated, Model) {
    let (mut rng, disk, mut model) = (Rng::with_seed(0), Simulated::default(), Model::new());
    let fs = open(&disk, small_segments()).unwrap();
    let piece =
        |index| Op::Write(ORIGINAL, index * STRIDE + 32, (0..32).map(|_| rng.u8(1..64)).collect());
    let start = [create("original"), create("shrinking")].into_iter();
    // This leaves the original in a chunk of a model, which is worth splitting however small it is.
    let slow_policy = Op::Policy(ORIGINAL, Some("ppmd".parse().unwrap()));
    let pieces = [slow_policy].into_iter().chain((0..EXTENTS).map(piece));
    for op in
        start.chain(pieces).chain([Op::Policy(ORIGINAL, None)]).chain([copy_of_original(SHRINKING)])
    {
        op.run(&fs).unwrap();
        model.apply(&op).unwrap();
    }
    fs.close().unwrap();
    (disk, model)
}

type Work = fn(&Scene, &mut Rng);

#[derive(Clone)]
struct Taken {
    snapshot: Snapshot,
    user: String,
    ino: Ino,
    node: Node,
}

struct Scene {
    disk: Simulated,
    fs: TestFs,
    /// Never held across a call to `fs`, where another thread may take over.
    model: parking_lot::Mutex<Model>,
    users_left: AtomicUsize,
    /// Each user takes their own, and knows what their file held then.
    snapshots: parking_lot::Mutex<Vec<Taken>>,
}

impl Scene {
    fn run(&self, op: Op) {
        op.run(&self.fs).unwrap();
        self.model.lock().apply(&op).unwrap();
    }

    fn create(&self, name: &str) -> Ino {
        create(name).run(&self.fs).unwrap();
        let ino = self.fs.lookup(Ino::ROOT, name.as_bytes()).unwrap().unwrap().ino;
        let mut model = self.model.lock();
        model.next = ino.0;
        model.apply(&create(name)).unwrap();
        ino
    }

    fn assert_content(&self, fs: &Fs, ino: Ino) {
        let mut found = Vec::new();
        fs.read(ino, 0, usize::MAX, &mut found).unwrap();
        assert!(found == *self.model.lock().nodes[&ino].data, "{ino:?} has the wrong content");
    }

    fn use_a_file(&self, mut rng: Rng, name: &str) {
        let mut ino = self.create(name);
        for _ in 0..OPERATIONS {
            let (offset, len) = (rng.u64(..SIZE), rng.u64(1..SIZE));
            if rng.u8(..3) == 0 {
                ino = self.use_snapshots(&mut rng, name, ino);
            }
            match rng.u8(..15) {
                0..3 => {
                    self.run(copy_of_original(ino));
                    self.run(Op::Truncate(ino, offset / 8));
                    self.run(Op::Write(ino, SIZE - offset / 8, content(&mut rng, 100)));
                }
                3 => self.run(copy_of_original(ino)),
                4 => self.run(Op::Truncate(ino, offset)),
                5 => self.run(Op::Zero { ino, offset: offset / 4, len, grow: rng.bool() }),
                6 => {
                    let (old, next) = (name.as_bytes().to_vec(), format!("{name}.new"));
                    ino = self.create(&next);
                    self.run(copy_of_original(ino));
                    self.run(Op::Rename(
                        (Ino::ROOT, next.into()),
                        (Ino::ROOT, old),
                        RenameMode::Replace,
                    ));
                }
                7 => self.copy_what_is_left_of_the_shrinking_file(ino),
                8 => {
                    for uid in [1, 0].into_iter().take(rng.usize(1..=2)) {
                        self.run(Op::Attributes(ino, 0o644, uid, Time::default()));
                        self.run(Op::Write(ino, offset, content(&mut rng, 100)));
                    }
                }
                9 => {
                    self.run(Op::Commit);
                    let after = open(&self.disk.after_power_cut(&mut rng), small_segments());
                    self.assert_content(&after.unwrap(), ino);
                }
                10..13 => self.write_what_others_write(&mut rng, ino),
                _ => self.run(Op::Write(ino, offset, content(&mut rng, len as usize))),
            }
            self.assert_content(&self.fs, ino);
            self.assert_snapshots_of(name);
        }
        self.users_left.fetch_sub(1, Relaxed);
    }

    fn snapshots_of(&self, user: &str) -> Vec<Taken> {
        self.snapshots.lock().iter().filter(|taken| taken.user == user).cloned().collect()
    }

    /// Takes one, deletes one, or restores the file from one. Gives the file's inode.
    fn use_snapshots(&self, rng: &mut Rng, user: &str, ino: Ino) -> Ino {
        let node = self.model.lock().nodes[&ino].clone();
        let keep = |snapshot| {
            self.snapshots.lock().push(Taken {
                snapshot,
                user: user.into(),
                ino,
                node: node.clone(),
            })
        };
        match rng.choice(self.snapshots_of(user)).filter(|_| rng.bool()) {
            None => keep(self.fs.create_snapshot(SnapshotName::Automatic).unwrap()),
            Some(taken) if rng.bool() => {
                self.snapshots.lock().retain(|other| other.snapshot != taken.snapshot);
                self.fs.delete_snapshots(&[taken.snapshot.name]).unwrap();
            }
            Some(taken) => {
                let path = [user.as_bytes()];
                let request = Restore {
                    heeds_protection: true,
                    kernel_caches_writes: rng.bool(),
                    ..Restore::new(&taken.snapshot, &path)
                };
                keep(self.fs.restore(&request, &mut || Ok(()), |_| {}).unwrap().before);
                let restored = self.fs.lookup(Ino::ROOT, user.as_bytes()).unwrap().unwrap().ino;
                let nodes = &mut self.model.lock().nodes;
                nodes.remove(&ino);
                nodes.insert(restored, taken.node);
                nodes.get_mut(&Ino::ROOT).unwrap().entries.insert(user.into(), restored);
                return restored;
            }
        }
        ino
    }

    fn assert_snapshots_of(&self, user: &str) {
        for Taken { snapshot, ino, node, .. } in self.snapshots_of(user) {
            let mut found = Vec::new();
            self.fs.read(snapshot.id.tree().ino(ino), 0, usize::MAX, &mut found).unwrap();
            assert!(found == *node.data, "{ino:?} has the wrong content in {:?}", snapshot.id);
        }
    }

    /// The search finds it in the other user's file, in a buffer or a chunk, while that changes and is rewritten.
    fn write_what_others_write(&self, rng: &mut Rng, ino: Ino) {
        let mut common = vec![0; SIZE as usize];
        Rng::with_seed(0).fill(&mut common);
        self.run(Op::Write(ino, 0, imperfect_copy(rng, &common)));
    }

    fn copy_what_is_left_of_the_shrinking_file(&self, target: Ino) {
        self.run(Op::Attributes(target, 0o644, 0, Time::default()));
        let len = self.fs.share(SHRINKING, 0, target, 0, SIZE).unwrap();
        if len > 0 {
            self.model
                .lock()
                .apply(&Op::Copy { source: ORIGINAL, from: 0, target, to: 0, len })
                .unwrap();
        }
    }

    /// Repeats until the users are done.
    fn beside_users(&self, mut rng: Rng, most: usize, work: Work) {
        for _ in (0..most).take_while(|_| self.users_left.load(Relaxed) > 0) {
            work(self, &mut rng);
            shuttle::thread::yield_now();
        }
    }

    fn shrink(&self, rng: &mut Rng) {
        self.run(Op::Truncate(SHRINKING, rng.u64(..SIZE / 2)));
        self.run(copy_of_original(SHRINKING));
    }

    fn finish_chores(&self, _: &mut Rng) {
        self.fs.finish_trims().unwrap();
        self.fs.delete_orphans().unwrap();
    }

    /// A commit keeps writes out while it searches a buffer. This does not.
    fn encode(&self, _: &mut Rng) {
        self.fs.store().finish_encoding();
    }

    fn commit(&self, rng: &mut Rng) {
        self.run([Op::Commit, Op::Apply, Op::FreeAtOnce].into_iter().nth(rng.usize(..3)).unwrap());
    }

    fn reclaim(&self, rng: &mut Rng) {
        self.run(Op::Reclaim([Effort::Busy, Effort::Quiet, Effort::Thorough][rng.usize(..3)]));
    }

    fn split(&self, _: &mut Rng) {
        self.run(Op::Split(ORIGINAL));
    }

    fn optimize(&self, rng: &mut Rng) {
        let policy = ["fast", "balanced", "zstd:level=2"][rng.usize(..3)];
        self.run(if rng.u8(..4) == 0 { Op::Cold } else { Op::Optimize(policy.parse().unwrap()) });
    }
}

fn scenario(seed: u64, disk: Simulated, model: Model) {
    let mut rng = Rng::with_seed(seed);
    let fs = open(&disk, small_segments()).unwrap();
    let scene = Scene {
        disk,
        fs,
        model: model.into(),
        users_left: USERS.into(),
        snapshots: Default::default(),
    };
    let beside: [(usize, Work); 7] = [
        (3, Scene::shrink),
        (usize::MAX, Scene::finish_chores),
        (60, Scene::encode),
        (30, Scene::commit),
        (6, Scene::reclaim),
        (4, Scene::optimize),
        (1, Scene::split),
    ];
    shuttle::thread::scope(|scope| {
        let scene = &scene;
        for user in 0..USERS {
            let rng = rng.fork();
            scope.spawn(move || scene.use_a_file(rng, &format!("user {user}")));
        }
        for (most, work) in beside {
            let rng = rng.fork();
            scope.spawn(move || scene.beside_users(rng, most, work));
        }
    });
    Op::Reclaim(Effort::Quiet).run(&scene.fs).unwrap();
    for user in 0..USERS {
        scene.assert_snapshots_of(&format!("user {user}"));
    }
    assert_nothing_is_held_in_vain(&scene.fs);
    assert_clean(&scene.fs, "with the snapshots");
    let Scene { disk, fs, model, snapshots, .. } = scene;
    let names: Vec<_> =
        snapshots.into_inner().into_iter().map(|taken| taken.snapshot.name).collect();
    fs.delete_snapshots(&names).unwrap();
    let model = model.into_inner();
    Op::Reclaim(Effort::Quiet).run(&fs).unwrap();
    fs.commit().unwrap();
    assert_eq!(model.difference(&Picture::take_whole(&fs)), None);
    assert_layout(&fs, &model);
    assert_clean(&fs, "at the end");
    verify(&disk.after_power_cut(&mut rng), &[model]).unwrap();
}

#[test]
fn every_interleaving_of_users_and_background_work_matches_the_model() {
    let (disk, model) = first_store();
    let first = number_from_env("CRIMPFS_SCHEDULE_SEED", 0);
    for seed in first..first + number_from_env("CRIMPFS_SCHEDULES", 100) {
        println!("schedule {seed}");
        let (disk, model) = (disk.clone(), model.clone());
        explore(seed, move || scenario(seed, disk.after_kill(), model.clone()));
    }
}
