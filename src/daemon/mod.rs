//! The daemon's life from mounting to exit, and the ways in which other processes reach it or its store.

mod admin;
pub mod channel;
pub mod commands;
mod dead;
mod events;
mod flusher;
mod heap;
mod kernel;
pub mod logging;
pub mod mounts;
mod process;
pub mod remounting;
mod schedule;
mod serve;
pub mod snapshot_commands;
mod snapshot_mount;
mod startup;
pub mod stores;
pub mod syncing;
pub mod unmounting;
pub mod view;

use std::path::PathBuf;
use std::time::Duration;

use rustix::mount::MountFlags;

pub use startup::mount;

use crate::codec::Profile;
use crate::store::Options;

#[derive(Debug, Clone)]
pub struct Config {
    pub store: PathBuf,
    pub mountpoint: PathBuf,
    pub options: Options,
    /// `None` turns the background pass off.
    pub cold_after: Option<Duration>,
    /// What the background pass aims for: `small` or a stronger one.
    pub cold_profile: Profile,
    pub foreground: bool,
    pub allow_other: bool,
    /// The kernel collects writes in its cache, and sends them later.
    pub writeback: bool,
    /// The system's own `sync` and `umount` wait for the daemon.
    pub wait_on_sync: bool,
    pub flags: MountFlags,
    pub log: Option<PathBuf>,
    /// Each request is logged.
    pub debug: bool,
    /// Request threads neither poll nor change cores.
    pub plain_scheduler: bool,
    /// `.snapshots` leads to them.
    pub shows_snapshots: bool,
}
