//! Compares the live tree with a snapshot's, name by name, and lists what must change. It changes nothing.

use super::Restore;
use super::steps::{Action, DirectoryIndex, Source, Step, Steps};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Entry, Ino, Inode, Kind, Meta, REGION, Tree};
use crate::store::KeepGoing;
use crate::text::escape;

/// A live directory whose entries are compared.
#[derive(Clone)]
struct Place {
    ino: Ino,
    index: DirectoryIndex,
    path: Vec<u8>,
}

/// A directory that both trees have under one name.
struct Level {
    live: Place,
    former: Ino,
    phase: Phase,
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
    steps: Steps,
    levels: Vec<Level>,
}

pub fn make(fs: &Fs, request: &Restore, keep_going: KeepGoing) -> Result<Vec<Step>> {
    let mut planner = Planner { fs, request, steps: Steps::default(), levels: Vec::new() };
    planner.begin()?;
    while let Some(level) = planner.levels.pop() {
        keep_going()?;
        if planner.steps.has(level.live.index) {
            planner.advance(level)?;
            planner.steps.keep_within(request.budget)?;
        }
    }
    Ok(planner.steps.into_plan())
}

fn join(path: &[u8], name: &[u8]) -> Vec<u8> {
    [path, b"/", name].concat()
}

/// An entry whose inode repair has lost counts as none.
fn find_former(meta: &Meta, directory: Ino, name: &[u8]) -> Result<Option<Entry>> {
    let Some(entry) = meta.entry(directory, name)? else { return Ok(None) };
    Ok(meta.find_inode(entry.ino)?.map(|_| entry))
}

impl Place {
    fn set(&self, name: &[u8], source: Option<Source>) -> Step {
        let action = Action::Set { directory: self.ino, name: name.to_vec(), source };
        Step { action, path: join(&self.path, name) }
    }
}

