//! `crimpfs check`.

use std::path::PathBuf;
use std::sync::Arc;

use super::Status;
use super::output::{self, Meter, say};
use super::quantities::{count, size};
use super::target::{Place, Target, mismatch};
use crate::daemon::commands::{Command, Reply};
use crate::daemon::stores;
use crate::disk::{Access, Disk};
use crate::error::{Error, Result};
use crate::maintain::check::Report;
use crate::maintain::repair;
use crate::text::show;

/// The text form lists this many problems; damaged files are all listed.
const MAX_PROBLEMS: usize = 20;

/// Verify every checksum, reference and count, and list damaged files
///
/// Exits with 3 if there is damage, and with --repair if data or names were lost for good.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs check ./store --repair")]
pub struct Args {
    /// A store, or any path in its mount
    #[arg(value_name = "STORE|MOUNTPOINT")]
    path: PathBuf,
    /// Make an unmounted store whole again; replaced files are kept in it as replaced-*
    #[arg(long)]
    repair: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Verdict<'a> {
    clean: bool,
    #[serde(flatten)]
    report: &'a Report,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let report = self.report(&Target::find(&self.path)?)?;
        let clean = report.is_clean();
        let printed = if self.json {
            output::json(&Verdict { clean, report: &report })
        } else {
            print(&report, self.repair)
        };

        // Damage must show in the status even if nobody reads the output.
        if clean || (self.repair && !report.has_losses) {
            printed.map(|()| Status::Done)
        } else {
            Ok(Status::Damage)
        }
    }

    fn report(&self, target: &Target) -> Result<Report> {
        let meter = Meter::new("Checking");
        match &target.place {
            Place::Mount(mount, _) if self.repair => Err(Error::Refused(format!(
                "a mounted store cannot be repaired: unmount {} and name {}",
                show(&mount.point),
                show(&mount.store)
            ))),
            Place::Mount(..) => {
                match target.call(Command::Check, &mut |reply| {
                    meter.follow(&reply);
                    Ok(())
                })? {
                    Reply::Checked(report) => Ok(report),
                    _ => Err(mismatch()),
                }
            }
            Place::Store(path) => {
                // The report says all that the log would.
                crate::daemon::logging::turn_off();
                let disk: Arc<dyn Disk> = stores::lock(
                    path,
                    if self.repair { Access::ReadWrite } else { Access::ReadOnly },
                )?;
                let work = if self.repair { repair::repair } else { repair::check_store };
                work(&disk, &mut |progress| {
                    meter.show(progress);
                    Ok(())
                })
                .map_err(|error| Error::Refused(format!("{}: {error}", target.name)))
            }
        }
    }
}

fn print(report: &Report, repaired: bool) -> Result<()> {
    report
        .problems
        .iter()
        .take(MAX_PROBLEMS)
        .try_for_each(|problem| say(format_args!("problem: {problem}")))?;
    if report.problems.len() > MAX_PROBLEMS {
        say("and more problems, which --json lists")?;
    }
    for (title, lines) in [
        ("damaged", &report.damaged_files),
        ("known loss", &report.lost_files),
        ("repair", &report.repairs),
    ] {
        lines.iter().try_for_each(|line| say(format_args!("{title}: {line}")))?;
    }
    if report.unverified > 0 {
        say(format_args!(
            "{} changed during the check, and went unverified.",
            count(report.unverified, "count")
        ))?;
    }
    let verdict = match (report.is_clean(), repaired) {
        (true, _) => "no damage found",
        (false, true) => "the store is repaired",
        (false, false) => "damage found; unmount and run crimpfs check --repair",
    };
    say(format_args!(
        "Checked {} and {} ({}): {verdict}.",
        count(report.files, "file"),
        count(report.chunks, "chunk"),
        size(report.verified_bytes)
    ))
}
