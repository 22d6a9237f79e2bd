//! Which policy a file has: its own, the nearest directory's above it, or the mount's.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::Fs;
use super::protection::Effect;
use crate::codec::Policy;
use crate::disk::headers::Feature;
use crate::error::{Damage, Result};
use crate::meta::{Ino, Inode, Kind, Meta, Origin, Txn};
use crate::store::Need;

const MAX_REMEMBERED: usize = 16_384;

#[derive(Clone)]
pub struct PolicyInForce {
    pub policy: Arc<Policy>,
    /// `None` for the mount's.
    pub set_on: Option<Ino>,
}

pub(super) struct Policies {
    of_mount: Arc<Policy>,
    /// What each recently used directory hands down. A change empties it inside its transaction.
    inherited: Mutex<HashMap<Ino, PolicyInForce>>,
    changes: AtomicU64,
}

impl Policies {
    pub fn new(of_mount: Policy) -> Self {
        Self {
            of_mount: Arc::new(of_mount),
            inherited: Mutex::default(),
            changes: AtomicU64::new(0),
        }
    }

    pub fn of_mount(&self) -> &Policy {
        &self.of_mount
    }

    pub fn forget_inherited(&self) {
        self.inherited.lock().clear();
    }

    fn default_in_force(&self) -> PolicyInForce {
        PolicyInForce { policy: Arc::clone(&self.of_mount), set_on: None }
    }

    fn handed_down_by(&self, meta: &Meta, directory: Ino) -> Result<PolicyInForce> {
        let found = self.search_upwards(meta, directory)?;
        let mut inherited = self.inherited.lock();
        if inherited.len() >= MAX_REMEMBERED {
            inherited.clear();
        }
        inherited.insert(directory, found.clone());
        Ok(found)
    }

    fn search_upwards(&self, meta: &Meta, mut directory: Ino) -> Result<PolicyInForce> {
        loop {
            if let Some(found) = self.inherited.lock().get(&directory) {
                return Ok(found.clone());
            }
            // The parent of a hard link or an orphan may be gone.
            let Some(inode) = meta.find_inode(directory)? else { break };
            if let Some(found) = own_policy(directory, &inode)? {
                return Ok(found);
            }
            if directory == directory.tree().root() || directory == Ino::SNAPSHOTS {
                break;
            }
            directory = inode.parent;
        }
        Ok(self.default_in_force())
    }
}

fn own_policy(ino: Ino, inode: &Inode) -> Result<Option<PolicyInForce>> {
    if inode.policy.is_empty() {
        return Ok(None);
    }
    match inode.policy.parse() {
        Ok(policy) => Ok(Some(PolicyInForce { policy: Arc::new(policy), set_on: Some(ino) })),
        Err(error) => Err(Damage::Rows(format!("the policy of inode {}: {error}", ino.0)).into()),
    }
}

impl Fs {
    pub fn policy(&self, ino: Ino) -> Result<PolicyInForce> {
        let meta = self.meta();
        self.policy_in(&meta, ino, &meta.inode(ino)?)
    }

    pub fn policy_in(&self, meta: &Meta, ino: Ino, inode: &Inode) -> Result<PolicyInForce> {
        if let Some(origin) = inode.shadow_of {
            return self.policy_of_shadow(meta, origin);
        }
        if meta.totals.policies == 0 && ino.is_live() {
            return Ok(self.policies.default_in_force());
        }
        match own_policy(ino, inode)? {
            Some(found) => Ok(found),
            None => self.policies.handed_down_by(meta, inode.parent),
        }
    }

    /// That of its file: as it is now, or else as it was in the snapshot.
    fn policy_of_shadow(&self, meta: &Meta, Origin { ino, tag }: Origin) -> Result<PolicyInForce> {
        let former = meta.snapshots.last_reader(ino, tag).map(|reader| reader.tree().ino(ino));
        for ino in [Some(ino), former].into_iter().flatten() {
            if let Some(inode) = meta.find_inode(ino)?.filter(|inode| inode.nlink > 0) {
                return self.policy_in(meta, ino, &inode);
            }
        }
        Ok(self.policies.default_in_force())
    }

    /// Counts the transactions that may have changed a policy.
    pub fn policy_changes(&self) -> u64 {
        self.policies.changes.load(Ordering::Relaxed)
    }

    /// `None` goes back to inheriting. Data that is already stored stays as it is until it is optimized.
    pub fn set_policy(&self, ino: Ino, policy: Option<&Policy>) -> Result<()> {
        if let Some(feature) = policy.and_then(Feature::needed_by_policy) {
            self.store.add_feature(feature)?;
        }
        self.store.change(Need::Keep, |txn| {
            self.permit(txn, ino, Effect::Adds)?;
            txn.update_inode(ino, |_, inode| {
                if !matches!(inode.kind, Kind::File | Kind::Directory) {
                    return Err(Errno::INVAL.into());
                }
                inode.policy = policy.map(Policy::to_string).unwrap_or_default();
                Ok(())
            })?;
            self.note_changed_policies(txn);
            Ok(())
        })
    }

    pub(super) fn note_changed_policies(&self, txn: &mut Txn) {
        // The cold pass must look again at what it has passed.
        txn.totals_mut().cold_mark = 0;
        self.policies.changes.fetch_add(1, Ordering::Relaxed);
        self.policies.forget_inherited();
    }
}
