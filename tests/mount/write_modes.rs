//! What `write`, `sync` and seeking promise, with and without the kernel's writeback cache.
