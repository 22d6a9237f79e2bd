//! The figures of `stats` in the Prometheus text format.
//!
//! The format is a line for each value. A client library would bring a registry that one report has no use for.

use super::output::say;
use crate::error::Result;
use crate::maintain::usage::{MountStats, Stats};

/// Each sample's further labels and its value.
type Samples = Vec<(String, f64)>;

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
}

fn one(value: Option<u64>) -> Samples {
    value.map(|value| (String::new(), value as f64)).into_iter().collect()
}

fn mount(stats: &Stats, field: fn(&MountStats) -> u64) -> Samples {
    one(stats.store.as_ref().and_then(|store| store.mount.as_ref()).map(field))
}

fn by_codec(stats: &Stats, stored: bool) -> Samples {
    let bytes = |codec: &crate::maintain::usage::CodecStats| {
        if stored { codec.stored_bytes } else { codec.logical_bytes }
    };
    stats
        .codecs
        .iter()
        .map(|codec| (format!(",{}", label("codec", &codec.codec)), bytes(codec) as f64))
        .collect()
}

fn savings(Stats { saved, .. }: &Stats) -> Samples {
    let all = [
        ("compression", saved.compression_bytes as f64),
        ("deduplication", saved.deduplication_bytes as f64),
        ("holes", saved.hole_bytes as f64),
    ];
    all.map(|(cause, bytes)| (format!(",{}", label("by", cause)), bytes)).into()
}

/// A name, its help, and its samples for one path.
type Metric = (&'static str, &'static str, fn(&Stats) -> Samples);

const METRICS: &[Metric] = &[
    ("files", "Regular files.", |s| one(Some(s.files))),
    ("logical_bytes", "The sum of the files' sizes.", |s| one(Some(s.logical_bytes))),
    ("stored_bytes", "What the files' data takes.", |s| one(Some(s.stored_bytes))),
    ("ratio", "Logical over stored bytes.", |s| vec![(String::new(), s.ratio)]),
    ("codec_logical_bytes", "Logical bytes by codec.", |s| by_codec(s, false)),
    ("codec_stored_bytes", "Stored bytes by codec.", |s| by_codec(s, true)),
    ("saved_bytes", "Bytes saved, by cause.", savings),
    ("waiting_bytes", "Logical bytes not yet optimized.", |s| one(Some(s.waiting_bytes))),
    ("store_bytes", "The whole store on disk.", |s| {
        one(s.store.as_ref().map(|store| store.total_bytes))
    }),
    ("metadata_bytes", "The metadata files.", |s| {
        one(s.store.as_ref().map(|store| store.metadata_bytes))
    }),
    ("dead_bytes", "Space not yet reclaimed.", |s| {
        one(s.store.as_ref().map(|store| store.dead_bytes))
    }),
    ("snapshots", "Snapshots.", |s| one(s.store.as_ref().map(|store| store.snapshots))),
    ("snapshot_bytes", "Stored data that only snapshots hold.", |s| {
        one(s.store.as_ref().map(|store| store.snapshot_bytes))
    }),
    ("cache_hits_total", "Reads of a chunk that was in the cache.", |s| mount(s, |m| m.cache_hits)),
    ("cache_misses_total", "Reads of a chunk that was not.", |s| mount(s, |m| m.cache_misses)),
    ("cache_bytes", "Decoded chunks in the cache.", |s| mount(s, |m| m.cache_bytes)),
    ("dirty_bytes", "Data in write buffers.", |s| mount(s, |m| m.dirty_bytes)),
    ("background_running", "1 during background work.", |s| {
        mount(s, |m| m.background.is_some().into())
    }),
    ("background_done_bytes", "Progress of the running pass.", |s| {
        mount(s, |m| m.background.map_or(0, |work| work.done))
    }),
    ("background_size_bytes", "Size of the running pass.", |s| {
        mount(s, |m| m.background.map_or(0, |work| work.total))
    }),
    ("failed", "1 once an I/O error has made the mount read-only.", |s| {
        mount(s, |m| m.failure.is_some().into())
    }),
];

pub fn print(all: &[&Stats]) -> Result<()> {
    for (name, help, samples) in METRICS {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        say(format_args!("# HELP crimpfs_{name} {help}\n# TYPE crimpfs_{name} {kind}"))?;
        for stats in all {
            for (labels, value) in samples(stats) {
                say(format_args!(
                    "crimpfs_{name}{{{}{labels}}} {value}",
                    label("path", &stats.path)
                ))?;
            }
        }
    }
    Ok(())
}
