//! The `-o` spelling of the mount flags, and the form in which mount(8) calls us.

use std::ffi::OsString;
use std::str::FromStr;
use std::time::Duration;

use clap::CommandFactory;
use rustix::mount::MountFlags;

use super::{Cli, quantities, remount};
use crate::codec::{Pipeline, Policy, Profile};
use crate::daemon::Config;
use crate::disk::Access;

/// Our own options: those that take a value, and those that take none.
const VALUED: [&str; 6] = ["profile", "codec", "cache_size", "cold_after", "cold_profile", "log"];
const SWITCHES: [&str; 11] = [
    "foreground",
    "no_create",
    "read_only",
    "allow_other",
    "writeback",
    "wait_on_sync",
    "plain_scheduler",
    "hide_snapshots",
    "debug",
    "allow_suid",
    "allow_dev",
];

/// A flag of the kernel's, with the option that sets it and the one that clears it.
struct KernelFlag {
    set: &'static str,
    clear: &'static str,
    flag: MountFlags,
}

const KERNEL_FLAGS: [KernelFlag; 6] = [
    KernelFlag { set: "nosuid", clear: "suid", flag: MountFlags::NOSUID },
    KernelFlag { set: "nodev", clear: "dev", flag: MountFlags::NODEV },
    KernelFlag { set: "noexec", clear: "exec", flag: MountFlags::NOEXEC },
    KernelFlag { set: "sync", clear: "async", flag: MountFlags::SYNCHRONOUS },
    KernelFlag { set: "dirsync", clear: "nodirsync", flag: MountFlags::DIRSYNC },
    KernelFlag { set: "nosymfollow", clear: "symfollow", flag: MountFlags::NOSYMFOLLOW },
];
/// Meant for mount(8) or systemd, or true of every crimpfs mount. mount(8) passes `rw` unasked, so
/// that must not undo a request to write nothing.
const PASSED_OVER: &str = "rw defaults auto noauto user nouser users owner group nofail _netdev \
    comment default_permissions acl user_xattr norelatime nostrictatime \
    diratime nodiratime lazytime nolazytime iversion noiversion mand nomand silent loud nonempty";

/// For a remount, mount(8) names all the flags that are to stay, and leaves out the words that clear one.
const UNLESS_NAMED: &str = "exec,async,symfollow,";

/// `None` is never.
#[derive(Debug, Clone, Copy)]
pub struct ColdAfter(pub Option<Duration>);

impl FromStr for ColdAfter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("never") {
            return Ok(Self(None));
        }
        match quantities::parse_duration(text) {
            Ok(duration) => Ok(Self(Some(duration))),
            Err(problem) => Err(problem + ", or never"),
        }
    }
}

pub fn parse_cold_profile(text: &str) -> Result<Profile, String> {
    match text.parse() {
        Ok(profile) if profile >= Profile::Small => Ok(profile),
        _ => Err(format!("expected small, tight or archive, not {text:?}")),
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
            text = text.strip_suffix(",dev").unwrap_or(text);
            let implied = if remount::is_asked_for(text) { UNLESS_NAMED } else { "" };
            *options = format!("{implied}{}", with_restrictions_last(text)).into();
        }
        args.insert(1, "mount".into());
    }
    args
}

/// mount(8) moves `nosuid` and `nodev` to the front, where `allow_suid` and `allow_dev` would undo them.
fn with_restrictions_last(options: &str) -> String {
    let mut ordered = options.to_owned();
    // For a remount without fstab it copies them from the mount table, along with this, and nobody has asked for them.
    if split(options).iter().any(|option| option.starts_with("user_id=")) {
        return ordered;
    }
    for option in split(options) {
        if matches!(option, "nosuid" | "nodev") {
            ordered = format!("{ordered},{option}");
        }
    }
    ordered
}

/// Applies a comma-separated list. Double quotes protect the commas in a value.
pub fn apply(options: &str, config: &mut Config) -> Result<(), String> {
    if options.matches('"').count() % 2 == 1 {
        return Err(format!("a quote is not closed in the mount options {options:?}"));
    }
    let mut options = split(options).into_iter().peekable();
    while let Some(option) = options.next() {
        let Some((name, value)) = option.split_once('=') else {
            set(option, None, config)?;
            continue;
        };
        let mut value = value.trim_matches('"').to_owned();
        // A codec's parameters are separated by commas too.
        if name == "codec" && value.contains(':') {
            while let Some(parameter) = options.next_if(|next| continues_codec(next)) {
                value = format!("{value},{parameter}");
            }
        }
        set(name, Some(&value), config)?;
    }
    Ok(())
}

