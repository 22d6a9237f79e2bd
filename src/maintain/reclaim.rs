//! Does the chores that changes leave behind: repacks chunks that are partly dead, scattered or of mixed
//! ownership, sweeps the hash index, and then returns the space.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

pub use super::compact::Effort;
use super::compact::remove_empty;
use super::drafts::{Mode, Target};
pub use super::full_disk::free_at_once;
use super::rewrite::Rewriter;
use super::{PAGE, Progress, Watch, compact, full_disk, paged, references};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Chore, Extent, Ino, Key, Table, Txn};
use crate::segments::{ChunkId, Urgency};
use crate::threads::locks::{Mutex, MutexGuard};

/// The chunks and files that are repacked together.
const ROUND: usize = 1 << 15;

/// Waits for a lock, for as long as `watch` agrees.
pub(super) fn lock<'a>(mutex: &'a Mutex<()>, watch: Watch) -> Result<MutexGuard<'a, ()>> {
    loop {
        watch(Progress::default())?;
        if let Some(guard) = mutex.try_lock_for(Duration::from_millis(100)) {
            return Ok(guard);
        }
    }
}

/// One round of everything. Repacking waits for a quiet moment, since more of a chunk may be about to die.
pub fn reclaim(fs: &Fs, effort: Effort, watch: Watch) -> Result<()> {
    let _repacking = if effort.repacks() { Some(lock(&fs.repacking, watch)?) } else { None };
    reclaim_locked(fs, effort, Mode::Bulk, watch)
}

/// The caller holds `Fs::repacking`, if the effort repacks.
pub(super) fn reclaim_locked(fs: &Fs, effort: Effort, mode: Mode, watch: Watch) -> Result<()> {
    let mut round = || {
        fs.finish_trims()?;
        fs.reap_orphans()?;
        remove_empty(fs, &mut fs.reclaiming.lock()).or_else(Error::ignore_no_space)?;
        if effort.repacks() {
            fs.commit()?;
            find_mixed(fs, watch)?;
            for chore in [Chore::Mixed, Chore::Scattered, Chore::Sparse] {
                repack(fs, chore, effort, mode, watch)?;
            }
            sweep_hashes(fs, watch)?;
        }
        compact::segments(fs, effort, watch)?;
        if effort == Effort::Thorough {
            fs.compact_metadata()?;
            fs.guard(fs.segments.trim())?;
        }
        Ok(())
    };
    let mut result = round();
    if matches!(result, Err(Error::NoSpace)) {
        free_at_once(fs);
        result = round();
    }
    // Here even a little dead space is worth returning.
    if result.is_ok() && effort != Effort::Closing && fs.segments.is_short_of_space()? {
        free_at_once(fs);
    }
    result
}

fn chores(fs: &Fs, chore: Chore) -> impl Iterator<Item = Result<u64>> {
    paged(move |last: Option<&u64>| {
        fs.meta().chores(chore, last.map_or(0, |id| id + 1)).take(PAGE).collect()
    })
}

fn step(fs: &Fs, watch: Watch) -> Result<()> {
    watch(Progress::default())?;
    full_disk::promise(fs, 0, Urgency::Keep, Urgency::Free)?;
    fs.relieve()
}

fn begin_chore(fs: &Fs, chore: Chore, id: u64) -> Result<()> {
    fs.record(|txn| {
        txn.begin_chore(chore, id);
        Ok(())
    })
}

fn finish_chunk_chore(fs: &Fs, chore: Chore, id: ChunkId) -> Result<()> {
    fs.record(|txn| {
        match txn.find_chunk(id)? {
            Some(_) => txn.finish_chore(chore, id.0),
            None => txn.remove_chore(chore, id.0),
        }
        Ok(())
    })
}

/// Passes the doubt from files that changed hands to their chunks.
fn find_mixed(fs: &Fs, watch: Watch) -> Result<()> {
    for ino in chores(fs, Chore::Rehome) {
        let ino = Ino(ino?);
        begin_chore(fs, Chore::Rehome, ino.0)?;
        let mut resume = Some(0);
        while let Some(from) = resume {
            step(fs, watch)?;
            resume = fs.record(|txn| find_mixed_step(txn, ino, from))?;
        }
    }
    Ok(())
}

/// Gives the file offset at which to go on.
fn find_mixed_step(txn: &mut Txn, ino: Ino, from: u64) -> Result<Option<u64>> {
    let Some(inode) = txn.find_inode(ino)? else {
        txn.remove_chore(Chore::Rehome, ino.0);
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
        txn.finish_chore(Chore::Rehome, ino.0);
        return Ok(None);
    }
    Ok(page.last().map(Extent::end))
}

enum Verdict {
    /// Still in a write buffer, or changed while it was examined.
    Later,
    Fine,
    Repack(Target, Vec<Ino>),
}

