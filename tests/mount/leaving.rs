//! `sync`, `unmount` and `umount` from other namespaces, beside sandboxes, and on copies of a mount.

use crate::install::{as_root, as_user};

/// `start` mounts with a daemon that is a child of the script, and leaves it a file that is slow to store.
/// `kept` kills the daemon if it still runs, and checks that the store has that file all the same.
const TOOLS: &str = r#"
    start() {
        crimpfs mount store mnt --foreground --profile archive "$@" 2>> log & daemon=$!
        until crimpfs sync mnt 2> /dev/null; do sleep 0.05; done
        rm -f data; seq $RANDOM 60000 > data; cat data > mnt/data
    }
    kept() {
        kill -9 $daemon 2> /dev/null || true; wait $daemon || true
        crimpfs mount store mnt --log log; cmp data mnt/data; crimpfs unmount mnt
    }
    is_free() { flock -n store true; }
    is_gone() { ! findmnt --mountpoint "$1" > /dev/null; }
    await() { until [[ -e $1 ]]; do sleep 0.02; done; }
"#;

/// Puts the helper where umount(8) looks, in this namespace alone.
const HELPER: &str = r#"
    mkdir upper; cp "$SOURCE/helpers/umount.fuse" upper
    for type in fuse fuseblk; do ln -s umount.fuse upper/umount.$type.crimpfs; done
    mount -n -t overlay -o "lowerdir=$PWD/upper:/sbin/" overlay /sbin/
    if [[ -e /usr/bin/crimpfs ]]; then mount -n --bind "$BINARY" /usr/bin/crimpfs; fi
"#;

fn run(script: &str) {
    as_root(&format!("{TOOLS}{script}"));
}

