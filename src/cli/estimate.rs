//! `crimpfs estimate`.

use std::path::PathBuf;

use super::Status;
use super::output::{self, say};
use super::quantities::{count, size};
use super::reporter::Reporter;
use crate::error::Result;
use crate::text::show;
use crate::transfer::estimate::{Estimate, estimate};

/// Predict the size of a store of a directory under each profile, from samples
///
/// Sizes are for the whole store, metadata included; for small, tight and archive, after optimize. Nothing is written.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs estimate ~/projects")]
pub struct Args {
    /// Any directory
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let mut reporter = Reporter::new(&self.directory);
        let printed =
            match reporter.stage("Sampling", |observer| estimate(&self.directory, observer)) {
                Some(estimate) if self.json => output::json(&estimate),
                Some(estimate) => self.print(&estimate),
                None => Ok(()),
            };
        reporter.finish(printed)
    }

    fn print(&self, estimate: &Estimate) -> Result<()> {
        say(format_args!(
            "{}: {} in {}; {} on disk now",
            output::heading(&show(&self.directory)),
            size(estimate.logical_bytes),
            count(estimate.files, "file"),
            size(estimate.disk_bytes),
        ))?;
        let rows = estimate.profiles.iter().map(|row| {
            let saving = output::saving(estimate.logical_bytes, row.stored_bytes);
            vec![row.profile.into(), size(row.stored_bytes), format!("{:.2}", row.ratio), saving]
        });
        output::table(&["PROFILE", ">STORE", ">RATIO", "SAVED"], &rows.collect::<Vec<_>>())
    }
}
