//! Installing and starting: the package, fstab, ordinary users, the systemd units and the README.

use crate::harness::{BINARY, Rig};

const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

/// Makes the namespace look like a machine where crimpfs is installed and /dev/fuse is open to all.
const PRELUDE: &str = r#"
trap 'echo "failed: $BASH_COMMAND" >&2' ERR
# Lets go of the mounts of the tests that run beside this one.
awk '$3 ~ /^fuse(blk)?([.]|$)/ || $2 ~ /crimpfs-test-/ { print $2 }' /proc/mounts | tac |
    xargs -rd '\n' -n1 umount -cil 2> /dev/null || true
for directory in /usr/local/sbin /run /var/log; do mount -n -t tmpfs -o mode=755 tmpfs $directory; done
touch /usr/local/sbin/crimpfs
mount -n --bind "$BINARY" /usr/local/sbin/crimpfs
mknod -m 666 /run/fuse c 10 229
mount -n --bind /run/fuse /dev/fuse
export PATH=/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C.UTF-8
cd -P .
seq 100000 > data

# Checks that a command exits with a status, and with one line that holds a text.
refuses() {
    local status=0
    "${@:3}" 2> refusal || status=$?
    [[ $status == "$1" && $(wc -l < refusal) == 1 && $(< refusal) == *"$2"* ]] ||
        { echo "${*:3}: status $status: $(< refusal)" >&2; exit 1; }
}
# Checks that findmnt gives a value for a column of a mount.
shows() {
    local value=$(findmnt -n -o "$1" --mountpoint "$2")
    [[ $value == "$3" ]] || { echo "$1 of $2 is '$value', not '$3'" >&2; exit 1; }
}
"#;

/// Runs a script in mount and process namespaces of its own, so that neither mounts nor daemons outlive it.
pub fn isolated(rig: &Rig, script: &str) -> String {
    std::fs::write(rig.path("script"), format!("{PRELUDE}{script}")).unwrap();
    rig.sh(&format!(
        "BINARY='{BINARY}' SOURCE='{SOURCE}' \
         unshare --mount --pid --kill-child --mount-proc bash -Eeuo pipefail script"
    ))
}

pub fn as_root(script: &str) {
    isolated(&Rig::new(), script);
}

/// Runs `setup` as root, and then `script` as nobody, in a home of its own.
pub fn as_user(setup: &str, script: &str) {
    let rig = Rig::new();
    std::fs::write(rig.path("user-script"), script).unwrap();
    let switch = r#"
        install -d -o nobody home; install -m 644 data user-script home; cd home
        export -f refuses shows
        HOME=$PWD XDG_STATE_HOME=$PWD setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups \
            bash -euxo pipefail user-script"#;
    isolated(&rig, &format!("{setup}{switch}"));
}

#[test]
fn fstab_mounts_and_plain_umount_keeps_the_data() {
    as_root(
        r#"
        mkdir mnt
        options=defaults,noatime,nofail,_netdev,x-systemd.requires-mounts-for=/srv,allow_other
        printf '%s\n' "$PWD/my\040store,1 $PWD/mnt fuse.crimpfs $options,profile=fast,cache_size=8m 0 0" > fstab
        mount -T fstab -a
        shows SOURCE mnt "$PWD/my store,1"
        shows FSTYPE mnt fuse.crimpfs
        shows VFS-OPTIONS mnt rw,nosuid,nodev,noatime
        [[ $(df --output=source,fstype mnt) == *"$PWD/my store,1 fuse.crimpfs" ]]
        [[ $(crimpfs policy mnt) == fast* ]]
        cp data mnt
        setpriv --reuid nobody cmp data mnt/data
        mount -T fstab -a
        umount mnt
        [[ ! -e mnt/data ]]
        mount -T fstab -o ro "$PWD/mnt"
        cmp data mnt/data
        refuses 1 'Read-only file system' touch mnt/new
        umount mnt"#,
    );
}

