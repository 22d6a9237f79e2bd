//! `crimpfs snapshot` and its five commands.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::Status;
use super::output::{self, say};
use super::quantities::size;
use super::target::{Place, Target, mismatch};
use crate::daemon::commands::{Command, Reply};
use crate::daemon::snapshot_commands::{RestoreReport, SnapshotCommand};
use crate::error::Result;
use crate::maintain::snapshots::diff::{Change, Difference};
use crate::maintain::snapshots::keep::Keep;
use crate::text::show;

/// Take, list, compare, restore and delete snapshots
///
/// A snapshot keeps the whole tree as it was, and shows under MOUNTPOINT/.snapshots/NAME. Taking one copies nothing, and
/// what it holds is still compressed and deduplicated. Only root and the user who mounted may do more than list them.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs snapshot create mnt before-upgrade")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    Create(Create),
    List(List),
    Delete(Delete),
    Diff(Diff),
    Restore(Restore),
}

impl Args {
    pub fn run(self) -> Result<Status> {
        match self.action {
            Action::Create(args) => args.run(),
            Action::List(args) => args.run(),
            Action::Delete(args) => args.run(),
            Action::Diff(args) => args.run(),
            Action::Restore(args) => args.run(),
        }
        .map(|()| Status::Done)
    }
}

fn call(target: &Target, command: SnapshotCommand) -> Result<Reply> {
    target.call(Command::Snapshot(command), &mut |_| Ok(()))
}

/// Take a snapshot of the whole tree, and print its name
///
/// It holds all that was written before, and is durable when this returns.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  crimpfs snapshot create mnt --keep hourly=24,daily=7,weekly=4,monthly=12"
)]
struct Create {
    /// Any path in a mount, or an unmounted store
    path: PathBuf,
    /// Without one the snapshot is automatic, and named for the time in UTC
    name: Option<OsString>,
    /// Then delete the automatic snapshots, except the newest of so many periods: last, hourly, daily, weekly, monthly, yearly
    #[arg(long, value_name = "PERIOD=COUNT,...")]
    keep: Option<Keep>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Create {
    fn run(self) -> Result<()> {
        let command =
            SnapshotCommand::Create { name: self.name.map(OsString::into_vec), keep: self.keep };
        let Reply::SnapshotCreated(created) = call(&Target::find(&self.path)?, command)? else {
            return Err(mismatch());
        };
        if self.json {
            return output::json(&created);
        }
        for name in &created.deleted {
            output::complain(format_args!("deleted the snapshot {name}"));
        }
        say(created.name)
    }
}

/// List the snapshots, oldest first, with what deleting each would free
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs snapshot list mnt")]
struct List {
    /// Any path in a mount, or an unmounted store
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl List {
    fn run(self) -> Result<()> {
        let Reply::Snapshots(listing) = call(&Target::find(&self.path)?, SnapshotCommand::List)?
        else {
            return Err(mismatch());
        };
        if self.json {
            return output::json(&listing.snapshots);
        }
        let mut rows = Vec::new();
        for snapshot in listing.snapshots {
            rows.push(vec![
                snapshot.name,
                snapshot.time,
                snapshot.exclusive_bytes.map_or("-".into(), size),
            ]);
        }
        if rows.is_empty() {
            say("There are no snapshots.")?;
        } else {
            output::table(&["NAME", "TIME", ">FREES"], &rows)?;
            if let Some(held) = listing.held_bytes {
                say(format_args!("\nTogether they hold {} that no live file has.", size(held)))?;
            }
        }
        match listing.being_freed_bytes {
            None | Some(0) => Ok(()),
            Some(bytes) => {
                say(format_args!("{} of deleted snapshots is being freed.", size(bytes)))
            }
        }
    }
}

/// Delete snapshots
///
/// On a mount this returns at once, and the space follows in the background.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs snapshot delete mnt before-upgrade")]
struct Delete {
    /// Any path in a mount, or an unmounted store
    path: PathBuf,
    #[arg(value_name = "NAME", required = true)]
    names: Vec<OsString>,
}

impl Delete {
    fn run(self) -> Result<()> {
        let names = self.names.into_iter().map(OsString::into_vec).collect();
        call(&Target::find(&self.path)?, SnapshotCommand::Delete { names })?;
        Ok(())
    }
}

/// List what was added, removed, changed and renamed since a snapshot
///
/// Paths begin at the root of the filesystem. A directory is changed only if its mode, owner or xattrs are.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs snapshot diff mnt/projects before-upgrade")]
struct Diff {
    /// What to compare: a path in a mount, or an unmounted store
    path: PathBuf,
    #[arg(value_name = "NAME")]
    from: OsString,
    /// Compare with this snapshot, and not with the live tree
    #[arg(value_name = "OTHER")]
    to: Option<OsString>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Diff {
    fn run(self) -> Result<()> {
        let command = SnapshotCommand::Diff {
            from: self.from.into_vec(),
            to: self.to.map(OsString::into_vec),
        };
        let mut differences = Vec::new();
        Target::find_entry(&self.path)?.call(
            Command::Snapshot(command),
            &mut |reply| match reply {
                Reply::Difference(difference) if self.json => {
                    differences.push(difference);
                    Ok(())
                }
                Reply::Difference(difference) => say(line_of(&difference)),
                _ => Ok(()),
            },
        )?;
        if self.json { output::json(&differences) } else { Ok(()) }
    }
}

fn line_of(Difference { path, change, from, .. }: &Difference) -> String {
    let word = match change {
        Change::Added => "added",
        Change::Removed => "removed",
        Change::Changed => "changed",
        Change::Renamed => "renamed",
    };
    match from {
        Some(from) => format!("{word:8} {from} -> {path}"),
        None => format!("{word:8} {path}"),
    }
}

/// Bring a file or directory back as a snapshot has it, or roll an unmounted store back
///
/// It copies no data, and first takes a snapshot of what it replaces. In a directory, what the snapshot lacks is removed.
/// After a kill or a power cut the tree is the old one or the new one.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs snapshot restore mnt/projects/thesis before-upgrade")]
struct Restore {
    /// A path in a mount, which need not exist any more, or an unmounted store
    path: PathBuf,
    name: OsString,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Restore {
    fn run(self) -> Result<()> {
        let target = Target::find_entry(&self.path)?;
        let command = SnapshotCommand::Restore { name: self.name.into_vec() };
        let Reply::Restored(report) = call(&target, command)? else { return Err(mismatch()) };
        // A symbolic link on the way may have led elsewhere than the user thought.
        let path = match &target.place {
            Place::Mount(mount, below)
                if std::path::absolute(&self.path).ok() != Some(mount.point.join(below)) =>
            {
                show(&mount.point.join(below).components().collect::<PathBuf>())
            }
            _ => target.name,
        };
        if self.json {
            return output::json(&Restored { path, report });
        }
        if report.parted_links > 0 {
            output::complain(format_args!(
                "restored files that are no longer hard links of their other names: {}",
                report.parted_links
            ));
        }
        say(format_args!(
            "Restored {path}. What it replaced is in the snapshot {}.",
            report.replaced_in
        ))
    }
}

#[derive(serde::Serialize)]
struct Restored {
    path: String,
    #[serde(flatten)]
    report: RestoreReport,
}
