//! The chooser, driven as the filesystem drives it.

mod choices;
mod corpus;
mod fallback;
mod headers;
mod slow_profiles;
mod speech;
mod weights;

use super::{Chooser, Encoded};
use crate::codec::chooser::PlannedStretch;
use crate::codec::{Policy, decode};

/// Writes `file` in pieces, and gives each chunk with its length, once it has decoded again.
fn write(policy: &str, file: &[u8], piece: usize) -> Vec<(usize, Encoded)> {
    write_from(&mut Chooser::default(), policy, file, 0, piece)
}

fn write_from(
    chooser: &mut Chooser,
    policy: &str,
    file: &[u8],
    mut at: usize,
    piece: usize,
) -> Vec<(usize, Encoded)> {
    let policy: Policy = policy.parse().unwrap();
    let mut chunks = Vec::new();
    for piece in file[at..].chunks(piece) {
        let end = at + piece.len();
        for PlannedStretch { len, plan } in chooser.plan(&policy, at as u64, piece) {
            let data = &file[at..at + len];
            let encoded = plan.encode(data);
            assert!(len > 0 && encoded.payload.len() <= len + 1);
            assert!(decode(&encoded.payload, len).unwrap() == data, "{}", encoded.pipeline);
            chunks.push((len, encoded));
            at += len;
        }
        assert_eq!(at, end);
    }
    chunks
}

fn names(chunks: &[(usize, Encoded)]) -> Vec<String> {
    chunks.iter().map(|(_, encoded)| encoded.pipeline.name()).collect()
}

fn stored(chunks: &[(usize, Encoded)]) -> usize {
    chunks.iter().map(|(_, encoded)| encoded.payload.len()).sum()
}
