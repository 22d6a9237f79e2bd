//! The admin commands, as messages and as work. They run the same on a mount and on an unmounted store.

use std::cell::{Cell, RefCell};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::mounts::Mount;
use super::remounting::Demands;
use super::snapshot_commands::{Created, Job, Listing, RestoreReport, SnapshotCommand};
use super::view::View;
use crate::codec::Policy;
use crate::error::{Damage, Error, Result};
use crate::fs::{Caller, Fs, PolicyInForce, READ, SNAPSHOTS_NAME};
use crate::maintain::inspect::{self, ChunkReport, ExtentReport, FileReport};
use crate::maintain::snapshots::diff::Difference;
use crate::maintain::usage::{self, Detail, Stats};
use crate::maintain::{Maintenance, Progress, check, optimize, walk};
use crate::meta::{Ino, Kind};

const PROGRESS_EVERY: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    /// From the root of the filesystem. It counts if no descriptor comes with the request.
    pub path: Vec<u8>,
    /// The same place, from the descriptor that comes with the request.
    #[serde(default)]
    pub below: Vec<u8>,
    pub command: Command,
}

impl Request {
    /// `below` is a path from the mount point.
    pub fn new(mount: &Mount, below: &Path, command: Command) -> Self {
        Self {
            path: mount.root.join(below).as_os_str().as_bytes().to_vec(),
            below: below.as_os_str().as_bytes().to_vec(),
            command,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Command {
    /// Also fails if a write has failed since the client began to flush the kernel's pages.
    Sync {
        since: SystemTime,
    },
    Stats(Detail),
    Inspect,
    ShowPolicy,
    /// `None` goes back to inheriting.
    SetPolicy(Option<String>),
    Optimize {
        policy: Option<String>,
        dry_run: bool,
    },
    Check,
    Snapshot(SnapshotCommand),
    /// Answered with `Progress` if the caller may unmount, and after the unmount as `Call::Unmounted` is.
    AwaitExit,
    StartDebugging,
    StopDebugging,
}

impl Command {
    pub fn changes_store(&self) -> bool {
        match self {
            Self::Snapshot(command) => command.changes_store(),
            _ => matches!(self, Self::SetPolicy(_) | Self::Optimize { dry_run: false, .. }),
        }
    }

    /// Whether it may change the store for long. Background work then steps aside, and an unmount interrupts it.
    pub fn is_job(&self) -> bool {
        matches!(self, Self::Optimize { .. } | Self::Snapshot(SnapshotCommand::Restore { .. }))
    }

    /// Whether the client should first have the kernel send the pages that it holds.
    pub fn needs_dirty_pages(&self) -> bool {
        !matches!(
            self,
            Self::ShowPolicy
                | Self::StartDebugging
                | Self::StopDebugging
                | Self::Snapshot(SnapshotCommand::Delete { .. } | SnapshotCommand::List)
        )
    }
}

/// A message that goes through the mount itself, and gets one reply.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Call {
    /// Answered with `Listening`.
    Hello,
    /// As `Command::Sync`.
    Sync { since: SystemTime },
    /// Has the daemon connect to the socket at this path, and serve it as one of its clients.
    ConnectTo(Vec<u8>),
    /// Answered with `StillMounted`, or with `Done` once the store is closed.
    Unmounted { since: SystemTime },
    /// Fails if the daemon cannot meet them.
    CheckRemount(Demands),
    /// Has the daemon look at the mount table again.
    Remounted,
}

/// The first four may come any number of times; any other ends the answer.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Reply {
    Progress(Progress),
    Row(Stats),
    Extent(ExtentReport, Option<ChunkReport>),
    Difference(Difference),
    Done,
    Stats(Stats),
    File(FileReport),
    Policy(PolicyReport),
    Optimized(optimize::Report),
    Checked(check::Report),
    SnapshotCreated(Created),
    Snapshots(Listing),
    Restored(RestoreReport),
    Failed {
        text: String,
        is_damage: bool,
    },
    /// The caller has too many requests under way, and should ask again.
    Busy,
    /// With the name of the daemon's socket.
    Listening(String),
    /// The daemon goes on for another mount. Unless there is a failure, all so far is durable.
    StillMounted {
        failure: Option<String>,
    },
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        Self::Failed { text: error.to_string(), is_damage: matches!(error, Error::Damaged(_)) }
    }
}

