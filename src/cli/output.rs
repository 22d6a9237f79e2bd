//! What every command prints with: lines, JSON, tables and progress bars.

use std::fmt::Display;
use std::io::{IsTerminal, Write};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use rustix::io::Errno;
use unicode_width::UnicodeWidthStr;

use super::quantities;
use crate::daemon::commands::Reply;
use crate::error::{Error, Result};
use crate::maintain::Progress;

const BAR_WIDTH: usize = 10;

/// Prints a line. A closed pipe is `Errno::PIPE`, which ends the program quietly.
pub fn say(line: impl Display) -> Result<()> {
    writeln!(std::io::stdout().lock(), "{line}").map_err(|error| match error.kind() {
        std::io::ErrorKind::BrokenPipe => Errno::PIPE.into(),
        _ => Error::Host { action: "cannot write the output".into(), source: error.into() },
    })
}

pub fn complain(problem: impl Display) {
    let _ = writeln!(std::io::stderr(), "crimpfs: {problem}");
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    say(serde_json::to_string_pretty(value).map_err(|error| Error::Failed(error.to_string()))?)
}

fn allows_colour(stream: &impl IsTerminal) -> bool {
    let is_set = |name: &str, to: fn(&std::ffi::OsStr) -> bool| {
        std::env::var_os(name).is_some_and(|value| to(&value))
    };
    stream.is_terminal()
        && !is_set("NO_COLOR", |value| !value.is_empty())
        && !is_set("TERM", |value| value == "dumb")
}

/// `text` in an ANSI style, if standard output takes colour.
fn styled(style: &str, text: &str) -> String {
    if allows_colour(&std::io::stdout()) {
        format!("\x1b[{style}m{text}\x1b[0m")
    } else {
        text.into()
    }
}

pub fn heading(text: &str) -> String {
    styled("1", text)
}

/// A bar and a percentage, 15 columns wide, for the share of `logical` that is saved.
pub fn saving(logical: u64, stored: u64) -> String {
    let share = logical.saturating_sub(stored) as f64 / logical.max(1) as f64;
    let filled = (share * BAR_WIDTH as f64).round() as usize;
    format!(
        "{}{} {:>3.0}%",
        styled("32", &"█".repeat(filled)),
        "░".repeat(BAR_WIDTH - filled),
        (share * 100.0).floor()
    )
}

/// Aligns rows under their headings. A heading that begins with `>` has its column aligned right.
pub fn table(headings: &[&str], rows: &[Vec<String>]) -> Result<()> {
    let width = |cell: &str| {
        cell.split('\x1b')
            .enumerate()
            .map(|(index, part)| {
                part.split_once('m').filter(|_| index > 0).map_or(part, |(_, text)| text).width()
            })
            .sum::<usize>()
    };
    let titles: Vec<_> =
        headings.iter().map(|title| heading(title.trim_start_matches('>'))).collect();
    let all = || std::iter::once(&titles).chain(rows);
    let widths: Vec<_> = (0..titles.len())
        .map(|column| {
            all().filter_map(|row| row.get(column)).map(|cell| width(cell)).max().unwrap_or(0)
        })
        .collect();
    all().try_for_each(|row| {
        let cells = row.iter().zip(&widths).zip(headings).map(|((cell, room), title)| {
            let padding = " ".repeat(room - width(cell));
            if title.starts_with('>') { padding + cell } else { format!("{cell}{padding}") }
        });
        say(cells.collect::<Vec<_>>().join("  ").trim_end())
    })
}

/// A progress bar on standard error, if that is a terminal. It is cleared when dropped.
pub struct Meter(ProgressBar);

impl Meter {
    pub fn new(verb: &'static str) -> Self {
        let colour = if allows_colour(&std::io::stderr()) { ":.green" } else { "" };
        let template = format!(
            "{{prefix}} {{wide_bar{colour}}} {{binary_bytes}} of {{binary_total_bytes}}{{msg}}, {{eta}} left"
        );
        let style = ProgressStyle::with_template(&template)
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::with_draw_target(Some(0), ProgressDrawTarget::stderr());
        Self(bar.with_style(style).with_prefix(verb).with_finish(ProgressFinish::AndClear))
    }

    /// Shows a reply if it is progress.
    pub fn follow(&self, reply: &Reply) {
        if let Reply::Progress(progress) = reply {
            self.show(*progress);
        }
    }

    pub fn show(&self, progress: Progress) {
        if progress.saved > 0 {
            self.0.set_message(format!(", {} saved", quantities::size(progress.saved)));
        }
        if progress.total > 0 {
            self.0.set_length(progress.total);
            self.0.set_position(progress.done);
        }
    }
}
