//! Disks that fill up, with data, with metadata or from outside, on each kind of host.

use fastrand::Rng;

use super::faults::create;
use super::model::{Model, Picture};
use super::power_cuts::verify;
use super::workload::Op;
use super::{TestFs, assert_clean, number_from_env, open, options};
use crate::disk::Disk;
use crate::disk::simulated::{Fault, Host, Simulated};
use crate::error::Error;
use crate::fs::NewNode;
use crate::meta::{Ino, Kind};
use crate::store::{Effort, Options};

pub const HOSTS: [Host; 3] = [Host::LikeExt4, Host::LikeXfs, Host::LikeExfat];

/// Writes files of noise until one is refused; gives the bytes that were accepted.
fn fill(rng: &mut Rng, fs: &TestFs, model: &mut Model, most: usize) -> usize {
    let mut accepted = 0;
    loop {
        let mut data = vec![0; rng.usize(1..most)];
        rng.fill(&mut data);
        let len = data.len();
        for op in [create(model.next), Op::Write(Ino(model.next), 0, data)] {
            match op.run(fs) {
                Err(Error::NoSpace) => return accepted,
                result => result.unwrap(),
            }
            model.apply(&op).unwrap();
        }
        accepted += len;
    }
}

fn listing(disk: &Simulated) -> String {
    let line =
        |name: String| format!("{name}: {:?}", disk.open(&name).unwrap().allocated().unwrap());
    format!(
        "{:?}, {:?}",
        disk.space(),
        disk.list().unwrap().into_iter().map(line).collect::<Vec<_>>()
    )
}

#[test]
fn a_full_disk_refuses_writes_keeps_what_it_accepted_and_recovers_by_deleting() {
    for (seed, host) in (0..8).flat_map(|seed| HOSTS.map(|host| (seed, host))) {
        let (mut rng, mut disk, mut model) =
            (Rng::with_seed(seed), Simulated::on(host), Model::new());
        let (most, options) = (
            if seed % 2 == 0 { 400_000 } else { 40_000 },
            Options { segment_size: if seed < 4 { 1 << 20 } else { 32 << 20 }, ..options() },
        );
        disk.set_capacity(Some(5 << 20));
        let fs = open(&disk, options.clone()).unwrap();
        assert!(fill(&mut rng, &fs, &mut model, most) > 3 << 20, "seed {seed}, {host:?}");
        // Someone else takes every block that is left.
        disk.set_capacity(Some(disk.usage().unwrap()));
        fill(&mut rng, &fs, &mut model, 100);
        fs.close().unwrap();
        disk = disk.after_power_cut(&mut rng);
        disk.set_capacity(Some(disk.usage().unwrap()));
        let fs = open(&disk, options).unwrap();
        assert_eq!(model.difference(&Picture::take_whole(&fs)), None, "seed {seed}, {host:?}");
        let names: Vec<_> = model.nodes[&Ino::ROOT]
            .entries
            .iter()
            .filter(|(_, ino)| ino.0 > 4)
            .map(|(name, _)| name.clone())
            .collect();
        for op in names.into_iter().map(|name| Op::Remove((Ino::ROOT, name), false)) {
            op.run(&fs).unwrap_or_else(|error| {
                panic!("seed {seed}, {host:?}: {error}, {}", listing(&disk))
            });
            model.apply(&op).unwrap();
        }
        let refilled = fill(&mut rng, &fs, &mut model, most);
        assert!(refilled > 2 << 20, "seed {seed}, {host:?}: {refilled} bytes, {}", listing(&disk));
        fs.commit().unwrap();
        disk = disk.after_power_cut(&mut rng);
        disk.set_capacity(None);
        verify(&disk, &[model]).unwrap();
    }
}

/// Closes the store, lets someone else take every block that is left, and opens it again.
fn reopen_with_nothing_free(disk: &Simulated, fs: TestFs, options: &Options) -> TestFs {
    fs.close().unwrap();
    disk.set_capacity(Some(disk.usage().unwrap()));
    open(disk, options.clone()).unwrap()
}

