//! Restores, as programs on the mount see them.

use super::{TREE, names};
use crate::harness::Rig;

#[test]
fn a_restored_directory_is_as_it_was_at_once_and_the_restore_can_be_undone() {
    for flags in [&[][..], &["--writeback"]] {
        let rig = Rig::mounted(flags);
        rig.sh(&format!(
            r#"{TREE}
            make_tree mnt; picture mnt/work > before
            crimpfs snapshot create mnt one
            change_tree mnt; picture mnt/work > after
            echo outside > mnt/empty/outside
            [ ! -e mnt/work/fifo ]
            crimpfs snapshot restore mnt/work one
            picture mnt/work | diff before -
            [ -e mnt/empty/outside ]
            crimpfs snapshot restore mnt/work "$(ls mnt/.snapshots | grep before-restore)"
            picture mnt/work | diff after -
            rm -r mnt/work
            crimpfs snapshot restore mnt/work/deep/symlink one
            [ "$(find mnt/work | xargs)" = "mnt/work mnt/work/deep mnt/work/deep/symlink" ]
            crimpfs snapshot restore mnt/work/deep/symlink one
            crimpfs snapshot restore mnt/work one
            picture mnt/work | diff before -
            crimpfs check mnt
        "#
        ));
        rig.fails("crimpfs snapshot restore mnt/empty/outside one", "has no such path");
    }
}

#[test]
fn programs_that_have_the_file_open_or_mapped_see_it_restored() {
    let rig = Rig::mounted(&[]);
    rig.sh(r#"
        printf 'the old text' > mnt/file; crimpfs snapshot create mnt one
        printf 'THE NEW AND LONGER TEXT' > mnt/file
        cat > hold.py <<'END'
import mmap, os, subprocess
file = os.open("mnt/file", os.O_RDWR | os.O_APPEND)
pages = mmap.mmap(file, 7)
assert pages[:] == b"THE NEW"
subprocess.run(["crimpfs", "snapshot", "restore", "mnt", "one"], check=True)
os.write(file, b" goes on")
assert pages[:] == b"the old"
assert os.pread(file, 99, 0) == b"the old text goes on"
END
        python3 hold.py
    "#);
}

#[test]
fn an_unmounted_store_is_rolled_back_whole() {
    let rig = Rig::mounted(&[]);
    rig.sh(&format!("{TREE}
        make_tree mnt; picture mnt > before; crimpfs snapshot create mnt one
        change_tree mnt; chattr +i mnt/work/new/file; rmdir mnt/empty; chmod 700 mnt; picture mnt > after
    "));
    rig.unmount();
    let replaced = rig.json(&["snapshot", "restore", "store", "one"])["replaced_in"].clone();
    assert_eq!(names(&rig, "store"), ["one", replaced.as_str().unwrap()]);
    rig.run(&["check", "store"]);
    rig.mount(&[]);
    rig.sh(&format!(
        "{TREE} picture mnt | diff before -; picture mnt/.snapshots/before-restore-* | diff after -"
    ));
}

#[test]
fn a_name_that_the_kernel_has_never_looked_up_shows_in_its_cached_listing() {
    let rig = Rig::mounted(&[]);
    rig.sh("mkdir -p mnt/above/gone; crimpfs snapshot create mnt one; rmdir mnt/above/gone");
    rig.remount(&[]);
    rig.sh("ls mnt/above; crimpfs snapshot restore mnt/above/gone one");
    rig.prints("ls mnt/above; stat -c %h mnt/above", "gone\n3");
}

#[test]
fn appends_during_a_restore_go_behind_what_was_restored() {
    let rig = Rig::mounted(&[]);
    rig.sh(r#"
        seq 30000 > old; cp old mnt/log; crimpfs snapshot create mnt one
        cat > append.py <<'END'
import os, subprocess
old = open("old", "rb").read()
for size in [0, 2 * len(old)] * 3:
    os.truncate("mnt/log", size)
    log = os.open("mnt/log", os.O_WRONLY | os.O_APPEND)
    restore = subprocess.Popen(["crimpfs", "snapshot", "restore", "mnt/log", "one"])
    while restore.poll() is None:
        os.write(log, b"x")
    os.close(log)
    assert restore.returncode == 0
    assert open("mnt/log", "rb").read().rstrip(b"x") == old
END
        python3 append.py
    "#);
}

#[test]
fn a_program_that_runs_keeps_its_own_code() {
    let rig = Rig::mounted(&[]);
    rig.sh("
        cp /bin/sleep mnt/program; crimpfs snapshot create mnt one; cp /bin/cat mnt/program
        coproc mnt/program
        echo before >&${COPROC[1]}; read -r -u ${COPROC[0]}
        crimpfs snapshot restore mnt/program one
        echo after >&${COPROC[1]}; read -r -u ${COPROC[0]}
        kill $COPROC_PID; wait
        cmp /bin/sleep mnt/program
    ");
}

#[test]
fn what_a_restore_cannot_do_well_is_refused_or_told() {
    let rig = Rig::mounted(&[]);
    rig.sh("
        echo old | tee mnt/linked > mnt/protected; ln mnt/linked mnt/link; chattr +i mnt/protected
        crimpfs snapshot create mnt one
        chattr -i mnt/protected; rm mnt/protected; echo new > mnt/linked
    ");
    rig.remount(&["--writeback"]);
    rig.fails("crimpfs snapshot restore mnt/protected one", "without --writeback");
    rig.fails("crimpfs snapshot restore mnt/.snapshots/one/link one", "lies in a snapshot");
    rig.fails("crimpfs snapshot restore store/link one", "lies in the store");
    rig.fails("crimpfs snapshot diff mnt/typo one", "No such file");
    assert_eq!(rig.json(&["snapshot", "restore", "mnt/linked", "one"])["parted_links"], 1);
    rig.sh("mkdir -p mnt/later/point; mount -t tmpfs none mnt/later/point");
    rig.fails("crimpfs snapshot restore mnt one", "would detach what is mounted on /later/point");
    rig.sh("umount mnt/later/point");
}
