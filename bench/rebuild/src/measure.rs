//! Reads a set's files, times work on them, and prints the results.

use std::path::Path;
use std::{fmt, io};

use rustix::time::{ClockId, clock_gettime};

const RUNS: usize = 3;

pub const HEADING: &str = "\
| Set | Peer | Streams | Bytes | Refused, bytes | Corrections, bytes | Analysis, MB/s | Rebuild, MB/s |
|---|---|--:|--:|--:|--:|--:|--:|";

#[derive(Default)]
pub struct Totals {
    pub refused: usize,
    /// The corrections of a deflate stream, or all of a coded JPEG.
    pub kept: usize,
    pub analysis_seconds: f64,
    pub rebuild_seconds: f64,
}

/// The streams and bytes are those that both sides accept.
#[derive(Default)]
pub struct Row {
    peer_name: &'static str,
    pub streams: usize,
    pub bytes: usize,
    pub ours: Totals,
    pub peer: Totals,
}

impl Row {
    pub fn new(peer_name: &'static str) -> Self {
        Self { peer_name, ..Self::default() }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { peer_name, streams, bytes, ours, peer } = self;
        let speed = |seconds: f64| *bytes as f64 / 1e6 / seconds;
        write!(out, "| {peer_name} | {streams} | {bytes} ")?;
        write!(out, "| {} / {} | {} / {} ", ours.refused, peer.refused, ours.kept, peer.kept)?;
        write!(
            out,
            "| {:.1} / {:.1} ",
            speed(ours.analysis_seconds),
            speed(peer.analysis_seconds)
        )?;
        write!(out, "| {:.1} / {:.1} |", speed(ours.rebuild_seconds), speed(peer.rebuild_seconds))
    }
}

pub fn read_files(path: &Path) -> io::Result<Vec<Vec<u8>>> {
    if !path.is_dir() {
        return Ok(vec![std::fs::read(path)?]);
    }
    let mut files = Vec::new();
    for entry in std::fs::read_dir(path)? {
        files.extend(read_files(&entry?.path())?);
    }
    Ok(files)
}

/// Runs `work` a few times, and adds the CPU time of the quickest run to `seconds`.
pub fn timed<T>(seconds: &mut f64, mut work: impl FnMut() -> T) -> T {
    let now = || {
        let time = clock_gettime(ClockId::ProcessCPUTime);
        time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
    };
    let mut quickest = f64::MAX;
    let mut run = || {
        let start = now();
        let result = work();
        quickest = quickest.min(now() - start);
        result
    };
    for _ in 1..RUNS {
        run();
    }
    let result = run();
    *seconds += quickest;
    result
}