#[test]
fn sync_makes_all_durable_from_any_namespace() {
    run(r#"
        for flags in -n -pf -m '-npf --mount-proc' -Ur; do
            start; unshare $flags crimpfs sync mnt; kept
        done"#);
}

#[test]
fn unmount_frees_the_store_from_another_network_or_pid_namespace() {
    run(r#"
        for flags in -n -pf -npf; do
            start; unshare $flags crimpfs unmount mnt
            is_gone mnt; wait $daemon; kept
        done"#);
}

#[test]
fn unmount_waits_for_a_daemon_that_it_shares_no_socket_with() {
    run(r#"
        start
        TMPDIR=/absent refuses 1 'is busy' unshare -n crimpfs unmount mnt 3< mnt/data
        TMPDIR=/absent unshare -n crimpfs unmount mnt
        grep -q unmounted log; is_gone mnt; kept"#);
}

#[test]
fn a_user_and_root_unmount_the_users_private_mount_from_any_network_namespace() {
    run(r#"
        install -d -o nobody home; cd home
        user="setpriv --reuid nobody --regid $(id -g nobody) --clear-groups env HOME=$PWD"
        for who in env 'unshare -n' "unshare -n $user"; do
            $user crimpfs mount store mnt --log log; $user cp ../data mnt/
            $who crimpfs sync mnt; $who crimpfs unmount mnt
            is_gone mnt; is_free; tail -1 log | grep -q unmounted
        done
        $user crimpfs mount store mnt --foreground 2> /dev/null & daemon=$!
        until $user cmp -s ../data mnt/data; do sleep 0.05; done
        kill -9 $daemon; wait $daemon || true
        crimpfs unmount mnt; is_gone mnt"#);
}

#[test]
fn roots_sync_covers_the_mapped_files_of_a_users_private_mount() {
    run(r#"
        install -d -o nobody home; cd home; head -c 100000 ../data > data
        user="setpriv --reuid nobody --regid $(id -g nobody) --clear-groups env HOME=$PWD"
        $user crimpfs mount store mnt --foreground 2> log & daemon=$!
        until $user crimpfs sync mnt 2> /dev/null; do sleep 0.05; done
        $user python3 -c "if True:
            import mmap, os, time
            data, mappings = open('data', 'rb').read(), []
            for name in range(100):
                file = os.open(f'mnt/{name}', os.O_RDWR | os.O_CREAT)
                os.ftruncate(file, len(data))
                mappings.append(mmap.mmap(file, len(data)))
            for mapping in mappings:
                mapping[:] = data
            os.mkdir('ready')
            time.sleep(300)" & writer=$!
        await ready; crimpfs sync mnt
        kill -9 $daemon; wait $daemon || true
        $user crimpfs extract store out > /dev/null
        for name in {0..99}; do cmp data out/$name; done"#);
}

/// The sandbox writes before the unmount and keeps its files open, so their pages stay in the kernel.
const SANDBOX: &str = "import mmap, os, time
plain = os.open('mnt/plain', os.O_WRONLY | os.O_CREAT)
os.write(plain, b'written')
mapped = os.open('mnt/mapped', os.O_RDWR | os.O_CREAT)
os.ftruncate(mapped, 6)
pages = mmap.mmap(mapped, 6)
pages[:] = b'mapped'
os.mkdir('ready')
time.sleep(300)";

#[test]
fn unmount_frees_a_store_that_a_sandbox_holds_and_keeps_what_it_wrote() {
    run(&format!(
        r#"
        for mode in '' --writeback; do
            start $mode; rm -rf ready mnt/plain mnt/mapped
            unshare -m python3 -c "{SANDBOX}" & sandbox=$!
            await ready
            crimpfs unmount mnt; is_free; wait $daemon
            crimpfs mount store mnt --log log
            [[ $(cat mnt/plain mnt/mapped) == writtenmapped ]]
            crimpfs unmount mnt; kill $sandbox; kept
        done"#
    ));
}

#[test]
fn every_write_that_a_busy_sandbox_was_told_of_survives_the_unmount() {
    run(r#"
        start
        unshare -m bash -c 'exec 3> mnt/count; for ((n = 1; ; n++)); do echo $n >&3 || exit 0; echo $n >> told; done' 2> /dev/null &
        sandbox=$!
        await told; crimpfs unmount mnt; wait $sandbox
        crimpfs mount store mnt --log log
        cmp -n "$(wc -c < told)" told mnt/count"#);
}

#[test]
fn unmounting_a_copy_or_a_bind_mount_syncs_and_leaves_the_daemon_running() {
    run(r#"
        mkdir bound
        for unmount in 'unshare -m crimpfs unmount mnt' 'unshare -mnpf --mount-proc crimpfs unmount mnt' \
            'mount --bind mnt bound; crimpfs unmount bound'; do
            start; eval "$unmount" 2> said
            grep -q 'still mounted elsewhere' said; cmp data mnt/data; kept
        done
        start; mount --bind mnt bound
        crimpfs unmount mnt 2> said; cmp data bound/data
        crimpfs unmount bound; is_free; kept"#);
}

#[test]
fn umount_waits_through_the_helper() {
    run(&format!(
        r#"{HELPER}
        for flags in '' -c -nv; do
            start; umount $flags "$PWD/mnt"; is_free; kept
        done
        start --wait-on-sync; umount mnt; is_free; kept
        ln -s mnt link; start; umount "$PWD/link/"; is_free; kept
        mkdir bound; start; mount --bind mnt bound; umount bound 2> said; [[ ! -s said ]]; kept
        start
        refuses 32 'is busy' umount mnt 3< mnt/data
        exec 3< mnt/data; umount -l mnt; is_gone mnt; cmp data - <&3; exec 3<&-
        wait $daemon
        start; umount -N $$ "$PWD/mnt"; is_gone mnt; wait $daemon; kept
        start; umount -f mnt; is_gone mnt; wait $daemon
        start; kill -9 $daemon; wait $daemon || true; umount mnt; is_gone mnt
        refuses 1 'unknown flag -x' umount.fuse.crimpfs mnt -x
        refuses 1 'no mount point' umount.fuse.crimpfs -n"#
    ));
}

#[test]
fn a_users_umount_waits_through_the_helper() {
    as_user(HELPER, &format!("{TOOLS} start; umount mnt; is_free; kept"));
}

#[test]
fn the_helper_hands_other_fuse_filesystems_back_to_umount() {
    run(&format!(
        r#"{HELPER}
        mkdir other; exec 4<> /dev/fuse
        mount -i -t fuse.other -o fd=4,rootmode=40000,user_id=0,group_id=0 other other; exec 4<&-
        umount "$PWD/other"; is_gone other"#
    ));
}

#[test]
fn the_helper_detaches_a_mount_that_hangs_from_inside_it() {
    run(&format!(
        r#"{HELPER}
        mkdir other; exec 4<> /dev/fuse
        mount -i -t fuse.other -o fd=4,rootmode=40000,user_id=0,group_id=0 other other
        hung=$PWD/other
        PWD=$hung OLDPWD=$hung timeout -s KILL 60 umount.fuse "$hung" -l 4<&-
        is_gone "$hung""#
    ));
}

#[test]
fn any_user_unmounts_what_fstab_lets_users_unmount() {
    run(&format!(
        r#"{HELPER}
        echo "$PWD/store $PWD/mnt fuse.crimpfs users,allow_other 0 0" > fstab
        mount -n --bind fstab /etc/fstab
        start --allow-other; chmod 755 mnt
        setpriv --reuid 7001 --regid 7001 --clear-groups umount "$PWD/mnt"
        is_gone mnt; kept"#
    ));
}
