//! Keeps a base alive for as long as any chunk is coded against it.

use super::Txn;
use crate::error::Result;
use crate::meta::encoding::Value;
use crate::meta::rows::{Chore, Chunk};
use crate::meta::view::dependent_key;
use crate::segments::ChunkId;

impl Txn<'_> {
    pub(super) fn move_dependent(
        &mut self,
        id: ChunkId,
        from_base: Option<ChunkId>,
        to_base: Option<ChunkId>,
    ) -> Result<()> {
        if from_base == to_base {
            return Ok(());
        }
        if let Some(base) = from_base {
            self.remove_dependent(base, id)?;
        }
        if let Some(base) = to_base {
            self.add_dependent(base, id)?;
        }
        Ok(())
    }

    fn add_dependent(&mut self, base: ChunkId, id: ChunkId) -> Result<()> {
        let before = self.chunk(base)?;
        self.put_row(dependent_key(base, id), Value::new());
        // Its files may have gone meanwhile, and a reclaim that is under way does not know this dependent.
        self.add_chore(Chore::PartlyDead, base.0);
        self.replace_chunk(base, Some(&before), Some(&Chunk { is_base: true, ..before.clone() }))
    }

    /// Changes of referenced bytes are counted in the order of ids, so those of the base, which is older, are in its row.
    fn remove_dependent(&mut self, base: ChunkId, id: ChunkId) -> Result<()> {
        self.delete_row(dependent_key(base, id));
        let Some(before) = self.find_chunk(base)? else { return Ok(()) };
        if self.dependents(base, base).next().transpose()?.is_some() {
            return Ok(());
        }
        if before.referenced_bytes == 0 {
            return self.replace_chunk(base, Some(&before), None);
        }
        // Reclaim has put up with more dead bytes in it than it does in other chunks.
        self.add_chore(Chore::PartlyDead, base.0);
        self.replace_chunk(base, Some(&before), Some(&Chunk { is_base: false, ..before.clone() }))
    }
}
