//! Where the daemon's log goes: standard error, the journal, or a file.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use log::{Level, LevelFilter, Log, Metadata, Record};
use parking_lot::Mutex;

use crate::error::{Context, Result};
use crate::meta::Time;
use crate::text::show;

/// A log file past this size is set aside when a daemon starts.
const MAX_FILE: u64 = 8 << 20;
/// A failing disk can fail every request, so lines past this many a second are dropped.
const MAX_LINES: u32 = 200;

enum Sink {
    Stderr,
    Journal(UnixDatagram),
    File(File),
}

struct Logger {
    sink: Sink,
    /// Tells the mounts in one log apart.
    prefix: String,
    /// The last line, and the start of this second with its count of lines.
    recent: Mutex<(String, Instant, u32)>,
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        // fuser warns of each request that we leave unimplemented on purpose.
        metadata.target().starts_with("crimpfs") || metadata.level() == Level::Error
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let line = format!("{}{}", self.prefix, record.args());
        let (last, second, count) = &mut *self.recent.lock();
        if second.elapsed() > Duration::from_secs(1) {
            (*last, *second, *count) = (String::new(), Instant::now(), 0);
        }
        if *last == line || *count >= MAX_LINES {
            return;
        }
        // The daemon facility, with the syslog severity of an error, a warning or information.
        let priority = 24 + [3, 4, 6][(record.level() as usize - 1).min(2)];
        let _ = match &self.sink {
            Sink::Stderr => writeln!(std::io::stderr(), "crimpfs: {line}"),
            Sink::Journal(socket) => socket
                .send(format!("<{priority}>crimpfs[{}]: {line}", std::process::id()).as_bytes())
                .map(drop),
            Sink::File(file) => (&mut &*file)
                .write_all(format!("{} {} {line}\n", timestamp(), record.level()).as_bytes()),
        };
        (*last, *count) = (line, *count + 1);
    }

    fn flush(&self) {}
}

fn timestamp() -> String {
    // SAFETY: all zeros is a valid tm, and both pointers outlive the call.
    let time = unsafe {
        let mut time: libc::tm = std::mem::zeroed();
        libc::gmtime_r(&(Time::now().secs as _), &mut time);
        time
    };
    let (year, month) = (time.tm_year + 1900, time.tm_mon + 1);
    format!(
        "{year}-{month:02}-{:02}T{:02}:{:02}:{:02}Z",
        time.tm_mday, time.tm_hour, time.tm_min, time.tm_sec
    )
}

fn open(path: &Path) -> std::io::Result<Sink> {
    if path.metadata().is_ok_and(|file| file.len() > MAX_FILE) {
        let _ = std::fs::rename(path, path.with_added_extension("old"));
    }
    File::options().append(true).create(true).mode(0o600).open(path).map(Sink::File)
}

fn default_sink() -> Option<Sink> {
    let journal = UnixDatagram::unbound().and_then(|socket| {
        socket.connect("/dev/log").and(socket.set_nonblocking(true)).map(|()| socket)
    });
    journal.map(Sink::Journal).ok().or_else(|| {
        let state = || {
            std::env::var_os("XDG_STATE_HOME")
                .map(PathBuf::from)
                .or_else(|| Some(std::env::home_dir()?.join(".local/state")))
        };
        let directory =
            if rustix::process::geteuid().is_root() { "/var/log".into() } else { state()? };
        std::fs::create_dir_all(&directory).and_then(|()| open(&directory.join("crimpfs.log"))).ok()
    })
}

fn install(sink: Sink, prefix: String, level: LevelFilter) {
    let _ = log::set_boxed_logger(Box::new(Logger {
        sink,
        prefix,
        recent: Mutex::new((String::new(), Instant::now(), 0)),
    }));
    log::set_max_level(level);
}

/// For commands other than `mount`: warnings go to standard error.
pub fn to_stderr() {
    install(Sink::Stderr, String::new(), LevelFilter::Warn);
}

pub(super) fn start(file: Option<&Path>, foreground: bool, mountpoint: &Path) -> Result<()> {
    let sink = match file {
        Some(path) => open(path).context(format_args!("cannot open the log {}", show(path)))?,
        None if foreground => Sink::Stderr,
        None => default_sink().unwrap_or(Sink::Stderr),
    };
    install(sink, format!("{}: ", show(mountpoint)), LevelFilter::Info);
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("{}", panic.to_string().replace('\n', " "))
    }));
    Ok(())
}
