//! Shows the progress and the problems of a job on a tree, and keeps the exit status that they amount to.

use std::io::IsTerminal;
use std::path::Path;

use super::Status;
use super::output::{self, Meter};
use crate::error::{Error, Result};
use crate::maintain::Progress;
use crate::text::{escape, show};
use crate::transfer::Observer;

pub struct Reporter {
    root: String,
    meter: Option<Meter>,
    status: Status,
}

/// Whether anyone will see a progress bar.
pub fn is_watched() -> bool {
    std::io::stderr().is_terminal()
}

impl Reporter {
    /// Paths are shown below `root`.
    pub fn new(root: &Path) -> Self {
        // SAFETY: ignoring a signal installs no handler. A size limit then gives an error, not a kill.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
        Self { root: show(root), meter: None, status: Status::Done }
    }

    /// Runs one stage of the job under a progress bar. Gives `None` if it failed, which is then reported.
    pub fn stage<T>(
        &mut self,
        verb: &'static str,
        work: impl FnOnce(&mut dyn Observer) -> Result<T>,
    ) -> Option<T> {
        self.meter = is_watched().then(|| Meter::new(verb));
        let result = work(self);
        self.meter = None;
        result.inspect_err(|error| self.report(format_args!("{error}"), error)).ok()
    }

    /// A problem must show in the status even if nobody reads the output.
    pub fn finish(self, printed: Result<()>) -> Result<Status> {
        if self.status == Status::Done { printed.map(|()| self.status) } else { Ok(self.status) }
    }

    fn report(&mut self, line: std::fmt::Arguments, error: &Error) {
        if self.meter.is_some() {
            // The bar is drawn again below.
            let _ = std::io::Write::write_all(&mut std::io::stderr(), b"\r\x1b[K");
        }
        output::complain(line);
        let status =
            if matches!(error, Error::Damaged(_)) { Status::Damage } else { Status::Failed };
        self.status = self.status.max(status);
    }
}

impl Observer for Reporter {
    fn problem(&mut self, path: &[u8], error: &Error) {
        let root = if path.is_empty() { &self.root } else { self.root.trim_end_matches('/') };
        let place = format!("{root}{}", escape(path));
        self.report(format_args!("{place}: {error}"), error);
    }

    fn progress(&mut self, progress: Progress) {
        if let Some(meter) = &self.meter {
            meter.show(progress);
        }
    }
}
