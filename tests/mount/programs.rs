//! Real programs work on a mount, and what they wrote is the same after a remount.

use crate::expect::assert_same;
use crate::live::Live;

/// Keeps the machine's own settings away from git.
pub const GIT: &str = "export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1 \
    GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.invalid}";

/// `copy` takes the tree from `$1` to `$2`. It is run into the mount, within it, and out again.
fn copies_faithfully(copy: &str) {
    let mut rig = Live::mounted(&[]);
    rig.plant("plain", 200);
    let expected = rig.portrait("plain");
    rig.sh(&format!("copy() {{ {copy}; }}; copy plain mnt/in; copy mnt/in mnt/within"));
    rig.remount(&[]);
    rig.sh(&format!("set mnt/within out; {copy}"));
    for tree in ["mnt/in", "mnt/within", "out"] {
        assert_same(&rig.portrait(tree), &expected);
    }
}

#[test]
fn tar_copies_a_tree() {
    copies_faithfully(
        "mkdir $2; tar -cS --format=posix --xattrs --acls -C $1 . | tar -xp --xattrs --acls -C $2",
    );
}

#[test]
fn cp_copies_a_tree() {
    copies_faithfully("cp -a $1 $2");
}

#[test]
fn rsync_copies_a_tree() {
    copies_faithfully("rsync -aHAX --modify-window=-1 $1/ $2");
}

#[test]
fn git_clones_collects_and_verifies() {
    let mut rig = Live::mounted(&[]);
    rig.plant("plain", 200);
    rig.sh(&format!(
        "{GIT}; cd plain; rm fifo; git init -q; git add .; git commit -qm first; cd ..
        git clone -q --no-local plain mnt/clone; cd mnt/clone
        for n in 1 2 3; do seq ${{n}}000 >> 0/0.txt; git commit -qam $n; done
        git gc -q --prune=now; git checkout -q HEAD~3"
    ));
    rig.remount(&[]);
    rig.prints(&format!("{GIT}; cd mnt/clone; git fsck --full --strict; git status --short"), "");
    rig.sh("diff -r --no-dereference -x .git -x empty plain mnt/clone");
}

#[test]
fn sqlite_in_wal_mode_serves_two_writers() {
    let mut rig = Live::mounted(&[]);
    rig.sh(r#"for db in plain mnt/db; do
            sqlite3 $db 'pragma journal_mode=wal' 'create table t(n integer primary key, x)' 'create index i on t(x)'
            seq 0 1 | xargs -P2 -I@ bash -c 'for n in {1..40}; do
                echo "insert into t select value * 2 + @, hex(sha3(value)) from generate_series(${n}00, ${n}99);"
            done | sqlite3 -bail -cmd ".timeout 100000" '$db
            sqlite3 $db 'delete from t where n % 3 = 0' vacuum 'update t set x = lower(x) where n % 5 = 0'
        done"#);
    rig.remount(&[]);
    rig.prints("sqlite3 mnt/db 'pragma integrity_check' 'select count(*) from t'", "ok\n5333");
    rig.sh("cmp <(sqlite3 plain .dump) <(sqlite3 mnt/db .dump)");
}

#[test]
fn a_program_is_compiled_and_run() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/answer.c", "int answer(void) { return 42; }");
    rig.put(
        "mnt/main.c",
        "#include <stdio.h>\nint answer(void);\nint main(void) { printf(\"%d\", answer()); }",
    );
    let run = "LD_LIBRARY_PATH=mnt mnt/main";
    rig.sh("cd mnt; cc -shared -fPIC -o libanswer.so answer.c; cc -o main main.c -L. -lanswer; cp main ..");
    rig.prints(run, "42");
    rig.run(&["optimize", "mnt"]);
    rig.remount(&[]);
    rig.prints(&format!("cmp main mnt/main; {run}"), "42");
}
