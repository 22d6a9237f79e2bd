//! What a snapshot may be called, and the names that are made of the time.

use time::UtcDateTime;

use crate::error::{Error, Result};
use crate::fs::MAX_NAME;
use crate::meta::{Snapshots, Time};
use crate::text::escape;

#[derive(Debug, Clone, Copy)]
pub enum SnapshotName<'a> {
    Given(&'a [u8]),
    /// The time. Only these are thinned out.
    Automatic,
    BeforeRestore,
}

/// As in 2026-01-31T23:59:59Z.
pub fn format_time(time: Time) -> String {
    let utc = UtcDateTime::from_unix_timestamp(time.secs).unwrap_or(UtcDateTime::UNIX_EPOCH);
    let (year, month, day) = utc.to_calendar_date();
    let (hour, minute, second) = utc.as_hms();
    format!("{year:04}-{:02}-{day:02}T{hour:02}:{minute:02}:{second:02}Z", month as u8)
}

impl SnapshotName<'_> {
    pub(super) fn choose(self, taken: &Snapshots, now: Time) -> Result<Vec<u8>> {
        // To rsync and tar, a colon would make a host of the name.
        let time = format_time(now).replace(':', "-");
        match self {
            Self::Given(name) => check(name, taken).map(|()| name.to_vec()),
            Self::Automatic => Ok(first_free(&time, taken)),
            Self::BeforeRestore => Ok(first_free(&format!("before-restore-{time}"), taken)),
        }
    }
}

fn first_free(stem: &str, taken: &Snapshots) -> Vec<u8> {
    let names = taken.all().map(|snapshot| &snapshot.name);
    let suffixes = names.filter_map(|name| name.strip_prefix(stem.as_bytes()));
    let numbers = suffixes.filter_map(|suffix| match suffix {
        [] => Some(1),
        [b'.', digits @ ..] => str::from_utf8(digits).ok()?.parse::<u32>().ok(),
        _ => None,
    });
    match numbers.max() {
        None => stem.into(),
        Some(highest) => format!("{stem}.{}", u64::from(highest) + 1).into(),
    }
}

fn check(name: &[u8], taken: &Snapshots) -> Result<()> {
    let problem = match name {
        b"" => "it is empty".into(),
        b"." | b".." => "every directory has that name already".into(),
        _ if name.len() > MAX_NAME => format!("it is longer than {MAX_NAME} bytes"),
        _ if name.contains(&b'/') => "it has a slash".into(),
        _ if name.iter().any(u8::is_ascii_control) => "it has a control character".into(),
        _ if taken.named(name).is_some() => {
            return Err(Error::Refused(format!(
                "a snapshot named \"{}\" already exists: choose another name, or delete it first",
                escape(name)
            )));
        }
        _ => return Ok(()),
    };
    Err(Error::Refused(format!(
        "\"{}\" is not a valid name for a snapshot: {problem}",
        escape(name)
    )))
}
