//! `crimpfs init`.

use std::path::PathBuf;

use super::Status;
use super::output::say;
use crate::daemon::stores::{self, Initialized};
use crate::error::Result;
use crate::text::show;

/// Create an empty store, for mount --no-create
///
/// A store that is there already is left as it is. Either way crimpfs takes this for the store's place from
/// now on, and no longer waits for a disk that the path was on before.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs init /srv/store")]
pub struct Args {
    /// The directory for the compressed data: empty or missing
    store: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let store = show(&self.store);
        match stores::init(&self.store)? {
            Initialized::Created => say(format_args!("Created the store {store}."))?,
            Initialized::Existed => say(format_args!("{store} is a store already."))?,
        }
        Ok(Status::Done)
    }
}
