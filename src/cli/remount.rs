//! `crimpfs mount -o remount`: the options change the flags that the mount has now.

use rustix::mount::MountFlags;

use super::{Status, mount, mount_options, output};
use crate::daemon::{Config, remounting};
use crate::disk::Access;
use crate::error::Result;

/// mount(8) copies these from the mount table.
const OF_THE_KERNEL: [&str; 4] = ["user_id", "group_id", "blksize", "seclabel"];

pub fn is_asked_for(options: &str) -> bool {
    mount_options::split(options).contains(&"remount")
}

/// `config` has what the flags of the command ask for.
pub fn run(mut config: Config, options: &str) -> Result<Status> {
    let mount = remounting::find(&config.store, &config.mountpoint)?;
    let mut options = mount_options::split(options);
    options.retain(|option| *option != "remount" && !OF_THE_KERNEL.contains(&&*name_of(option)));
    config.flags = mount.flags;
    if let Err(problem) = mount_options::apply(&options.join(","), &mut config) {
        output::complain(problem);
        return Ok(Status::Usage);
    }
    if config.options.access == Access::ReadOnly {
        config.flags.insert(MountFlags::RDONLY);
    } else if options.contains(&"rw") {
        config.flags.remove(MountFlags::RDONLY);
    }
    let defaults = mount::defaults(&config.store).fixed_options();
    let names: Vec<_> = options.into_iter().map(name_of).collect();
    let mut asked_for = config.fixed_options();
    asked_for.retain(|option| names.contains(&option.name) || !defaults.contains(option));
    remounting::remount(&mount, config.flags, asked_for)?;
    Ok(Status::Done)
}

fn name_of(option: &str) -> String {
    option.split('=').next().unwrap_or_default().replace('-', "_")
}
