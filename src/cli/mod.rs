//! The command line: one file for each subcommand, which parses, calls and prints.

mod analyze;
mod check;
mod codecs;
mod debug;
mod estimate;
mod extract;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod generate;
mod import;
mod init;
mod inspect;
mod mount;
mod mount_options;
mod optimize;
mod output;
mod policy;
mod prometheus;
mod quantities;
mod remount;
mod reporter;
mod snapshot;
mod stats;
mod sync;
mod target;
mod unit;
mod unmount;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::error::{Error, Result};

/// The exit statuses. Of two, the greater is reported.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Status {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Damage = 3,
}

/// A filesystem that compresses transparently, with the best codec for each file
#[derive(Parser)]
#[command(name = "crimpfs", version, max_term_width = 110)]
#[command(
    after_help = "Example:\n  crimpfs mount ./store ./mnt\n\nExit status: 0 done, 1 failed, 2 wrong usage, 3 damage found."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Args),
    Mount(mount::Args),
    Unmount(unmount::Args),
    Sync(sync::Args),
    Stats(stats::Args),
    Inspect(inspect::Args),
    Policy(policy::Args),
    Optimize(optimize::Args),
    Snapshot(snapshot::Args),
    Check(check::Args),
    Debug(debug::Args),
    Import(import::Args),
    Extract(extract::Args),
    Estimate(estimate::Args),
    Analyze(analyze::Args),
    Codecs(codecs::Args),
    #[command(hide = true)]
    Detach(unmount::Detach),
    #[command(hide = true)]
    Generate(generate::Args),
    #[command(hide = true)]
    Unit(unit::Args),
}

impl Command {
    fn run(self) -> Result<Status> {
        // The daemon chooses its own log.
        if !matches!(self, Self::Mount(_) | Self::Unit(_)) {
            crate::daemon::logging::to_stderr();
        }
        match self {
            Self::Init(args) => args.run(),
            Self::Mount(args) => args.run(),
            Self::Unmount(args) => args.run(),
            Self::Sync(args) => args.run(),
            Self::Stats(args) => args.run(),
            Self::Inspect(args) => args.run(),
            Self::Policy(args) => args.run(),
            Self::Optimize(args) => args.run(),
            Self::Snapshot(args) => args.run(),
            Self::Check(args) => args.run(),
            Self::Debug(args) => args.run(),
            Self::Import(args) => args.run(),
            Self::Extract(args) => args.run(),
            Self::Estimate(args) => args.run(),
            Self::Analyze(args) => args.run(),
            Self::Codecs(args) => args.run(),
            Self::Detach(args) => args.run(),
            Self::Generate(args) => args.run(),
            Self::Unit(args) => args.run(),
        }
    }
}

/// Runs the `crimpfs` command with this process's arguments. Call it before starting any thread.
pub fn main() -> ExitCode {
    let cli = Cli::parse_from(mount_options::rewrite_helper_call(std::env::args_os().collect()));
    let status = match cli.command.run() {
        Ok(status) => status,
        // The reader of our output has seen enough.
        Err(Error::Posix(rustix::io::Errno::PIPE)) => Status::Done,
        Err(error) => {
            output::complain(error);
            Status::Failed
        }
    };
    ExitCode::from(status as u8)
}
