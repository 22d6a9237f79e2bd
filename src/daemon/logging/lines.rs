//! What a line of the log looks like on a terminal, in a file and in the journal.

use std::fmt::{self, Write};

use tracing::field::{Field, Value};
use tracing::{Event, Subscriber};
use tracing_journald::{Priority, PriorityMappings};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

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

pub struct TextLines {
    prefix: String,
    has_time_and_level: bool,
}

impl TextLines {
    pub fn for_terminal(prefix: String) -> Self {
        Self { prefix: format!("crimpfs: {prefix}"), has_time_and_level: false }
    }

    pub fn for_file(prefix: String) -> Self {
        Self { prefix, has_time_and_level: true }
    }
}

impl<S, N> FormatEvent<S, N> for TextLines
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, _: &FmtContext<S, N>, mut line: Writer, event: &Event) -> fmt::Result {
        if self.has_time_and_level {
            SystemTime.format_time(&mut line)?;
            write!(line, " {} ", event.metadata().level())?;
        }
        writeln!(line, "{}{}", self.prefix, text_of(event))
    }
}

/// Puts the prefix into each message, since `journalctl` shows no other field unless it is asked to.
pub struct JournalLines {
    journal: tracing_journald::Layer,
    prefix: String,
}

impl JournalLines {
    pub fn new(journal: tracing_journald::Layer, prefix: String) -> Self {
        let priorities = PriorityMappings {
            info: Priority::Informational,
            debug: Priority::Debug,
            ..PriorityMappings::new()
        };
        let journal =
            journal.with_syslog_identifier("crimpfs".into()).with_priority_mappings(priorities);
        Self { journal, prefix }
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for JournalLines {
    fn on_event(&self, event: &Event, context: Context<S>) {
        let fields = event.metadata().fields();
        let Some(message) = fields.field("message") else {
            return self.journal.on_event(event, context);
        };
        let line = format!("{}{}", self.prefix, text_of(event));
        let values = [(&message, Some(&line as &dyn Value))];
        self.journal.on_event(&Event::new(event.metadata(), &fields.value_set(&values)), context);
    }
}
