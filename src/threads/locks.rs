//! The locks that order work on a store. Tests have twins of them, at which they choose who runs next.

#[cfg(not(test))]
pub use parking_lot::{
    MappedRwLockReadGuard, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard,
};

#[cfg(test)]
pub use crate::simulation::locks::{
    MappedRwLockReadGuard, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard,
};
