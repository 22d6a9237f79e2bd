//! `crimpfs policy`, and the two flags by which other commands name a policy too.

use std::path::PathBuf;

use super::Status;
use super::output::say;
use super::target::{Target, mismatch};
use crate::codec::{Pipeline, Policy, Profile};
use crate::daemon::commands::{Command, Reply};
use crate::error::Result;

#[derive(clap::Args, Default)]
pub struct Choice {
    /// The trade between space and speed: off, fast, balanced, small, tight or archive
    #[arg(long, value_name = "PROFILE", conflicts_with = "codec")]
    pub profile: Option<Profile>,
    /// One codec for everything, such as zstd:level=19 or delta:width=2+zstd
    #[arg(long, value_name = "CODEC")]
    pub codec: Option<Pipeline>,
}

impl Choice {
    pub fn policy(&self) -> Option<Policy> {
        self.profile.map(Policy::Profile).or_else(|| self.codec.clone().map(Policy::Codec))
    }
}

/// Show or set how a file or directory is compressed
///
/// Everything below a directory inherits its policy. It applies to data written from now on; optimize
/// applies it to what is already there.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs policy mnt/logs --profile archive")]
pub struct Args {
    /// A file or directory in a mount
    path: PathBuf,
    #[command(flatten)]
    choice: Choice,
    /// Drop the path's own policy and follow its directory again
    #[arg(long, conflicts_with_all = ["profile", "codec"])]
    inherit: bool,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let policy = self.choice.policy().map(|policy| policy.to_string());
        let command = if policy.is_some() || self.inherit {
            Command::SetPolicy(policy)
        } else {
            Command::ShowPolicy
        };
        let Reply::Policy(report) =
            Target::find_mounted(&self.path)?.call(command, &mut |_| Ok(()))?
        else {
            return Err(mismatch());
        };
        let origin = match report.inherited_from {
            _ if report.is_own => "set here".into(),
            Some(directory) => format!("inherited from {directory}"),
            None => "the mount's default".into(),
        };
        say(format_args!("{} ({origin})", report.policy)).map(|()| Status::Done)
    }
}
