//! Rewrites the chunks that have a chore: those of mixed ownership, scattered ones, and partly dead ones.

use std::collections::{BTreeSet, HashSet};

use super::rewrite::{MAX_OVERLAP, Mode, Rewriter, Target};
use super::rows::{self, PAGE};
use super::{Watch, prepare_step};
use crate::codec::{Policy, Profile};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Chore, Chunk, Extent, Ino, Txn};
use crate::segments::ChunkId;
use crate::store::{Effort, Store};

/// The chunks, or the files, that are repacked together.
const ROUND: usize = 1 << 15;
/// A chunk is repacked once one part in this many is dead. So at most three bytes are rewritten for each one freed.
const TOLERATED_DEAD: u32 = 4;
const TOLERATED_DEAD_WHEN_THOROUGH: u32 = 20;
/// A base goes only with all its dependents, which costs more, and they may need what its files no longer do.
const TOLERATED_DEAD_IN_BASE: u32 = 2;
/// Replacing bases writes about as much as it frees, and frees it last. So one round replaces bases that take at most one part
/// in this many of the host's free space.
const FREE_SPACE_PER_REPLACED_BYTE: u64 = 8;

pub(super) struct Repacker<'a> {
    pub fs: &'a Fs,
    pub effort: Effort,
    pub mode: Mode,
}

enum Verdict {
    /// It is still in a write buffer, or has changed while it was examined. The chore stays.
    Later,
    Fine,
    /// Its live bytes are reached through these files.
    Repack {
        chunk: Box<Chunk>,
        files: Vec<Ino>,
    },
}

/// Chunks that become the same kind of chunk, and the files through which all their live bytes are reached.
struct Group {
    target: Target,
    chunks: HashSet<ChunkId>,
    files: BTreeSet<Ino>,
}

#[derive(Default)]
struct Round {
    groups: Vec<Group>,
    /// The stored bytes of the bases that it does away with.
    bytes_of_bases: u64,
}

impl Round {
    fn add(&mut self, id: ChunkId, chunk: &Chunk, files: Vec<Ino>) {
        let target = target_of(chunk);
        match self.groups.iter_mut().find(|group| group.target == target) {
            Some(group) => {
                group.chunks.insert(id);
                group.files.extend(files);
            }
            None => {
                let files = files.into_iter().collect();
                self.groups.push(Group { target, chunks: HashSet::from([id]), files });
            }
        }
    }

    /// A base lives as long as these do.
    fn add_dependents(&mut self, store: &Store, base: ChunkId, row: &Chunk) -> Result<()> {
        self.bytes_of_bases += row.stored.as_ref().map_or(0, |stored| u64::from(stored.place.size));
        for id in rows::dependents(store, base) {
            let id = id?;
            let Some(chunk) = store.meta().find_chunk(id)? else { continue };
            self.add(id, &chunk, find_users(store, Chore::PartlyDead, id)?.files);
        }
        Ok(())
    }

    fn chunks(&self) -> impl Iterator<Item = ChunkId> {
        self.groups.iter().flat_map(|group| group.chunks.iter().copied())
    }

    fn is_full(&self) -> bool {
        let chunks: usize = self.groups.iter().map(|group| group.chunks.len()).sum();
        let files: usize = self.groups.iter().map(|group| group.files.len()).sum();
        chunks.max(files) >= ROUND
    }
}

/// Who refers to a chunk.
#[derive(Default)]
struct Users {
    live_bytes: u32,
    files: Vec<Ino>,
    /// Looked up only for `Chore::Mixed`.
    owners: BTreeSet<u32>,
}

