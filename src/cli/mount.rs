//! `crimpfs mount`.

use std::path::{Path, PathBuf};

use clap::Parser;
use rustix::mount::MountFlags;

use super::mount_options::{self, ColdAfter};
use super::policy::Choice;
use super::{Status, output, quantities, remount};
use crate::codec::Profile;
use crate::daemon::{self, Config};
use crate::disk::Access;
use crate::error::Result;
use crate::store::Options;

/// Mount a store, creating it and the mount point if need be
///
/// Returns once the mount is usable. After a crash or a kill, run the same command again.
#[derive(clap::Parser)]
#[command(after_help = "Example:\n  crimpfs mount ./store ./mnt --cold-after 30m\n\n\
    In /etc/fstab, after crimpfs init /srv/store:\n  /srv/store  /srv/data  fuse.crimpfs  no_create,allow_other,cache_size=1g  0  0")]
pub struct Args {
    /// The directory that holds the compressed data: a store, empty or missing
    store: PathBuf,
    /// Where the files appear
    mountpoint: PathBuf,
    #[command(flatten)]
    choice: Choice,
    /// Memory for decoded chunks
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = quantities::parse_size)]
    cache_size: u64,
    /// Optimize data in the background once it has not been written for this long, or never
    #[arg(long, value_name = "DURATION", default_value = "1h")]
    cold_after: ColdAfter,
    /// What the background pass and a plain optimize aim for: small, tight or archive
    #[arg(long, value_name = "PROFILE", default_value = "small", value_parser = mount_options::parse_cold_profile)]
    cold_profile: Profile,
    /// Stay attached, log to standard error, and return once unmounted
    #[arg(long, short)]
    foreground: bool,
    /// Write nothing to the store
    #[arg(long)]
    read_only: bool,
    /// Refuse a store that does not exist yet, and a mount point that has files
    #[arg(long)]
    no_create: bool,
    /// Let other users in, subject to permissions and ACLs
    #[arg(long)]
    allow_other: bool,
    /// Let the kernel collect writes: faster for small ones, but only fsync and close report a full disk
    #[arg(long)]
    writeback: bool,
    /// Make the system's own sync and umount wait until all is durable; root only
    #[arg(long)]
    wait_on_sync: bool,
    /// Never poll for requests or move threads between cores: less CPU time, slower small requests
    #[arg(long)]
    plain_scheduler: bool,
    /// Do not show the snapshots under .snapshots
    #[arg(long)]
    hide_snapshots: bool,
    /// Append the log to this file instead of the journal
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Log each request with its arguments, result and time; crimpfs debug switches this on a live mount
    #[arg(long)]
    debug: bool,
    /// Comma-separated options as in fstab: any flag above, such as cache_size=1g, and the standard ones
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<String>,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let options = self.options.join(",");
        let mut config = self.config();
        if remount::is_asked_for(&options) {
            return remount::run(config, &options);
        }
        if let Err(problem) = mount_options::apply(&options, &mut config) {
            output::complain(problem);
            return Ok(Status::Usage);
        }
        start(config)
    }

    /// What the flags ask for, before `-o` is applied.
    fn config(self) -> Config {
        Config {
            store: self.store,
            mountpoint: self.mountpoint,
            options: Options {
                access: if self.read_only { Access::ReadOnly } else { Access::ReadWrite },
                create: !self.no_create,
                policy: self.choice.policy().unwrap_or_default(),
                cache_size: self.cache_size,
                ..Options::default()
            },
            cold_after: self.cold_after.0,
            cold_profile: self.cold_profile,
            foreground: self.foreground,
            allow_other: self.allow_other,
            writeback: self.writeback,
            wait_on_sync: self.wait_on_sync,
            flags: MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME,
            log: self.log,
            debug: self.debug,
            plain_scheduler: self.plain_scheduler,
            shows_snapshots: !self.hide_snapshots,
        }
    }
}

/// What `mount` does when it is given no flag. The caller fills in the mount point.
pub fn defaults(store: &Path) -> Config {
    Config { store: store.into(), ..Args::parse_from(["mount", "STORE", "MOUNTPOINT"]).config() }
}

pub fn start(mut config: Config) -> Result<Status> {
    config.flags.set(MountFlags::RDONLY, config.options.access == Access::ReadOnly);
    let mounted = daemon::mount(config)?;
    for notice in mounted.notices {
        output::complain(notice);
    }
    if let Some(daemon) = mounted.daemon {
        daemon.run_in_foreground()?;
    }
    Ok(Status::Done)
}
