//! The admin commands, as messages and as work. They run the same on a mount and on an unmounted store.

use std::cell::RefCell;
use std::time::{Duration, Instant, SystemTime};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::codec::Policy;
use crate::error::{Error, Result};
use crate::fs::{Caller, Fs};
use crate::maintain::inspect::{self, ChunkReport, ExtentReport, FileReport};
use crate::maintain::usage::{self, Detail, Stats};
use crate::maintain::{Progress, check, optimize, walk};
use crate::meta::Ino;

const PROGRESS_EVERY: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    /// From the root of the filesystem.
    pub path: Vec<u8>,
    pub command: Command,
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
    /// Answered with `Progress` if the caller may unmount, and for good once the store is closed.
    AwaitExit,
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
    Failed { text: String, is_damage: bool },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PolicyReport {
    pub policy: String,
    /// The path in the filesystem that it is inherited from; `None` if it is the path's own or the mount's.
    pub inherited_from: Option<String>,
    pub is_own: bool,
}

pub type Emit<'a> = &'a mut dyn FnMut(Reply) -> Result<()>;

/// Gives the last reply. If `emit` fails, the work stops.
pub fn run(fs: &Fs, caller: &Caller, request: &Request, emit: Emit) -> Result<Reply> {
    let ino = walk::resolve(fs, caller, &request.path)?;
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
    let committed = fs.commit().and_then(|()| {
        if fs.check_writable().is_ok() { fs.guard(fs.segments.trim()) } else { Ok(()) }
    });
    Ok(match &request.command {
        Command::Sync { .. } | Command::AwaitExit => {
            committed?;
            fs.publish_sizes();
            Reply::Done
        }
        Command::Stats(detail) => Reply::Stats(usage::stats(
            fs,
            caller,
            ino,
            *detail,
            &mut |row| send(Reply::Row(row)),
            &mut watch,
        )?),
        Command::Inspect => {
            Reply::File(inspect::inspect(fs, caller, ino, &mut |extent, chunk| {
                send(Reply::Extent(extent, chunk))
            })?)
        }
        Command::ShowPolicy => policy(fs, ino)?,
        Command::SetPolicy(_) if !caller.owns(&fs.meta().inode(ino)?) => {
            return Err(Errno::PERM.into());
        }
        Command::SetPolicy(text) => {
            fs.set_policy(ino, parse(text)?.as_ref())?;
            fs.commit()?;
            policy(fs, ino)?
        }
        Command::Optimize { policy, dry_run } => {
            let report =
                optimize::optimize(fs, caller, ino, parse(policy)?.as_ref(), *dry_run, &mut watch);
            fs.publish_sizes();
            Reply::Optimized(report?)
        }
        Command::Check if caller.uid != 0 => {
            return Err(Error::Refused("only the store's owner may check it".into()));
        }
        Command::Check => Reply::Checked(check::check(fs, &mut watch)?),
    })
}

fn policy(fs: &Fs, ino: Ino) -> Result<Reply> {
    let (policy, set_on) = fs.policy(ino)?;
    let mut inherited_from =
        set_on.filter(|set_on| *set_on != ino).map(|set_on| fs.describe(set_on));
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
