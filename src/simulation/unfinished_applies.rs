//! A full disk lets the database take only some rows of a commit, and then that commit's record is lost.

use std::sync::Arc;

use fastrand::Rng;

use super::faults::create;
use super::model::{Model, Picture};
use super::workload::Op;
use super::{TestFs, open};
use crate::disk::simulated::Simulated;
use crate::disk::{Access, Disk};
use crate::error::Error;
use crate::maintain::repair::repair;
use crate::meta::Ino;
use crate::store::Options;

const FILES: u64 = 100;

fn options() -> Options {
    Options { segment_size: 32 << 20, ..super::options() }
}

/// Gives the tree that the database has.
fn write_and_apply_old_files(fs: &TestFs) -> Model {
    let mut model = Model::new();
    for number in 0..FILES {
        for op in [create(number), Op::Write(Ino(2 + number), 0, b"long since synced".into())] {
            op.run(fs).unwrap();
            model.apply(&op).unwrap();
        }
    }
    fs.store().apply().unwrap();
    model
}

/// A place in a commit's record.
struct WithinRecord {
    file: String,
    offset: usize,
}

impl WithinRecord {
    fn cut_short(&self, disk: &Simulated) {
        disk.rot(&self.file, |bytes| bytes.truncate(self.offset));
    }

    fn flip_a_bit(&self, disk: &Simulated) {
        disk.rot(&self.file, |bytes| bytes[self.offset] ^= 1);
    }
}

/// Commits the deletion of every extent, together with many new rows.
fn commit_large_change(fs: &TestFs) -> WithinRecord {
    let mut rng = Rng::with_seed(1);
    for ino in (2..2 + FILES).map(Ino) {
        let noise = (0..3000).map(|_| rng.u8(..)).collect();
        Op::Truncate(ino, 0).run(fs).unwrap();
        Op::Xattr(ino, b"user.noise".into(), Some(noise)).run(fs).unwrap();
    }
    fs.commit().unwrap();
    let (tail, end_of_record) = fs.store().segments().sizes().pop_last().unwrap();
    fs.store().force_commit().unwrap();
    WithinRecord { file: tail.file_name(), offset: end_of_record as usize - 1000 }
}

/// The disk has room for the deletions of the large change, and not for its new rows.
fn apply_in_part(disk: &Simulated, fs: &TestFs) {
    disk.set_capacity(Some(disk.usage().unwrap() + (200 << 10)));
    assert!(matches!(fs.store().apply(), Err(Error::NoSpace)));
    disk.set_capacity(None);
}

fn difference_when_read_only(disk: &Simulated, model: &Model) -> Option<String> {
    let fs = open(disk, Options { access: Access::ReadOnly, ..options() }).unwrap();
    model.difference(&Picture::take_whole(&fs))
}

fn assert_refused_and_repaired(disk: &Simulated, model: &Model) {
    assert!(matches!(open(disk, options()), Err(Error::Damaged(_))));
    assert_eq!(difference_when_read_only(disk, model), None);
    repair(&(Arc::new(disk.clone()) as Arc<dyn Disk>), &mut |_| Ok(())).unwrap();
    assert_eq!(model.difference(&Picture::take_whole(&open(disk, options()).unwrap())), None);
}

#[test]
fn a_damaged_record_that_a_full_database_took_in_part_costs_no_older_data() {
    let disk = Simulated::default();
    let fs = open(&disk, options()).unwrap();
    let model = write_and_apply_old_files(&fs);
    let record = commit_large_change(&fs);
    apply_in_part(&disk, &fs);
    for damage in [WithinRecord::flip_a_bit, WithinRecord::cut_short] {
        let disk = disk.after_kill();
        damage(&record, &disk);
        assert_refused_and_repaired(&disk, &model);
    }
}

#[test]
fn older_data_stays_although_an_earlier_apply_reached_only_the_copy() {
    let disk = Simulated::default();
    let fs = open(&disk, options()).unwrap();
    let model = write_and_apply_old_files(&fs);
    let mut earlier_database = Vec::new();
    disk.rot("meta.db", |bytes| earlier_database.clone_from(bytes));
    fs.store().force_commit().unwrap();
    fs.store().apply().unwrap();
    let disk = disk.after_kill();
    disk.rot("meta.db", |bytes| *bytes = earlier_database);
    let fs = open(&disk, options()).unwrap();
    let record = commit_large_change(&fs);
    apply_in_part(&disk, &fs);
    let disk = disk.after_kill();
    record.cut_short(&disk);
    assert_refused_and_repaired(&disk, &model);
}

#[test]
fn older_data_stays_although_the_database_was_rebuilt_during_the_apply() {
    let start = Simulated::default();
    let fs = open(&start, options()).unwrap();
    let model = write_and_apply_old_files(&fs);
    let record = commit_large_change(&fs);
    for offset in (2000..start.size_of("meta.db").unwrap() as usize).step_by(4096) {
        let disk = start.after_kill();
        disk.rot("meta.db", |bytes| bytes[offset] ^= 1);
        apply_in_part(&disk, &open(&disk, options()).unwrap());
        let disk = disk.after_kill();
        record.cut_short(&disk);
        assert_eq!(difference_when_read_only(&disk, &model), None, "rot at {offset}");
    }
}