/// What the daemon's threads do once the mount is quiet.
fn settle(fs: &TestFs) {
    fs.store().apply().or_else(Error::ignore_no_space).unwrap();
    fs.maintenance.reclaim(Effort::Quiet, &mut |_| Ok(())).or_else(Error::ignore_no_space).unwrap();
    fs.store().segments().release_slack().unwrap();
}

fn long_name(number: usize) -> Vec<u8> {
    format!("{number:0200}").into()
}

#[test]
fn a_disk_that_names_have_filled_lets_them_all_be_deleted() {
    for (host, is_then_taken) in HOSTS.into_iter().flat_map(|host| [(host, false), (host, true)]) {
        let (disk, node) = (Simulated::on(host), NewNode::new(Kind::File, 0o644, 0, 0));
        disk.set_capacity(Some(6 << 20));
        let options = Options { segment_size: 32 << 20, ..options() };
        let mut fs = open(&disk, options.clone()).unwrap();
        let mut numbers = Vec::new();
        loop {
            match fs.create(Ino::ROOT, Some(&long_name(numbers.len())), &node) {
                Err(Error::NoSpace) => break,
                result => numbers.push(result.map(|_| numbers.len()).unwrap()),
            }
        }
        assert!(numbers.len() > 10_000, "{host:?}: only {} fitted", numbers.len());
        if is_then_taken {
            fs = reopen_with_nothing_free(&disk, fs, &options);
        }
        // In this order no page of the database becomes free for a long time.
        Rng::with_seed(1).shuffle(&mut numbers);
        for (done, number) in numbers.into_iter().enumerate() {
            fs.unlink(Ino::ROOT, &long_name(number)).unwrap_or_else(|error| {
                panic!("{host:?}, {is_then_taken}, after {done}: {error}, {}", listing(&disk))
            });
        }
        settle(&fs);
        assert!(disk.usage().unwrap() < 1 << 20, "{host:?}: {:?}", disk.usage());
        fs.close().unwrap();
        assert_clean(&open(&disk, options).unwrap(), &format!("{host:?}"));
    }
}

#[test]
fn with_nothing_free_deleting_a_part_of_a_segment_or_of_each_pack_returns_that_space() {
    for (host, len) in HOSTS.into_iter().flat_map(|host| [(host, 400_000), (host, 20_000)]) {
        let (mut rng, disk, mut model) = (Rng::with_seed(1), Simulated::on(host), Model::new());
        disk.set_capacity(Some(20 << 20));
        let options = Options { segment_size: 32 << 20, ..options() };
        let fs = open(&disk, options.clone()).unwrap();
        let count = 8_000_000 / len as u64;
        for number in 0..count {
            let mut data = vec![0; len];
            rng.fill(&mut data);
            for op in [create(number), Op::Write(Ino(model.next), 0, data)] {
                op.run(&fs).unwrap();
                model.apply(&op).unwrap();
            }
        }
        let fs = reopen_with_nothing_free(&disk, fs, &options);
        for op in (0..count)
            .step_by(2)
            .map(|number| Op::Remove((Ino::ROOT, number.to_string().into()), false))
        {
            op.run(&fs).unwrap();
            model.apply(&op).unwrap();
        }
        settle(&fs);
        let free = disk.space().unwrap().free;
        assert!(free > 3_000_000, "{host:?}, files of {len}: {free} bytes are free");
        fs.commit().unwrap();
        disk.set_capacity(None);
        verify(&disk.after_power_cut(&mut rng), &[model]).unwrap();
    }
}

/// Holds one file of noise, named "0".
fn store_with_a_large_file(disk: &Simulated, options: &Options) -> TestFs {
    let (fs, mut data) = (open(disk, options.clone()).unwrap(), vec![0; 8 << 20]);
    Rng::with_seed(1).fill(&mut data);
    create(0).run(&fs).unwrap();
    fs.write(Ino(2), 0, &data).unwrap();
    settle(&fs);
    fs
}