impl Repacker<'_> {
    pub fn run(&self, watch: Watch) -> Result<()> {
        mark_mixed_chunks(self.fs.store(), watch)?;
        for chore in [Chore::Mixed, Chore::Scattered, Chore::PartlyDead] {
            self.do_chores(chore, watch)?;
        }
        Ok(())
    }

    fn do_chores(&self, chore: Chore, watch: Watch) -> Result<()> {
        let store = self.fs.store();
        // Chunks made from here on wait for the next call, so that this one ends.
        let first_new = store.meta().totals.next_chunk;
        let mut round = Round::default();
        let mut replacements = Round::default();
        for id in rows::chores(store, chore) {
            let id = ChunkId(id?);
            if id.0 >= first_new {
                break;
            }
            prepare_step(store, watch)?;
            begin_chore(store, chore, id.0)?;
            match self.examine(chore, id)? {
                Verdict::Later => {}
                Verdict::Fine => finish_chore(store, chore, id)?,
                Verdict::Repack { chunk, files } => {
                    let is_replaced = chunk.is_base && is_mostly_needed(store, id, &chunk)?;
                    // Its base may no longer serve, and then it is stored whole.
                    let may_swell = chunk.base().is_some();
                    if (is_replaced || may_swell) && store.segments().is_short_of_space()? {
                        continue;
                    }
                    let round =
                        if is_replaced || may_swell { &mut replacements } else { &mut round };
                    round.add(id, &chunk, files);
                    if chunk.is_base {
                        round.add_dependents(store, id, &chunk)?;
                    }
                }
            }
            if round.is_full() {
                self.rewrite(chore, std::mem::take(&mut round), self.mode, watch)?;
            }
            if replacements.is_full() || self.needs_much_space(&replacements)? {
                self.replace_bases(chore, std::mem::take(&mut replacements), watch)?;
            }
        }
        self.rewrite(chore, round, self.mode, watch)?;
        self.replace_bases(chore, replacements, watch)
    }

    fn needs_much_space(&self, round: &Round) -> Result<bool> {
        if round.bytes_of_bases == 0 {
            return Ok(false);
        }
        let space = self.fs.store().disk().checked_space()?;
        Ok(round.bytes_of_bases >= space.usable() / FREE_SPACE_PER_REPLACED_BYTE)
    }

    /// It frees little, so it must not take the space that users and deletions need. Without room the chores stay.
    fn replace_bases(&self, chore: Chore, round: Round, watch: Watch) -> Result<()> {
        let store = self.fs.store();
        if round.groups.is_empty() || store.segments().is_short_of_space()? {
            return Ok(());
        }
        let needs_much_space = self.needs_much_space(&round)?;
        self.rewrite(chore, round, Mode::BulkIfRoom, watch).or_else(Error::ignore_no_space)?;
        if needs_much_space {
            store.free_at_once();
        }
        Ok(())
    }

    fn examine(&self, chore: Chore, id: ChunkId) -> Result<Verdict> {
        let store = self.fs.store();
        let Some(chunk) = store.meta().find_chunk(id)?.filter(|chunk| !chunk.lost) else {
            return Ok(Verdict::Fine);
        };
        let Some(stored) = &chunk.stored else { return Ok(Verdict::Later) };
        let users = find_users(store, chore, id)?;
        if users.owners.len() == 1
            && let Some(&owner) = users.owners.first()
            && has_no_base_of_another(store, &chunk, owner)?
        {
            if chunk.is_base && chunk.owner != owner {
                mark_dependents_as_mixed(store, id)?;
            }
            return store.transact(|txn| hand_over(txn, id, owner));
        }
        let dead = stored.len.saturating_sub(users.live_bytes);
        let is_tolerable = users.live_bytes > 0 && dead <= self.tolerated_dead(&chunk, stored.len);
        if chore == Chore::PartlyDead && is_tolerable {
            return Ok(Verdict::Fine);
        }
        Ok(Verdict::Repack { chunk: Box::new(chunk), files: users.files })
    }

    fn tolerated_dead(&self, chunk: &Chunk, len: u32) -> u32 {
        let share = match (self.effort, chunk.is_base) {
            (Effort::Thorough, false) => TOLERATED_DEAD_WHEN_THOROUGH,
            (Effort::Thorough, true) | (_, false) => TOLERATED_DEAD,
            (_, true) => TOLERATED_DEAD_IN_BASE,
        };
        // What a file's edges hold too has been dead from the start.
        len / share + if chunk.is_rebuilt() { MAX_OVERLAP as u32 } else { 0 }
    }

    fn rewrite(&self, chore: Chore, round: Round, mode: Mode, watch: Watch) -> Result<()> {
        let store = self.fs.store();
        let mut rewriter = Rewriter::new(self.fs, mode, watch);
        rewriter.doom(round.chunks());
        for group in &round.groups {
            let mut files: Vec<Ino> = group.files.iter().copied().collect();
            if round.bytes_of_bases > 0 {
                // What comes first becomes the new base, and the newest version is the last to be deleted.
                files.reverse();
            }
            for ino in files {
                let Some(inode) = store.meta().find_inode(ino)? else { continue };
                rewriter
                    .add_file(ino, &inode, &group.target, &|id, _| group.chunks.contains(&id))?;
            }
        }
        let outcome = rewriter.finish()?;
        drop(rewriter);
        if outcome.has_lost_a_base {
            // The chores stay for the next round.
            return Ok(());
        }
        for id in round.chunks() {
            prepare_step(store, watch)?;
            finish_chore(store, chore, id)?;
        }
        Ok(())
    }
}