impl Planner<'_> {
    fn tree(&self) -> Tree {
        self.request.snapshot.id.tree()
    }

    /// Follows the path for as long as the live tree has it.
    fn begin(&mut self) -> Result<()> {
        let formers = self.entries_on_path()?;
        if formers.is_empty() {
            self.enter(Ino::ROOT, self.tree().root(), Vec::new(), None);
            return Ok(());
        }
        let mut above =
            Place { ino: Ino::ROOT, index: self.steps.enter(None, None), path: Vec::new() };
        for (index, former) in formers.iter().enumerate() {
            let live = self.fs.meta().entry(above.ino, &former.name)?;
            let rest = &formers[index + 1..];
            let path = join(&above.path, &former.name);
            match live {
                _ if rest.is_empty() => self.compare(&above, former, live)?,
                Some(live) if live.kind == Kind::Directory => {
                    above = Place { ino: live.ino, path, ..above }
                }
                Some(_) => {
                    return Err(Error::Refused(format!(
                        "{} is no longer a directory: move it away, or restore that too",
                        escape(&path)
                    )));
                }
                None => {
                    let way = rest.iter().map(|entry| entry.name.clone()).collect();
                    let source = Source { ino: former.ino, way, replaces: None };
                    self.steps.add(above.index, above.set(&former.name, Some(source)), 1);
                    break;
                }
            }
        }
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

    fn enter(
        &mut self,
        ino: Ino,
        former: Ino,
        path: Vec<u8>,
        replacement: Option<(DirectoryIndex, Step)>,
    ) {
        let reset = Step { action: Action::Reset { ino, source: former }, path: path.clone() };
        let live = Place { ino, index: self.steps.enter(Some(reset), replacement), path };
        self.levels.push(Level { live, former, phase: Phase::Former(u64::MAX) });
    }

    /// Deals with one entry of a directory and puts that back among the levels, or leaves it.
    fn advance(&mut self, level: Level) -> Result<()> {
        let place = level.live.clone();
        let meta = self.fs.meta();
        match level.phase {
            Phase::Former(before) => {
                let Some(former) = meta.entries(level.former, before).next().transpose()? else {
                    let is_unchanged = is_untouched(&meta, self.request, place.ino, level.former)?;
                    let phase = Phase::Live(if is_unchanged { 0 } else { u64::MAX });
                    self.levels.push(Level { phase, ..level });
                    return Ok(());
                };
                self.levels.push(Level { phase: Phase::Former(former.serial), ..level });
                let live = meta.entry(place.ino, &former.name)?;
                drop(meta);
                self.compare(&place, &former, live)
            }
            Phase::Live(before) => {
                let Some(live) = meta.entries(place.ino, before).next().transpose()? else {
                    drop(meta);
                    return self.leave(&level);
                };
                if meta.entry(level.former, &live.name)?.is_none() {
                    self.steps.add(place.index, place.set(&live.name, None), 1);
                }
                self.levels.push(Level { phase: Phase::Live(live.serial), ..level });
                Ok(())
            }
        }
    }

    fn leave(&mut self, Level { live, former, .. }: &Level) -> Result<()> {
        let meta = self.fs.meta();
        let has_other_time =
            meta.find_inode(live.ino)?.map(|inode| inode.mtime) != Some(meta.inode(*former)?.mtime);
        drop(meta);
        self.steps.leave(live.index, has_other_time || !self.fs.is_same(*former, live.ino)?);
        Ok(())
    }

    fn compare(&mut self, place: &Place, former: &Entry, live: Option<Entry>) -> Result<()> {
        let meta = self.fs.meta();
        if former.kind != Kind::Directory
            && let Some(live) = &live
            && is_untouched(&meta, self.request, live.ino, former.ino)?
        {
            return Ok(());
        }
        let Some(former_inode) = meta.find_inode(former.ino)? else { return Ok(()) };
        drop(meta);
        let live = live.filter(|live| live.kind == former.kind);
        let replaces =
            live.as_ref().filter(|live| live.kind == Kind::Directory).map(|live| live.ino);
        let replace =
            place.set(&former.name, Some(Source { ino: former.ino, way: Vec::new(), replaces }));
        match live {
            Some(live) if live.kind == Kind::Directory => {
                self.enter(
                    live.ino,
                    former.ino,
                    replace.path.clone(),
                    Some((place.index, replace)),
                );
            }
            Some(live) if live.ino == former.ino.in_live_tree() => {
                if self.fs.is_same(former.ino, live.ino)? {
                    return Ok(());
                }
                match self.cost_of_reset(&live, &former_inode)? {
                    Some(cost) => {
                        let action = Action::Reset { ino: live.ino, source: former.ino };
                        self.steps.add(place.index, Step { action, ..replace }, cost);
                    }
                    None => self.steps.add(place.index, replace, 1),
                }
            }
            Some(live) if former_inode.nlink == 1 && self.is_lone_copy(former.ino, live.ino)? => {}
            _ => self.steps.add(place.index, replace, 1),
        }
        Ok(())
    }

    /// As an earlier restore leaves one.
    fn is_lone_copy(&self, former: Ino, live: Ino) -> Result<bool> {
        let has_one_name = self.fs.meta().find_inode(live)?.is_some_and(|inode| inode.nlink == 1);
        Ok(has_one_name && self.fs.is_same(former, live)?)
    }

    /// `None` if the file must be replaced by a copy instead.
    fn cost_of_reset(&self, live: &Entry, former: &Inode) -> Result<Option<usize>> {
        // A name that it has got since may be someone's way of keeping the new content.
        if self.fs.meta().find_inode(live.ino)?.is_none_or(|inode| inode.nlink > former.nlink) {
            return Ok(None);
        }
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
            let Some(start) = meta.next_changed_region(live.ino, self.request.snapshot.id, from)?
            else {
                return Ok(Some(cost));
            };
            from = start + REGION;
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
        let has_new_content = self.fs.meta().next_changed_region(ino, since, 0)?.is_some();
        Ok(has_new_content && self.fs.is_held(ino) && self.fs.is_program(ino).unwrap_or(false))
    }
}

/// Whether both are one inode, of which nothing has been saved since the snapshot.
fn is_untouched(meta: &Meta, request: &Restore, live: Ino, former: Ino) -> Result<bool> {
    Ok(live == former.in_live_tree()
        && meta.first_saved_inode(live, request.snapshot.id)?.is_none())
}
