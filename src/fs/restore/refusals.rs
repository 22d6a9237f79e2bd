//! Refuses a plan that would take away what the user has protected, or has mounted something on.

use rustix::io::Errno;

use super::Restore;
use super::steps::{Action, Step};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::protection::Effect;
use crate::meta::{Ino, Kind};
use crate::store::KeepGoing;
use crate::text::{escape, lies_in};

pub fn check(fs: &Fs, request: &Restore, plan: &[Step], keep_going: KeepGoing) -> Result<()> {
    for step in plan {
        refuse_if_mounted_on(request, step)?;
        if request.heeds_protection && fs.enforces_protection() {
            refuse_if_protected(fs, step, keep_going)?;
        }
    }
    Ok(())
}

fn refuse_if_mounted_on(request: &Restore, step: &Step) -> Result<()> {
    let Action::Set { .. } = step.action else { return Ok(()) };
    for point in request.mount_points {
        if lies_in(point, &step.path) {
            return Err(Error::Refused(format!(
                "restoring {} would detach what is mounted on {}: unmount that first",
                escape(&step.path),
                escape(point)
            )));
        }
    }
    Ok(())
}

fn refuse_if_protected(fs: &Fs, step: &Step, keep_going: KeepGoing) -> Result<()> {
    let permitted = match &step.action {
        Action::Reset { ino, .. } => fs.permit(&fs.meta(), *ino, Effect::Alters),
        Action::Set { directory, name, .. } => permit_set(fs, *directory, name, keep_going),
    };
    match permitted {
        Err(Error::Posix(Errno::PERM)) => Err(Error::Refused(format!(
            "restoring {} would change what is immutable or append-only: lift that with chattr first",
            escape(if step.path.is_empty() { b"/" } else { &step.path })
        ))),
        // It has been deleted meanwhile.
        Err(Error::Posix(Errno::NOENT)) => Ok(()),
        result => result,
    }
}

fn permit_set(fs: &Fs, directory: Ino, name: &[u8], keep_going: KeepGoing) -> Result<()> {
    let Some(old) = fs.meta().entry(directory, name)? else {
        return fs.permit(&fs.meta(), directory, Effect::Adds);
    };
    fs.permit(&fs.meta(), directory, Effect::Alters)?;
    fs.permit(&fs.meta(), old.ino, Effect::Alters)?;
    // Each directory of the tree that goes, with the serial below which its listing goes on.
    let mut unfinished = vec![(old.ino, u64::MAX)];
    while let Some((directory, before)) = unfinished.pop() {
        keep_going()?;
        let meta = fs.meta();
        let Some(entry) = meta.entries(directory, before).next().transpose()? else { continue };
        fs.permit(&meta, entry.ino, Effect::Alters)?;
        unfinished.push((directory, entry.serial));
        if entry.kind == Kind::Directory {
            unfinished.push((entry.ino, u64::MAX));
        }
    }
    Ok(())
}