#[test]
fn suid_and_dev_are_off_until_asked_for() {
    as_root(
        r#"
        mkdir mnt
        while read -r options expected; do
            mount -t fuse.crimpfs -o "$options" "$PWD/store" mnt
            shows VFS-OPTIONS mnt "$expected"
            crimpfs unmount mnt
        done <<< 'defaults rw,nosuid,nodev,noatime
            nosuid rw,nosuid,nodev,noatime
            nodev,noexec rw,nosuid,nodev,noexec,noatime
            allow_suid rw,nodev,noatime
            allow_dev,allow_suid rw,noatime
            allow_dev,allow_suid,nosuid rw,nosuid,noatime
            user,suid,allow_suid rw,nodev,noexec,noatime
            read_only ro,nosuid,nodev,noatime'
        crimpfs mount store mnt -o dev,suid
        shows VFS-OPTIONS mnt rw,noatime
        crimpfs unmount mnt"#,
    );
}

#[test]
fn every_mount_flag_has_an_option() {
    let rig = Rig::new();
    let complaint = String::from_utf8(rig.try_run(&["mount", "a", "b", "-o", "?"]).stderr).unwrap();
    let help = rig.run(&["mount", "-h"]);
    let flags = help.lines().filter(|line| line.trim_start().starts_with('-'));
    let flags: Vec<_> = flags
        .filter_map(|line| line.split_whitespace().take(2).find_map(|word| word.strip_prefix("--")))
        .filter(|flag| *flag != "help")
        .collect();
    assert!(flags.contains(&"cache-size"), "{help}");
    for flag in flags {
        assert!(complaint.contains(&flag.replace('-', "_")), "{flag}: {complaint}");
    }
}

#[test]
fn values_may_hold_commas() {
    as_root(
        r#"
        mkdir mnt
        mount -t fuse.crimpfs -o 'codec=ppm:escape=d,order=3,cold-after=never,log="a,b"' "$PWD/store" mnt
        [[ $(crimpfs policy mnt) == ppm:*order=3* ]]
        crimpfs unmount mnt
        grep -q unmounted a,b"#,
    );
}

#[test]
fn bad_options_are_named_and_nothing_is_created() {
    as_root(
        r#"
        mkdir mnt
        while read -r options complaint; do
            refuses 2 "$complaint" mount -t fuse.crimpfs -o "$options" "$PWD/store" mnt
        done <<< 'noatme unknown mount option "noatme"
            profil=fast unknown mount option "profil"
            profile=tiny no profile is called "tiny"
            profile profile needs a value
            cache_size=lots expected a size
            allow_other=no allow_other takes no value'
        refuses 2 'quote is not closed' crimpfs mount store mnt -o 'log="a'
        [[ ! -e store ]]"#,
    );
}

const AWKWARD_PATHS: &str = r#"
    mkdir real 'the mnt'; ln -s real link; ln -s 'the mnt' point
    for name in plain 'a b' 'a,ro' 'a\b' "it's #1=é"; do
        crimpfs mount "link/./$name/" point/
        shows SOURCE 'the mnt' "$PWD/real/$name"
        shows FSTYPE 'the mnt' fuse.crimpfs
        cp data point/
        crimpfs unmount point/
        mount -t fuse.crimpfs "link/$name/" point/
        shows SOURCE 'the mnt' "$PWD/real/$name"
        cmp data point/data
        umount 'the mnt'
    done"#;

#[test]
fn awkward_paths_mount_as_root() {
    as_root(AWKWARD_PATHS);
}

#[test]
fn awkward_paths_mount_through_fusermount3() {
    as_user("", AWKWARD_PATHS);
}

#[test]
fn ordinary_user_mounts_syncs_and_unmounts() {
    as_user(
        "",
        r#"
        crimpfs mount store mnt -o noatime
        shows VFS-OPTIONS mnt rw,nosuid,nodev,noatime
        cp data mnt
        crimpfs sync mnt
        [[ $(crimpfs stats mnt --json) == *"\"logical_bytes\": $(wc -c < data),"* ]]
        refuses 1 'is busy' crimpfs unmount mnt 3< mnt/data
        crimpfs unmount mnt
        grep -q unmounted crimpfs.log
        refuses 1 'only root' crimpfs mount store mnt -o suid
        crimpfs mount store mnt --read-only
        cmp data mnt/data
        crimpfs unmount mnt"#,
    );
}

#[test]
fn closed_device_is_explained() {
    as_user(
        "chmod 600 /run/fuse",
        "refuses 1 'closed to this user' crimpfs mount store mnt; [[ ! -e store && ! -e mnt ]]",
    );
}

