//! Decides whose the copies are.

use rustix::process::{getegid, geteuid, getgroups};

use crate::transfer::host::Status;

/// Setuid, setgid and sticky, which `cp -a` clears on a copy that has changed hands.
const SPECIAL_BITS: u32 = 0o7000;

#[derive(Debug, Clone)]
pub enum Owners {
    /// Each copy has the owner and the group of its source.
    Same,
    /// Each copy is this user's, and keeps its group only if the user is in it.
    Importer { uid: u32, gid: u32, other_groups: Vec<u32> },
}

impl Owners {
    /// What `cp -a` would do for the user who runs this.
    pub fn as_with_cp() -> Self {
        if geteuid().is_root() {
            return Self::Same;
        }
        let other_groups = getgroups().unwrap_or_default().iter().map(|gid| gid.as_raw()).collect();
        Self::Importer { uid: geteuid().as_raw(), gid: getegid().as_raw(), other_groups }
    }

    /// The status that the copy of `source` should have.
    pub(super) fn of_copy(&self, source: &Status) -> Status {
        let Self::Importer { uid, gid, other_groups } = self else { return *source };
        let gid = if other_groups.contains(&source.gid) { source.gid } else { *gid };
        if (source.uid, source.gid) == (*uid, gid) {
            return *source;
        }
        Status { uid: *uid, gid, mode: source.mode & !SPECIAL_BITS, ..*source }
    }
}
