//! The filesystem: POSIX behaviour, write buffers and commits. It runs without a mount.
//!
//! Lock order: `rewriting`, `repacking`, `reclaiming`, `applying`, `committer`, `gate`, `state`, then any other.

mod acl;
mod attributes;
mod buffers;
mod change;
mod commit;
mod encoders;
mod lifetime;
mod namespace;
mod open;
mod policy;
mod prefetch;
mod ranges;
mod read;
mod sizes;
mod timers;
mod trim;
mod write;
mod xattr;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use crate::threads::locks::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};

pub use acl::{Caller, READ, SEARCH};
pub use attributes::{Attributes, Changes};
pub use change::Need;
pub use commit::Circumstances;
pub use namespace::{NewNode, RenameMode};
pub use open::{Options, REPAIR_MARK};
pub use ranges::Seek;
pub use timers::Timers;
pub use write::Times;
pub use xattr::XattrMode;

use crate::codec::Policy;
use crate::disk::{Access, Disk};
use crate::meta::{Ino, Meta, Tables};
use crate::segments::{Cache, ChunkId, SegmentId, Segments};
use crate::threads::{Pool, Signal};

pub const MAX_NAME: usize = 255;
pub const MAX_LINKS: u32 = 65_000;
pub const MAX_SIZE: u64 = i64::MAX as u64;
/// The longest write that is one transaction.
pub const MAX_WRITE: usize = 1 << 20;

pub struct Fs {
    this: Weak<Fs>,
    pub disk: Arc<dyn Disk>,
    pub segments: Segments,
    pub tables: Arc<Tables>,
    pub cache: Cache,
    pub salt: u64,
    pub access: Access,
    /// Why the last commits are missing, in a store that is open read-only despite that.
    pub lost_commits: Option<String>,
    /// The policy of files that inherit none.
    pub default_policy: Arc<Policy>,
    /// Frees what it can at once, when a change finds the disk full.
    pub on_full: OnceLock<fn(&Fs)>,
    /// Told of each file whose stored size differs from what was last reported.
    pub on_resize: OnceLock<Box<dyn Fn(Ino) + Send + Sync>>,
    /// Raised whenever the database has caught up, which is when maintenance may have new work.
    pub applied: Signal,
    /// Held by whoever optimizes.
    pub rewriting: Mutex<()>,
    /// Held by whoever repacks chunks. The background pass does not take it, so reclaim never waits for that.
    pub repacking: Mutex<()>,
    /// Held by whoever empties or removes segments.
    pub reclaiming: Mutex<Reclaiming>,
    state: RwLock<State>,
    /// Shared by whoever is putting new chunks into the metadata; a commit shuts it while the buffers drain.
    gate: RwLock<()>,
    committer: Mutex<commit::Committer>,
    applying: Mutex<()>,
    /// Counts the transactions so far.
    version: AtomicU64,
    /// Counts the changes that users asked for.
    admitted: AtomicU64,
    /// The backlog that the database last had no room for; zero once it has caught up.
    refused_backlog: AtomicUsize,
    policy_changes: AtomicU64,
    next_chunk: AtomicU64,
    /// Why the store no longer takes changes.
    failure: OnceLock<crate::error::Error>,
    is_closing: AtomicBool,
    changed: Signal,
    committed: Signal,
    encoders: Pool,
    in_flight: encoders::InFlight,
    choosers: write::Choosers,
    prefetch: prefetch::Prefetch,
    sizes: sizes::Sizes,
    inherited: policy::Inherited,
    held: parking_lot::Mutex<HashMap<Ino, lifetime::Held>>,
    last_damage: parking_lot::Mutex<Option<Ino>>,
}

/// What freeing space on a full disk remembers, so as not to repeat itself.
#[derive(Default)]
pub struct Reclaiming {
    /// The live bytes of each segment when it was last punched.
    pub punched: HashMap<SegmentId, u64>,
    /// How things stood after the last attempt.
    pub last_attempt: Option<Circumstances>,
}

struct State {
    meta: Meta,
    buffers: buffers::Buffers,
}

impl Fs {
    /// A consistent view. It holds up every change, so keep it briefly, and never take two.
    pub fn meta(&self) -> MappedRwLockReadGuard<'_, Meta> {
        RwLockReadGuard::map(self.state.read(), |state| &state.meta)
    }

    pub fn new_chunk_id(&self) -> ChunkId {
        ChunkId(self.next_chunk.fetch_add(1, Ordering::Relaxed))
    }

    /// Makes sure that no id up to `last` is given out.
    pub fn skip_chunk_ids(&self, last: ChunkId) {
        self.next_chunk.fetch_max(last.0 + 1, Ordering::Relaxed);
    }

    /// Changes with every change that a user asks for, and not with maintenance.
    pub fn admitted(&self) -> u64 {
        self.admitted.load(Ordering::Relaxed)
    }

    /// Has maintenance look again, as after a user's change.
    pub fn request_tidying(&self) {
        self.admitted.fetch_add(1, Ordering::Relaxed);
        self.applied.raise();
    }

    /// Changes with every transaction.
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }
}
