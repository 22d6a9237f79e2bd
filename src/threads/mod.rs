//! What every layer needs to run and order threads. It knows nothing of stores.

pub mod blocking;
pub mod locks;
mod pool;
pub mod priority;
mod signal;

pub use pool::{Pool, cores};
pub use signal::Signal;
