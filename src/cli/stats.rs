//! `crimpfs stats`.

use std::path::PathBuf;

use rustix::io::Errno;

use super::output::{self, heading, saving, say};
use super::quantities::{count, size};
use super::target::{Target, mismatch};
use super::{Status, prometheus};
use crate::daemon::commands::{Command, Reply};
use crate::daemon::mounts;
use crate::error::{Error, Result};
use crate::maintain::usage::{Detail, Stats, StoreStats};

/// Show logical size, stored size and ratio, by codec
///
/// Hard links and shared chunks count once, and a packed file counts its share of its chunk.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs stats mnt --depth 1")]
pub struct Args {
    /// Paths in mounts, or unmounted stores; every crimpfs mount if none is given
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Add a row for each directory down to this depth
    #[arg(long, value_name = "N")]
    depth: Option<usize>,
    /// Add a row for each file
    #[arg(long)]
    files: bool,
    /// Print JSON: an object for one path, and otherwise a list
    #[arg(long)]
    json: bool,
    /// Print metrics for the text collector of node_exporter
    #[arg(long, conflicts_with_all = ["json", "depth", "files"])]
    prometheus: bool,
}

#[derive(serde::Serialize)]
struct Tree {
    #[serde(flatten)]
    total: Stats,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    entries: Vec<Stats>,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let mut paths = self.paths.clone();
        if paths.is_empty() {
            paths = mounts::all()?
                .into_iter()
                .filter(|mount| mount.root.as_os_str() == "/")
                .map(|mount| mount.point)
                .collect();
            paths.dedup();
        }
        let (mut status, mut trees) = (Status::Done, Vec::new());
        let is_text = !self.json && !self.prometheus;
        let mut table = Table { is_started: false };
        // A collector that polls must not keep the disks busy with samples, nor a table that has no place for the figure.
        let tight_saving = self.json || (is_text && paths.len() == 1);
        let detail = Detail { depth: self.depth, files: self.files, tight_saving };
        for path in &paths {
            let mut entries = Vec::new();
            let total = Target::find(path).and_then(|target| {
                let located = |stats: Stats| Stats { path: target.join(&stats.path), ..stats };
                let mut emit = |reply| match reply {
                    Reply::Row(row) if is_text => table.row(&located(row)),
                    Reply::Row(row) => {
                        entries.push(located(row));
                        Ok(())
                    }
                    _ => Ok(()),
                };
                let Reply::Stats(total) = target.call(Command::Stats(detail), &mut emit)? else {
                    return Err(mismatch());
                };
                Ok(located(total))
            });
            match total {
                Ok(total) => {
                    if total.unreadable_directories > 0 {
                        output::complain(format_args!(
                            "{}: directories left out for lack of permission: {}",
                            total.path, total.unreadable_directories
                        ));
                    }
                    is_text.then(|| table.row(&total)).transpose()?;
                    trees.push(Tree { total, entries });
                }
                Err(error @ Error::Posix(Errno::PIPE)) => return Err(error),
                Err(error) => {
                    output::complain(error);
                    status = Status::Failed;
                }
            }
        }
        match &trees[..] {
            _ if self.prometheus => {
                prometheus::print(&trees.iter().map(|tree| &tree.total).collect::<Vec<_>>())?
            }
            [] if self.json && self.paths.len() == 1 => {}
            [tree] if self.json && self.paths.len() == 1 => output::json(tree)?,
            _ if self.json => output::json(&trees)?,
            [] if paths.is_empty() => say("No crimpfs store is mounted.")?,
            [] => {}
            [tree] => details(&tree.total)?,
            _ => {
                let sum = |field: fn(&Stats) -> u64| {
                    trees.iter().fold(0u64, |sum, tree| sum.saturating_add(field(&tree.total)))
                };
                let files = sum(|stats| stats.files).to_string();
                say(line(
                    sum(|stats| stats.logical_bytes),
                    sum(|stats| stats.stored_bytes),
                    &files,
                    "total",
                ))?;
            }
        }
        Ok(status)
    }
}

/// Its columns have fixed widths and the path comes last, so that rows can be printed as they arrive,
/// which a table library cannot do.
struct Table {
    is_started: bool,
}

