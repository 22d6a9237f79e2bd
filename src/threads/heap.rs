//! The heap that all threads share.

/// Gives freed heap memory back to the system.
pub fn release_free_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes a plain integer and locks each arena itself.
    unsafe {
        libc::malloc_trim(0)
    };
}