fn examine(fs: &Fs, chore: Chore, id: ChunkId, effort: Effort) -> Result<Verdict> {
    let Some(chunk) = fs.meta().find_chunk(id)?.filter(|chunk| !chunk.lost) else {
        return Ok(Verdict::Fine);
    };
    let Some(stored) = &chunk.stored else { return Ok(Verdict::Later) };
    let (mut live, mut reach, mut files, mut owners) = (0, 0, Vec::new(), BTreeSet::new());
    for reference in references(fs, id) {
        let (ino, slice) = reference.map(|reference| (reference.ino, reference.extent.slice))?;
        let is_new = slice.end().0 > reach;
        live += slice.end().0.saturating_sub(slice.offset.0.max(reach));
        reach = reach.max(slice.end().0);
        // Moving one file's slice moves it for every file of that owner that shares it.
        if (is_new || chore == Chore::Mixed) && files.last() != Some(&ino) {
            files.push(ino);
        }
        if chore == Chore::Mixed {
            owners.extend(fs.meta().find_inode(ino)?.map(|inode| inode.uid));
        }
    }
    // A quarter dead means at most three bytes rewritten for each one freed.
    let tolerated = if effort == Effort::Thorough { stored.len / 20 } else { stored.len / 4 };
    let is_due = match (chore, owners.first()) {
        (Chore::Mixed, Some(owner)) if owners.len() == 1 => {
            return fs.record(|txn| hand_over(txn, id, *owner));
        }
        (Chore::Sparse, _) => stored.len.saturating_sub(live) > tolerated,
        _ => true,
    };
    let target = Target {
        policy: chunk.policy.parse().unwrap_or_default(),
        optimized: chunk.optimized,
        forced: true,
    };
    Ok(if is_due { Verdict::Repack(target, files) } else { Verdict::Fine })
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

fn repack(fs: &Fs, chore: Chore, effort: Effort, mode: Mode, watch: Watch) -> Result<()> {
    // Chunks made from here on wait for the next call, so that this one ends.
    let end = fs.meta().totals.next_chunk;
    let mut chores =
        chores(fs, chore).take_while(|id| id.as_ref().map_or(true, |id| *id < end)).peekable();
    while chores.peek().is_some() {
        let mut groups: Vec<(Target, BTreeSet<Ino>)> = Vec::new();
        let mut leaving: HashMap<ChunkId, usize> = HashMap::new();
        while leaving.len().max(groups.iter().map(|(_, files)| files.len()).sum()) < ROUND
            && let Some(id) = chores.next().transpose()?.map(ChunkId)
        {
            step(fs, watch)?;
            begin_chore(fs, chore, id.0)?;
            match examine(fs, chore, id, effort)? {
                Verdict::Later => {}
                Verdict::Fine => finish_chunk_chore(fs, chore, id)?,
                Verdict::Repack(target, files) => {
                    let group = groups
                        .iter()
                        .position(|(known, _)| *known == target)
                        .unwrap_or(groups.len());
                    groups.extend((group == groups.len()).then(|| (target, BTreeSet::new())));
                    groups[group].1.extend(files);
                    leaving.insert(id, group);
                }
            }
        }
        let mut rewriter = Rewriter::new(fs, mode, watch);
        for (group, (target, files)) in groups.iter().enumerate() {
            for ino in files {
                let Some(inode) = fs.meta().find_inode(*ino)? else { continue };
                rewriter.file(*ino, &inode, target, &|id, _| leaving.get(&id) == Some(&group))?;
            }
        }
        rewriter.finish()?;
        drop(rewriter);
        for id in leaving.keys() {
            step(fs, watch)?;
            finish_chunk_chore(fs, chore, *id)?;
        }
    }
    Ok(())
}

/// Drops the hashes of dead chunks, once they are a fifth of all.
fn sweep_hashes(fs: &Fs, watch: Watch) -> Result<()> {
    let totals = fs.meta().totals;
    if totals.hashed_dead <= totals.hashed / 4 {
        return Ok(());
    }
    let after = |last: Option<&(Key, ChunkId)>| {
        last.map_or(Table::Hashes.key(), |(key, _)| key.successor())
    };
    for row in paged(|last| fs.meta().hashes(after(last)).take(PAGE).collect()) {
        let (key, _) = row?;
        step(fs, watch)?;
        fs.record(|txn| {
            // The cold pass may have entered the same content anew since the page was read.
            let current = txn.hashes(key).next().transpose()?;
            if let Some((key, id)) = current
                && txn.find_chunk(id)?.is_none()
            {
                txn.set(key, None);
            }
            Ok(())
        })?;
    }
    fs.record(|txn| {
        txn.totals_mut().hashed_dead = txn.totals.hashed_dead.saturating_sub(totals.hashed_dead);
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::simulated::Simulated;
    use crate::fs::{NewNode, Options};
    use crate::meta::Kind;

    #[test]
    fn a_chunk_that_gains_a_file_while_it_is_examined_keeps_its_owner_and_its_chore() {
        let options = Options { create: true, workers: 0, ..Options::default() };
        let fs = Fs::open(Arc::new(Simulated::default()), options).unwrap();
        let node = NewNode::new(Kind::File, 0o644, 1, 1);
        let [source, target] =
            [b"a", b"b"].map(|name| fs.create(Ino::ROOT, Some(name), &node).unwrap().ino);
        fs.write(source, 0, b"content").unwrap();
        let id = fs.meta().extents(source, 0, 1).next().unwrap().unwrap().slice.chunk;
        fs.record(|txn| {
            txn.add_chore(Chore::Mixed, id.0);
            Ok(())
        })
        .unwrap();
        begin_chore(&fs, Chore::Mixed, id.0).unwrap();
        fs.share(source, 0, target, 0, 7).unwrap();
        fs.record(|txn| hand_over(txn, id, 2)).unwrap();
        finish_chunk_chore(&fs, Chore::Mixed, id).unwrap();
        assert_eq!(fs.meta().chunk(id).unwrap().owner, 1);
        assert!(fs.meta().has_chore(Chore::Mixed, id.0).unwrap());
    }
}
