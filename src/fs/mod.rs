//! POSIX behaviour on top of a store: names, attributes, reading and writing. It runs without a mount.
//!
//! Each of its locks guards a cache or a count. They may be taken inside a transaction of the store, and never
//! around one.

mod acl;
mod attributes;
mod comparison;
mod lifetime;
mod namespace;
mod paths;
mod pieces;
mod policy;
mod prefetch;
mod protection;
mod random_access;
mod ranges;
mod read;
mod rebuilding;
mod restore;
mod sizes;
mod snapshots;
mod trim;
mod write;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use acl::{Caller, READ, SEARCH};
pub use attributes::{Attributes, Changes};
pub use namespace::{Name, NewNode, RenameMode, Whiteout};
pub use pieces::FILE_PAGE;
pub use policy::PolicyInForce;
pub use random_access::{MIN_RANDOM_FILE, policy_for_splitting};
pub use ranges::{Growth, Seek};
pub use read::{Purpose, Served};
pub use rebuilding::MIN_FILE_WITH_EDGES;
pub use restore::{Restore, Restored};
pub use snapshots::{SNAPSHOTS_NAME, SnapshotName, format_time};
pub use write::Times;
pub use xattr::XattrMode;

use crate::codec::Policy;
use crate::disk::Disk;
use crate::disk::headers::Feature;
use crate::error::{Error, Result};
use crate::meta::{Ino, Kind, Meta};
use crate::store::{Options, Store};
use crate::threads::locks::MappedRwLockReadGuard;

pub const MAX_NAME: usize = 255;
pub const MAX_LINKS: u32 = 65_000;
pub const MAX_SIZE: u64 = i64::MAX as u64;
/// The longest write that is one transaction.
pub const MAX_WRITE: usize = 1 << 20;

pub struct Fs {
    store: Arc<Store>,
    policies: policy::Policies,
    holds: lifetime::Holds,
    choosers: pieces::Choosers,
    prefetch: prefetch::Prefetch,
    random_access: random_access::RandomAccess,
    rebuilding: rebuilding::Rebuilding,
    sizes: sizes::Sizes,
    /// Unset in a store that has never had a protected inode, and during a repair.
    enforces_protection: AtomicBool,
    /// The file that the log last named as unreadable, so that it is not named for each of its pages.
    last_unreadable: parking_lot::Mutex<Option<Ino>>,
}

impl Fs {
    /// The caller holds the store's lock.
    pub fn open(disk: Arc<dyn Disk>, options: Options) -> Result<Arc<Self>> {
        let store = Store::open(disk, &options)?;
        let has_protection = store.header().has_feature(Feature::Protection);
        let fs = Self {
            prefetch: prefetch::Prefetch::start(Arc::clone(store.chunks()), options.workers)?,
            store,
            policies: policy::Policies::new(options.policy.clone()),
            holds: Default::default(),
            choosers: Default::default(),
            random_access: Default::default(),
            rebuilding: Default::default(),
            sizes: Default::default(),
            enforces_protection: AtomicBool::new(has_protection && !options.repair),
            last_unreadable: Default::default(),
        };
        if options.is_for_use() {
            let is_new = fs.meta().totals.next_ino == 0;
            if is_new {
                fs.make_root()?;
                fs.store.apply()?;
            }
            fs.finish_trims().or_else(Error::ignore_no_space)?;
            fs.empty_removed_directories()?;
        }
        Ok(Arc::new(fs))
    }

    /// The root starts out as the property of whoever makes the store.
    pub fn make_root(&self) -> Result<()> {
        let uid = rustix::process::geteuid().as_raw();
        let gid = rustix::process::getegid().as_raw();
        let root = NewNode::new(Kind::Directory, 0o755, uid, gid).inode(Ino::ROOT);
        self.store.transact(|txn| {
            txn.write_inode(Ino::ROOT, None, Some(&root));
            txn.totals_mut().next_ino = txn.totals.next_ino.max(Ino::ROOT.0 + 1);
            Ok(())
        })
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// See `Store::meta`.
    pub fn meta(&self) -> MappedRwLockReadGuard<'_, Meta> {
        self.store.meta()
    }

    /// Returns once every change so far is durable.
    pub fn commit(&self) -> Result<()> {
        self.store.commit()
    }

    /// See `Store::close`.
    pub fn close(&self) -> Result<()> {
        self.store.close()
    }

    /// The policy of files that inherit none.
    pub fn default_policy(&self) -> &Policy {
        self.policies.of_mount()
    }
}
