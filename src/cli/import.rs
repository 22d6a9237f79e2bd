//! `crimpfs import`.

use std::path::PathBuf;
use std::time::Instant;

use super::Status;
use super::output::say;
use super::quantities::{count, duration, size};
use super::reporter::{Reporter, is_watched};
use crate::codec::Profile;
use crate::error::Result;
use crate::transfer::import::{Import, Owners};

/// Copy or move the contents of a directory into an unmounted store
///
/// Keeps modes, times, hard links, holes, xattrs, ACLs and, when run by root, owners. Run it again to resume. A
/// name that the store already has with other content is reported and left alone, and so is an unreadable file.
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
    /// Keep other users' files theirs, as root's import does; they may then be closed to you in the mount
    #[arg(long)]
    same_owner: bool,
    /// off, fast, balanced, small, tight or archive; the last three end by optimizing the store
    #[arg(long, value_name = "PROFILE", default_value = "balanced")]
    profile: Profile,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let Self { source, store, is_move, same_owner, profile } = &self;
        let owners = if *same_owner { Owners::Same } else { Owners::as_with_cp() };
        let (is_move, profile, wants_total) = (*is_move, *profile, is_watched());
        let import = Import { source, store, profile, owners, is_move, wants_total };
        let (began, mut reporter) = (Instant::now(), Reporter::new(source));
        let Some(transferred) = reporter.stage("Importing", |observer| import.copy(observer))
        else {
            return reporter.finish(Ok(()));
        };
        if profile > Profile::Balanced {
            reporter.stage("Optimizing", |observer| import.recompress(observer));
        }
        let (files, time) =
            (count(transferred.files, "file"), duration(began.elapsed().as_secs_f64()));
        let mut line = format!("Imported {files} ({}) in {time}", size(transferred.bytes));
        if transferred.present > 0 {
            line += &format!("; {} already there", transferred.present);
        }
        if is_move {
            line += &format!("; {} removed from the source", transferred.removed);
        }
        reporter.finish(say(line + "."))
    }
}
