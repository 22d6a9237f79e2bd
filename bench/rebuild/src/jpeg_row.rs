//! Measures our use of lepton_jpeg, checksums included, beside the library's own files.

use std::hint::black_box;
use std::io::Cursor;

use lepton_jpeg::{EnabledFeatures, SingleThreadPool, decode_lepton, encode_lepton};
use xxhash_rust::xxh3::xxh3_64;

use crate::jpeg::START_OF_IMAGE;
use crate::lepton::{self, Coded};
use crate::measure::{Row, timed};

pub fn measure(files: &[Vec<u8>]) -> Row {
    let features = EnabledFeatures::compat_lepton_vector_write();
    let mut row = Row::new("lepton_jpeg");
    for file in files {
        let picture = &file[START_OF_IMAGE.len()..];
        let ours = timed(&mut row.ours.analysis_seconds, || lepton::encode(picture));
        let peers = timed(&mut row.peer.analysis_seconds, || {
            let mut coded = Cursor::new(Vec::new());
            encode_lepton(&mut Cursor::new(file), &mut coded, &features, &SingleThreadPool {})
                .ok()
                .map(|_| coded.into_inner())
        });
        row.ours.refused += if ours.is_some() { 0 } else { file.len() };
        row.peer.refused += if peers.is_some() { 0 } else { file.len() };
        let (Some(ours), Some(peers)) = (ours, peers) else { continue };
        row.streams += 1;
        row.bytes += file.len();
        row.ours.kept += ours.tables.len() + ours.coefficients.len();
        row.peer.kept += peers.len();

        let coded = Coded { tables: &ours.tables[..], coefficients: &ours.coefficients[..] };
        timed(&mut row.ours.rebuild_seconds, || {
            black_box(coded.checksum());
            let rebuilt = lepton::decode(coded, picture.len()).expect("it was coded");
            black_box(xxh3_64(&rebuilt));
            assert!(rebuilt == picture);
        });
        timed(&mut row.peer.rebuild_seconds, || {
            let mut rebuilt = Vec::with_capacity(file.len());
            decode_lepton(&mut &peers[..], &mut rebuilt, &features, &SingleThreadPool {})
                .expect("it was coded");
            assert!(rebuilt == *file);
        });
    }
    row
}