fn assert_deleting_the_large_file_frees_it(disk: &Simulated, fs: &TestFs, host: Host) {
    fs.unlink(Ino::ROOT, b"0").unwrap_or_else(|error| panic!("{host:?}: {error}"));
    settle(fs);
    assert!(disk.space().unwrap().free > 4 << 20, "{host:?}: {}", listing(disk));
}

#[test]
fn changes_that_free_nothing_do_not_use_up_what_is_kept_for_deleting() {
    for host in HOSTS {
        let disk = Simulated::on(host);
        disk.set_capacity(Some(2 << 30));
        let options = Options { segment_size: 32 << 20, ..options() };
        let fs = store_with_a_large_file(&disk, &options);
        create(1).run(&fs).unwrap();
        let fs = reopen_with_nothing_free(&disk, fs, &options);
        let hole = Op::Zero { ino: Ino(3), offset: 0, len: 1 << 20, grow: false };
        let changes = [Op::Truncate(Ino(3), 0), hole, Op::Commit];
        for op in changes.iter().cycle().take(9000) {
            op.run(&fs).or_else(Error::ignore_no_space).unwrap();
        }
        assert!(!fs.store().tables().copy_is_damaged(), "{host:?}");
        assert_deleting_the_large_file_frees_it(&disk, &fs, host);
    }
}

#[test]
fn holes_that_split_extents_do_not_use_up_what_is_kept_for_deleting() {
    for (host, by_writing) in HOSTS.into_iter().flat_map(|host| [(host, false), (host, true)]) {
        let disk = Simulated::on(host);
        disk.set_capacity(Some(16 << 20));
        let options = Options { segment_size: 32 << 20, ..options() };
        let fs = store_with_a_large_file(&disk, &options);
        create(1).run(&fs).unwrap();
        fs.write(Ino(3), 0, &vec![b'a'; 1 << 20]).unwrap();
        for mebibyte in 1..400 {
            fs.share(Ino(3), 0, Ino(3), mebibyte << 20, 1 << 20).unwrap();
        }
        let fs = reopen_with_nothing_free(&disk, fs, &options);
        for offset in (4096..400 << 20).step_by(8192) {
            let op = match by_writing {
                true => Op::Write(Ino(3), offset, vec![0; 4096]),
                false => Op::Zero { ino: Ino(3), offset, len: 4096, grow: false },
            };
            op.run(&fs).or_else(Error::ignore_no_space).unwrap();
        }
        assert!(!fs.store().tables().copy_is_damaged(), "{host:?}");
        assert_deleting_the_large_file_frees_it(&disk, &fs, host);
    }
}

#[test]
fn deleting_frees_space_although_the_disk_filled_before_the_database_took_many_new_rows() {
    for (host, is_killed) in HOSTS.into_iter().flat_map(|host| [(host, false), (host, true)]) {
        let (mut rng, mut disk) = (Rng::with_seed(2), Simulated::on(host));
        disk.set_capacity(Some(128 << 20));
        let options = Options { segment_size: 32 << 20, ..options() };
        let mut fs = store_with_a_large_file(&disk, &options);
        for number in 1..900 {
            let mut value = vec![0; 3000];
            rng.fill(&mut value);
            create(number).run(&fs).unwrap();
            Op::Xattr(Ino(2 + number), b"user.noise".into(), Some(value)).run(&fs).unwrap();
        }
        fs.commit().unwrap();
        disk.set_capacity(Some(disk.usage().unwrap()));
        if is_killed {
            disk = disk.after_kill();
            fs = open(&disk, options).unwrap();
        }
        settle(&fs);
        assert_deleting_the_large_file_frees_it(&disk, &fs, host);
    }
}

