//! A scratch directory with `store` and `mnt` in it, and commands that run there under a timeout.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

pub const BINARY: &str = env!("CARGO_BIN_EXE_crimpfs");
const TIMEOUT_SECONDS: &str = "300";

/// Dropping it unmounts everything below it, even after a failure.
pub struct Rig {
    directory: tempfile::TempDir,
}

impl Rig {
    pub fn new() -> Self {
        let directory = tempfile::Builder::new().prefix("crimpfs-test-").tempdir().unwrap();
        std::fs::set_permissions(directory.path(), std::fs::Permissions::from_mode(0o755)).unwrap();
        Self { directory }
    }

    pub fn mounted(flags: &[&str]) -> Self {
        let rig = Self::new();
        rig.mount(flags);
        rig
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.directory.path().join(relative)
    }

    /// Runs in the scratch directory, with our `crimpfs` first in PATH.
    pub fn command(&self, program: &str) -> Command {
        let path = format!(
            "{}:{}",
            Path::new(BINARY).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = Command::new("timeout");
        command.args(["--kill-after=5", TIMEOUT_SECONDS, program]);
        command.current_dir(self.directory.path()).env("PATH", path).stdin(Stdio::null());
        command
    }

    pub fn try_run(&self, args: &[&str]) -> Output {
        self.command(BINARY).args(args).output().unwrap()
    }

    /// Runs `crimpfs`, which must succeed; gives its standard output.
    pub fn run(&self, args: &[&str]) -> String {
        self.expect_success(&format!("crimpfs {}", args.join(" ")), self.try_run(args))
    }

    pub fn json(&self, args: &[&str]) -> serde_json::Value {
        serde_json::from_str(&self.run(&[args, &["--json"]].concat())).unwrap()
    }

    pub fn try_sh(&self, script: &str) -> Output {
        self.command("bash").args(["-euo", "pipefail", "-c", script]).output().unwrap()
    }

    /// Runs a bash script, which must succeed; gives its standard output.
    pub fn sh(&self, script: &str) -> String {
        self.expect_success(script, self.try_sh(script))
    }

    fn expect_success(&self, what: &str, output: Output) -> String {
        let [stdout, stderr] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert!(
            output.status.success(),
            "{what}\n{}\n{stdout}{stderr}\nlog:\n{}",
            output.status,
            self.log()
        );
        stdout
    }

    /// Where FUSE is not available this fails, with the reason that `crimpfs mount` gives.
    pub fn mount(&self, flags: &[&str]) {
        self.run(&[&["mount", "store", "mnt", "--log", "log"], flags].concat());
    }

    pub fn unmount(&self) {
        self.run(&["unmount", "mnt"]);
    }

    pub fn remount(&self, flags: &[&str]) {
        self.unmount();
        self.mount(flags);
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap_or_default()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let table = std::fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        let points = table
            .lines()
            .rev()
            .filter_map(|line| line.split(' ').nth(1))
            .map(|point| point.replace("\\040", " "));
        for point in points.filter(|point| Path::new(point).starts_with(self.directory.path())) {
            if !self.try_run(&["unmount", &point]).status.success() {
                let _ = self.try_sh(&format!("umount -l '{point}' || fusermount3 -uz '{point}'"));
            }
        }
    }
}
