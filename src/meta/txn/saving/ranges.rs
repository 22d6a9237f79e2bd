//! Saves ranges of files. Their extents pass to a shadow, with ordinary references, so that rewrites move them too.

use std::ops::Range;

use super::{Keeper, LastSaved};
use crate::error::Result;
use crate::meta::snapshots::saved::{self, Changed, SavedRange};
use crate::meta::{Chore, Extent, Ino, Inode, Kind, Origin, SnapshotId, Txn};

struct Unsaved {
    range: Range<u64>,
    joining: Joining,
}

/// Whether the byte before a range may be saved too. Only then is it worth a search for something to join.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Joining {
    Possible,
    Impossible,
}

impl Txn<'_> {
    /// Comes before this much of a file's extent is unmapped.
    pub(in crate::meta::txn) fn save_extent(&mut self, ino: Ino, extent: Extent) -> Result<()> {
        let Some(tag) = self.tag_unless_saved(ino, extent.start..extent.end())? else {
            return Ok(());
        };
        for part in saved::cut_into_regions(extent.start..extent.end()) {
            for Unsaved { range, joining } in self.unsaved_ranges(ino, tag, part)? {
                let Some(former) = extent.clip(range.start, range.end) else { continue };
                let shadow = self.shadow(Origin { ino, tag })?;
                self.add_to_shadow(shadow, former, joining)?;
                self.add_range(ino, SavedRange { tag, range, shadow: Some(shadow) }, joining)?;
            }
        }
        self.note_saved(extent.start..extent.end());
        Ok(())
    }

    /// Comes before a hole is mapped.
    pub(in crate::meta::txn) fn save_hole(&mut self, ino: Ino, hole: Range<u64>) -> Result<()> {
        let Some(tag) = self.tag_unless_saved(ino, hole.clone())? else { return Ok(()) };
        for part in saved::cut_into_regions(hole) {
            if self.unsaved_ranges(ino, tag, part.clone())?.is_empty() {
                continue;
            }
            // As much of the hole as one row takes is saved at once, so that the next appends have nothing to do.
            let end = saved::end_of_region(part.start);
            let next = self.extents(ino, part.end, end).next().transpose()?;
            let end = next.map_or(end, |next| next.start.max(part.end));
            for Unsaved { range, joining } in self.unsaved_ranges(ino, tag, part.start..end)? {
                self.add_range(ino, SavedRange { tag, range, shadow: None }, joining)?;
            }
            self.note_saved(part.start..end);
        }
        Ok(())
    }

    /// `None` if the range is known to need no saving.
    fn tag_unless_saved(&mut self, ino: Ino, range: Range<u64>) -> Result<Option<SnapshotId>> {
        let Some(Keeper { tag, .. }) = self.keeper(ino)? else { return Ok(None) };
        let has_it =
            |last: &LastSaved| last.range.start <= range.start && range.end <= last.range.end;
        Ok(if self.meta.last_saved.as_ref().is_some_and(has_it) { None } else { Some(tag) })
    }

    fn note_saved(&mut self, range: Range<u64>) {
        let Some(last) = &mut self.meta.last_saved else { return };
        let start = if last.range.end == range.start { last.range.start } else { range.start };
        last.range = start..range.end;
    }

    /// `wanted` lies within one region.
    fn unsaved_ranges(
        &self,
        ino: Ino,
        tag: SnapshotId,
        wanted: Range<u64>,
    ) -> Result<Vec<Unsaved>> {
        let begins_region = wanted.start.is_multiple_of(saved::REGION);
        let with_byte_before = wanted.start - u64::from(!begins_region)..wanted.end;
        let covered = self.saved_parts(ino, tag..self.snapshots.end(), with_byte_before)?.covered;
        let unsaved = |range: Range<u64>| {
            let follows_saved =
                range.start.is_multiple_of(saved::REGION) || covered.contains(&(range.start - 1));
            let joining = if follows_saved { Joining::Possible } else { Joining::Impossible };
            Unsaved { range, joining }
        };
        Ok(covered.gaps(&wanted).map(unsaved).collect())
    }

    /// Only repair calls it from outside.
    pub fn add_saved_range(&mut self, ino: Ino, new: SavedRange) {
        self.add_row(new.key(ino), new.value());
    }

    /// It becomes one with a range that ends where it begins. A shadow has no extent where the file had a hole.
    fn add_range(&mut self, ino: Ino, mut new: SavedRange, joining: Joining) -> Result<()> {
        if joining == Joining::Possible && !new.range.start.is_multiple_of(saved::REGION) {
            let key = saved::range_key(ino, new.tag, new.range.start - 1);
            if let Some(previous) = self.get_with(&key, |value| SavedRange::of_row(&key, value))? {
                self.delete_row(key);
                new.range.start = previous.range.start;
                new.shadow = new.shadow.or(previous.shadow);
            }
        }
        self.add_saved_range(ino, new);
        Ok(())
    }

    fn add_to_shadow(&mut self, shadow: Ino, extent: Extent, joining: Joining) -> Result<()> {
        let before = self.inode(shadow)?;
        match joining {
            Joining::Possible => self.insert_joined_to_previous(shadow, extent)?,
            Joining::Impossible => self.insert_extent(shadow, extent),
        }
        self.note_if_of_another_owner(extent, before.uid)?;
        let after = Inode {
            size: before.size.max(extent.end()),
            mapped: before.mapped + u64::from(extent.slice.len),
            ..before.clone()
        };
        self.write_inode(shadow, Some(&before), Some(&after));
        Ok(())
    }

    /// Of the inode that was dealt with last. It is made if need be.
    fn shadow(&mut self, origin: Origin) -> Result<Ino> {
        if let Some(LastSaved { shadow: Some(shadow), .. }) = self.meta.last_saved {
            return Ok(shadow);
        }
        let shadow = match self.find_changed(origin.tag, origin.ino)? {
            Some(Changed { shadow: Some(shadow), .. }) => shadow,
            _ => self.add_shadow(origin)?,
        };
        if let Some(last) = &mut self.meta.last_saved {
            last.shadow = Some(shadow);
        }
        Ok(shadow)
    }

    fn add_shadow(&mut self, origin: Origin) -> Result<Ino> {
        let Inode { uid, size, .. } = self.inode(origin.ino)?;
        let inode = Inode { uid, size, shadow_of: Some(origin), ..Inode::blank(Kind::File) };
        let shadow = self.add_inode(&inode);
        self.put_changed(Changed { tag: origin.tag, ino: origin.ino, shadow: Some(shadow) });
        Ok(shadow)
    }

    /// For an extent that passes to a file of `owner`. Its last file may have changed hands.
    pub fn note_if_of_another_owner(&mut self, extent: Extent, owner: u32) -> Result<()> {
        if self.chunk(extent.slice.chunk)?.owner != owner {
            self.add_chore(Chore::Mixed, extent.slice.chunk.0);
        }
        Ok(())
    }
}