#[test]
fn missing_fusermount3_is_explained() {
    as_user(
        r#"mount -n --bind /dev/null "$(command -v fusermount3)""#,
        "refuses 1 'install the fuse3 package' crimpfs mount store mnt; [[ ! -e store ]]",
    );
}

/// Does to the unit's own command what systemd does: start it, wait for readiness, and send SIGTERM.
fn serve_as_systemd_would(scope: &str) -> String {
    let unit =
        std::fs::read_to_string(format!("{SOURCE}/systemd/{scope}/crimpfs@.service")).unwrap();
    let command = unit.lines().find_map(|line| line.strip_prefix("ExecStart=:")).unwrap();
    let command = command.replace("%f", "$PWD/store").replace("%E", ".").replace("%i", "store");
    format!(
        r#"
        mkdir crimpfs; echo "mountpoint = $PWD/mnt" > crimpfs/store.conf
        python3 - {command} <<'END'
import os, socket, subprocess, sys
manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
manager.bind("notify")
manager.settimeout(120)
daemon = subprocess.Popen(sys.argv[1:], env=dict(os.environ, NOTIFY_SOCKET=os.path.abspath("notify")))
assert manager.recv(100).strip() == b"READY=1"
assert os.path.ismount("mnt")
still_open = os.open("mnt/data", os.O_WRONLY | os.O_CREAT)
os.write(still_open, open("data", "rb").read())
daemon.terminate()
assert daemon.wait() == 0
END
        [[ $(ls -A mnt) == '' ]]
        crimpfs check store
        crimpfs mount store mnt
        cmp data mnt/data
        crimpfs unmount mnt"#
    )
}

#[test]
fn system_unit_signals_readiness_and_stops_with_all_durable() {
    as_root(&serve_as_systemd_would("system"));
}

#[test]
fn user_unit_signals_readiness_and_stops_with_all_durable() {
    as_user("", &serve_as_systemd_would("user"));
}

#[test]
fn units_pass_verification() {
    let script = r#"
        for scope in system user; do
            cp -r "$SOURCE/systemd/$scope" .
            XDG_RUNTIME_DIR=/run systemd-analyze --$scope verify \
                $scope/crimpfs{,-check,-snapshot}@srv-store.service $scope/crimpfs-{check,snapshot}@srv-store.timer 2>&1
        done"#;
    let said = isolated(&Rig::new(), script);
    assert!(!said.contains("crimpfs"), "{said}");
}

fn read_settings(rig: &Rig, content: &[u8]) -> std::process::Output {
    std::fs::write(rig.path("a.conf"), content).unwrap();
    rig.try_run(&["unit", "store", "a.conf", "--dry-run"])
}

#[test]
fn settings_may_name_a_cold_profile() {
    let output = read_settings(&Rig::new(), b"mountpoint = /srv/data\ncold-profile = tight\n");
    assert!(String::from_utf8_lossy(&output.stdout).contains("Cold target: tight\n"), "{output:?}");
}

#[test]
fn settings_read_the_same_however_they_were_saved() {
    let rig = Rig::new();
    let plain = "mountpoint=/srv/my café\nprofile=small\nallow_other\n";
    let expected = String::from_utf8(read_settings(&rig, plain.as_bytes()).stdout).unwrap();
    for line in ["Mount point: /srv/my café\n", "Policy:      small\n", "Other users: yes\n"] {
        assert!(expected.contains(line), "{expected}");
    }
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let wide: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let loose =
        "# mine\n\n\tMountPoint = \"/srv/my café\" \n profile\u{a0}= small # why\nallow-other ";
    for content in [windows.as_bytes(), &wide, loose.as_bytes()] {
        assert_eq!(String::from_utf8(read_settings(&rig, content).stdout).unwrap(), expected);
    }
}

#[test]
fn mistakes_in_settings_name_the_line() {
    let rig = Rig::new();
    for (content, complaint) in [
        (&b"mountpoint=/a\r\n\r\nprofil=fast\r\n"[..], "a.conf, line 3: unknown mount option"),
        (b"mountpoint=a", "a.conf, line 1: expected a path that begins with /"),
        (b"mountpoint=/a\nmountpoint=/b", "a.conf, line 2: mountpoint is set a second time"),
        (b"ro\nmountpoint=/caf\xe9", "a.conf, line 2: this is not UTF-8"),
        (b"mountpoint=\"/a", "a.conf, line 1: a quote is not closed"),
        (b"ro\n", "a.conf names no mount point"),
    ] {
        let output = read_settings(&rig, content);
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), said.lines().count()), (Some(2), 1), "{said}");
        assert!(said.contains(complaint), "{said}");
    }
}