/// Splits at the commas outside quotes, and leaves out empty options.
pub fn split(list: &str) -> Vec<&str> {
    let mut options = Vec::new();
    let mut start = 0;
    let mut is_quoted = false;
    for (index, letter) in list.char_indices() {
        if letter == '"' {
            is_quoted = !is_quoted;
        } else if letter == ',' && !is_quoted {
            options.push(list[start..index].trim());
            start = index + 1;
        }
    }
    options.push(list[start..].trim());
    options.retain(|option| !option.is_empty());
    options
}

/// Applies one option, whose name may have hyphens for underscores.
pub fn set(written: &str, value: Option<&str>, config: &mut Config) -> Result<(), String> {
    let name = written.replace('-', "_");
    let name = name.as_str();
    let is_for_others = name.starts_with("x_") || name.starts_with("X_");
    if is_for_others || PASSED_OVER.split(' ').any(|known| known == name) {
        return Ok(());
    }
    if name == "remount" {
        return Err("remount is only for the command line".into());
    }
    if VALUED.contains(&name) {
        return match value {
            None | Some("") => Err(format!("the mount option {written} needs a value after =")),
            Some(value) => set_value(name, value, config)
                .map_err(|problem| format!("the mount option {written} is not valid: {problem}")),
        };
    }
    if !set_switch(name, config) {
        return Err(format!(
            "unknown mount option {written:?}; besides the standard ones there are {}=, {}",
            VALUED.join("=, "),
            SWITCHES.join(", ")
        ));
    }
    if value.is_some() {
        return Err(format!("the mount option {written} takes no value"));
    }
    Ok(())
}

/// `name` is one of `VALUED`.
fn set_value(name: &str, value: &str, config: &mut Config) -> Result<(), String> {
    match name {
        "profile" => {
            let profile = value.parse::<Profile>().map_err(|error| error.0)?;
            config.options.policy = Policy::Profile(profile);
        }
        "codec" => {
            let pipeline = value.parse::<Pipeline>().map_err(|error| error.0)?;
            config.options.policy = Policy::Codec(pipeline);
        }
        "cache_size" => config.options.cache_size = quantities::parse_size(value)?,
        "cold_after" => config.cold_after = value.parse::<ColdAfter>()?.0,
        "cold_profile" => config.cold_profile = parse_cold_profile(value)?,
        "log" => config.log = Some(value.into()),
        _ => return Err("it takes no value".into()),
    }
    Ok(())
}

/// False if there is no such option.
fn set_switch(name: &str, config: &mut Config) -> bool {
    for KernelFlag { set, clear, flag } in KERNEL_FLAGS {
        if name == set || name == clear {
            config.flags.set(flag, name == set);
            return true;
        }
    }
    match name {
        "foreground" => config.foreground = true,
        "no_create" => config.options.create = false,
        "ro" | "read_only" => config.options.access = Access::ReadOnly,
        "allow_other" => config.allow_other = true,
        "writeback" => config.writeback = true,
        "wait_on_sync" => config.wait_on_sync = true,
        "plain_scheduler" => config.plain_scheduler = true,
        "debug" => config.debug = true,
        "hide_snapshots" => config.shows_snapshots = false,
        "noatime" => {
            config.flags.insert(MountFlags::NOATIME);
            config.flags.remove(MountFlags::NODIRATIME);
        }
        // Most reads never reach the daemon, so it cannot be strict. Nor is it told of O_NOATIME on a directory.
        "relatime" | "atime" | "strictatime" => {
            config.flags.remove(MountFlags::NOATIME);
            config.flags.insert(MountFlags::NODIRATIME);
        }
        // mount(8) swallows `suid` and `dev`, so fstab needs other words for them.
        "allow_suid" => config.flags.remove(MountFlags::NOSUID),
        "allow_dev" => config.flags.remove(MountFlags::NODEV),
        _ => return false,
    }
    true
}

fn continues_codec(option: &str) -> bool {
    let is_parameter = |key: &str| {
        crate::codec::registry::all().flat_map(|codec| codec.params).any(|param| param.name == key)
    };
    option.split_once('=').is_some_and(|(key, _)| is_parameter(key))
}
