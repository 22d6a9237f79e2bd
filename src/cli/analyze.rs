//! `crimpfs analyze`.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::Status;
use super::output::{self, Meter, say};
use super::quantities::{count, size};
use crate::codec::{Policy, Profile, SpecError};
use crate::error::{Error, Result};
use crate::maintain::Progress;
use crate::text::show;
use crate::transfer::analyze::{Analysis, Trial, analyze};

const DEFAULTS: [&str; 11] = [
    "lz4",
    "deflate",
    "zstd",
    "zstd:level=19",
    "bwt",
    "ppmd",
    "fast",
    "balanced",
    "small",
    "tight",
    "archive",
];

/// A policy under the name that the user gave it.
type Candidate = (String, Policy);

/// Compare codecs and profiles on any files, with no mount
///
/// A codec takes up to 16 MiB as one chunk; a profile cuts the file into its own chunks and chooses for each.
/// Every chunk is decoded and compared. Speeds are for one core, in CPU time. Without flags, the common
/// codecs and the profiles are compared.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  crimpfs analyze book.txt --codec zstd:level=19 --codec ppmd --profile archive"
)]
pub struct Args {
    /// The files to measure
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// A codec to try, such as zstd:level=19 or delta:width=2+zstd; may be repeated
    #[arg(long = "codec", value_name = "CODEC", value_parser = parse_codec)]
    codecs: Vec<Candidate>,
    /// A profile to try: off, fast, balanced, small, tight or archive; may be repeated
    #[arg(long = "profile", value_name = "PROFILE")]
    profiles: Vec<Profile>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_codec(text: &str) -> std::result::Result<Candidate, SpecError> {
    Ok((text.into(), Policy::Codec(text.parse()?)))
}

#[derive(serde::Serialize)]
struct Row {
    file: String,
    codec: String,
    original_bytes: u64,
    bytes: u64,
    bits_per_byte: f64,
    encode_mb_s: f64,
    decode_mb_s: f64,
    entropy: [f64; 3],
    pipelines: BTreeSet<String>,
}

impl Row {
    fn new(file: &str, codec: &str, len: u64, entropy: [f64; 3], trial: Trial) -> Self {
        let speed = |seconds: f64| len as f64 / 1e6 / seconds.max(1e-9);
        Self {
            file: file.into(),
            codec: codec.into(),
            original_bytes: len,
            bytes: trial.bytes,
            bits_per_byte: 8.0 * trial.bytes as f64 / len.max(1) as f64,
            encode_mb_s: speed(trial.encode_seconds),
            decode_mb_s: speed(trial.decode_seconds),
            entropy,
            pipelines: trial.pipelines,
        }
    }

    /// Of files that are not empty: the plain mean of the rates, and the speed over all their bytes.
    fn mean(codec: &str, all: &[Self]) -> Option<Self> {
        let rows: Vec<_> =
            all.iter().filter(|row| row.codec == codec && row.original_bytes > 0).collect();
        let number = u64::try_from(rows.len()).ok().filter(|number| *number > 0)?;
        let mean = |value: &dyn Fn(&Self) -> f64| {
            rows.iter().map(|row| value(row)).sum::<f64>() / number as f64
        };
        let len = mean(&|row| row.original_bytes as f64);
        Some(Self {
            file: format!("Mean of {}", count(number, "file")),
            codec: codec.into(),
            original_bytes: len.round() as u64,
            bytes: mean(&|row| row.bytes as f64).round() as u64,
            bits_per_byte: mean(&|row| row.bits_per_byte),
            encode_mb_s: len / mean(&|row| row.original_bytes as f64 / row.encode_mb_s),
            decode_mb_s: len / mean(&|row| row.original_bytes as f64 / row.decode_mb_s),
            entropy: [0, 1, 2].map(|order| mean(&|row| row.entropy[order])),
            pipelines: BTreeSet::new(),
        })
    }

    fn cells(&self) -> Vec<String> {
        let speed = |mb_s: f64| format!("{mb_s:.*}", if mb_s < 10.0 { 2 } else { 0 });
        let chosen = self.pipelines.iter().filter(|_| self.codec.parse::<Profile>().is_ok());
        vec![
            self.codec.clone(),
            size(self.bytes),
            format!("{:.3}", self.bits_per_byte),
            output::saving(self.original_bytes, self.bytes),
            speed(self.encode_mb_s),
            speed(self.decode_mb_s),
            chosen.cloned().collect::<Vec<_>>().join(", "),
        ]
    }
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let (names, policies): (Vec<_>, Vec<_>) = self.candidates()?.into_iter().unzip();
        let sizes = self.files.iter().flat_map(|path| path.metadata()).map(|found| found.len());
        let total = sizes.fold(0, u64::saturating_add).saturating_mul(names.len() as u64);
        let mut progress = Progress { total, ..Progress::default() };
        let (mut status, mut rows, mut tables) = (Status::Done, Vec::new(), 0);
        for path in &self.files {
            let (file, meter, first) = (show(path), Meter::new("Analyzing"), rows.len());
            meter.show(progress);
            let analysis = analyze(path, &policies, &mut |bytes| {
                progress.done += bytes;
                meter.show(progress);
            });
            drop(meter);
            let mut fail = |problem: String| {
                output::complain(format_args!("{file}: {problem}"));
                status = Status::Failed;
            };
            match analysis {
                Err(error) => fail(error.to_string()),
                Ok(Analysis { len, entropy, trials }) => {
                    for (name, trial) in names.iter().zip(trials) {
                        match trial {
                            Ok(trial) => rows.push(Row::new(&file, name, len, entropy, trial)),
                            Err(error) => fail(format!("{name}: {error}")),
                        }
                    }
                }
            }
            if !self.json {
                print(&rows[first..], &mut tables)?;
            }
        }
        if self.json {
            output::json(&rows)?;
        } else if tables > 1 {
            let means: Vec<_> = names.iter().filter_map(|name| Row::mean(name, &rows)).collect();
            print(&means, &mut tables)?;
        }
        Ok(status)
    }

    fn candidates(&self) -> Result<Vec<Candidate>> {
        let profiles =
            self.profiles.iter().map(|profile| (profile.to_string(), Policy::Profile(*profile)));
        let mut seen = BTreeSet::new();
        let all = self.codecs.iter().cloned().chain(profiles);
        let given: Vec<_> = all.filter(|(name, _)| seen.insert(name.clone())).collect();
        if !given.is_empty() {
            return Ok(given);
        }
        let parse = |name: &str| name.parse().map_err(|SpecError(text)| Error::Refused(text));
        DEFAULTS.into_iter().map(|name| Ok((name.into(), parse(name)?))).collect()
    }
}

/// Prints the rows of one file, and counts the table.
fn print(rows: &[Row], tables: &mut usize) -> Result<()> {
    let Some(Row { file, original_bytes, entropy: [zero, one, two], .. }) = rows.first() else {
        return Ok(());
    };
    say(format_args!(
        "{}{}: {}; entropy at order 0, 1 and 2: {zero:.3}, {one:.3} and {two:.3} bits per byte",
        if *tables > 0 { "\n" } else { "" },
        output::heading(file),
        size(*original_bytes),
    ))?;
    *tables += 1;
    let cells: Vec<_> = rows.iter().map(Row::cells).collect();
    let headings =
        ["CODEC", ">SIZE", ">BITS/BYTE", "SAVED", ">ENCODE MB/s", ">DECODE MB/s", "CHOSE"];
    let has_choices = cells.iter().any(|row| row.last().is_some_and(|cell| !cell.is_empty()));
    output::table(&headings[..headings.len() - usize::from(!has_choices)], &cells)
}
