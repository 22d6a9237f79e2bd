//! What every layer needs to run and order threads. It knows nothing of stores.

pub mod blocking;
mod heap;
pub mod locks;
pub mod polling_core;
mod pool;
pub mod priority;
mod proc_folder;
pub mod readers;
mod signal;
mod status;

pub use heap::release_free_heap;
pub use pool::{Pool, cores};
pub use proc_folder::{proc_folder, proc_is_ours};
pub use signal::Signal;
pub use status::ThreadStatus;
