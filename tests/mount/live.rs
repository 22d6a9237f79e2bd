//! A rig whose daemon is a child of the test, so that it can be signalled and measured, and killed if it hangs.

use std::fs::File;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::expect::eventually;
use crate::harness::{BINARY, Rig};

const PATIENCE: Duration = Duration::from_secs(300);

type Slot = Arc<Mutex<Option<Child>>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteMode {
    Through,
    Back,
}

/// Makes two tests of each function that takes a `WriteMode`.
macro_rules! in_both_modes {
    ($($name:ident),* $(,)?) => {
        mod through {$(
            #[test]
            fn $name() {
                super::$name($crate::live::WriteMode::Through);
            }
        )*}
        mod writeback {$(
            #[test]
            fn $name() {
                super::$name($crate::live::WriteMode::Back);
            }
        )*}
    };
}
pub(crate) use in_both_modes;

pub struct Live {
    /// It holds for every mount of this rig.
    pub mode: WriteMode,
    rig: Rig,
    daemon: Slot,
    /// Dropping it ends the watchdog.
    watchdog: Option<mpsc::Sender<()>>,
    patience: Duration,
}

impl std::ops::Deref for Live {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl Live {
    pub fn new() -> Self {
        Self {
            mode: WriteMode::Through,
            rig: Rig::new(),
            daemon: Slot::default(),
            watchdog: None,
            patience: PATIENCE,
        }
    }

    pub fn mounted(flags: &[&str]) -> Self {
        Self::mounted_in(WriteMode::Through, flags)
    }

    pub fn mounted_in(mode: WriteMode, flags: &[&str]) -> Self {
        let mut live = Self::new();
        live.mode = mode;
        live.mount(flags);
        live
    }

    /// For tests that keep one daemon busy for a long time.
    pub fn patient() -> Self {
        let mut live = Self::new();
        live.patience *= 12;
        live.mount(&[]);
        live
    }

    pub fn mount(&mut self, flags: &[&str]) {
        assert!(self.try_mount(flags), "the daemon did not start:\n{}", self.log());
    }

    /// Gives false if the daemon exits instead; the log then says why.
    pub fn try_mount(&mut self, flags: &[&str]) -> bool {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut command = Command::new(BINARY);
        command.args(["mount", "store", "mnt", "--foreground"]).args(flags);
        if self.mode == WriteMode::Back {
            command.arg("--writeback");
        }
        command.current_dir(self.path("")).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        *self.daemon.lock().unwrap() = Some(command.spawn().unwrap());
        // A call that waits for a hung daemon ignores even SIGKILL; only the daemon's death ends it.
        let (sender, receiver) = mpsc::channel();
        let (daemon, patience) = (Arc::clone(&self.daemon), self.patience);
        self.watchdog = Some(sender);
        std::thread::spawn(move || {
            if receiver.recv_timeout(patience) == Err(mpsc::RecvTimeoutError::Timeout) {
                eprintln!("killing a daemon that has run for {patience:?}");
                daemon.lock().unwrap().as_mut().map(Child::kill);
            }
        });
        eventually("the mount answers", || {
            self.exit_status().is_some() || self.try_run(&["policy", "mnt"]).status.success()
        });
        self.exit_status().is_none()
    }

    pub fn unmount(&mut self) {
        // Between its fork and its exec, another test's child holds the files that we have closed.
        eventually("the mount is no longer busy", || {
            let output = self.try_run(&["unmount", "mnt"]);
            let complaint = String::from_utf8_lossy(&output.stderr);
            let is_done = output.status.success();
            assert!(is_done || complaint.contains("busy"), "{complaint}\n{}", self.log());
            is_done
        });
        assert!(self.wait().success(), "{}", self.log());
    }

    /// Also checks the store in between.
    pub fn remount(&mut self, flags: &[&str]) {
        self.unmount();
        self.run(&["check", "store"]);
        self.mount(flags);
    }

    /// Leaves the dead mount point behind.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    pub fn signal(&self, signal: Signal) {
        assert_eq!(self.exit_status(), None, "the daemon has ended:\n{}", self.log());
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    pub fn wait(&self) -> ExitStatus {
        eventually("the daemon exits", || self.exit_status().is_some());
        self.exit_status().unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.daemon.lock().unwrap().as_ref().unwrap().id()
    }

    pub fn peak_memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }

    fn exit_status(&self) -> Option<ExitStatus> {
        self.daemon.lock().unwrap().as_mut().unwrap().try_wait().unwrap()
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        let daemon = self.daemon.lock().unwrap_or_else(|poison| poison.into_inner()).take();
        if let Some(mut daemon) = daemon {
            let _ = (daemon.kill(), daemon.wait());
        }
    }
}
