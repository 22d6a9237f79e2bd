//! Compares the live tree with a snapshot's, name by name, and lists what must change. It changes nothing.

use super::Restore;
use crate::error::{Error, Result};
use crate::fs::Fs;

use crate::meta::{Entry, Ino, Kind, Meta, STRETCH, Tree};
use crate::store::KeepGoing;
use crate::text::escape;

/// The root cannot be replaced by a copy, so the switch has to change all its names at once.
const MAX_CHANGES: usize = 500_000;

pub enum Action {
    /// Makes a name lead to a copy, or removes it.
    Set { directory: Ino, name: Vec<u8>, source: Option<Source> },
    /// Gives an inode the attributes of one in the snapshot. If that is the same file, it gets its content too.
    Reset { ino: Ino, source: Ino },
}

/// What is copied from the snapshot.
#[derive(Clone)]
pub struct Source {
    pub ino: Ino,
    /// For a missing directory above what is restored: the only path below it that is wanted.
    pub way: Vec<Vec<u8>>,
}

pub struct Step {
    pub action: Action,
    pub path: Vec<u8>,
}

/// A directory that both trees have under one name.
struct Level {
    live: Ino,
    former: Ino,
    /// What to do instead of all the steps from `first_step` on, if they are too many. The root has nothing.
    replacement: Option<Step>,
    first_step: usize,
    cost_before: usize,
    path: Vec<u8>,
    phase: Phase,
    has_changed_names: bool,
}

/// Whose entries are being listed, and below which serial.
#[derive(Clone, Copy)]
enum Phase {
    Former(u64),
    Live(u64),
}

struct Planner<'a> {
    fs: &'a Fs,
    request: &'a Restore<'a>,
    steps: Vec<Step>,
    cost: usize,
    levels: Vec<Level>,
}

pub fn make(fs: &Fs, request: &Restore, keep_going: KeepGoing) -> Result<Vec<Step>> {
    let mut planner = Planner { fs, request, steps: Vec::new(), cost: 0, levels: Vec::new() };
    planner.begin()?;
    while !planner.levels.is_empty() {
        keep_going()?;
        planner.advance()?;
        planner.keep_within_budget()?;
    }

    Ok(planner.steps)
}

fn join(path: &[u8], name: &[u8]) -> Vec<u8> {
    [path, b"/", name].concat()
}

/// An entry whose inode repair has lost counts as none.
fn find_former(meta: &Meta, directory: Ino, name: &[u8]) -> Result<Option<Entry>> {
    let Some(entry) = meta.entry(directory, name)? else { return Ok(None) };
    Ok(meta.find_inode(entry.ino)?.map(|_| entry))
}

