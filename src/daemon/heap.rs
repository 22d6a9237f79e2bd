//! Keeps the allocator fast for chunks, and the idle daemon small.

/// Chunks come and go by the gigabyte. Keeping them on one heap lets each reuse the memory of the last,
/// where mapping them afresh would fault every page in; models still get mappings of their own.
pub fn tune() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        (libc::M_MMAP_THRESHOLD, 2 << 20),
        (libc::M_TRIM_THRESHOLD, 48 << 20),
        // With more, the cache can move to another arena and leave its old one resident.
        (libc::M_ARENA_MAX, 1),
    ] {
        // SAFETY: mallopt takes plain integers.
        unsafe { libc::mallopt(setting, value) };
    }
}

/// Gives freed heap memory back to the system.
pub fn release() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes a plain integer and locks each arena itself.
    unsafe {
        libc::malloc_trim(0)
    };
}
