//! `kill -9` under load loses nothing that was acknowledged. `CRIMPFS_KILL_ROUNDS` sets how often.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::content::Mapping;
use crate::expect::eventually;
use crate::live::{Live, WriteMode, in_both_modes};
use crate::programs::GIT;
use crate::samples::{KIB, MIB, prose};
use crate::write_modes::mounted_to_wait_on_sync;

in_both_modes!(
    git_sqlite_and_replaced_files_survive_kills,
    a_closed_file_becomes_durable_with_no_sync,
    the_sync_command_covers_files_that_are_still_open,
    the_sync_command_covers_a_long_queue_of_mapped_pages,
    a_termination_signal_syncs_mapped_pages,
    every_way_to_sync_covers_many_files_with_dirty_pages,
    the_sync_command_ends_beside_a_writer_that_never_pauses,
    a_closed_file_is_durable_in_five_seconds_while_the_slowest_encoders_are_saturated,
);

const FLAGS: &[&str] = &["--cold-after", "1s"];

/// Each load appends what has been acknowledged to a file outside the mount, and ends at its first error.
const GIT_LOAD: &str = r#"cd mnt/git; rm -f .git/gc.pid; find .git -name '*.lock' -delete
    while :; do
        seq $RANDOM 33000 > $((RANDOM % 8)); git add .; git commit -q --allow-empty -m change
        head=$(git rev-parse HEAD); crimpfs sync .; echo $head >&3
        if ((RANDOM % 40 == 0)); then git gc -q; fi
    done"#;
/// SQLite skips the sync of a directory that it cannot open, and reports success. So a commit counts
/// only if the daemon outlived it, which `stat -f` shows without syncing anything.
const SQLITE_LOAD: &str = r#"cd mnt
    while :; do
        rows=$(sqlite3 -bail $1 'pragma synchronous=extra' 'begin' 'insert into t(x) values (hex(randomblob(900)))' \
            'update total set n = n + 1' 'commit' 'select n from total')
        stat -f . > /dev/null; echo $rows >&3
    done"#;

fn start(rig: &Live, name: &str, script: &str) -> Child {
    let script = format!("{GIT}; exec 3>> {name}.acknowledged; {script}");
    let mut command = rig.command("bash");
    command.args(["-ec", &script, "load", name]).stderr(Stdio::null()).spawn().unwrap()
}

fn acknowledged(rig: &Live, name: &str) -> String {
    let lines = fs::read_to_string(rig.path(format!("{name}.acknowledged"))).unwrap_or_default();
    lines.lines().last().unwrap_or_default().to_owned()
}

fn version(number: u64) -> Vec<u8> {
    [&number.to_le_bytes()[..], &prose(number as usize * 7919 % (300 * KIB), number)].concat()
}

