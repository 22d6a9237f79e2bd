//! SETATTR, with what the kernel leaves to the daemon around it.

use std::fmt;
use std::time::SystemTime;

use fuser::{ReplyAttr, Request, TimeOrNow};

use super::active_request::{ActiveRequest, catch_panic};
use super::{Handler, callers};
use crate::error::Result;
use crate::fs::Changes;
use crate::meta::{Ino, Time};

/// The request as the kernel made it.
pub struct Setattr {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<TimeOrNow>,
    pub mtime: Option<TimeOrNow>,
    pub ctime: Option<SystemTime>,
    pub drop_privileges: bool,
}

impl Setattr {
    fn changes(&self) -> Changes {
        Changes {
            mode: self.mode,
            uid: self.uid,
            gid: self.gid,
            size: self.size,
            atime: self.atime.map(Time::from),
            mtime: self.mtime.map(Time::from),
            ctime: self.ctime.map(Time::from),
            clear_mode: 0,
            is_touch: matches!(
                (self.atime, self.mtime),
                (Some(TimeOrNow::Now), Some(TimeOrNow::Now))
            ),
        }
    }

    /// Whether it sets an mtime that pages written before must not replace. A truncation does not count,
    /// since the kernel holds back the file's pages until that is answered.
    fn must_follow_dirty_pages(&self) -> bool {
        matches!(self.mtime, Some(TimeOrNow::SpecificTime(_))) && self.size.is_none()
    }
}

impl fmt::Display for Setattr {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let changes = self.changes();
        if let Some(mode) = changes.mode {
            write!(out, " mode={mode:#o}")?;
        }
        for (name, id) in [("uid", changes.uid), ("gid", changes.gid)] {
            if let Some(id) = id {
                write!(out, " {name}={id}")?;
            }
        }
        if let Some(size) = changes.size {
            write!(out, " size={size}")?;
        }
        for (name, time) in
            [("atime", changes.atime), ("mtime", changes.mtime), ("ctime", changes.ctime)]
        {
            if let Some(time) = time {
                write!(out, " {name}={}.{:09}", time.secs, time.nanos)?;
            }
        }
        if self.drop_privileges {
            write!(out, " drop_privileges")?;
        }
        Ok(())
    }
}

impl Handler {
    pub fn change_attributes(
        &self,
        active: ActiveRequest,
        request: &Request,
        ino: Ino,
        asked: &Setattr,
        reply: ReplyAttr,
    ) {
        // After a restore the daemon truncates a file only to make the kernel take its size.
        if asked.size.is_some() && callers::is_own_thread(request) {
            return active.answer(reply, || {
                self.fs.note_size_is_known(ino);
                self.fs.attributes(ino)
            });
        }
        let changes = match catch_panic(|| self.changes_with_set_ids(request, ino, asked)) {
            Ok(changes) => changes,
            Err(error) => return active.fail(reply, error),
        };
        if asked.must_follow_dirty_pages() && self.may_have_mapped_changes(request, ino) {
            self.answer_on_fetcher(active, reply, move |fs, connection| {
                connection.fetch_dirty_pages(ino, 0, None)?;
                fs.set_attributes(ino, &changes)
            });
        } else {
            active.answer(reply, || self.fs.set_attributes(ino, &changes));
        }
    }

    fn changes_with_set_ids(
        &self,
        request: &Request,
        ino: Ino,
        asked: &Setattr,
    ) -> Result<Changes> {
        let mut changes = asked.changes();
        let is_empty = Changes { ctime: None, ..changes } == Changes::default();
        if asked.drop_privileges
            || (is_empty && self.empty_change_drops_set_ids(request, ino))
            || (asked.size.is_some() && self.has_set_ids_to_lose(request, ino)?)
        {
            changes.clear_mode = self.set_ids_to_drop(request, ino)?;
        }
        Ok(changes)
    }
}