/// A chunk keeps its policy. One with a base may have been passed over by a stronger profile only because it was so small,
/// and its base has then gone on to that profile.
fn target_of(chunk: &Chunk) -> Target {
    let mut policy = chunk.policy.parse().unwrap_or_default();
    if let (Policy::Profile(own), Ok(tried)) = (&mut policy, chunk.no_gain_under.parse::<Profile>())
        && chunk.base().is_some()
    {
        *own = tried.max(*own);
    }
    let follows_its_base = chunk.is_base || chunk.base().is_some();
    // A cold profile of `archive` leaves the chunks of a database small, and so they stay.
    let was_kept_small =
        policy == Policy::Profile(Profile::Archive) && !chunk.is_slow_to_read_at_random();
    let usual = Target::new(policy);
    Target {
        deduplicate: chunk.optimized,
        may_grow: true,
        heeds_headers: usual.heeds_headers || was_kept_small,
        follows_its_base,
        ..usual
    }
}

/// Whether its files and dependents hold so much that writing them again may take about as much as the base does.
fn is_mostly_needed(store: &Store, id: ChunkId, base: &Chunk) -> Result<bool> {
    let mut needed = base.usage().unique;
    for dependent in rows::dependents(store, id) {
        let dependent = dependent?;
        needed += store.meta().find_chunk(dependent)?.map_or(0, |chunk| chunk.usage().unique);
    }
    Ok(base.stored.as_ref().is_some_and(|stored| needed > u64::from(stored.len / 2)))
}

fn has_no_base_of_another(store: &Store, chunk: &Chunk, owner: u32) -> Result<bool> {
    let Some(base) = chunk.base() else { return Ok(true) };
    Ok(store.meta().find_chunk(base)?.is_some_and(|base| base.owner == owner))
}

/// For a base that changes hands. Each of them then either follows it, or is rewritten without it.
fn mark_dependents_as_mixed(store: &Store, base: ChunkId) -> Result<()> {
    for id in rows::dependents(store, base) {
        let id = id?;
        store.transact(|txn| {
            txn.add_chore(Chore::Mixed, id.0);
            Ok(())
        })?;
    }
    Ok(())
}

/// References come in the order of their offsets in the chunk.
fn find_users(store: &Store, chore: Chore, id: ChunkId) -> Result<Users> {
    let mut users = Users::default();
    let mut covered_to = 0;
    for reference in rows::references(store, id) {
        let reference = reference?;
        let slice = reference.extent.slice;
        let new_bytes = slice.end().0.saturating_sub(slice.offset.0.max(covered_to));
        users.live_bytes += new_bytes;
        covered_to = covered_to.max(slice.end().0);
        // Moving one file's slice moves it for every file of that owner that shares it.
        let is_needed = new_bytes > 0 || chore == Chore::Mixed;
        if is_needed && users.files.last() != Some(&reference.ino) {
            users.files.push(reference.ino);
        }
        if chore == Chore::Mixed
            && let Some(inode) = store.meta().find_inode(reference.ino)?
        {
            users.owners.insert(inode.uid);
        }
    }
    Ok(users)
}

