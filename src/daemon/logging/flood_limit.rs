//! Keeps a failing disk, which can fail every request, from flooding the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use super::lines::text_of;

const MAX_LINES_PER_SECOND: u32 = 200;

/// Within each second, it drops a line that repeats the last one, and all lines past the limit.
/// Debug lines always pass: whoever asked for them wants every one.
pub struct FloodLimit(Mutex<Second>);

struct Second {
    began: Instant,
    lines: u32,
    last_line: String,
}

impl Second {
    fn beginning_at(began: Instant) -> Self {
        Self { began, lines: 0, last_line: String::new() }
    }
}

impl FloodLimit {
    pub fn new() -> Self {
        Self(Mutex::new(Second::beginning_at(Instant::now())))
    }

    fn admits(&self, line: String, now: Instant) -> bool {
        let mut second = self.0.lock();
        if now.duration_since(second.began) > Duration::from_secs(1) {
            *second = Second::beginning_at(now);
        }
        if second.last_line == line || second.lines >= MAX_LINES_PER_SECOND {
            return false;
        }
        second.last_line = line;
        second.lines += 1;
        true
    }
}

impl<S: Subscriber> Layer<S> for FloodLimit {
    fn event_enabled(&self, event: &Event, _: Context<S>) -> bool {
        *event.metadata().level() == Level::DEBUG || self.admits(text_of(event), Instant::now())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_and_floods_are_dropped_until_the_next_second() {
        let limit = FloodLimit::new();
        let now = Instant::now();
        assert!(limit.admits("same".into(), now));
        assert!(!limit.admits("same".into(), now));
        let admitted = (0..1000).filter(|number| limit.admits(number.to_string(), now)).count();
        assert_eq!(admitted as u32, MAX_LINES_PER_SECOND - 1);
        assert!(limit.admits("same".into(), now + Duration::from_secs(2)));
    }
}
