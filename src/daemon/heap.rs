//! Keeps the allocator fast for chunks, the idle daemon small, and the busy one within its limits.

mod exhaustion;

use rustix::process::{Resource, getrlimit};

use crate::error::{Error, Result};
use crate::fuse::THREAD_BYTES;

const MOST_THREADS: u64 = 32;
const FEWEST_THREADS: u64 = 4;
/// For write buffers, metadata, the other threads and the codecs of the usual profiles.
const WORKING_BYTES: u64 = 192 << 20;
const MIB: u64 = 1 << 20;

struct Limit {
    resource: Resource,
    ulimit_option: &'static str,
    /// The line of /proc/self/status that counts against it.
    counter: &'static str,
}

const LIMITS: [Limit; 2] = [
    Limit { resource: Resource::As, ulimit_option: "-v", counter: "VmSize:" },
    Limit { resource: Resource::Data, ulimit_option: "-d", counter: "VmData:" },
];

/// How many request threads the limits on memory leave room for.
pub fn request_threads(cache_size: u64) -> Result<usize> {
    let mut threads = MOST_THREADS;
    for Limit { resource, ulimit_option, counter } in LIMITS {
        let Some(limit) = getrlimit(resource).current else { continue };
        let needed =
            (used_bytes(counter).unwrap_or(0) + WORKING_BYTES + FEWEST_THREADS * THREAD_BYTES)
                .saturating_add(cache_size);
        let Some(spare) = limit.checked_sub(needed) else {
            let [limit, needed, cache] = [limit, needed, cache_size].map(|bytes| bytes / MIB);
            return Err(Error::Refused(format!(
                "ulimit {ulimit_option} allows {limit} MiB of memory, but a mount needs {needed} MiB, \
                 {cache} of them for its cache: raise the limit, or lower --cache-size"
            )));
        };
        // Half of the rest is left to the slower codecs.
        threads = threads.min(FEWEST_THREADS + spare / 2 / THREAD_BYTES);
    }
    Ok(threads as usize)
}

fn used_bytes(counter: &str) -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(counter))?;
    let kibibytes: u64 = value.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}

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
    exhaustion::start_reporter();
}
