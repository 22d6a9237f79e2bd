//! What the daemon's log tells, at the usual level and while debugging.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::expect::{eventually, require_root};
use crate::harness::Rig;
use crate::install::as_user as as_nobody;
use crate::live::Live;
use crate::samples::{MIB, noise, prose};
use crate::users::{as_user, shared};

#[track_caller]
fn line_with(rig: &Rig, words: &str) -> String {
    let log = rig.log();
    let line = log.lines().find(|line| line.contains(words));
    line.unwrap_or_else(|| panic!("no line has {words:?}:\n{log}")).to_owned()
}

#[test]
fn debug_logs_arguments_results_and_times_but_no_content() {
    let rig = Rig::mounted(&["-o", "debug"]);
    rig.put("mnt/odd\n\"\x1b", "secret content");
    rig.sh(
        "setfattr -n user.key -v 'secret value' mnt/odd*; getfattr -d mnt/odd*; chmod 640 mnt/odd*
        mkdir -p mnt/full/inside; ! rmdir mnt/full",
    );
    rig.remount(&["--debug"]);
    rig.holds("mnt/odd\n\"\x1b", "secret content");

    let created = line_with(&rig, r#"mknod dir=1 name="odd\x0a\x22\x1b""#);
    assert!(created.contains(" DEBUG ") && created.contains(" -> ino="), "{created}");
    assert!(created.ends_with(" us)"), "{created}");
    assert!(line_with(&rig, "offset=0 len=14").contains("-> 14 bytes"));
    assert!(line_with(&rig, " read ino=").contains("-> 14 bytes"));
    assert!(line_with(&rig, r#"name="user.key" len=12"#).contains("-> ok"));
    assert!(line_with(&rig, r#"rmdir dir=1 name="full""#).contains("-> Directory not empty"));
    line_with(&rig, "mode=0o640");
    let log = rig.log();
    assert!(!log.contains("secret") && !log.contains('\x1b'), "{log}");
}

#[test]
fn debugging_is_switched_on_a_live_mount_and_drops_no_line() {
    let rig = Live::mounted(&[]);
    rig.sh("mkdir mnt/before; crimpfs debug mnt on; mkdir mnt/during{1..1000}
        crimpfs debug mnt off; mkdir mnt/after");
    let log = rig.log();
    let made = log.lines().filter(|line| line.contains(r#"mkdir dir=1 name="during"#));
    assert_eq!(made.count(), 1000);
    assert!(!log.contains("\"before\"") && !log.contains("\"after\""), "{log}");
    assert!(log.contains("debug logging is on") && log.contains("debug logging is off"));
}

#[test]
fn only_root_and_the_owner_switch_debugging() {
    let rig = shared(&["--allow-other"]);
    rig.fails(&as_user(7001, "crimpfs debug mnt on"), "permission denied");
    assert!(!rig.log().contains("debug logging"), "{}", rig.log());
    as_nobody(
        "",
        "crimpfs mount store mnt; crimpfs debug mnt on; mkdir mnt/made; crimpfs unmount mnt
        grep -q 'mkdir dir=1 name=\"made\"' crimpfs.log",
    );
}

#[test]
fn root_switches_debugging_on_a_users_private_mount() {
    crate::install::as_root(
        "install -d -o nobody home; cd home
        user='setpriv --reuid nobody --regid 65534 --clear-groups'
        $user crimpfs mount store mnt --log log
        crimpfs debug mnt on; $user mkdir mnt/made; crimpfs unmount mnt
        grep -q 'mkdir dir=1 name=\"made\"' log",
    );
}

#[test]
fn the_settings_of_a_unit_can_ask_for_debugging() {
    let rig = Rig::new();
    rig.put("a.conf", "mountpoint = /srv/data\ndebug\n");
    let shown = rig.run(&["unit", "store", "a.conf", "--dry-run"]);
    assert!(shown.contains("Debug:       yes"), "{shown}");
}

/// Runs a script beside a socket that nobody reads meanwhile, and gives the first line that it got.
fn first_line_sent_to(name: &str, script: &str) -> String {
    require_root();
    let rig = Rig::new();
    rig.sh("mkdir sockets");
    let socket = UnixDatagram::bind(rig.path("sockets").join(name)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    crate::install::isolated(
        &rig,
        &format!(
            "{script}
            crimpfs mount store mnt; crimpfs debug mnt on; mkdir mnt/{{1..2000}}; crimpfs unmount mnt
            [[ ! -e /var/log/crimpfs.log ]]"
        ),
    );
    let mut buffer = [0; 4096];
    let len = socket.recv(&mut buffer).unwrap();
    let lines = String::from_utf8_lossy(&buffer[..len]).into_owned();
    assert!(lines.contains(&format!("{}: ", rig.path("mnt").display())), "{lines:?}");
    lines
}

#[test]
fn a_daemon_in_the_background_logs_to_the_journal_and_never_waits_for_it() {
    let entry = first_line_sent_to(
        "socket",
        "mkdir -p /run/systemd/journal; mount -n --bind sockets /run/systemd/journal",
    );
    assert!(entry.starts_with("SYSLOG_IDENTIFIER=crimpfs\n"), "{entry:?}");
    assert!(entry.contains("\nPRIORITY=6\nMESSAGE=/"), "{entry:?}");
}

#[test]
fn without_a_journal_it_logs_to_syslog_and_never_waits_for_that() {
    let line = first_line_sent_to(
        "log",
        "mknod -m 666 sockets/fuse c 10 229; mknod -m 666 sockets/null c 1 3; mount -n --bind sockets /dev",
    );
    assert!(line.starts_with("<30>crimpfs["), "{line:?}");
}

#[test]
fn the_log_tells_what_the_background_pass_saved() {
    let rig = Live::mounted(&["--cold-after", "1s"]);
    rig.put("mnt/text", prose(MIB, 1));
    eventually("the pass is logged", || rig.log().contains("background pass: "));
    let line = line_with(&rig, "background pass: ");
    assert!(line.contains("optimized 1.00 MiB") && !line.contains("saved 0 B"), "{line}");
}

#[test]
fn the_log_tells_what_reclaim_freed_and_nothing_of_idle_passes() {
    let rig = Live::mounted(&["--cold-after", "never"]);
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(rig.log().lines().filter(|line| line.contains("reclaim: ")).count(), 0);
    rig.put("mnt/noise", noise(32 * MIB, 1));
    rig.sh("crimpfs sync mnt; rm mnt/noise");
    eventually("reclaim is logged", || rig.log().contains("reclaim: "));
    let line = line_with(&rig, "reclaim: ");
    assert!(line.contains("MiB of old segments"), "{line}");
}
