//! `crimpfs optimize`.

use std::path::PathBuf;

use super::Status;
use super::output::{self, Meter, say};
use super::policy::Choice;
use super::quantities::{count, duration, size};
use super::target::{Target, mismatch};
use crate::daemon::commands::{Command, Reply};
use crate::error::Result;

/// Recompress, repack and deduplicate now
///
/// Without a flag each file gets its own policy, but at least the mount's cold profile, or else small; one set to
/// off, fast or a codec keeps that. Data never grows and finished work is skipped, so it is safe to interrupt and run again.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs optimize mnt/old-projects --profile archive")]
pub struct Args {
    /// A path in a mount, or an unmounted store
    path: PathBuf,
    #[command(flatten)]
    choice: Choice,
    /// Predict the saving and the time, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let command = Command::Optimize {
            policy: self.choice.policy().map(|policy| policy.to_string()),
            dry_run: self.dry_run,
        };
        let meter = Meter::new(if self.dry_run { "Sampling" } else { "Optimizing" });
        let reply = Target::find(&self.path)?.call(command, &mut |reply| {
            meter.follow(&reply);
            Ok(())
        });
        drop(meter);
        let Reply::Optimized(report) = reply? else { return Err(mismatch()) };
        let (work, time) = (
            format!("{} in {}", size(report.bytes), count(report.files, "file")),
            duration(report.seconds),
        );
        let (saved, duplicates) = (size(report.saved_bytes), size(report.deduplicated_bytes));
        match report.bytes {
            0 => say("Nothing to do: everything is already optimized.")?,
            _ if self.dry_run => say(format_args!(
                "Optimizing {work} would save about {saved} and take about {time}; {duplicates} are duplicates."
            ))?,
            _ => say(format_args!(
                "Optimized {work} in {time}: saved {saved}; {duplicates} were duplicates."
            ))?,
        }
        if report.denied > 0 {
            output::complain(format_args!(
                "paths left alone because they belong to others: {}",
                report.denied
            ));
        }
        report.damaged.iter().for_each(|path| {
            output::complain(format_args!(
                "{path} is damaged, and was left as it is: run crimpfs check"
            ))
        });
        Ok(if report.damaged.is_empty() { Status::Done } else { Status::Damage })
    }
}
