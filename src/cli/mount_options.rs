//! The `-o` spelling of the mount flags, and the form in which mount(8) calls us.

use std::ffi::OsString;
use std::str::FromStr;
use std::time::Duration;

use clap::CommandFactory;
use rustix::mount::MountFlags;

use super::{Cli, quantities};
use crate::codec::{Pipeline, Policy, Profile};
use crate::daemon::Config;
use crate::disk::Access;

/// Our own options: those that take a value, and those that take none.
const VALUED: [&str; 5] = ["profile", "codec", "cache_size", "cold_after", "log"];
const SWITCHES: [&str; 10] = [
    "foreground",
    "no_create",
    "read_only",
    "allow_other",
    "writeback",
    "wait_on_sync",
    "plain_scheduler",
    "debug",
    "allow_suid",
    "allow_dev",
];
/// Each with the option that sets it and the one that clears it.
const FLAGS: [(&str, &str, MountFlags); 7] = [
    ("nosuid", "suid", MountFlags::NOSUID),
    ("nodev", "dev", MountFlags::NODEV),
    ("noexec", "exec", MountFlags::NOEXEC),
    ("noatime", "atime", MountFlags::NOATIME),
    ("sync", "async", MountFlags::SYNCHRONOUS),
    ("dirsync", "nodirsync", MountFlags::DIRSYNC),
    ("nosymfollow", "symfollow", MountFlags::NOSYMFOLLOW),
];
/// Meant for mount(8) or systemd, or true of every crimpfs mount. mount(8) passes `rw` unasked, so
/// that must not undo a request to write nothing.
const PASSED_OVER: &str = "rw defaults auto noauto user nouser users owner group nofail _netdev \
    comment default_permissions acl user_xattr relatime norelatime strictatime nostrictatime \
    diratime nodiratime lazytime nolazytime iversion noiversion mand nomand silent loud nonempty";

/// `None` is never.
#[derive(Debug, Clone, Copy)]
pub struct ColdAfter(pub Option<Duration>);

impl FromStr for ColdAfter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().eq_ignore_ascii_case("never") {
            true => Ok(Self(None)),
            false => quantities::parse_duration(text)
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
        if let Some(mut text) = options.to_str() {
            text = text.strip_suffix(",suid").unwrap_or(text);
            *options = text.strip_suffix(",dev").unwrap_or(text).to_owned().into();
        }
        args.insert(1, "mount".into());
    }
    args
}

/// Applies a comma-separated list. Double quotes protect the commas in a value.
pub fn apply(options: &str, config: &mut Config) -> Result<(), String> {
    if options.matches('"').count() % 2 == 1 {
        return Err(format!("a quote is not closed in the mount options {options:?}"));
    }
    let mut is_quoted = false;
    let is_separator = |letter| {
        is_quoted ^= letter == '"';
        letter == ',' && !is_quoted
    };
    let mut options =
        options.split(is_separator).map(str::trim).filter(|option| !option.is_empty()).peekable();
    while let Some(option) = options.next() {
        let Some((name, value)) = option.split_once('=') else {
            set(option, None, config)?;
            continue;
        };
        // A codec's parameters are separated by commas too.
        let mut value = value.trim_matches('"').to_owned();
        while let Some(more) =
            options.next_if(|next| name == "codec" && value.contains(':') && continues_codec(next))
        {
            value = format!("{value},{more}");
        }
        set(name, Some(&value), config)?;
    }
    Ok(())
}

/// Applies one option, whose name may have hyphens for underscores.
pub fn set(written: &str, value: Option<&str>, config: &mut Config) -> Result<(), String> {
    let name = written.replace('-', "_");
    let name = name.as_str();
    if name.starts_with("x_")
        || name.starts_with("X_")
        || PASSED_OVER.split(' ').any(|known| known == name)
    {
        return Ok(());
    }
    let invalid = |problem: String| format!("the mount option {written} is not valid: {problem}");
    let flag = FLAGS.iter().find(|(set, clear, _)| [*set, *clear].contains(&name));
    match (name, value, flag) {
        (_, None | Some(""), _) if VALUED.contains(&name) => {
            return Err(format!("the mount option {written} needs a value after ="));
        }
        ("profile", Some(value), _) => {
            config.options.policy =
                Policy::Profile(value.parse::<Profile>().map_err(|error| invalid(error.0))?)
        }
        ("codec", Some(value), _) => {
            config.options.policy =
                Policy::Codec(value.parse::<Pipeline>().map_err(|error| invalid(error.0))?)
        }
        ("cache_size", Some(value), _) => {
            config.options.cache_size = quantities::parse_size(value).map_err(invalid)?
        }
        ("cold_after", Some(value), _) => {
            config.cold_after = value.parse::<ColdAfter>().map_err(invalid)?.0
        }
        ("log", Some(value), _) => config.log = Some(value.into()),
        ("foreground", None, _) => config.foreground = true,
        ("no_create", None, _) => config.options.create = false,
        ("ro" | "read_only", None, _) => config.options.access = Access::ReadOnly,
        ("allow_other", None, _) => config.allow_other = true,
        ("writeback", None, _) => config.writeback = true,
        ("wait_on_sync", None, _) => config.wait_on_sync = true,
        ("plain_scheduler", None, _) => config.plain_scheduler = true,
        ("debug", None, _) => config.debug = true,
        // mount(8) swallows `suid` and `dev`, so fstab needs other words for them.
        ("allow_suid", None, _) => config.flags.remove(MountFlags::NOSUID),
        ("allow_dev", None, _) => config.flags.remove(MountFlags::NODEV),
        (_, None, Some((set, _, flag))) => config.flags.set(*flag, name == *set),
        ("remount", ..) => {
            return Err("remount is not supported: unmount and mount again".into());
        }
        _ if flag.is_some() || name == "ro" || SWITCHES.contains(&name) => {
            return Err(format!("the mount option {written} takes no value"));
        }
        _ => {
            return Err(format!(
                "unknown mount option {written:?}; besides the standard ones there are {}=, {}",
                VALUED.join("=, "),
                SWITCHES.join(", ")
            ));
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
