//! Sizes and durations, as people type them and as they like to read them.
//!
//! Crates for this read `512m` as a power of 1000 or refuse a bare `90`, which would change what existing
//! fstab lines mean.

use std::time::Duration;

/// A number and the letters after it.
fn split(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let (number, unit) = text.split_at(
        text.find(|letter: char| !letter.is_ascii_digit() && letter != '.').unwrap_or(text.len()),
    );
    Some((number.parse().ok()?, unit.trim().to_ascii_lowercase()))
}

/// `m` and `MiB` are powers of 1024, and `MB` a power of 1000.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let parse = || {
        let (number, unit) = split(text)?;
        let power =
            unit.chars().next().and_then(|letter| "kmgt".find(letter)).map_or(0, |index| index + 1);
        let base: f64 = match (power, &unit[power.min(1)..]) {
            (0, "" | "b") | (1.., "" | "i" | "ib") => 1024.0,
            (1.., "b") => 1000.0,
            _ => return None,
        };
        Some(number * base.powi(power as i32)).filter(|bytes| *bytes < i64::MAX as f64)
    };
    parse()
        .map(|bytes| bytes as u64)
        .ok_or_else(|| "expected a size such as 512m, 1.5GiB or 200MB".into())
}

/// Parts may follow each other, as in `1h30m`; a bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let part = |text: &str| {
        let (number, unit) = split(text)?;
        let seconds = match unit.as_str() {
            "ms" => 0.001,
            "" | "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "week" | "weeks" => 604_800.0,
            _ => return None,
        };
        Some(number * seconds)
    };
    let compact = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let parts =
        compact.as_bytes().chunk_by(|a, b| a.is_ascii_digit() || *a == b'.' || !b.is_ascii_digit());
    let seconds: Option<f64> = parts.map(|bytes| part(str::from_utf8(bytes).ok()?)).sum();
    let duration = seconds
        .filter(|_| !compact.is_empty())
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or_else(|| "expected a duration such as 90s, 30m, 2h or 1d".into())
}

pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10) as usize;
    match ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power] {
        "B" => format!("{bytes} B"),
        unit => format!("{:.1} {unit}", bytes as f64 / (1u64 << (10 * power)) as f64),
    }
}

pub fn duration(seconds: f64) -> String {
    match seconds as u64 {
        0..60 => format!("{seconds:.1} s"),
        whole @ 60..3600 => format!("{} min {} s", whole / 60, whole % 60),
        whole => format!("{} h {} min", whole / 3600, whole / 60 % 60),
    }
}

/// "1 file", "2 files".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (text, bytes) in [
            ("512m", 512 << 20),
            ("1.5GiB", 3 << 29),
            (" 2 MB ", 2_000_000),
            ("4096", 4096),
            ("1K", 1024),
            ("0", 0),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "m", "-1", "1x", "1.2.3m", "1e9", "99999999999t", "1é", "1,5G"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_read_as_people_type_them() {
        for (text, millis) in [
            ("90s", 90_000),
            ("2h", 7_200_000),
            ("1h 30min", 5_400_000),
            ("1.5m", 90_000),
            ("0", 0),
            ("250ms", 250),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "h", "-1s", "soon", "5 parsecs", &"9".repeat(40)] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
