//! Ways to observe a rig, and to state what should be seen.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use crate::harness::Rig;

const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep((began.elapsed() / 8).max(Duration::from_millis(5)));
    }
}

#[track_caller]
pub fn require_root() {
    assert!(rustix::process::geteuid().is_root(), "this test needs root");
}

#[track_caller]
pub fn errno<T>(result: std::io::Result<T>) -> Errno {
    Errno::from_io_error(&result.err().expect("it should have failed")).unwrap()
}

impl Rig {
    /// Opens for reading and writing, and creates the file if there is none.
    pub fn open(&self, path: impl AsRef<Path>) -> File {
        let mut options = File::options();
        options.read(true).write(true).create(true).open(self.path(path)).unwrap()
    }

    pub fn put(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(path), content).unwrap();
    }

    #[track_caller]
    pub fn holds(&self, path: &str, expected: impl AsRef<[u8]>) {
        let expected = expected.as_ref();
        let found = std::fs::read(self.path(path))
            .unwrap_or_else(|error| panic!("{path}: {error}\n{}", self.log()));
        assert_eq!(found.len(), expected.len(), "the length of {path}");
        let difference = found.iter().zip(expected).position(|(a, b)| a != b);
        assert_eq!(difference, None, "the first wrong byte of {path}");
    }

    #[track_caller]
    pub fn prints(&self, script: &str, expected: &str) {
        assert_eq!(self.sh(script).trim(), expected, "{script}");
    }

    #[track_caller]
    pub fn fails(&self, script: &str, complaint: &str) {
        let output = self.try_sh(&format!("export LC_ALL=C; {script}"));
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success(), "{script} should have failed");
        assert!(stderr.contains(complaint), "{script} should say {complaint:?}, not {stderr:?}");
    }

    /// `crimpfs` must exit with 1, print no result, and give one line that holds `complaint`.
    #[track_caller]
    pub fn refuses(&self, args: &[&str], complaint: &str) {
        let output = self.try_run(args);
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{args:?}: {stderr}");
        assert!(stderr.contains(complaint), "{args:?} should say {complaint:?}, not {stderr:?}");
        assert_eq!((stderr.lines().count(), output.stdout.len()), (1, 0), "{args:?}: {stderr}");
    }

    pub fn stat(&self, path: &str, key: &str) -> u64 {
        self.json(&["stats", path]).pointer(&format!("/{key}")).unwrap().as_u64().unwrap()
    }

    /// The codecs in use below a path, in order of name.
    pub fn codecs(&self, path: &str) -> Vec<String> {
        let stats = self.json(&["stats", path]);
        let rows = stats["codecs"].as_array().unwrap().iter();
        let mut names: Vec<_> = rows.map(|row| row["codec"].as_str().unwrap().to_owned()).collect();
        names.sort();
        names
    }

    /// Tolerates files that vanish while it counts.
    pub fn du(&self, path: &str) -> u64 {
        self.sh(&format!("(du -sDB1 {path} || true) | cut -f1")).trim().parse().unwrap()
    }

    pub fn is_mounted(&self, path: &str) -> bool {
        let table = std::fs::read("/proc/self/mounts").unwrap();
        String::from_utf8_lossy(&table).contains(&format!(" {} ", self.path(path).display()))
    }

    /// All that a faithful copy of a tree keeps: names, kinds, owners, modes, links, mtimes, xattrs, content.
    pub fn portrait(&self, directory: &str) -> String {
        self.sh(&format!(
            r"cd {directory}; export LC_ALL=C
            find . -type d -printf '%p %m %U:%G %T@\n' -o -printf '%p %y %m %U:%G %T@ %n %s %l\n' | sort
            find . -type f -print0 | sort -z | xargs -0r md5sum
            find . -print0 | sort -z | xargs -0 getfattr -hd -m - -e hex"
        ))
    }

    /// The portrait, and what only the tree itself keeps: inode numbers and ctimes.
    pub fn identity(&self, directory: &str) -> String {
        self.sh(&format!(r"find {directory} -printf '%p %i %n %C@\n' | sort"))
            + &self.portrait(directory)
    }
}

/// Shows the first line that differs instead of two whole listings.
#[track_caller]
pub fn assert_same(found: &str, expected: &str) {
    for (found, expected) in found.lines().zip(expected.lines()) {
        assert_eq!(found, expected);
    }
    assert_eq!(found.lines().count(), expected.lines().count());
}
