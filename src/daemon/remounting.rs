//! What a command does to change the flags of a live mount. The daemon and its store stay as they are.

use std::path::Path;

use rustix::mount::MountFlags;
use serde::{Deserialize, Serialize};

use super::channel::{IoctlChannel, Probe};
use super::commands::Call;
use super::mounts::{self, Mount};
use super::{Config, kernel, syncing};
use crate::disk::Access;
use crate::error::{Error, Result};
use crate::text::show;

/// One of the daemon's own options, which hold until it ends.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FixedOption {
    pub name: String,
    /// Only for comparing.
    value: String,
}

impl Config {
    pub fn fixed_options(&self) -> Vec<FixedOption> {
        let options = [
            ("profile", self.options.policy.to_string()),
            ("codec", self.options.policy.to_string()),
            ("cache_size", self.options.cache_size.to_string()),
            ("cold_after", format!("{:?}", self.cold_after)),
            ("cold_profile", self.cold_profile.to_string()),
            ("log", format!("{:?}", self.log)),
            ("allow_other", self.allow_other.to_string()),
            ("writeback", self.writeback.to_string()),
            ("wait_on_sync", self.wait_on_sync.to_string()),
            ("plain_scheduler", self.plain_scheduler.to_string()),
            ("debug", self.debug.to_string()),
            ("hide_snapshots", self.shows_snapshots.to_string()),
        ];
        options.map(|(name, value)| FixedOption { name: name.into(), value }).into()
    }
}

/// What a remount asks of the daemon.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Demands {
    is_writable: bool,
    /// mount(8) repeats those of fstab, so they are an error only if they differ.
    options: Vec<FixedOption>,
}

impl Demands {
    /// `config` is what the daemon was started with.
    pub fn check(&self, config: &Config) -> Result<()> {
        if self.is_writable && config.options.access == Access::ReadOnly {
            return Err(Error::Refused(
                "the store was opened read-only: unmount it, and mount it again".into(),
            ));
        }
        let in_force = config.fixed_options();
        match self.options.iter().find(|option| !in_force.contains(option)) {
            None => Ok(()),
            Some(FixedOption { name, .. }) => Err(Error::Refused(format!(
                "a remount cannot change {name}: unmount, and mount again"
            ))),
        }
    }
}

pub fn find(store: &Path, mountpoint: &Path) -> Result<Mount> {
    let point = show(mountpoint);
    let Some(mount) = mounts::at(&mounts::absolute(mountpoint)?)? else {
        return Err(Error::Refused(format!("{point} is not a crimpfs mount: leave out remount")));
    };
    if mount.store != mounts::absolute(store)? {
        let (mounted, store) = (show(&mount.store), show(store));
        return Err(Error::Refused(format!("{point} has the store {mounted}, and not {store}")));
    }
    Ok(mount)
}

/// A mount that turns read-only has everything durable when this returns.
pub fn remount(mount: &Mount, flags: MountFlags, options: Vec<FixedOption>) -> Result<()> {
    let channel = IoctlChannel::open(mount)?;
    if !matches!(channel.probe(), Probe::Listening(_)) {
        return Err(Error::Refused(format!(
            "the daemon of {} does not answer: unmount, and mount again",
            show(&mount.point)
        )));
    }
    let is_writable = !flags.contains(MountFlags::RDONLY);
    channel.call(&Call::CheckRemount(Demands { is_writable, options }))?;
    let sync = || if is_writable { Ok(()) } else { syncing::sync(mount, Path::new("")) };
    // The kernel does not flush a read-only mount. A store that has failed must still turn read-only, so this is
    // reported last.
    let synced = sync();
    kernel::remount(mount, flags)?;
    channel.call(&Call::Remounted)?;
    // Programs could write until the kernel had changed the flags.
    synced.and(sync())
}
