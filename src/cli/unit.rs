//! `crimpfs unit`: what the systemd units run. It mounts a store as a settings file says.
//!
//! The file is neither INI nor TOML: each line is a mount option, with or without a value. No crate reads
//! that, nor the UTF-16 and stray marks that editors leave.

use std::path::{Path, PathBuf};

use super::output::{self, say};
use super::{Status, mount, mount_options, quantities};
use crate::daemon::Config;
use crate::disk::Access;
use crate::error::{self, describe};
use crate::text::show;

/// Mount a store in the foreground, with the mount point and the options from a file
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs unit /srv/store /etc/crimpfs/srv-store.conf --dry-run")]
pub struct Args {
    /// The directory that holds the compressed data
    store: PathBuf,
    /// Has the line `mountpoint = PATH`, and a line for each mount option
    settings: PathBuf,
    /// Print what the file asks for, and mount nothing
    #[arg(long)]
    dry_run: bool,
}

impl Args {
    pub fn run(self) -> error::Result<Status> {
        match read(&self.settings, mount::defaults(&self.store)) {
            Ok(config) if self.dry_run => print(&config).map(|()| Status::Done),
            Ok(config) => mount::start(Config { foreground: true, ..config }),
            // The units do not restart after this status, since it would only happen again.
            Err(problem) => {
                output::complain(problem);
                Ok(Status::Usage)
            }
        }
    }
}

pub(super) fn read(path: &Path, mut config: Config) -> Result<Config, String> {
    let file = show(path);
    let bytes = std::fs::read(path)
        .map_err(|error| format!("cannot read the settings in {file}: {}", describe(&error)))?;
    let mut seen = Vec::new();
    for (index, line) in decode(&bytes).replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
        apply(line, &mut seen, &mut config)
            .map_err(|problem| format!("{file}, line {}: {problem}", index + 1))?;
    }
    if !seen.iter().any(|name| name == "mountpoint") {
        return Err(format!(
            "{file} names no mount point: add a line such as mountpoint = /srv/data"
        ));
    }
    Ok(config)
}

/// UTF-8, or UTF-16 if a byte-order mark says so. Whatever does not decode becomes U+FFFD.
fn decode(bytes: &[u8]) -> String {
    match bytes {
        [0xff, 0xfe, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

fn decode_utf16(bytes: &[u8], read_unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, odd_byte) = bytes.as_chunks();
    let units: Vec<_> = pairs.iter().copied().map(read_unit).collect();
    let mut text = String::from_utf16_lossy(&units);
    if !odd_byte.is_empty() {
        text.push(char::REPLACEMENT_CHARACTER);
    }
    text
}

/// Takes off spaces, byte-order marks, and the invisible characters that come with pasted text.
fn trim(text: &str) -> &str {
    text.trim_matches(|letter: char| {
        letter.is_whitespace() || "\u{feff}\u{200b}\x1a".contains(letter)
    })
}

/// The line up to a `#` that begins a word and is not in quotes.
fn without_comment(line: &str) -> &str {
    let mut is_quoted = false;
    let mut begins_word = true;
    for (index, letter) in line.char_indices() {
        if letter == '#' && begins_word && !is_quoted {
            return trim(&line[..index]);
        }
        if letter == '"' {
            is_quoted = !is_quoted;
        }
        begins_word = letter.is_whitespace();
    }
    line
}

/// Applies one line. `seen` has the names on the lines before it.
fn apply(line: &str, seen: &mut Vec<String>, config: &mut Config) -> Result<(), String> {
    let line = without_comment(trim(line));
    if line.is_empty() {
        return Ok(());
    }
    if line.contains(['\u{fffd}', '\0']) {
        return Err("this is not UTF-8 text: save the file as UTF-8".into());
    }
    if line.matches('"').count() % 2 == 1 {
        return Err("a quote is not closed".into());
    }
    let (name, value) = match line.split_once('=') {
        Some((name, value)) => (trim(name), Some(trim(value).trim_matches('"'))),
        None => (line, None),
    };
    let name = name.to_ascii_lowercase().replace('-', "_");
    if seen.contains(&name) {
        return Err(format!("{name} is set a second time"));
    }
    match (name.as_str(), value) {
        ("mountpoint", value) => config.mountpoint = absolute(value.unwrap_or_default())?,
        ("log", Some(value)) => config.log = Some(absolute(value)?),
        _ => mount_options::set(&name, value, config)?,
    }
    seen.push(name);
    Ok(())
}

/// A service has no working directory to speak of, so a path starts at the root or at home.
fn absolute(text: &str) -> Result<PathBuf, String> {
    let mut path = PathBuf::from(text);
    if let Some(below_home) = text.strip_prefix("~/")
        && let Some(home) = std::env::home_dir()
    {
        path = home.join(below_home);
    }
    if !path.is_absolute() {
        return Err(format!("expected a path that begins with / or ~/, not {text:?}"));
    }
    Ok(path)
}

fn print(config: &Config) -> error::Result<()> {
    let yes = |is_set: bool| if is_set { "yes" } else { "no" }.to_owned();
    let flags: Vec<_> = config.flags.iter_names().map(|(name, _)| name.to_lowercase()).collect();
    let cold_after = config.cold_after.map(|after| quantities::duration(after.as_secs_f64()));
    let rows = [
        ("Store:", show(&config.store)),
        ("Mount point:", show(&config.mountpoint)),
        ("Policy:", config.options.policy.to_string()),
        ("Cache size:", quantities::size(config.options.cache_size)),
        ("Cold after:", cold_after.unwrap_or_else(|| "never".into())),
        ("Cold target:", config.cold_profile.to_string()),
        ("Read-only:", yes(config.options.access == Access::ReadOnly)),
        ("May create:", yes(config.options.create)),
        ("Other users:", yes(config.allow_other)),
        ("Writeback:", yes(config.writeback)),
        ("Sync waits:", yes(config.wait_on_sync)),
        ("Scheduler:", if config.plain_scheduler { "plain" } else { "tuned" }.to_owned()),
        ("Snapshots:", if config.shows_snapshots { "shown" } else { "hidden" }.to_owned()),
        ("Flags:", flags.join(",")),
        ("Log:", config.log.as_deref().map_or_else(|| "standard error".into(), show)),
        ("Debug:", yes(config.debug)),
    ];
    for (title, value) in rows {
        say(format_args!("{title:12} {value}"))?;
    }
    Ok(())
}