/// Gives a chunk to the one owner that its files were seen to have. A file that has changed hands since then has a
/// chore that leads here again.
fn hand_over(txn: &mut Txn, id: ChunkId, owner: u32) -> Result<Verdict> {
    if !txn.is_undisturbed(Chore::Mixed, id.0) {
        return Ok(Verdict::Later);
    }
    txn.update_chunk(id, |chunk| chunk.owner = owner)?;
    Ok(Verdict::Fine)
}

fn begin_chore(store: &Store, chore: Chore, id: u64) -> Result<()> {
    store.transact(|txn| {
        txn.begin_chore(chore, id);
        Ok(())
    })
}

fn finish_chore(store: &Store, chore: Chore, id: ChunkId) -> Result<()> {
    store.transact(|txn| {
        match txn.find_chunk(id)? {
            Some(_) => txn.finish_chore(chore, id.0),
            None => txn.remove_chore(chore, id.0),
        }
        Ok(())
    })
}

/// Turns the chore of each file that has changed hands into chores for those of its chunks that are another's.
fn mark_mixed_chunks(store: &Store, watch: Watch) -> Result<()> {
    for ino in rows::chores(store, Chore::NewOwner) {
        let ino = Ino(ino?);
        begin_chore(store, Chore::NewOwner, ino.0)?;
        let mut resume = Some(0);
        while let Some(from) = resume {
            prepare_step(store, watch)?;
            resume = store.transact(|txn| marking_step(txn, ino, from))?;
        }
    }
    Ok(())
}

/// Gives the file offset at which to go on.
fn marking_step(txn: &mut Txn, ino: Ino, from: u64) -> Result<Option<u64>> {
    let Some(inode) = txn.find_inode(ino)? else {
        txn.remove_chore(Chore::NewOwner, ino.0);
        return Ok(None);
    };
    let page: Vec<_> = txn.extents(ino, from, u64::MAX).take(PAGE).collect::<Result<_>>()?;
    for extent in &page {
        let id = extent.slice.chunk;
        if txn.find_chunk(id)?.is_some_and(|chunk| chunk.owner != inode.uid) {
            txn.add_chore(Chore::Mixed, id.0);
        }
    }
    if page.len() < PAGE {
        txn.finish_chore(Chore::NewOwner, ino.0);
        return Ok(None);
    }
    Ok(page.last().map(Extent::end))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::simulated::Simulated;
    use crate::fs::NewNode;
    use crate::meta::Kind;
    use crate::store::Options;

    #[test]
    fn a_chunk_that_gains_a_file_while_it_is_examined_keeps_its_owner_and_its_chore() {
        let options = Options { create: true, workers: 0, ..Options::default() };
        let fs = Fs::open(Arc::new(Simulated::default()), options).unwrap();
        let store = fs.store();
        let node = NewNode::new(Kind::File, 0o644, 1, 1);
        let [source, target] =
            [b"a", b"b"].map(|name| fs.create(Ino::ROOT, Some(name), &node).unwrap().ino);
        fs.write(source, 0, b"content").unwrap();
        let id = fs.meta().extents(source, 0, 1).next().unwrap().unwrap().slice.chunk;
        let ask = |txn: &mut Txn| {
            txn.add_chore(Chore::Mixed, id.0);
            Ok(())
        };
        store.transact(ask).unwrap();
        begin_chore(store, Chore::Mixed, id.0).unwrap();
        fs.share(source, 0, target, 0, 7).unwrap();
        store.transact(|txn| hand_over(txn, id, 2)).unwrap();
        finish_chore(store, Chore::Mixed, id).unwrap();
        assert_eq!(fs.meta().chunk(id).unwrap().owner, 1);
        assert!(fs.meta().has_chore(Chore::Mixed, id.0).unwrap());
    }
}
