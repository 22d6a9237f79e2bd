//! `crimpfs inspect`.

use std::path::PathBuf;

use super::Status;
use super::output::{self, say};
use super::quantities::size;
use super::target::{Target, mismatch};
use crate::daemon::commands::{Command, Reply};
use crate::error::Result;
use crate::maintain::inspect::{ChunkReport, ExtentReport, FileReport};

/// The text form lists this many extents and chunks; JSON lists all.
const MAX_ROWS: usize = 200;

/// Show a file's extents and chunks, and why each codec was chosen
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs inspect mnt/song.wav")]
pub struct Args {
    /// A regular file in a mount
    file: PathBuf,
    /// Print JSON, with every extent and chunk
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Whole {
    #[serde(flatten)]
    file: FileReport,
    extents: Vec<ExtentReport>,
    chunks: Vec<ChunkReport>,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let target = Target::find_mounted(&self.file)?;
        let (mut extents, mut chunks, mut total) = (Vec::new(), Vec::new(), 0);
        let mut emit = |reply| {
            if let Reply::Extent(extent, chunk) = reply {
                total += 1;
                extents.extend(Some(extent).filter(|_| self.json || total <= MAX_ROWS));
                chunks.extend(chunk.filter(|_| self.json || total <= MAX_ROWS));
            }
            Ok(())
        };
        let Reply::File(mut file) = target.call(Command::Inspect, &mut emit)? else {
            return Err(mismatch());
        };
        file.stats.path = target.name;
        let whole = Whole { file, extents, chunks };
        if self.json { output::json(&whole) } else { print(&whole, total) }.map(|()| Status::Done)
    }
}

fn print(Whole { file, extents, chunks }: &Whole, total: usize) -> Result<()> {
    let stats = &file.stats;
    let codecs: Vec<_> = stats
        .codecs
        .iter()
        .map(|codec| format!("{} ({})", codec.codec, size(codec.logical_bytes)))
        .collect();
    say(format_args!(
        "{}: {} stored in {}, {:.2}x",
        stats.path,
        size(stats.logical_bytes),
        size(stats.stored_bytes),
        stats.ratio
    ))?;
    say(format_args!(
        "Policy: {}\nCodecs: {}\nHoles:  {}",
        file.policy,
        if codecs.is_empty() { "none".into() } else { codecs.join(", ") },
        size(stats.saved.hole_bytes)
    ))?;
    if file.random_reads {
        say("It is often read or overwritten at random, so optimize keeps its chunks small.")?;
    }
    if extents.is_empty() {
        return Ok(());
    }
    let rows: Vec<_> = extents
        .iter()
        .map(|extent| {
            let chunk = chunks.iter().find(|chunk| chunk.id == extent.chunk);
            let sizes = chunk
                .map_or([0; 2], |chunk| [chunk.logical_bytes, chunk.stored_bytes])
                .map(|bytes| size(bytes.into()));
            let numbers =
                [extent.offset, extent.length.into(), extent.chunk, extent.chunk_offset.into()]
                    .map(|number| number.to_string());
            let state = chunk.map_or("", |chunk| {
                if chunk.lost {
                    "lost"
                } else if chunk.optimized {
                    "optimized"
                } else {
                    "as written"
                }
            });
            numbers.into_iter().chain(sizes).chain([extent.codec.clone(), state.into()]).collect()
        })
        .collect();
    say("")?;
    output::table(
        &[">OFFSET", ">LENGTH", ">CHUNK", ">AT", ">CHUNK SIZE", ">STORED", "CODEC", "STATE"],
        &rows,
    )?;
    if total > extents.len() {
        say(format_args!("and {} more extents, which --json lists", total - extents.len()))?;
    }
    for run in chunks
        .chunk_by(|a, b| (&a.codec, &a.explanation, a.base) == (&b.codec, &b.explanation, b.base))
    {
        let (first, why) = (&run[0], &run[0].explanation);
        let others =
            if run.len() > 1 { format!(" and the next {}", run.len() - 1) } else { String::new() };
        say(format_args!("\nChunk {}{others}, under {}: {}", first.id, first.policy, first.codec))?;
        let tried: Vec<_> = why
            .tried
            .iter()
            .map(|(codec, bits)| format!("{codec} at {bits:.2} bits a byte"))
            .collect();
        let base = first.base.map_or(String::new(), |base| format!("chunk {base}"));
        for (title, text) in [
            ("Detected:", &why.detected),
            ("Tried:", &tried.join(", ")),
            ("Why:", &why.why),
            ("Base:", &base),
        ] {
            if !text.is_empty() {
                say(format_args!("  {title:9} {text}"))?;
            }
        }
    }
    Ok(())
}
