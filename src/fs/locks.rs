//! The locks of `Fs` that order its work. Tests have twins of them, at which they choose who runs next.

#[cfg(not(test))]
pub use parking_lot::{MappedRwLockReadGuard, Mutex, MutexGuard, RwLock, RwLockReadGuard};

#[cfg(test)]
pub use crate::proofs::locks::{MappedRwLockReadGuard, Mutex, MutexGuard, RwLock, RwLockReadGuard};
