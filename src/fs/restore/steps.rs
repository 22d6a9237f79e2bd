//! The steps of a restore, kept by directory, so that a copy of a whole directory can take the place of too many.

use std::collections::{BTreeMap, BTreeSet};

use crate::error::{Error, Result};
use crate::meta::Ino;

/// The root cannot be replaced by a copy, so the switch has to change all its names at once.
const MAX_STEPS_IN_ROOT: usize = 500_000;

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
    /// The live directory that a copy of this one replaces.
    pub replaces: Option<Ino>,
}

pub struct Step {
    pub action: Action,
    pub path: Vec<u8>,
}

/// Directories are numbered as they are entered, so those below one follow it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct DirectoryIndex(usize);

#[derive(Default)]
struct Directory {
    /// For its own entries, and what they cost.
    steps: Vec<Step>,
    cost: usize,
    /// Gives it its former attributes. The one above what is restored has none.
    reset: Option<Step>,
    has_other_attributes: bool,
    /// What its parent does instead of all its steps and of those below. The first has none.
    replacement: Option<(DirectoryIndex, Step)>,
    /// The next number when it was left.
    end: Option<DirectoryIndex>,
}

#[derive(Default)]
pub struct Steps {
    directories: BTreeMap<DirectoryIndex, Directory>,
    next_index: usize,
    /// Of those that can be replaced.
    by_cost: BTreeSet<(usize, DirectoryIndex)>,
    cost: usize,
}

impl Steps {
    pub fn enter(
        &mut self,
        reset: Option<Step>,
        replacement: Option<(DirectoryIndex, Step)>,
    ) -> DirectoryIndex {
        let index = DirectoryIndex(self.next_index);
        self.next_index += 1;
        self.directories.insert(index, Directory { reset, replacement, ..Directory::default() });
        index
    }

    /// False once it has been replaced.
    pub fn has(&self, index: DirectoryIndex) -> bool {
        self.directories.contains_key(&index)
    }

    pub fn add(&mut self, index: DirectoryIndex, step: Step, cost: usize) {
        if let Some(directory) = self.directories.get_mut(&index) {
            directory.steps.push(step);
            self.add_cost(index, cost);
        }
    }

    fn add_cost(&mut self, index: DirectoryIndex, cost: usize) {
        let Some(directory) = self.directories.get_mut(&index) else { return };
        if directory.replacement.is_some() {
            self.by_cost.remove(&(directory.cost, index));
            self.by_cost.insert((directory.cost + cost, index));
            self.cost += cost;
        }
        directory.cost += cost;
    }

    pub fn leave(&mut self, index: DirectoryIndex, has_other_attributes: bool) {
        let is_last = self.directories.last_key_value().is_some_and(|(last, _)| *last == index);
        let Some(directory) = self.directories.get_mut(&index) else { return };
        directory.end = Some(DirectoryIndex(self.next_index));
        directory.has_other_attributes = has_other_attributes;
        if has_other_attributes {
            self.add_cost(index, 1);
        } else if is_last && directory.steps.is_empty() {
            self.directories.remove(&index);
        }
    }

    /// Replaces the directories with the most changes of their own, which takes along the least that is unchanged.
    pub fn keep_within(&mut self, budget: usize) -> Result<()> {
        while self.cost > budget
            && let Some(&(_, costliest)) = self.by_cost.last()
        {
            self.replace(costliest);
        }
        match self.directories.first_key_value() {
            Some((_, root)) if root.cost > MAX_STEPS_IN_ROOT => Err(Error::Refused(format!(
                "more than {MAX_STEPS_IN_ROOT} names and extents have changed in the root itself: restore them in parts, on a mount"
            ))),
            _ => Ok(()),
        }
    }

    fn replace(&mut self, top: DirectoryIndex) {
        let end = self.directories.get(&top).and_then(|directory| directory.end);
        let range = top..end.unwrap_or(DirectoryIndex(self.next_index));
        let removed: Vec<_> = self.directories.extract_if(range, |_, _| true).collect();
        for (index, directory) in removed {
            self.by_cost.remove(&(directory.cost, index));
            self.cost -= directory.cost;
            if index == top
                && let Some((parent, step)) = directory.replacement
            {
                self.add(parent, step, 1);
            }
        }
    }

    pub fn into_plan(self) -> Vec<Step> {
        let mut plan = Vec::new();
        for directory in self.directories.into_values() {
            // That moves its times.
            let sets_a_name =
                directory.steps.iter().any(|step| matches!(step.action, Action::Set { .. }));
            plan.extend(directory.steps);
            plan.extend(directory.reset.filter(|_| sets_a_name || directory.has_other_attributes));
        }
        plan
    }
}