impl Planner<'_> {
    fn tree(&self) -> Tree {
        self.request.snapshot.id.tree()
    }

    /// Follows the path for as long as the live tree has it.
    fn begin(&mut self) -> Result<()> {
        let formers = self.entries_on_path()?;
        let mut directory = Ino::ROOT;
        let mut path = Vec::new();
        for (index, former) in formers.iter().enumerate() {
            let live = self.fs.meta().entry(directory, &former.name)?;
            let rest = &formers[index + 1..];
            if rest.is_empty() {
                return self.compare(directory, &path, former, live);
            }
            path = join(&path, &former.name);
            match live {
                Some(live) if live.kind == Kind::Directory => directory = live.ino,
                Some(_) => {
                    return Err(Error::Refused(format!(
                        "{} is no longer a directory: move it away, or restore that too",
                        escape(&path)
                    )));
                }
                None => {
                    let way = rest.iter().map(|entry| entry.name.clone()).collect();
                    let source = Some(Source { ino: former.ino, way });
                    self.add(Action::Set { directory, name: former.name.clone(), source }, path, 1);
                    return Ok(());
                }
            }
        }
        self.enter(Ino::ROOT, self.tree().root(), path, None);
        Ok(())
    }

    fn entries_on_path(&self) -> Result<Vec<Entry>> {
        let mut entries: Vec<Entry> = Vec::new();
        for name in self.request.path {
            let directory = entries.last().map_or(self.tree().root(), |entry| entry.ino);
            let Some(entry) = find_former(&self.fs.meta(), directory, name)? else {
                let snapshot = escape(&self.request.snapshot.name);
                return Err(Error::Refused(format!(
                    "the snapshot \"{snapshot}\" has no such path"
                )));
            };
            entries.push(entry);
        }
        Ok(entries)
    }

    fn add(&mut self, action: Action, path: Vec<u8>, cost: usize) {
        if let (Action::Set { .. }, Some(level)) = (&action, self.levels.last_mut()) {
            level.has_changed_names = true;
        }
        self.steps.push(Step { action, path });
        self.cost += cost;
    }

    fn enter(&mut self, live: Ino, former: Ino, path: Vec<u8>, replacement: Option<Step>) {
        self.levels.push(Level {
            live,
            former,
            replacement,
            first_step: self.steps.len(),
            cost_before: self.cost,
            path,
            phase: Phase::Former(u64::MAX),
            has_changed_names: false,
        });
    }

    /// Deals with one entry of the innermost directory, or leaves that.
    fn advance(&mut self) -> Result<()> {
        let Some(level) = self.levels.last_mut() else { return Ok(()) };
        let directory = level.live;
        let meta = self.fs.meta();
        match level.phase {
            Phase::Former(before) => {
                let Some(former) = meta.entries(level.former, before).next().transpose()? else {
                    let is_unchanged = is_untouched(&meta, self.request, directory, level.former)?;
                    level.phase = Phase::Live(if is_unchanged { 0 } else { u64::MAX });
                    return Ok(());
                };
                level.phase = Phase::Former(former.serial);
                let live = meta.entry(directory, &former.name)?;
                drop(meta);
                let path = level.path.clone();
                self.compare(directory, &path, &former, live)
            }
            Phase::Live(before) => {
                let Some(live) = meta.entries(directory, before).next().transpose()? else {
                    drop(meta);
                    return self.leave();
                };
                level.phase = Phase::Live(live.serial);
                if meta.entry(level.former, &live.name)?.is_none() {
                    let path = join(&level.path, &live.name);
                    self.add(Action::Set { directory, name: live.name, source: None }, path, 1);
                }
                Ok(())
            }
        }
    }

    fn leave(&mut self) -> Result<()> {
        let Some(Level { live, former, path, has_changed_names, .. }) = self.levels.pop() else {
            return Ok(());
        };
        let meta = self.fs.meta();
        let has_other_time =
            meta.find_inode(live)?.map(|inode| inode.mtime) != Some(meta.inode(former)?.mtime);
        drop(meta);
        if has_changed_names || has_other_time || !self.fs.is_same(former, live)? {
            self.add(Action::Reset { ino: live, source: former }, path, 1);
        }
        Ok(())
    }

    fn compare(
        &mut self,
        directory: Ino,
        directory_path: &[u8],
        former: &Entry,
        live: Option<Entry>,
    ) -> Result<()> {
        let meta = self.fs.meta();
        if former.kind != Kind::Directory
            && let Some(live) = &live
            && is_untouched(&meta, self.request, live.ino, former.ino)?
        {
            return Ok(());
        }
        let Some(former_inode) = meta.find_inode(former.ino)? else { return Ok(()) };
        drop(meta);
        let path = join(directory_path, &former.name);
        let source = Some(Source { ino: former.ino, way: Vec::new() });
        let replace = Action::Set { directory, name: former.name.clone(), source };
        match live.filter(|live| live.kind == former.kind) {
            Some(live) if live.kind == Kind::Directory => {
                let replacement = Step { action: replace, path: path.clone() };
                self.enter(live.ino, former.ino, path, Some(replacement));
            }
            Some(live) if live.ino == former.ino.in_live_tree() => {
                if !self.fs.is_same(former.ino, live.ino)? {
                    match self.cost_of_reset(&live)? {
                        Some(cost) => self.add(
                            Action::Reset { ino: live.ino, source: former.ino },
                            path,
                            cost,
                        ),
                        None => self.add(replace, path, 1),
                    }
                }
            }
            Some(live) if former_inode.nlink == 1 && self.is_lone_copy(former.ino, live.ino)? => {}
            _ => self.add(replace, path, 1),
        }
        Ok(())
    }

    /// As an earlier restore leaves one.
    fn is_lone_copy(&self, former: Ino, live: Ino) -> Result<bool> {
        let has_one_name = self.fs.meta().find_inode(live)?.is_some_and(|inode| inode.nlink == 1);
        Ok(has_one_name && self.fs.is_same(former, live)?)
    }

    /// `None` if the file must be replaced by a copy instead.
    fn cost_of_reset(&self, live: &Entry) -> Result<Option<usize>> {
        if live.kind != Kind::File {
            return Ok(Some(1));
        }
        if self.request.kernel_caches_writes || self.may_be_running(live.ino)? {
            return Ok(None);
        }
        let most = self.request.budget / 2;
        let mut cost = 1;
        let mut from = 0;
        loop {
            let meta = self.fs.meta();
            let Some(start) =
                meta.next_changed_stretch(live.ino, self.request.snapshot.id, from)?
            else {
                return Ok(Some(cost));
            };
            from = start + STRETCH;
            for ino in [live.ino, self.tree().ino(live.ino)] {
                cost += meta.first_extents(ino, start..from, most)?.len().max(1);
            }
            if cost > most {
                return Ok(None);
            }
        }
    }

    /// A program whose pages are changed under it crashes. The kernel does not tell whether it runs.
    fn may_be_running(&self, ino: Ino) -> Result<bool> {
        let since = self.request.snapshot.id;
        let has_new_content = self.fs.meta().next_changed_stretch(ino, since, 0)?.is_some();
        Ok(has_new_content && self.fs.is_held(ino) && self.fs.is_program(ino).unwrap_or(false))
    }

    fn keep_within_budget(&mut self) -> Result<()> {
        while self.cost > self.request.budget
            && let Some(level) = self.levels.last_mut()
            // One that has only just been entered may need no step at all.
            && self.steps.len() > level.first_step
            && let Some(Step { action, path }) = level.replacement.take()
        {
            self.steps.truncate(level.first_step);
            self.cost = level.cost_before;
            self.levels.pop();
            self.add(action, path, 1);
        }
        if self.steps.len() > MAX_CHANGES {
            return Err(Error::Refused(format!(
                "more than {MAX_CHANGES} names have changed in the root itself: restore them in parts, on a mount"
            )));
        }
        Ok(())
    }
}

/// Whether both are one inode, of which nothing has been saved since the snapshot.
fn is_untouched(meta: &Meta, request: &Restore, live: Ino, former: Ino) -> Result<bool> {
    Ok(live == former.in_live_tree()
        && meta.first_saved_inode(live, request.snapshot.id)?.is_none())
}
