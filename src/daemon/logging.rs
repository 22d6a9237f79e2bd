//! Sets up `tracing`: how much is logged, and whether to standard error, the system's log or a file.

mod file;
mod flood_limit;
mod lines;
mod socket;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use tracing::level_filters::LevelFilter;
use tracing_log::{AsLog, LogTracer};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Registry, reload};

use self::file::LogFile;
use self::flood_limit::FloodLimit;
use self::lines::{Lines, Style};
use self::socket::LogSocket;
use super::Config;
use crate::error::{Context, Error, Result};
use crate::text::show;

const JOURNAL_SOCKET: &str = "/run/systemd/journal/socket";
const SYSLOG_SOCKET: &str = "/dev/log";
/// A log file past this size is set aside. It holds a few hundred thousand debug lines.
const MAX_FILE_SIZE: u64 = 32 << 20;
/// fuser warns of each request that we leave unimplemented on purpose, and its debug lines can hold content.
const LIBRARY_LEVEL: LevelFilter = LevelFilter::ERROR;

static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

enum Output {
    Stderr,
    File(LogFile),
    Journal(LogSocket),
    Syslog(LogSocket),
}

/// For commands other than `mount`: warnings go to standard error.
pub fn to_stderr() {
    install(Output::Stderr, String::new(), LevelFilter::WARN);
}

/// For a command whose own report says all that the log would.
pub fn turn_off() {
    // Without a log there is nothing to turn off.
    let _ = set_level(LevelFilter::OFF);
}

pub(super) fn start_for_daemon(config: &Config) -> Result<()> {
    let output = match &config.log {
        Some(path) => {
            let file = LogFile::open(path, MAX_FILE_SIZE)
                .context(format_args!("cannot open the log {}", show(path)));
            Output::File(file?)
        }
        None if config.foreground => Output::Stderr,
        None => background_output(),
    };
    // The prefix tells apart the mounts that share one log.
    let prefix = format!("{}: ", show(&config.mountpoint));
    install(output, prefix, if config.debug { LevelFilter::DEBUG } else { LevelFilter::INFO });
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("{}", panic.to_string().replace('\n', " "))
    }));
    Ok(())
}

pub(super) fn start_debugging() -> Result<()> {
    set_level(LevelFilter::DEBUG)?;
    tracing::info!("debug logging is on");
    Ok(())
}

pub(super) fn stop_debugging() -> Result<()> {
    set_level(LevelFilter::INFO)?;
    tracing::info!("debug logging is off");
    Ok(())
}

fn set_level(level: LevelFilter) -> Result<()> {
    let Some(handle) = FILTER.get() else {
        return Err(Error::Failed("this process has no log".into()));
    };
    handle.reload(filter(level)).map_err(io::Error::other).context("cannot change the log level")
}

fn filter(level: LevelFilter) -> Targets {
    Targets::new().with_default(level.min(LIBRARY_LEVEL)).with_target("crimpfs", level)
}

/// Does nothing if the program that calls `crimpfs::main` has a subscriber of its own.
fn install(output: Output, prefix: String, level: LevelFilter) {
    let (style, writer) = match output {
        Output::Stderr => (Style::Terminal, BoxMakeWriter::new(io::stderr)),
        Output::File(file) => (Style::File, BoxMakeWriter::new(Mutex::new(file))),
        Output::Journal(socket) => (Style::Journal, BoxMakeWriter::new(Arc::new(socket))),
        Output::Syslog(socket) => (Style::Syslog, BoxMakeWriter::new(Arc::new(socket))),
    };
    // A failed write is dropped. Reporting it on a closed standard error would panic.
    let output = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .event_format(Lines { style, prefix })
        .with_writer(writer);
    let (filter, handle) = reload::Layer::new(filter(level));
    let subscriber = Registry::default().with(filter).with(FloodLimit::new()).with(output);
    if tracing::subscriber::set_global_default(subscriber).is_ok() {
        let _ = FILTER.set(handle);
        let _ = LogTracer::init_with_filter(LIBRARY_LEVEL.as_log());
    }
}

fn background_output() -> Output {
    if let Ok(socket) = LogSocket::open(JOURNAL_SOCKET) {
        return Output::Journal(socket);
    }
    if let Ok(socket) = LogSocket::open(SYSLOG_SOCKET) {
        return Output::Syslog(socket);
    }
    if let Some(directory) = default_directory()
        && std::fs::create_dir_all(&directory).is_ok()
        && let Ok(file) = LogFile::open(&directory.join("crimpfs.log"), MAX_FILE_SIZE)
    {
        return Output::File(file);
    }
    Output::Stderr
}

fn default_directory() -> Option<PathBuf> {
    if rustix::process::geteuid().is_root() {
        return Some("/var/log".into());
    }
    match std::env::var_os("XDG_STATE_HOME") {
        Some(directory) => Some(directory.into()),
        None => Some(std::env::home_dir()?.join(".local/state")),
    }
}
