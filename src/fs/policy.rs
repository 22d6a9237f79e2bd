//! Which policy a file has: its own, the nearest directory's above it, or the mount's.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::{Fs, Need};
use crate::codec::Policy;
use crate::error::{Damage, Error, Result};
use crate::meta::{Ino, Inode, Kind, Meta};

const MAX_REMEMBERED: usize = 16_384;

/// A policy, and the inode that it is set on; `None` for the mount's.
type Found = (Arc<Policy>, Option<Ino>);

/// What each recently used directory hands down. Cleared only under the state's write lock.
#[derive(Default)]
pub(super) struct Inherited(Mutex<HashMap<Ino, Found>>);

impl Inherited {
    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

fn own(ino: Ino, inode: &Inode) -> Result<Option<Found>> {
    let parse = || {
        inode.policy.parse().map_err(|error| {
            Error::from(Damage::Rows(format!("the policy of inode {}: {error}", ino.0)))
        })
    };
    (!inode.policy.is_empty()).then(|| Ok((Arc::new(parse()?), Some(ino)))).transpose()
}

impl Fs {
    pub fn policy(&self, ino: Ino) -> Result<Found> {
        let meta = self.meta();
        self.policy_in(&meta, ino, &meta.inode(ino)?)
    }

    pub fn policy_in(&self, meta: &Meta, ino: Ino, inode: &Inode) -> Result<Found> {
        let default = || (Arc::clone(&self.default_policy), None);
        if meta.totals.policies == 0 {
            return Ok(default());
        }
        if let Some(found) = own(ino, inode)? {
            return Ok(found);
        }
        let mut above = inode.parent;
        let found = loop {
            if let Some(found) = self.inherited.0.lock().get(&above) {
                break found.clone();
            }
            // The parent of a hard link or an orphan may be gone.
            let Some(directory) = meta.find_inode(above)? else { break default() };
            match own(above, &directory)? {
                Some(found) => break found,
                None if above == Ino::ROOT => break default(),
                None => above = directory.parent,
            }
        };
        let mut inherited = self.inherited.0.lock();
        if inherited.len() >= MAX_REMEMBERED {
            inherited.clear();
        }
        inherited.insert(inode.parent, found.clone());
        Ok(found)
    }

    /// Counts the calls of `set_policy`.
    pub fn policy_changes(&self) -> u64 {
        self.policy_changes.load(Ordering::Relaxed)
    }

    /// `None` goes back to inheriting. Data that is already stored stays as it is until it is optimized.
    pub fn set_policy(&self, ino: Ino, policy: Option<&Policy>) -> Result<()> {
        self.change(Need::Keep, |txn| {
            txn.update_inode(ino, |_, inode| match inode.kind {
                Kind::File | Kind::Directory => {
                    inode.policy = policy.map(Policy::to_string).unwrap_or_default();
                    Ok(())
                }
                _ => Err(Errno::INVAL.into()),
            })?;
            // The background pass must look again at what it has passed.
            txn.totals_mut().cold_mark = 0;
            self.policy_changes.fetch_add(1, Ordering::Relaxed);
            self.inherited.clear();
            Ok(())
        })
    }
}
