//! What programs see under `.snapshots`, and that they can change none of it.

use super::TREE;
use crate::harness::Rig;

#[test]
fn a_snapshot_shows_the_tree_as_it_was_to_every_tool() {
    let rig = Rig::mounted(&[]);
    rig.sh(&format!(r#"{TREE}
        make_tree mnt; picture mnt > before; cp -a mnt reference
        crimpfs snapshot create mnt one
        change_tree mnt
        crimpfs optimize mnt
        one=mnt/.snapshots/one
        picture $one | diff before -
        if diff -r $one/work mnt/work > /dev/null; then exit 1; fi
        cp -a $one copied
        mkdir untarred; tar -C $one --xattrs --acls -Scf - . | tar -C untarred --xattrs --xattrs-include='*' --acls -xpf -
        rsync -aHAXS --modify-window=-1 $one/ synced
        for copy in copied untarred synced; do
            diff <(picture reference | grep -av ' d ') <(picture $copy | grep -av ' d ')
            [ $(du -k $copy/work/sparse | cut -f1) -lt 1000 ]
        done
        cp $one/work/numbers mnt/work/numbers
        [ "$(ls mnt/.snapshots)" = one ]
        [ -z "$(ls -A mnt | grep snapshots; find mnt -name one; find "$(dirname "$(readlink mnt/.snapshots)")" -mindepth 1)" ]
        exec 3< $one/work/sparse
        crimpfs snapshot delete mnt one
        [ ! -e $one ]; [ -z "$(ls mnt/.snapshots)" ]
        crimpfs snapshot create mnt one
        picture mnt | diff - <(picture $one)
    "#));
}

#[test]
fn not_even_root_can_change_what_a_snapshot_reads_as() {
    for flags in [&[][..], &["--writeback"]] {
        let rig = Rig::mounted(flags);
        rig.sh(r#"
            seq 9999 > mnt/file; mkdir mnt/directory; crimpfs snapshot create mnt one
            cat > change.py <<'END'
import errno, mmap, os
one = "mnt/.snapshots/one"
file = one + "/file"
reader = os.open(file, os.O_RDONLY)
for change in [
    lambda: os.open(file, os.O_RDWR),
    lambda: os.open(file, os.O_WRONLY | os.O_APPEND),
    lambda: os.open(file, os.O_RDONLY | os.O_TRUNC),
    lambda: os.open(f"/proc/self/fd/{reader}", os.O_RDWR),
    lambda: mmap.mmap(reader, 0),
    lambda: os.truncate(file, 0),
    lambda: os.chmod(file, 0),
    lambda: os.utime(file),
    lambda: os.setxattr(file, "user.a", b""),
    lambda: os.unlink(file),
    lambda: os.rename(file, "mnt/moved"),
    lambda: os.link(file, "mnt/linked"),
    lambda: os.rmdir(one + "/directory"),
    lambda: os.mkdir("mnt/.snapshots/two"),
    lambda: os.rename(one, one + "s"),
    lambda: os.lchown("mnt/.snapshots", 1, 1),
]:
    try:
        change()
    except OSError as error:
        assert error.errno in (errno.EROFS, errno.EXDEV, errno.EACCES), error
    else:
        raise SystemExit(f"line {change.__code__.co_firstlineno} succeeded")
END
            python3 change.py
            if chattr +i mnt/.snapshots/one/file || crimpfs policy mnt/.snapshots/one --profile off; then exit 1; fi
            seq 9999 | cmp - mnt/.snapshots/one/file
        "#);
    }
}

#[test]
fn a_real_entry_wins_and_an_option_hides_the_snapshots() {
    let rig = Rig::mounted(&[]);
    rig.sh("
        mkdir mnt/.snapshots; touch mnt/.snapshots/real; crimpfs snapshot create mnt one
        [ $(ls mnt/.snapshots) = real ]
        rm -r mnt/.snapshots
        [ -e mnt/.snapshots/one/.snapshots/real ]
    ");
    rig.remount(&["-o", "hide_snapshots"]);
    rig.sh("crimpfs snapshot create mnt two; [ ! -L mnt/.snapshots ]; mkdir mnt/.snapshots");
}

#[test]
fn the_second_mount_neither_keeps_the_first_busy_nor_outlasts_it() {
    let rig = Rig::mounted(&[]);
    rig.sh(r#"
        echo kept > mnt/file; crimpfs snapshot create mnt one
        second=$(dirname "$(readlink mnt/.snapshots)")
        umount "$second"
        crimpfs snapshot create mnt two
        exec 3< mnt/.snapshots/one/file
        umount mnt
        while [ -e "$second" ]; do sleep 0.05; done
        crimpfs mount store mnt --read-only
        [ $(cat mnt/.snapshots/two/file) = kept ]
        if crimpfs snapshot delete mnt one; then exit 1; fi
    "#);
}

#[test]
fn other_users_read_what_they_could_then_and_may_only_list() {
    let rig = Rig::mounted(&["--allow-other"]);
    rig.sh(r#"
        install "$(command -v crimpfs)" .
        guest() { setpriv --reuid=1234 --regid=1234 --clear-groups "$@"; }
        echo text | tee mnt/{public,private,granted} > /dev/null
        chmod 644 mnt/public; chmod 600 mnt/private mnt/granted; setfacl -m u:1234:r mnt/granted
        crimpfs snapshot create mnt one
        chmod 600 mnt/public; chmod 644 mnt/private; setfacl -b mnt/granted
        guest cat mnt/.snapshots/one/{public,granted}
        if guest cat mnt/.snapshots/one/private; then exit 1; fi
        guest ./crimpfs snapshot list mnt | grep one
        for command in 'create mnt' 'delete mnt one' 'restore mnt/public one' 'diff mnt one'; do
            (guest ./crimpfs snapshot $command 2>&1 || true) | grep 'only root and the user who mounted'
        done
    "#);
}
