//! Measures our corrections beside those of preflate-rs, on the streams that both accept.

use preflate_rs::{PreflateConfig, preflate_whole_deflate_stream, recreate_whole_deflate_stream};

use crate::deflate::{CorrectionReader, CorrectionWriter, Start};
use crate::measure::{Row, Totals, timed};
use crate::streams::{Stream, find_streams};

pub fn measure(files: &[Vec<u8>]) -> Row {
    let config = PreflateConfig { verify_compression: false, ..PreflateConfig::default() };
    let mut row = Row::new("preflate-rs");
    for file in files {
        let mut streams = find_streams(file);
        let mut writer = CorrectionWriter::new();
        streams.retain(|stream| {
            let we_accept = writer.add(&stream.bytes, Start::default(), stream.plain.len());
            let peer_accepts = preflate_whole_deflate_stream(&stream.bytes, &config).is_ok();
            row.ours.refused += if we_accept { 0 } else { stream.bytes.len() };
            row.peer.refused += if peer_accepts { 0 } else { stream.bytes.len() };
            we_accept && peer_accepts
        });
        if !streams.is_empty() {
            row.streams += streams.len();
            row.bytes += streams.iter().map(|stream| stream.bytes.len()).sum::<usize>();
            measure_ours(&mut row.ours, &streams);
            measure_peer(&mut row.peer, &streams, &config);
        }
    }
    row
}

/// The streams of one file share a writer, as those of a chunk do.
fn measure_ours(totals: &mut Totals, streams: &[Stream]) {
    let mut accepted = Vec::new();
    let corrections = timed(&mut totals.analysis_seconds, || {
        let mut writer = CorrectionWriter::new();
        accepted = streams
            .iter()
            .filter(|stream| writer.add(&stream.bytes, Start::default(), stream.plain.len()))
            .collect();
        writer.finish()
    });
    assert_eq!(accepted.len(), streams.len());
    totals.kept += corrections.len();
    timed(&mut totals.rebuild_seconds, || {
        let mut reader = CorrectionReader::new(&corrections);
        for stream in streams {
            assert!(
                reader
                    .rebuild(&[], &stream.plain, stream.bytes.len())
                    .is_ok_and(|rebuilt| rebuilt == stream.bytes)
            );
        }
    });
}

fn measure_peer(totals: &mut Totals, streams: &[Stream], config: &PreflateConfig) {
    for stream in streams {
        let analysed = timed(&mut totals.analysis_seconds, || {
            preflate_whole_deflate_stream(&stream.bytes, config)
        });
        let corrections = analysed.expect("it was accepted before").0.corrections;
        totals.kept += corrections.len();
        timed(&mut totals.rebuild_seconds, || {
            assert!(
                recreate_whole_deflate_stream(&stream.plain, &corrections)
                    .is_ok_and(|rebuilt| rebuilt == stream.bytes)
            );
        });
    }
}
