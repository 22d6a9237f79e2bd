//! Decides which automatic snapshots to keep: the newest of each of the last so many hours, days and so on.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use time::UtcDateTime;

use crate::meta::{Snapshot, Snapshots};

const SECONDS_PER_HOUR: i64 = 3600;
const SECONDS_PER_DAY: i64 = 24 * SECONDS_PER_HOUR;
/// 1970 began on a Thursday, and weeks begin on Monday.
const DAYS_INTO_FIRST_WEEK: i64 = 3;
const EXPECTED: &str = "expected counts such as hourly=24,daily=7, for any of last, hourly, daily, weekly, monthly and yearly";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Period {
    /// Each snapshot is one of its own.
    Last,
    Hour,
    Day,
    Week,
    Month,
    Year,
}

impl Period {
    fn named(word: &str) -> Option<Self> {
        match word {
            "last" => Some(Self::Last),
            "hourly" => Some(Self::Hour),
            "daily" => Some(Self::Day),
            "weekly" => Some(Self::Week),
            "monthly" => Some(Self::Month),
            "yearly" => Some(Self::Year),
            _ => None,
        }
    }

    /// The same for all snapshots of one period, in UTC.
    fn number(self, snapshot: &Snapshot) -> i64 {
        let secs = snapshot.time.secs;
        let date = UtcDateTime::from_unix_timestamp(secs).unwrap_or(UtcDateTime::UNIX_EPOCH);
        match self {
            Self::Last => snapshot.id.0 as i64,
            Self::Hour => secs.div_euclid(SECONDS_PER_HOUR),
            Self::Day => secs.div_euclid(SECONDS_PER_DAY),
            Self::Week => (secs.div_euclid(SECONDS_PER_DAY) + DAYS_INTO_FIRST_WEEK).div_euclid(7),
            Self::Month => i64::from(date.year()) * 12 + date.month() as i64,
            Self::Year => date.year().into(),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Keep(Vec<(Period, u32)>);

impl FromStr for Keep {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut rules = Vec::new();
        for rule in text.split(',').map(str::trim) {
            let (word, count) = rule.split_once('=').unwrap_or((rule, ""));
            let (Some(period), Ok(count)) = (Period::named(word), count.parse()) else {
                return Err(format!("{rule:?} is no rule: {EXPECTED}"));
            };
            if rules.iter().any(|(known, _)| *known == period) {
                return Err(format!("{word} is given twice"));
            }
            rules.push((period, count));
        }
        if rules.iter().all(|(_, count)| *count == 0) {
            return Err("that would keep nothing: give at least one count above 0".into());
        }
        Ok(Self(rules))
    }
}

impl Keep {
    /// Oldest first. Periods without a snapshot do not count, so a machine that was off loses none by that.
    pub fn unwanted<'a>(&self, snapshots: &'a Snapshots) -> Vec<&'a Snapshot> {
        self.unwanted_of(snapshots.all())
    }

    fn unwanted_of<'a>(
        &self,
        oldest_first: impl DoubleEndedIterator<Item = &'a Snapshot>,
    ) -> Vec<&'a Snapshot> {
        let mut periods_kept = vec![Vec::new(); self.0.len()];
        let mut unwanted = Vec::new();
        for snapshot in oldest_first.rev().filter(|snapshot| snapshot.is_automatic) {
            let mut is_wanted = false;
            for ((period, count), kept) in self.0.iter().zip(&mut periods_kept) {
                let number = period.number(snapshot);
                if kept.len() < *count as usize && !kept.contains(&number) {
                    kept.push(number);
                    is_wanted = true;
                }
            }
            if !is_wanted {
                unwanted.push(snapshot);
            }
        }
        unwanted.reverse();
        unwanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::format_time;
    use crate::meta::{SnapshotId, Time};

    const MONDAY_2026_01_05: i64 = 1_767_571_200;

    fn snapshot(id: i64, secs: i64) -> Snapshot {
        let time = Time { secs, nanos: 0 };
        Snapshot {
            id: SnapshotId(id as u64),
            name: format_time(time).into(),
            time,
            next_ino: 2,
            is_automatic: true,
            is_deleted: false,
        }
    }

    fn thin(rules: &str, all: &mut Vec<Snapshot>) {
        let keep: Keep = rules.parse().unwrap();
        let gone: Vec<_> = keep.unwanted_of(all.iter()).iter().map(|it| it.id).collect();
        all.retain(|snapshot| !gone.contains(&snapshot.id));
    }

    #[test]
    fn thinning_after_each_snapshot_leaves_the_last_of_each_period() {
        let mut all = vec![Snapshot { is_automatic: false, ..snapshot(0, 0) }];
        for half_hours in 1..=(59 * 48 + 21) {
            all.push(snapshot(half_hours, MONDAY_2026_01_05 + half_hours * 1800));
            thin("hourly=2,daily=2,weekly=3,monthly=3", &mut all);
        }
        let names: Vec<_> = all.iter().map(|it| str::from_utf8(&it.name).unwrap()).collect();
        let expected = [
            "1970-01-01T00:00:00Z",
            "2026-01-31T23:30:00Z",
            "2026-02-22T23:30:00Z",
            "2026-02-28T23:30:00Z",
            "2026-03-01T23:30:00Z",
            "2026-03-04T23:30:00Z",
            "2026-03-05T09:30:00Z",
            "2026-03-05T10:30:00Z",
        ];
        assert_eq!(names, expected);
    }

    #[test]
    fn a_clock_that_was_set_back_still_keeps_the_newest() {
        let mut all = vec![snapshot(1, MONDAY_2026_01_05), snapshot(2, 5000)];
        thin("hourly=1", &mut all);
        assert_eq!(all, [snapshot(2, 5000)]);
    }

    #[test]
    fn rules_that_are_unclear_or_keep_nothing_are_refused() {
        for text in ["", "hourly", "hourly=-1", "often=3", "daily=1,daily=2", "last=0", "daily=1,"]
        {
            assert!(text.parse::<Keep>().is_err(), "{text}");
        }
    }
}
