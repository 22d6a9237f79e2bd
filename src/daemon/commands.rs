//! The admin commands, as messages and as work. They run the same on a mount and on an unmounted store.

use std::cell::RefCell;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::mounts::Mount;
use super::view::View;
use crate::codec::Policy;
use crate::error::{Damage, Error, Result};
use crate::fs::{Caller, Fs, PolicyInForce, READ};
use crate::maintain::inspect::{self, ChunkReport, ExtentReport, FileReport};
use crate::maintain::usage::{self, Detail, Stats};
use crate::maintain::{Maintenance, Progress, check, optimize, walk};
use crate::meta::Ino;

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
    /// Answered with `Progress` if the caller may unmount, and after the unmount as `Call::Unmounted` is.
    AwaitExit,
    StartDebugging,
    StopDebugging,
}

impl Command {
    /// Whether the client should first have the kernel send the pages that it holds.
    pub fn needs_dirty_pages(&self) -> bool {
        !matches!(self, Self::ShowPolicy | Self::StartDebugging | Self::StopDebugging)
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
}

/// The first three may come any number of times; any other ends the answer.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Reply {
    Progress(Progress),
    Row(Stats),
    Extent(ExtentReport, Option<ChunkReport>),
    Done,
    Stats(Stats),
    File(FileReport),
    Policy(PolicyReport),
    Optimized(optimize::Report),
    Checked(check::Report),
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

pub fn resolve(fs: &Fs, caller: &Caller, view: &View, path: &[u8]) -> Result<Ino> {
    walk::resolve(fs.store(), caller, view.root, &view.covered, path)
}

/// Commits all data with its own codec, and gives back the space that the tail held ready.
pub fn settle(fs: &Fs) -> Result<()> {
    fs.store().finish_encoding();
    fs.commit()?;
    if fs.store().check_writable().is_ok() { fs.store().return_unused_room() } else { Ok(()) }
}

/// Gives the last reply. If `emit` fails, the work stops.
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
    let (emit, mut last) = (RefCell::new(emit), Instant::now());
    let send = |reply: Reply| (emit.borrow_mut())(reply);
    let mut watch = |progress: Progress| {
        if last.elapsed() < PROGRESS_EVERY {
            return Ok(());
        }
        last = Instant::now();
        send(Reply::Progress(progress))
    };
    let parse = |text: &Option<String>| {
        text.as_deref()
            .map(str::parse::<Policy>)
            .transpose()
            .map_err(|error| Error::Refused(error.0))
    };
    // Buffered data has no stored size yet. Reports must still work on a store that takes no more writes.
    let committed = settle(fs);
    Ok(match command {
        Command::SetPolicy(_) | Command::Optimize { dry_run: false, .. } if view.is_read_only => {
            return Err(Errno::ROFS.into());
        }
        Command::Sync { .. } | Command::AwaitExit => {
            committed?;
            Reply::Done
        }
        Command::StartDebugging | Command::StopDebugging => {
            return Err(Error::Refused("only a mounted store has a log".into()));
        }
        Command::Stats(detail) => Reply::Stats(usage::stats(
            fs.store(),
            caller,
            ino,
            &view.covered,
            *detail,
            &mut |row| send(Reply::Row(row)),
            &mut watch,
        )?),
        Command::Inspect => {
            Reply::File(inspect::inspect(fs, caller, ino, &mut |extent, chunk| {
                send(Reply::Extent(extent, chunk))
            })?)
        }
        Command::ShowPolicy => {
            let inode = fs.meta().inode(ino)?;
            if !caller.owns(&inode) && !caller.may(&fs.meta(), ino, &inode, READ)? {
                return Err(Errno::ACCESS.into());
            }
            policy(fs, view, ino)?
        }
        Command::SetPolicy(_) if !caller.owns(&fs.meta().inode(ino)?) => {
            return Err(Errno::PERM.into());
        }
        Command::SetPolicy(text) => {
            fs.set_policy(ino, parse(text)?.as_ref())?;
            fs.commit()?;
            policy(fs, view, ino)?
        }
        Command::Optimize { policy, dry_run } => {
            let policy = parse(policy)?;
            let request =
                optimize::Request { caller, root: ino, policy: policy.as_ref(), dry_run: *dry_run };
            Reply::Optimized(maintenance.optimize(&request, &mut watch)?)
        }
        Command::Check if caller.uid != 0 => {
            return Err(Error::Refused("only the store's owner may check it".into()));
        }
        Command::Check if !view.shows_all => {
            return Err(Error::Refused(
                "this mount shows only part of the store: check it where all is mounted".into(),
            ));
        }
        Command::Check => Reply::Checked(check::check(fs.store(), &mut watch)?),
    })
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

fn policy(fs: &Fs, view: &View, ino: Ino) -> Result<Reply> {
    let PolicyInForce { policy, set_on } = fs.policy(ino)?;
    let mut inherited_from =
        set_on.filter(|set_on| *set_on != ino).map(|set_on| describe_directory(fs, view, set_on));
    // A file with several links inherits through only one of them, which the caller may have no right to see.
    let inode = fs.meta().inode(ino)?;
    if inode.kind != crate::meta::Kind::Directory && inode.nlink > 1 {
        inherited_from = inherited_from.map(|_| "a directory above its newest link".into());
    }
    Ok(Reply::Policy(PolicyReport {
        policy: policy.to_string(),
        inherited_from,
        is_own: set_on == Some(ino),
    }))
}
