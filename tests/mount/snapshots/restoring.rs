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