#[test]
fn pages_and_completions_cover_the_public_commands() {
    let rig = Rig::new();
    rig.run(&["generate", "share"]);
    let page = rig.sh("LC_ALL=C man --warnings -l share/man/man1/crimpfs-mount.1 2>&1");
    assert!(page.contains("--cold-after") && page.contains("fuse.crimpfs"), "{page}");
    assert!(!page.contains("warning"), "{page}");
    assert!(!rig.path("share/man/man1/crimpfs-detach.1").exists());
    let offered = rig.sh(r#"
        . share/bash-completion/completions/crimpfs
        COMP_WORDS=(crimpfs mount --cac) COMP_CWORD=2; _crimpfs crimpfs --cac mount; echo "${COMPREPLY[@]}""#);
    assert_eq!(offered, "--cache-size\n");
    for path in ["zsh/site-functions/_crimpfs", "fish/vendor_completions.d/crimpfs.fish"] {
        let script = std::fs::read_to_string(rig.path("share").join(path)).unwrap();
        assert!(script.contains("cold-after") && !script.contains("detach"), "{path}");
    }
}

#[test]
fn debian_package_is_complete_and_its_binary_mounts() {
    let rig = Rig::new();
    let depends = rig.sh(&format!(
        "package=$('{SOURCE}/tools/build-deb' --binary '{BINARY}' --output .)
         dpkg-deb --extract \"$package\" root; dpkg-deb --field \"$package\" Depends"
    ));
    assert!(depends.starts_with("fuse3, libc6 (>= "), "{depends}");
    for path in [
        "sbin/umount.fuse",
        "sbin/umount.fuse.crimpfs",
        "sbin/umount.fuseblk.crimpfs",
        "share/man/man1/crimpfs.1.gz",
        "share/man/man1/crimpfs-stats.1.gz",
        "share/bash-completion/completions/crimpfs",
        "share/zsh/vendor-completions/_crimpfs",
        "share/fish/vendor_completions.d/crimpfs.fish",
        "share/doc/crimpfs/copyright",
        "lib/systemd/system/crimpfs@.service",
        "lib/systemd/system/crimpfs-check@.timer",
        "lib/systemd/user/crimpfs-snapshot@.timer",
        "share/man/man1/crimpfs-snapshot-restore.1.gz",
        "lib/systemd/user/crimpfs@.service",
    ] {
        assert!(rig.path("root/usr").join(path).is_file(), "{path}");
    }
    isolated(
        &rig,
        "root/usr/bin/crimpfs mount store mnt; shows FSTYPE mnt fuse.crimpfs
         cp data mnt; cmp data mnt/data; root/usr/bin/crimpfs unmount mnt",
    );
}

#[test]
fn readme_commands_mount_and_show_a_ratio() {
    let readme = include_str!("../../README.md");
    let session = readme.split("```console\n").nth(1).unwrap().split("```").next().unwrap();
    let commands: Vec<_> = session.lines().filter_map(|line| line.strip_prefix("$ ")).collect();
    let script = commands
        .join("\n")
        .replace("cargo run --release --", "crimpfs")
        .replace("target/release/crimpfs", "crimpfs");
    let printed = isolated(&Rig::new(), &format!("{script}\n[[ $(ls -A mnt) == '' ]]"));
    // The figures depend on the machine's files, but the headings and labels do not.
    let labels = |text: &str| -> Vec<String> {
        let words = text.lines().filter_map(|line| line.split_whitespace().next());
        words.filter(|word| word.starts_with(char::is_uppercase)).map(Into::into).collect()
    };
    assert_eq!(labels(&printed), labels(session));
    let ratio =
        printed.split_whitespace().find_map(|word| word.strip_suffix('x')?.parse::<f64>().ok());
    assert!(ratio.is_some_and(|ratio| ratio > 2.0), "{printed}");
}
