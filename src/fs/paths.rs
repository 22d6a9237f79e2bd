//! Finds an inode's path, for messages. It searches each directory on the way, so it is slow.

use super::{Fs, SNAPSHOTS_NAME};
use crate::error::Result;
use crate::meta::Ino;
use crate::text::escape;

/// The entries that are searched under one hold of the lock.
const ENTRIES_AT_ONCE: usize = 1024;

impl Fs {
    /// An escaped path from the root, or else the inode's number.
    pub fn describe(&self, ino: Ino) -> String {
        let mut names = Vec::new();
        let mut child = self.file_that_shows(ino).unwrap_or(ino);
        while child != Ino::ROOT {
            let Ok(Some((parent, name))) = self.parent_and_name_of(child) else {
                return format!("inode {}", ino.0);
            };
            names.push(escape(&name));
            child = parent;
        }
        names.reverse();
        format!("/{}", names.join("/"))
    }

    /// For a shadow, its file in the newest snapshot that reads it.
    fn file_that_shows(&self, shadow: Ino) -> Option<Ino> {
        let meta = self.meta();
        let origin = meta.find_inode(shadow).ok()??.shadow_of?;
        Some(meta.snapshots.last_reader(origin.ino, origin.tag)?.tree().ino(origin.ino))
    }

    fn parent_and_name_of(&self, ino: Ino) -> Result<Option<(Ino, Vec<u8>)>> {
        if ino == Ino::SNAPSHOTS {
            return Ok(Some((Ino::ROOT, SNAPSHOTS_NAME.into())));
        }
        let parent = self.meta().inode(ino)?.parent;
        let mut before = u64::MAX;
        loop {
            let batch: Vec<_> =
                self.meta().entries(parent, before).take(ENTRIES_AT_ONCE).collect::<Result<_>>()?;
            let Some(last) = batch.last() else { return Ok(None) };
            before = last.serial;
            if let Some(entry) = batch.into_iter().find(|entry| entry.ino == ino) {
                return Ok(Some((parent, entry.name)));
            }
        }
    }
}