/// Replaces one file over and over with no fsync of its own. Gives the last version known to be durable.
fn replace_until_killed(directory: &Path, first: u64) -> u64 {
    let mut durable = first;
    for number in first + 1.. {
        let step = fs::write(directory.join("next"), version(number))
            .and_then(|()| fs::rename(directory.join("next"), directory.join("current")));
        if step.is_err() {
            break;
        }
        if number % 16 == 0 && File::open(directory).and_then(|file| file.sync_all()).is_ok() {
            durable = number;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    durable
}

fn git_sqlite_and_replaced_files_survive_kills(mode: WriteMode) {
    let rounds = std::env::var("CRIMPFS_KILL_ROUNDS").map_or(6, |text| text.parse().unwrap());
    let (mut rig, mut current) = (Live::mounted_in(mode, FLAGS), 0);
    rig.put("mnt/current", version(0));
    rig.sh(&format!(
        "{GIT}; cd mnt; git init -q git
        for mode in wal delete; do
            sqlite3 $mode \"pragma journal_mode=$mode\" 'create table t(x)' 'create table total as select 0 n'
        done; crimpfs sync ."
    ));
    let loads = [("git", GIT_LOAD), ("wal", SQLITE_LOAD), ("delete", SQLITE_LOAD)];
    for round in 0..rounds {
        let before = loads.map(|(name, _)| acknowledged(&rig, name));
        let children = loads.map(|(name, script)| start(&rig, name, script));
        let root = rig.path("mnt");
        let replacer = std::thread::spawn(move || replace_until_killed(&root, current));
        eventually("every load has made progress", || {
            loads.iter().zip(&before).all(|((name, _), last)| acknowledged(&rig, name) != *last)
        });
        // Some rounds last until the timers and the background work have had a turn.
        let longest = if round % 10 == 5 { 3000 } else { 200 };
        std::thread::sleep(Duration::from_millis(fastrand::u64(..longest)));
        rig.kill();
        for mut child in children {
            child.wait().unwrap();
        }
        let durable = replacer.join().unwrap();

        rig.mount(FLAGS);
        let content = fs::read(rig.path("mnt/current")).unwrap();
        current = u64::from_le_bytes(*content.first_chunk().expect("the file is empty"));
        assert!(current >= durable, "round {round}: version {current} is before {durable}");
        rig.holds("mnt/current", version(current));
        let head = acknowledged(&rig, "git");
        rig.sh(&format!(
            "{GIT}; cd mnt/git; git fsck --full; git merge-base --is-ancestor {head} HEAD"
        ));
        for name in ["wal", "delete"] {
            let rows = acknowledged(&rig, name);
            let query = format!("select n >= {rows}, n = (select count(*) from t) from total");
            rig.prints(
                &format!("sqlite3 mnt/{name} 'pragma integrity_check' '{query}'"),
                "ok\n1|1",
            );
        }
        rig.run(&["check", "mnt"]);
    }
}

fn a_closed_file_becomes_durable_with_no_sync(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    rig.put("mnt/file", prose(10 * KIB, 1));
    // The promised bound itself, so there is nothing to poll for.
    std::thread::sleep(Duration::from_secs(5));
    rig.kill();
    rig.mount(&[]);
    rig.holds("mnt/file", prose(10 * KIB, 1));
}

fn the_sync_command_covers_files_that_are_still_open(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    let mut file = rig.open("mnt/file");
    // Started first, since a child that closes its copy of the descriptor would flush the file.
    let mut command = rig.command("bash");
    command.args(["-c", "touch ready; read -r; crimpfs sync mnt"]).stdin(Stdio::piped());
    let mut sync = command.spawn().unwrap();
    eventually("the shell has started", || rig.path("ready").exists());
    std::io::Write::write_all(&mut file, &prose(900 * KIB, 1)).unwrap();
    assert!(sync.wait().unwrap().success());
    rig.kill();
    drop(file);
    rig.mount(&[]);
    rig.holds("mnt/file", prose(900 * KIB, 1));
}

/// Leaves more dirty pages than the kernel hands over at once, and than the encoders take without waiting.
/// `then` is a script that was started before, since a child that closes its copy of the file would flush it.
fn dirty_a_mapping_before(rig: &Live, then: &str) -> (Mapping, Vec<u8>) {
    let script = format!("touch ready; read -r; {then}");
    let mut shell =
        rig.command("bash").args(["-c", &script]).stdin(Stdio::piped()).spawn().unwrap();
    eventually("the shell has started", || rig.path("ready").exists());
    let (file, content) = (rig.open("mnt/file"), prose(40 * MIB, 1));
    file.set_len(content.len() as u64).unwrap();
    let mut mapping = Mapping::new(&file, content.len());
    drop(file);
    mapping.write(0, &content);
    assert!(shell.wait().unwrap().success(), "{}", rig.log());
    (mapping, content)
}

fn the_sync_command_covers_a_long_queue_of_mapped_pages(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    let script = format!("crimpfs sync mnt && kill -KILL {}", rig.pid());
    let (mapping, content) = dirty_a_mapping_before(&rig, &script);
    rig.wait();
    drop(mapping);
    rig.mount(&[]);
    rig.holds("mnt/file", content);
}

fn a_termination_signal_syncs_mapped_pages(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    let (mapping, content) = dirty_a_mapping_before(&rig, &format!("kill -TERM {}", rig.pid()));
    assert!(rig.wait().success(), "{}", rig.log());
    drop(mapping);
    rig.mount(&[]);
    rig.holds("mnt/file", content);
}

fn every_way_to_sync_covers_many_files_with_dirty_pages(mode: WriteMode) {
    let content = prose(100 * KIB, 1);
    for (flags, ending) in [
        (&[][..], "crimpfs sync mnt && kill -KILL $0"),
        (&[], "kill -TERM $0"),
        (&[], "umount -il mnt && kill -TERM $0"),
        (&["--wait-on-sync"], "sync -f mnt && kill -KILL $0"),
        (&["--wait-on-sync"], "sync && kill -KILL $0"),
    ] {
        let rig = match flags {
            [] => Some(Live::mounted_in(mode, flags)),
            _ => mounted_to_wait_on_sync(mode, flags),
        };
        let Some(mut rig) = rig else { continue };
        let script = format!("touch ready; read -r; {ending}");
        let mut command = rig.command("bash");
        command.args(["-c", &script, &rig.pid().to_string()]).stdin(Stdio::piped());
        let mut shell = command.spawn().unwrap();
        eventually("the shell has started", || rig.path("ready").exists());
        let names: Vec<_> = (0..100).map(|number| format!("mnt/{number}")).collect();
        let mut mappings = Vec::new();
        for name in &names {
            let file = rig.open(name);
            file.set_len(content.len() as u64).unwrap();
            mappings.push(Mapping::new(&file, content.len()));
        }
        for mapping in &mut mappings {
            mapping.write(0, &content);
        }
        assert!(shell.wait().unwrap().success(), "{ending}\n{}", rig.log());
        rig.wait();
        drop(mappings);
        rig.mount(&[]);
        let is_lost = |name: &&String| fs::read(rig.path(name)).unwrap() != content;
        assert_eq!(names.iter().filter(is_lost).count(), 0, "{ending}");
    }
}

/// Overwrites the first `mebibytes` of a file until it is stopped. It is a process of its own, since
/// every child of this one would wait for the file's pages when it closes its copy.
fn keep_writing(rig: &Live, mebibytes: usize, open_flags: i32) -> Child {
    rig.put("block", prose(MIB, 2));
    let script = "open my $in, '<', 'block'; read $in, my $block, 1 << 20; sysopen my $out, 'mnt/busy', $ARGV[1];
        for (my $n = 0; sysseek($out, $n % $ARGV[0] << 20, 0) && syswrite($out, $block); $n++) {}";
    let open_flags = open_flags | libc::O_WRONLY | libc::O_CREAT;
    let mut command = rig.command("perl");
    command
        .args(["-e", script, &mebibytes.to_string(), &open_flags.to_string()])
        .stderr(Stdio::null());
    let writer = command.spawn().unwrap();
    eventually("the writer has begun", || {
        rig.path("mnt/busy").metadata().is_ok_and(|file| file.len() > MIB as u64)
    });
    writer
}

/// Older kernels go on caching writes to a dead mount. `timeout` passes the signal on.
fn stop(mut writer: Child) {
    kill_process(Pid::from_child(&writer), Signal::TERM).unwrap();
    writer.wait().unwrap();
}

fn the_sync_command_ends_beside_a_writer_that_never_pauses(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    let mut writer = keep_writing(&rig, 64, 0);
    let mut file = rig.open("mnt/file");
    for round in 0..3 {
        std::io::Write::write_all(&mut file, &prose(MIB, round)).unwrap();
        rig.run(&["sync", "mnt"]);
    }
    assert_eq!(writer.try_wait().unwrap(), None);
    rig.kill();
    stop(writer);
    drop(file);
    rig.mount(&[]);
    rig.holds("mnt/file", [0, 1, 2].map(|round| prose(MIB, round)).concat());
}

#[test]
fn a_termination_signal_ends_a_detached_mount_beside_a_program_that_keeps_appending() {
    let mut rig = Live::mounted_in(WriteMode::Back, &[]);
    // `yes` is never slower than the daemon, and its output takes next to no space.
    let script = "exec yes 'a line of a log' > mnt/busy";
    let writer = rig.command("sh").args(["-c", script]).stderr(Stdio::null()).spawn().unwrap();
    eventually("the writer has begun", || {
        rig.path("mnt/busy").metadata().is_ok_and(|file| file.len() > MIB as u64)
    });
    let written = rig.path("mnt/busy").metadata().unwrap().len();
    rig.sh(&format!("umount -il mnt; kill -TERM {}", rig.pid()));
    assert!(rig.wait().success());
    stop(writer);
    rig.mount(&[]);
    rig.sh(&format!("cmp -n {written} mnt/busy <(yes 'a line of a log')"));
}

fn a_closed_file_is_durable_in_five_seconds_while_the_slowest_encoders_are_saturated(
    mode: WriteMode,
) {
    let mut rig = Live::mounted_in(mode, &["--profile", "archive"]);
    // The promise assumes that the daemon gets the cores, which the other tests compete for.
    rig.sh(&format!("renice -n -20 -p $(ls /proc/{}/task) || true", rig.pid()));
    // Direct, so that the kernel's cache does not keep the writes from the encoders.
    let mut writer = keep_writing(&rig, 4, libc::O_DIRECT);
    // Time for the backlog to reach its limit.
    std::thread::sleep(Duration::from_secs(2));
    rig.put("mnt/file", prose(300 * KIB, 1));
    std::thread::sleep(Duration::from_secs(5));
    assert_eq!(writer.try_wait().unwrap(), None);
    rig.kill();
    stop(writer);
    rig.mount(&[]);
    rig.holds("mnt/file", prose(300 * KIB, 1));
}
