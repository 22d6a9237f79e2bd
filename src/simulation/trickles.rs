//! A slow log, with the commits and applies that the timers would make.

use fastrand::Rng;

use super::model::Model;
use super::power_cuts::verify;
use super::workload::Op;
use super::{TestFs, open, options};
use crate::disk::Disk;
use crate::disk::simulated::Simulated;
use crate::fs::NewNode;
use crate::meta::{Ino, Kind};
use crate::store::Effort;

const LOG: Ino = Ino(2);

struct Scene {
    disk: Simulated,
    fs: TestFs,
    model: Model,
}

fn create(name: &str) -> Op {
    Op::Create((Ino::ROOT, name.into()), NewNode::new(Kind::File, 0o644, 0, 0))
}

impl Scene {
    fn new() -> Self {
        let disk = Simulated::default();
        let mut scene = Self { fs: open(&disk, options()).unwrap(), disk, model: Model::new() };
        scene.run(create("log"));
        scene.run(Op::Write(LOG, 0, b"an old line\n".repeat(200_000)));
        scene.run(Op::Apply);
        scene.run(Op::Reclaim(Effort::Quiet));
        scene.run(Op::Apply);
        scene
    }

    fn run(&mut self, op: Op) {
        op.run(&self.fs).unwrap();
        self.model.apply(&op).unwrap();
    }

    fn append_line(&mut self) {
        let size = self.model.nodes[&LOG].data.len() as u64;
        self.run(Op::Write(LOG, size, format!("a line at byte {size}\n").into()));
    }

    fn may_wait(&self) -> [bool; 2] {
        [self.fs.store().commit_may_wait(), self.fs.store().apply_may_wait().unwrap()]
    }
}

#[test]
fn a_slow_log_is_seldom_applied_and_survives_power_cuts_in_between() {
    let mut scene = Scene::new();
    let mut rng = Rng::with_seed(1);
    let mut applies = 0;
    for line in 0..100 {
        scene.append_line();
        assert!(scene.fs.store().commit_may_wait());
        scene.run(Op::Commit);
        if !scene.fs.store().apply_may_wait().unwrap() {
            scene.run(Op::Apply);
            applies += 1;
        }
        if line % 10 == 0 {
            let disk = scene.disk.after_power_cut(&mut rng);
            verify(&disk, std::slice::from_ref(&scene.model)).unwrap();
        }
    }
    assert_eq!(applies, 3);
}

#[test]
fn reclaim_beside_a_slow_log_leaves_the_disk_alone() {
    let mut scene = Scene::new();
    scene.append_line();
    let operations = scene.disk.operations();
    scene.run(Op::Reclaim(Effort::Quiet));
    scene.append_line();
    assert_eq!(scene.disk.operations(), operations);
}

#[test]
fn only_small_writes_may_wait() {
    for other in [
        create("other"),
        Op::Xattr(LOG, b"user.note".into(), Some(Vec::new())),
        Op::Truncate(LOG, 0),
        Op::Write(LOG, 3 << 20, vec![1; 2 << 20]),
    ] {
        let mut scene = Scene::new();
        scene.append_line();
        assert_eq!(scene.may_wait(), [true, true]);
        scene.run(other);
        assert_eq!(scene.may_wait(), [false, false]);
    }
}

#[test]
fn the_database_catches_up_after_a_crash_and_on_a_full_disk() {
    let mut scene = Scene::new();
    scene.append_line();
    scene.run(Op::Commit);
    scene.disk.set_capacity(Some(scene.disk.usage().unwrap() + (1 << 20)));
    assert!(!scene.fs.store().apply_may_wait().unwrap());
    scene.disk.set_capacity(None);
    scene.fs = open(&scene.disk.after_kill(), options()).unwrap();
    scene.append_line();
    assert!(!scene.fs.store().apply_may_wait().unwrap());
}