#[test]
fn a_log_that_the_database_had_no_room_for_is_emptied_before_it_takes_more() {
    let (start, node) = (Simulated::on(Host::LikeExt4), NewNode::new(Kind::File, 0o644, 0, 0));
    let options = Options { segment_size: 32 << 20, ..options() };
    let fs = open(&start, options.clone()).unwrap();
    (0..100).for_each(|number| _ = fs.create(Ino::ROOT, Some(&long_name(number)), &node).unwrap());
    fs.commit().unwrap();
    let mut stuck_logs = 0;
    for free in (0..200 << 10).step_by(4096) {
        let disk = start.after_kill();
        let fs = open(&disk, options.clone()).unwrap();
        disk.set_capacity(Some(disk.usage().unwrap() + free));
        let is_applied = fs.store().apply().is_ok();
        let stuck = disk.size_of("meta.db-wal").unwrap();
        if !is_applied || stuck == 0 {
            continue;
        }
        stuck_logs += 1;
        fs.store().force_commit().unwrap();
        disk.set_capacity(Some(disk.usage().unwrap() + (16 << 10)));
        fs.store().apply().or_else(Error::ignore_no_space).unwrap();
        assert!(disk.size_of("meta.db-wal").unwrap() <= stuck, "{free} free: {}", listing(&disk));
        (0..100).for_each(|number| fs.unlink(Ino::ROOT, &long_name(number)).unwrap());
        settle(&fs);
        assert_eq!(disk.size_of("meta.db-wal").unwrap(), 0, "{free} free: {}", listing(&disk));
    }
    assert!(stuck_logs > 0);
}

#[test]
fn a_damaged_database_is_rebuilt_with_nothing_free() {
    for host in HOSTS {
        let (disk, node) = (Simulated::on(host), NewNode::new(Kind::File, 0o644, 0, 0));
        let fs = open(&disk, options()).unwrap();
        (0..5000)
            .for_each(|number| _ = fs.create(Ino::ROOT, Some(&long_name(number)), &node).unwrap());
        fs.close().unwrap();
        disk.set_capacity(Some(disk.usage().unwrap()));
        disk.rot("meta.db", |bytes| bytes[200] ^= 1);
        let fs = open(&disk, options()).unwrap();
        assert_eq!(Picture::take_whole(&fs).nodes.len(), 5001, "{host:?}");
    }
}

/// Random work at the edge of a full disk, of which someone else takes and returns the rest, until the power goes.
fn work_on_a_tight_disk(rng: &mut Rng, disk: &Simulated, mut history: Vec<Model>) -> Vec<Model> {
    let Ok(fs) = open(disk, options()) else {
        assert!(disk.has_failed(), "a full disk keeps the store from opening");
        return history;
    };
    let picture = Picture::take_whole(&fs);
    history.retain(|model| model.difference(&picture).is_none());
    let mut model = history.pop().expect("a tree that never existed");
    model.follow(&fs);
    history = vec![model.clone()];
    while !disk.has_failed() {
        if rng.u8(..20) == 0 {
            let free = [0, 20 << 10, 200 << 10, 600 << 10][rng.usize(..4)];
            disk.set_capacity(Some(disk.usage().unwrap() + free));
        }
        model.follow(&fs);
        let op = Op::random(rng, &model, 100_000);
        if op.is_slow() {
            continue;
        }
        match op.run(&fs) {
            Err(Error::NoSpace) => continue,
            Ok(()) if op.acknowledges() => history.clear(),
            _ => {}
        }
        let _ = model.apply(&op);
        history.push(model.clone());
        assert!(disk.has_failed() || fs.store().failure().is_none(), "{:?}", fs.store().failure());
    }
    history
}

#[test]
fn a_power_cut_on_a_full_disk_leaves_a_tree_that_existed() {
    for seed in 0..number_from_env("CRIMPFS_CUTS", 2000) / 80 {
        let (mut rng, mut disk) = (Rng::with_seed(seed), Simulated::on(HOSTS[seed as usize % 3]));
        open(&disk, options()).unwrap().close().unwrap();
        let mut history = vec![Model::new()];
        for cut in 0..8 {
            disk.set_fault(Fault::Stop, rng.u64(..1500));
            history = work_on_a_tight_disk(&mut rng, &disk, history);
            disk = disk.after_power_cut(&mut rng);
            disk.set_capacity(None);
            verify(&disk, &history)
                .unwrap_or_else(|problem| panic!("seed {seed}, cut {cut}: {problem}"));
        }
    }
}