impl Reply {
    pub fn into_result(self) -> Result<Self> {
        match self {
            Self::Failed { text, is_damage: true } => Err(Damage::Reported(text).into()),
            Self::Failed { text, .. } => Err(Error::Refused(text)),
            reply => Ok(reply),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PolicyReport {
    pub policy: String,
    /// The path in the filesystem that it is inherited from; `None` if it is the path's own or the mount's.
    pub inherited_from: Option<String>,
    pub is_own: bool,
}

pub type Emit<'a> = &'a mut dyn FnMut(Reply) -> Result<()>;

fn first_name(path: &[u8]) -> (&[u8], &[u8]) {
    let path = path.strip_prefix(b"/").unwrap_or(path);
    path.split_at(memchr::memchr(b'/', path).unwrap_or(path.len()))
}

/// The store's owner may also name what is in a snapshot.
pub fn resolve(fs: &Fs, caller: &Caller, view: &View, path: &[u8]) -> Result<Ino> {
    let (first, rest) = first_name(path);
    let is_in_snapshots = first == SNAPSHOTS_NAME
        && view.root == Ino::ROOT
        && fs.meta().entry(Ino::ROOT, first)?.is_none();
    if is_in_snapshots && view.shows_all && caller.uid == 0 {
        return walk::resolve(fs.store(), caller, Ino::SNAPSHOTS, &view.covered, rest);
    }
    walk::resolve(fs.store(), caller, view.root, &view.covered, path)
}

/// Commits all data with its own codec, and gives back the space that the tail held ready.
pub fn commit_fully(fs: &Fs) -> Result<()> {
    fs.store().finish_encoding();
    fs.commit()?;
    if fs.store().check_writable().is_ok() { fs.store().return_unused_room() } else { Ok(()) }
}

/// Gives the last reply. If `emit` fails, the work stops. A daemon runs the snapshot commands itself, with its mount.
pub fn run(
    maintenance: &Maintenance,
    caller: &Caller,
    view: &View,
    path: &[u8],
    command: &Command,
    emit: Emit,
) -> Result<Reply> {
    let fs = maintenance.fs();
    let ino = resolve(fs, caller, view, path)?;
    let output = Output::new(emit);
    let mut watch = |progress| output.send_progress(progress);
    // Buffered data has no stored size yet. Reports must still work on a store that takes no more writes.
    let committed = commit_fully(fs);
    if view.is_read_only && command.changes_store() {
        return Err(Errno::ROFS.into());
    }
    match command {
        Command::Snapshot(command) => Job { maintenance, mounted: None, caller, view, path }
            .run(command, &mut |reply| output.send(reply)),
        Command::Sync { .. } | Command::AwaitExit => {
            committed?;
            Ok(Reply::Done)
        }
        Command::StartDebugging | Command::StopDebugging => {
            Err(Error::Refused("only a mounted store has a log".into()))
        }
        Command::Stats(detail) => {
            let mut send_row = |row| output.send(Reply::Row(row));
            let stats = usage::stats(
                maintenance,
                caller,
                ino,
                &view.covered,
                *detail,
                &mut send_row,
                &mut watch,
            )?;
            Ok(Reply::Stats(stats))
        }
        Command::Inspect => {
            let mut send_extent = |extent, chunk| output.send(Reply::Extent(extent, chunk));
            Ok(Reply::File(inspect::inspect(fs, caller, ino, &mut send_extent)?))
        }
        Command::ShowPolicy => {
            let inode = fs.meta().inode(ino)?;
            if !caller.owns(&inode) && !caller.may(&fs.meta(), ino, &inode, READ)? {
                return Err(Errno::ACCESS.into());
            }
            report_policy(fs, view, ino)
        }
        Command::SetPolicy(text) => {
            if !caller.owns(&fs.meta().inode(ino)?) {
                return Err(Errno::PERM.into());
            }
            fs.set_policy(ino, parse_policy(text.as_deref())?.as_ref())?;
            fs.commit()?;
            report_policy(fs, view, ino)
        }
        Command::Optimize { policy, dry_run } => {
            let policy = parse_policy(policy.as_deref())?;
            let request =
                optimize::Request { caller, root: ino, policy: policy.as_ref(), dry_run: *dry_run };
            Ok(Reply::Optimized(maintenance.optimize(&request, &mut watch)?))
        }
        Command::Check => {
            if caller.uid != 0 {
                return Err(Error::Refused("only the store's owner may check it".into()));
            }
            if !view.shows_all {
                return Err(Error::Refused(
                    "this mount shows only part of the store: check it where all is mounted".into(),
                ));
            }
            Ok(Reply::Checked(check::check(fs.store(), &mut watch)?))
        }
    }
}

/// Where a command's rows and its progress both go.
pub(super) struct Output<'a> {
    emit: RefCell<Emit<'a>>,
    last_progress_at: Cell<Instant>,
}

impl<'a> Output<'a> {
    pub fn new(emit: Emit<'a>) -> Self {
        Self { emit: RefCell::new(emit), last_progress_at: Cell::new(Instant::now()) }
    }

    pub fn send(&self, reply: Reply) -> Result<()> {
        let mut emit = self.emit.borrow_mut();
        emit(reply)
    }

    pub fn send_progress(&self, progress: Progress) -> Result<()> {
        if self.last_progress_at.get().elapsed() < PROGRESS_EVERY {
            return Ok(());
        }
        self.last_progress_at.set(Instant::now());
        self.send(Reply::Progress(progress))
    }
}

fn parse_policy(text: Option<&str>) -> Result<Option<Policy>> {
    let Some(text) = text else { return Ok(None) };
    match text.parse::<Policy>() {
        Ok(policy) => Ok(Some(policy)),
        Err(error) => Err(Error::Refused(error.0)),
    }
}

/// A path from the root of what the caller may see.
fn describe_directory(fs: &Fs, view: &View, directory: Ino) -> String {
    let path = fs.describe(directory);
    if view.shows_all {
        return path;
    }
    match Path::new(&path).strip_prefix(fs.describe(view.root)) {
        Ok(below) => format!("/{}", below.display()),
        Err(_) => "a directory above this mount".into(),
    }
}

fn report_policy(fs: &Fs, view: &View, ino: Ino) -> Result<Reply> {
    let PolicyInForce { policy, set_on } = fs.policy(ino)?;
    let inode = fs.meta().inode(ino)?;
    let inherited_from = match set_on {
        None => None,
        Some(set_on) if set_on == ino => None,
        // A file with several links inherits through only one of them, which the caller may have no right to see.
        Some(_) if inode.kind != Kind::Directory && inode.nlink > 1 => {
            Some("a directory above its newest link".into())
        }
        Some(directory) => Some(describe_directory(fs, view, directory)),
    };
    Ok(Reply::Policy(PolicyReport {
        policy: policy.to_string(),
        inherited_from,
        is_own: set_on == Some(ino),
    }))
}
