//! Unmounting, by every way and from every namespace, waits until all is durable.
