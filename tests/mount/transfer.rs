//! `import`, `extract`, `estimate`, `analyze` and `codecs`.

mod analyze;
mod estimate;
mod extract;
mod import;
mod moving;

use std::process::Output;

use crate::harness::Rig;

/// Builds `src` with every kind of file and attribute.
const VARIED_TREE: &str = r#"
    mkdir -p src/docs/empty src/shared src/closed && cd src
    seq 400000 > docs/long.txt; seq 50 > docs/short.txt; : > docs/nothing
    head -c 300000 /dev/urandom > noise
    echo odd > "$(printf 'a\nb\377 c')"
    truncate -s 64M sparse; seq 9000 | dd of=sparse bs=1M seek=20 conv=notrunc status=none
    ln docs/short.txt shared/twin; ln docs/short.txt twin
    ln -s docs/long.txt link; ln -s /nowhere dangling; mkfifo pipe; ln pipe shared/pipe
    echo run > tool; echo before > shared/plain; echo inside > closed/file
    if [ "$(id -u)" = 0 ]; then
        mknod device c 300 70000; chown 12:34 tool docs; chown -h 56:78 link .
        setfattr -h -n trusted.mark -v 1 link
    fi
    setfattr -n user.note -v hello noise docs .; setfattr -n user.empty tool
    setfacl -m u:99:rw noise; setfacl -d -m g:98:rx shared; echo after > shared/inherits
    chmod 4755 tool; chmod 2775 shared; chmod 444 noise; chmod 555 closed; chmod 751 .
    touch -h -d '1969-05-06 07:08:09.123456789' link docs/nothing docs .
"#;

/// All that a copy must keep of a tree, as text.
fn describe(rig: &Rig, tree: &str) -> String {
    rig.sh(&format!(
        r"cd {tree}; export LC_ALL=C
        find . -type d -printf '%p %m %U %G %T@\n' -o -printf '%p %y %m %U %G %T@ %s %n %l\n' | sort
        find . -type c -exec stat -c '%n %t %T' {{}} +
        find . -type f -print0 | sort -z | xargs -0r cksum
        find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex | sort"
    ))
}

/// Checks the exit status, and that standard error has the words.
#[track_caller]
fn assert_fails(output: &Output, status: i32, words: &str) {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{stderr}");
    assert!(stderr.contains(words), "{words:?} is not in: {stderr}");
}

/// Runs `crimpfs` without privileges, as the owner of the scratch directory's contents.
fn run_unprivileged(rig: &Rig, args: &str) -> Output {
    rig.try_sh(&format!(
        r#"[ "$(id -u)" = 0 ] || exec crimpfs {args}
        cp "$(command -v crimpfs)" binary; chown -hR 65534:65534 .
        exec setpriv --reuid 65534 --regid 65534 --clear-groups ./binary {args}"#
    ))
}

/// Writes files of made-up words, which compress about as prose does.
fn write_prose(rig: &Rig, directory: &str, files: usize, len: usize) {
    let mut random = fastrand::Rng::with_seed(7);
    let word = |_| (0..random.usize(2..9)).map(|_| random.lowercase()).chain([' ']).collect();
    let words: Vec<String> = (0..500).map(word).collect();
    for index in 0..files {
        let (folder, mut text) = (rig.path(format!("{directory}/{}", index / 50)), String::new());
        while text.len() < len {
            let commonest = random.usize(1..=words.len());
            text += &words[random.usize(..commonest)];
        }
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join(format!("{index}.txt")), text).unwrap();
    }
}

#[test]
fn every_command_has_an_example_in_its_help() {
    let rig = Rig::new();
    for command in ["import", "extract", "estimate", "analyze", "codecs"] {
        let help = rig.run(&[command, "--help"]);
        assert!(help.contains(&format!("Example:\n  crimpfs {command}")), "{help}");
    }
}
