//! `crimpfs import`.

use std::path::PathBuf;
use std::time::Instant;

use super::Status;
use super::output::say;
use super::quantities::{count, duration, size};
use super::reporter::{Reporter, is_watched};
use crate::codec::Profile;
use crate::error::Result;
use crate::transfer::import::Import;

/// Copy or move the contents of a directory into an unmounted store
///
/// Keeps owners, modes, times, hard links, holes, xattrs and ACLs. Run it again to resume. A name that the
/// store already has with other content is reported and left alone, and so is a file that cannot be read.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs import ~/projects ./store --move")]
pub struct Args {
    /// The directory that becomes the store's root
    source: PathBuf,
    /// The store; made if it does not exist
    store: PathBuf,
    /// Remove each source file once it is durable, read back and unchanged
    #[arg(long = "move")]
    is_move: bool,
    /// off, fast, balanced, small or archive; the last two end by optimizing the store
    #[arg(long, value_name = "PROFILE", default_value = "balanced")]
    profile: Profile,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let Self { source, store, is_move, profile } = &self;
        let (is_move, profile, wants_total) = (*is_move, *profile, is_watched());
        let import = Import { source, store, profile, is_move, wants_total };
        let (began, mut reporter) = (Instant::now(), Reporter::new(source));
        let Some(tally) = reporter.stage("Importing", |observer| import.copy(observer)) else {
            return reporter.finish(Ok(()));
        };
        if profile > Profile::Balanced {
            reporter.stage("Optimizing", |observer| import.recompress(observer));
        }
        let (files, time) = (count(tally.files, "file"), duration(began.elapsed().as_secs_f64()));
        let mut line = format!("Imported {files} ({}) in {time}", size(tally.bytes));
        if tally.present > 0 {
            line += &format!("; {} already there", tally.present);
        }
        if is_move {
            line += &format!("; {} removed from the source", tally.removed);
        }
        reporter.finish(say(line + "."))
    }
}