impl Table {
    fn row(&mut self, stats: &Stats) -> Result<()> {
        if !std::mem::replace(&mut self.is_started, true) {
            say(titles("FILES", "PATH"))?;
        }
        say(line(stats.logical_bytes, stats.stored_bytes, &stats.files.to_string(), &stats.path))
    }
}

fn titles(files: &str, name: &str) -> String {
    heading(&format!(
        "{:>10}  {:>10}  {:>7}  {:15}  {files:>8}  {name}",
        "LOGICAL", "STORED", "RATIO", "SAVED"
    ))
}

fn line(logical: u64, stored: u64, files: &str, name: &str) -> String {
    let ratio = match logical.max(1) as f64 / stored.max(1) as f64 {
        ratio @ ..999.0 => format!("{ratio:.2}x"),
        _ => ">999x".into(),
    };
    format!(
        "{:>10}  {:>10}  {ratio:>7}  {}  {files:>8}  {name}",
        size(logical),
        size(stored),
        saving(logical, stored)
    )
}

fn details(total: &Stats) -> Result<()> {
    if !total.codecs.is_empty() {
        say(format_args!("\n{}", titles("", "CODEC")))?;
    }
    total.codecs.iter().try_for_each(|codec| {
        say(line(codec.logical_bytes, codec.stored_bytes, "", &codec.codec))
    })?;
    let files = count(total.files, "file");
    say(format_args!(
        "\nTotal:      {} in {files}, stored in {}",
        size(total.logical_bytes),
        size(total.stored_bytes)
    ))?;
    let [compression, deduplication, holes] = [
        total.saved.compression_bytes.max(0) as u64,
        total.saved.deduplication_bytes,
        total.saved.hole_bytes,
    ]
    .map(size);
    say(format_args!(
        "Saved:      {compression} by compression, {deduplication} by deduplication, {holes} by holes"
    ))?;
    say(format_args!("Waiting:    {} not yet optimized", size(total.waiting_bytes)))?;
    if let Some(store) = &total.store {
        store_details(store)?;
    }
    match total.tight_saving_bytes {
        None | Some(0) => Ok(()),
        Some(bytes) => say(format_args!(
            "Hint:       about {} more may be saved by: crimpfs optimize {} --profile tight",
            size(bytes),
            as_argument(&total.path)
        )),
    }
}

/// A path as one word for the shell. Its escapes are already those that `$'...'` reads.
fn as_argument(escaped_path: &str) -> String {
    let prefix = if escaped_path.starts_with('-') { "./" } else { "" };
    let is_plain = |letter: char| letter.is_alphanumeric() || "/._-+,@:".contains(letter);
    if escaped_path.chars().all(is_plain) {
        return format!("{prefix}{escaped_path}");
    }
    format!("$'{prefix}{}'", escaped_path.replace('\'', "\\'"))
}

fn store_details(store: &StoreStats) -> Result<()> {
    let [total, metadata, dead] =
        [store.total_bytes, store.metadata_bytes, store.dead_bytes].map(size);
    say(format_args!(
        "Store:      {total} on disk, with {metadata} of metadata and {dead} of dead space"
    ))?;
    if store.snapshots > 0 {
        say(format_args!(
            "Snapshots:  {}, holding {} that no live file has",
            store.snapshots,
            size(store.snapshot_bytes)
        ))?;
    }
    let Some(mount) = &store.mount else { return Ok(()) };
    let hit_rate =
        100.0 * mount.cache_hits as f64 / (mount.cache_hits + mount.cache_misses).max(1) as f64;
    say(format_args!(
        "Cache:      {} held, {hit_rate:.0}% hit rate; {} dirty",
        size(mount.cache_bytes),
        size(mount.dirty_bytes)
    ))?;
    match mount.background {
        None => say("Background: idle")?,
        Some(work) if work.total == 0 => say("Background: reclaiming")?,
        Some(work) => say(format_args!(
            "Background: optimizing, {} of {} done, {} saved",
            size(work.done),
            size(work.total),
            size(work.saved)
        ))?,
    }
    mount.failure.as_ref().map_or(Ok(()), |why| say(format_args!("Read-only:  {why}")))
}
