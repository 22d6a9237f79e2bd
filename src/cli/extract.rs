//! `crimpfs extract`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Instant;

use super::Status;
use super::output::say;
use super::quantities::{count, duration, size};
use super::reporter::{Reporter, is_watched};
use crate::error::Result;
use crate::fs::SNAPSHOTS_NAME;
use crate::transfer::extract::Extract;

/// Copy files out of an unmounted store, even a damaged or read-only one
///
/// Needs no FUSE and never writes to the store. Restores modes, times, hard links, holes, xattrs and, where
/// allowed, owners. Overwrites nothing. Damaged files are named and left out, and the exit status is then 3.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs extract ./store ./restored photos/2024 notes.txt")]
pub struct Args {
    /// The store to read
    store: PathBuf,
    /// The directory that stands for the store's root; made if it does not exist
    destination: PathBuf,
    /// Only these files and directories, named from the store's root
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Take the files from this snapshot
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let Self { store, destination, paths, snapshot } = &self;
        let snapshot = snapshot.as_ref().map(|name| name.as_bytes());
        let extract = Extract { store, destination, paths, snapshot, wants_total: is_watched() };
        let root = match &self.snapshot {
            Some(name) => store.join(OsStr::from_bytes(SNAPSHOTS_NAME)).join(name),
            None => store.clone(),
        };
        let (began, mut reporter) = (Instant::now(), Reporter::new(&root));
        let Some(transferred) = reporter.stage("Extracting", |observer| extract.run(observer))
        else {
            return reporter.finish(Ok(()));
        };
        let (files, time) =
            (count(transferred.files, "file"), duration(began.elapsed().as_secs_f64()));
        let mut line = format!("Extracted {files} ({}) in {time}", size(transferred.bytes));
        if transferred.present > 0 {
            line += &format!("; {} already there", transferred.present);
        }
        reporter.finish(say(line + "."))
    }
}
