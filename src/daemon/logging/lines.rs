//! What a line of the log looks like on a terminal, in a file, in the journal and in syslog.

use std::fmt::{self, Write};

use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// Syslog's number for system daemons. A line's priority is its facility times eight, plus its severity.
const FACILITY: u8 = 3;

/// The message of an event, followed by its other fields.
pub fn text_of(event: &Event) -> String {
    let mut text = String::new();
    event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
        let _ = match field.name() {
            "message" => write!(text, "{value:?}"),
            // The bridge from the `log` crate adds where a record was made.
            name if name.starts_with("log.") => Ok(()),
            name => write!(text, " {name}={value:?}"),
        };
    });
    text
}

#[derive(Clone, Copy)]
pub enum Style {
    Terminal,
    File,
    Journal,
    Syslog,
}

pub struct Lines {
    pub style: Style,
    pub prefix: String,
}

fn syslog_severity(level: Level) -> u8 {
    match level {
        Level::ERROR => 3,
        Level::WARN => 4,
        Level::INFO => 6,
        _ => 7,
    }
}

impl<S, N> FormatEvent<S, N> for Lines
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, _: &FmtContext<S, N>, mut line: Writer, event: &Event) -> fmt::Result {
        let level = *event.metadata().level();
        let text = format!("{}{}", self.prefix, text_of(event));
        match self.style {
            Style::Terminal => writeln!(line, "crimpfs: {text}"),
            Style::File => {
                SystemTime.format_time(&mut line)?;
                writeln!(line, " {level} {text}")
            }
            Style::Journal => {
                writeln!(line, "SYSLOG_IDENTIFIER=crimpfs\nSYSLOG_FACILITY={FACILITY}")?;
                writeln!(line, "PRIORITY={}", syslog_severity(level))?;
                // A new line would begin another field.
                writeln!(line, "MESSAGE={}", text.replace('\n', " "))
            }
            Style::Syslog => {
                let priority = FACILITY * 8 + syslog_severity(level);
                write!(line, "<{priority}>crimpfs[{}]: {text}", std::process::id())
            }
        }
    }
}
