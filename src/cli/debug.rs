//! `crimpfs debug`.

use std::path::PathBuf;

use super::Status;
use super::target::Target;
use crate::daemon::commands::Command;
use crate::error::Result;

/// Start or stop logging each request of a live mount
///
/// The lines go to the mount's log, as with mount --debug. They hold names, but no content. Only root and
/// the user who mounted may do this.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs debug mnt on")]
pub struct Args {
    /// Any path in the mount
    path: PathBuf,
    /// Whether requests are logged from now on
    state: State,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum State {
    On,
    Off,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let command = match self.state {
            State::On => Command::StartDebugging,
            State::Off => Command::StopDebugging,
        };
        Target::find_mounted(&self.path)?.call(command, &mut |_| Ok(()))?;
        Ok(Status::Done)
    }
}
