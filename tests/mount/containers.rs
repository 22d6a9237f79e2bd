//! What container engines need: whiteouts, overlays and ID-mapped mounts.

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use crate::expect::{assert_same, require_root};
use crate::harness::Rig;
use crate::install::as_root;
use crate::live::Live;
use crate::users::{as_user, shared};

/// Mounts its first argument on the second, with the ids from 0 shown as those from 100000.
const MAP_IDS: &str = r#"
import ctypes, os, struct, subprocess, sys
libc = ctypes.CDLL(None, use_errno=True)
child = subprocess.Popen(["unshare", "-U", "sh", "-c", "echo; cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
child.stdout.readline()
for name in "uid_map", "gid_map":
    with open(f"/proc/{child.pid}/{name}", "w") as file:
        file.write("0 100000 65536")
namespace = os.open(f"/proc/{child.pid}/ns/user", os.O_RDONLY)
child.communicate()
OPEN_TREE, MOVE_MOUNT, MOUNT_SETATTR, CWD = 428, 429, 442, -100
CLONE, EMPTY_PATH, FROM_EMPTY_PATH, IDMAP = 1, 0x1000, 4, 0x100000
tree = libc.syscall(OPEN_TREE, CWD, sys.argv[1].encode(), CLONE)
attributes = struct.pack("4Q", IDMAP, 0, 0, namespace)
if libc.syscall(MOUNT_SETATTR, tree, b"", EMPTY_PATH, attributes, ctypes.c_size_t(32)) or libc.syscall(
    MOVE_MOUNT, tree, b"", CWD, sys.argv[2].encode(), FROM_EMPTY_PATH
):
    sys.exit(os.strerror(ctypes.get_errno()))
"#;

pub fn kernel_is_at_least(version: [u32; 2]) -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let numbers = release.split(|letter: char| !letter.is_ascii_digit()).take(2);
    numbers.map(|number| number.parse::<u32>().unwrap()).ge(version)
}

#[test]
fn a_rename_can_leave_a_whiteout() {
    require_root();
    let mut rig = Live::mounted(&[]);
    rig.sh("cd mnt; echo a > a; echo b > b; mkdir dir other; chgrp 7 other; chmod g+s other; mkdir other/sub");
    let rename = |from: &str, to: &str, flags| {
        let top = rig.path("mnt");
        renameat_with(CWD, top.join(from), CWD, top.join(to), flags | RenameFlags::WHITEOUT)
    };
    assert_eq!(rename("a", "b", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("dir", "other", RenameFlags::empty()), Err(Errno::NOTEMPTY));
    rename("a", "b", RenameFlags::empty()).unwrap();
    rename("other/sub", "dir/sub", RenameFlags::NOREPLACE).unwrap();
    for _ in 0..2 {
        rig.holds("mnt/b", "a\n");
        rig.prints(
            "cd mnt; stat -c '%n %A %t:%T %h %g' a other/sub; stat -c %h dir other",
            "a c--------- 0:0 1 0\nother/sub c--------- 0:0 1 7\n3\n2",
        );
        rig.remount(&[]);
    }
}

/// Runs `script` in an overlay whose layers are in `layers`, and gives what a second mount of it shows.
fn through_overlay(rig: &Rig, layers: &str, script: &str) -> String {
    rig.sh(&format!(
        "umask 022; mkdir -p merged {layers}/{{lower/dir,lower/kept,upper,work}}
        for name in a b dir/c kept/d; do echo $name > {layers}/lower/$name; done
        overlay() {{ mount -t overlay -o index=off,lowerdir={layers}/lower,upperdir={layers}/upper,workdir={layers}/work o merged; }}
        overlay; (cd merged; {script}); umount -i merged
        overlay; (cd merged; find . -printf '%p %y %m %U\\n' | sort; grep -r . | sort); umount -i merged"
    ))
}

#[test]
fn an_overlay_on_the_mount_behaves_as_one_on_tmpfs() {
    let mut script =
        "echo more >> a; mv a moved; rm b; rm -r dir; mkdir dir; chown 7001 kept/d; ln kept/d link"
            .to_owned();
    let changes = ["echo >> $f", "truncate -s 2 $f", "fallocate -l 1 $f"];
    for (index, change) in changes.iter().enumerate() {
        let stranger = as_user(7002, &format!("f=stranger-{index}; {change}"));
        script += &format!(
            "
            for f in stranger-{index} root-{index}; do echo data > $f; chown 7001 $f; chmod 6777 $f; done
            {change}; {stranger}"
        );
    }
    let rig = shared(&["--allow-other"]);
    rig.sh("mkdir host; mount -t tmpfs host host");
    let expected = through_overlay(&rig, "host", &script);
    assert!(expected.contains("stranger-0 f 777") && expected.contains("root-0 f 6777"));
    assert_same(&through_overlay(&rig, "mnt/layers", &script), &expected);
}

#[test]
fn an_id_mapped_mount_stores_the_ids_from_before_the_mapping() {
    let rig = shared(&["--allow-other"]);
    rig.put("map.py", MAP_IDS);
    let is_in_first_pid_namespace = rig.sh("readlink /proc/self/ns/pid").contains("4026531836");
    let has_own_proc = rig.sh("grep NSpid /proc/self/status | wc -w").trim() == "2";
    let is_private = !rig.sh("findmnt -no PROPAGATION mnt").contains("shared");
    let sees_all_callers = is_in_first_pid_namespace || (has_own_proc && is_private);
    if !kernel_is_at_least([6, 12]) || !sees_all_callers {
        return rig.fails("mkdir mapped; python3 map.py mnt mapped", "Invalid argument");
    }
    rig.sh("mkdir mapped; python3 map.py mnt mapped");
    rig.prints("stat -c %u:%g mapped/public mapped/7002", "100000:100000\n107002:107002");
    rig.sh(&as_user(
        107002,
        "cd mapped/7002; echo x > file; mkdir dir; ln -s file link; chattr +m file",
    ));
    rig.prints("stat -c %u:%g mnt/7002/* | uniq", "7002:7002");
    assert!(rig.run(&["policy", "mnt/7002/file"]).starts_with("off"));
    rig.fails(&as_user(7002, "touch mapped/7002/file"), "Permission denied");
    rig.fails(&as_user(107002, "chattr +m mapped/public"), "not permitted");
    rig.fails(&as_user(7002, "crimpfs policy mapped/7002 --profile off"), "ID-mapped");
}

#[test]
fn a_mount_that_stays_in_its_container_can_be_id_mapped() {
    let mapped = if kernel_is_at_least([6, 12]) { "100000" } else { "Invalid argument" };
    as_root(&format!(
        r#"
        cat > map.py << 'END'{MAP_IDS}END
        mkdir mapped
        unshare --pid --mount-proc --kill-child bash -c '
            crimpfs mount store mnt --allow-other; touch mnt/file
            python3 map.py mnt mapped && stat -c %u mapped/file && umount mapped
            crimpfs unmount mnt' > shown 2>&1
        grep -x '{mapped}' shown"#
    ));
}

#[test]
fn a_caller_is_not_taken_for_the_process_that_has_its_number_in_an_outer_proc() {
    as_root(
        r#"
        cat > inner << 'END'
set -e
crimpfs mount store mnt --allow-other
touch mnt/file; chown 7001 mnt/file; chattr +i mnt/file
exec setpriv --reuid 7001 --regid 7001 --clear-groups python3 -c '
import fcntl, os
# The kernel checks who may clear the flags only if the size in this number is that of a long.
fcntl.ioctl(os.open("mnt/file", os.O_RDONLY), 0x40106602, bytes(16))'
END
        status=0; unshare --pid --mount --kill-child bash inner 2> said || status=$?
        [[ $status == 1 ]]; grep 'Operation not permitted' said"#,
    );
}

#[test]
fn root_outside_the_daemons_pid_and_network_namespaces_reaches_it() {
    as_root(
        r#"
        mkdir shared; mount --bind shared shared; mount --make-shared shared; cd shared
        unshare --pid --net --mount-proc --propagation unchanged --kill-child \
            crimpfs mount store mnt --allow-other --foreground &
        until findmnt mnt; do kill -0 $!; sleep 0.01; done
        touch mnt/file; setfattr -n trusted.kept mnt/file; chmod 4755 mnt/file; truncate -s 1 mnt/file
        [[ $(getfattr -m - mnt/file) == *trusted.kept* && $(stat -c %a mnt/file) == 4755 ]]
        [[ $(crimpfs policy mnt) == balanced* ]]
        crimpfs unmount mnt
        wait $!"#,
    );
}
