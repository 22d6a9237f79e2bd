//! The `-o` spelling of the mount flags, and the form in which mount(8) calls us.

use std::ffi::OsString;
use std::str::FromStr;
use std::time::Duration;

use clap::CommandFactory;
use rustix::mount::MountFlags;

use super::{Cli, units};
use crate::codec::{Pipeline, Policy, Profile};
use crate::daemon::Config;
use crate::store::Access;

const OURS: &str =
    "profile=, codec=, cache_size=, cold_after=, log=, foreground, read_only, allow_other";
/// Each with the option that sets it and the one that clears it.
const FLAGS: [(&str, &str, MountFlags); 6] = [
    ("nosuid", "suid", MountFlags::NOSUID),
    ("nodev", "dev", MountFlags::NODEV),
    ("noexec", "exec", MountFlags::NOEXEC),
    ("noatime", "atime", MountFlags::NOATIME),
    ("sync", "async", MountFlags::SYNCHRONOUS),
    ("dirsync", "nodirsync", MountFlags::DIRSYNC),
];
/// Meant for mount(8) or systemd, or true of every crimpfs mount.
const PASSED_OVER: &str = "defaults auto noauto user nouser users owner group nofail _netdev comment default_permissions \
    acl user_xattr relatime norelatime strictatime nostrictatime diratime nodiratime lazytime nolazytime \
    iversion noiversion nomand silent loud nonempty";

/// `None` is never.
#[derive(Debug, Clone, Copy)]
pub struct ColdAfter(pub Option<Duration>);

impl FromStr for ColdAfter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().eq_ignore_ascii_case("never") {
            true => Ok(Self(None)),
            false => units::parse_duration(text)
                .map(|duration| Self(Some(duration)))
                .map_err(|error| error + ", or never"),
        }
    }
}

/// mount.fuse3 runs `crimpfs STORE MOUNTPOINT -o OPTIONS`; this turns that into the `mount` subcommand.
pub fn rewrite_helper_call(mut args: Vec<OsString>) -> Vec<OsString> {
    if let [_, store, _, flag, options] = &mut args[..]
        && flag == "-o"
        && !store.as_encoded_bytes().starts_with(b"-")
        && Cli::command().find_subcommand(&store).is_none()
    {
        // It appends these two unless their opposites were given, which would defeat our defaults.
        // Where the user asked for them too, they stand earlier in the list.
        if let Some(mut text) = options.to_str() {
            text = text.strip_suffix(",suid").unwrap_or(text);
            *options = text.strip_suffix(",dev").unwrap_or(text).to_owned().into();
        }
        args.insert(1, "mount".into());
    }
    args
}

pub fn apply(options: &str, config: &mut Config) -> Result<(), String> {
    let mut options =
        options.split(',').map(str::trim).filter(|option| !option.is_empty()).peekable();
    while let Some(option) = options.next() {
        let (name, value) = option
            .split_once('=')
            .map_or((option, None), |(name, value)| (name, Some(value.trim_matches('"'))));
        let invalid =
            |problem: String| format!("the mount option {option:?} is not valid: {problem}");
        match (name.replace('-', "_").as_str(), value) {
            ("profile", Some(value)) => {
                config.options.policy =
                    Policy::Profile(value.parse::<Profile>().map_err(|error| invalid(error.0))?)
            }
            ("codec", Some(value)) => {
                // A codec's parameters are separated by commas too.
                let mut spec = value.to_owned();
                while let Some(more) =
                    options.next_if(|next| spec.contains(':') && continues_codec(next))
                {
                    spec = format!("{spec},{}", more.trim_matches('"'));
                }
                config.options.policy =
                    Policy::Codec(spec.parse::<Pipeline>().map_err(|error| invalid(error.0))?);
            }
            ("cache_size", Some(value)) => {
                config.options.cache_size = units::parse_size(value).map_err(invalid)?
            }
            ("cold_after", Some(value)) => {
                config.cold_after = value.parse::<ColdAfter>().map_err(invalid)?.0
            }
            ("log", Some(value)) => config.log = Some(value.into()),
            ("foreground", None) => config.foreground = true,
            ("allow_other", None) => config.allow_other = true,
            ("ro" | "read_only", None) => config.options.access = Access::ReadOnly,
            // mount(8) passes this unasked, so it must not undo a request to write nothing.
            ("rw", None) => {}
            ("remount", None) => {
                return Err("crimpfs cannot be remounted: unmount it and mount it again".into());
            }
            (name, _)
                if name.starts_with("x_")
                    || name.starts_with("X_")
                    || PASSED_OVER.split(' ').any(|known| known == name) => {}
            (name, _) => match FLAGS
                .iter()
                .find(|(set, clear, _)| value.is_none() && [*set, *clear].contains(&name))
            {
                Some((set, _, flag)) => config.flags.set(*flag, name == *set),
                None => {
                    return Err(format!(
                        "unknown mount option {option:?}; besides the standard ones there are {OURS}"
                    ));
                }
            },
        }
    }
    Ok(())
}

fn continues_codec(option: &str) -> bool {
    let is_parameter = |key: &str| {
        crate::codec::registry::all().flat_map(|codec| codec.params).any(|param| param.name == key)
    };
    option.split_once('=').is_some_and(|(key, _)| is_parameter(key))
}
