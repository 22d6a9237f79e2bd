//! What every command prints with: lines, JSON, tables and progress bars.

use std::fmt::Display;
use std::io::Write;

use anstream::adapter::strip_str;
use anstream::{AutoStream, ColorChoice};
use anstyle::{AnsiColor, Style};
use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use rustix::io::Errno;

use super::quantities;
use crate::daemon::commands::Reply;
use crate::error::{Error, Result};
use crate::maintain::Progress;

const BAR_WIDTH: usize = 10;
const COLUMN_GAP: u16 = 2;
const HEADING: Style = Style::new().bold();
const SAVED: Style = AnsiColor::Green.on_default();

/// Prints a line, without its styles unless standard output takes colour.
pub fn say(line: impl Display) -> Result<()> {
    write_line(anstream::stdout().lock(), line)
}

/// A closed pipe is `Errno::PIPE`, which ends the program quietly.
fn write_line(mut stream: impl Write, line: impl Display) -> Result<()> {
    writeln!(stream, "{line}").map_err(|error| match error.kind() {
        std::io::ErrorKind::BrokenPipe => Errno::PIPE.into(),
        _ => Error::Host { action: "cannot write the output".into(), source: error.into() },
    })
}

pub fn complain(problem: impl Display) {
    let _ = writeln!(std::io::stderr(), "crimpfs: {problem}");
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    let text =
        serde_json::to_string_pretty(value).map_err(|error| Error::Failed(error.to_string()))?;
    // JSON has no styles, and must not lose a control character to the filter that removes them.
    write_line(std::io::stdout().lock(), text)
}

pub fn heading(text: &str) -> String {
    format!("{HEADING}{text}{HEADING:#}")
}

/// A bar and a percentage, 15 columns wide, for the share of `logical` that is saved.
pub fn saving(logical: u64, stored: u64) -> String {
    let share = logical.saturating_sub(stored) as f64 / logical.max(1) as f64;
    let filled = (share * BAR_WIDTH as f64).round() as usize;
    format!(
        "{SAVED}{}{SAVED:#}{} {:>3.0}%",
        "█".repeat(filled),
        "░".repeat(BAR_WIDTH - filled),
        (share * 100.0).floor()
    )
}

/// Aligns rows under their headings. A heading that begins with `>` has its column aligned right.
pub fn table(headings: &[&str], rows: &[Vec<String>]) -> Result<()> {
    for line in table_lines(headings, rows) {
        say(line)?;
    }
    Ok(())
}

/// comfy-table measures styled text only with a terminal library behind it, so it lays out the plain
/// text, and the styles are put back afterwards.
fn table_lines(headings: &[&str], rows: &[Vec<String>]) -> Vec<String> {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_header(headings.iter().map(|title| title.trim_start_matches('>')));
    for row in rows {
        table.add_row(row.iter().take(headings.len()).map(|cell| strip_str(cell)));
    }
    for (column, title) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, COLUMN_GAP));
        if title.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    let mut lines: Vec<String> = table.lines().map(|line| line.trim_end().into()).collect();
    if let Some((titles, lines)) = lines.split_first_mut() {
        *titles = heading(titles);
        for (line, row) in lines.iter_mut().zip(rows) {
            for styled in row.iter().filter(|cell| cell.contains('\x1b')) {
                *line = line.replacen(&strip_str(styled).to_string(), styled, 1);
            }
        }
    }
    lines
}

/// A progress bar on standard error, if that is a terminal. It is cleared when dropped.
pub struct Meter(ProgressBar);

impl Meter {
    pub fn new(verb: &'static str) -> Self {
        let is_plain = AutoStream::choice(&std::io::stderr()) == ColorChoice::Never;
        let colour = if is_plain { "" } else { ":.green" };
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_around_wide_characters_styles_and_empty_cells() {
        let rows = [
            vec!["日本語".into(), "7".into(), saving(10, 5), "x".into(), "no heading".into()],
            vec![String::new(), "12345".into(), String::new(), "  indented".into()],
            vec!["a".into(), String::new(), String::new(), String::new()],
        ];
        let lines = table_lines(&["NAME", ">SIZE", "SAVED", "NOTE"], &rows);
        let plain: Vec<_> = lines.iter().map(|line| strip_str(line).to_string()).collect();
        let expected = [
            "NAME     SIZE  SAVED            NOTE",
            "日本語      7  █████░░░░░  50%  x",
            "        12345                     indented",
            "a",
        ];
        assert_eq!(plain, expected);
        assert!(lines[1].contains(&saving(10, 5)));
    }
}
