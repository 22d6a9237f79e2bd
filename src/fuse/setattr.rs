//! SETATTR, with what the kernel leaves to the daemon around it.

use fuser::{ReplyAttr, Request};

use super::Handler;
use super::translate::{TTL, contain, file_attr};
use crate::error::Result;
use crate::fs::{Attributes, Changes};
use crate::meta::Ino;

pub struct Setattr {
    pub changes: Changes,
    pub drop_privileges: bool,
    /// It sets an mtime that pages written before must not replace.
    pub must_follow_pages: bool,
}

fn answer(reply: ReplyAttr, work: impl FnOnce() -> Result<Attributes>) {
    match contain(work) {
        Ok(attributes) => reply.attr(&TTL, &file_attr(&attributes)),
        Err(errno) => reply.error(errno),
    }
}

impl Handler {
    pub fn change_attributes(&self, request: &Request, ino: Ino, asked: Setattr, reply: ReplyAttr) {
        let mut turn = self.turns.take(request.pid());
        let Setattr { mut changes, drop_privileges, must_follow_pages } = asked;
        let is_empty = Changes { ctime: None, ..changes } == Changes::default();
        if drop_privileges || (is_empty && self.empty_change_drops_set_ids(request, ino)) {
            match contain(|| self.set_ids_to_drop(request, ino)) {
                Ok(bits) => changes.clear_mode = bits,
                Err(errno) => return reply.error(errno),
            }
        }
        if must_follow_pages && self.may_have_mapped_changes(request, ino) {
            turn.may_poll = false;
            self.with_dirty_pages(move |fs, pages| {
                answer(reply, || {
                    pages.fetch(ino, 0, None)?;
                    fs.set_attributes(ino, &changes)
                });
            });
        } else {
            answer(reply, || self.fs.set_attributes(ino, &changes));
        }
    }
}
