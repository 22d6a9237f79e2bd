//! `crimpfs sync`.

use std::path::PathBuf;

use super::Status;
use super::target::Target;
use crate::error::Result;

/// Return once everything written to a mount so far is durable
///
/// The system's own sync command does not reach a FUSE filesystem.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs sync mnt")]
pub struct Args {
    /// Any path in the mount
    path: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        Target::find_mounted(&self.path)?.sync().map(|()| Status::Done)
    }
}
