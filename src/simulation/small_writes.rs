//! Which packs and extents a stretch gets that comes in several small writes.

use fastrand::Rng;

use super::{TestFs, open, options};
use crate::disk::simulated::Simulated;
use crate::fs::NewNode;
use crate::meta::{Extent, Ino, Kind};

fn create(fs: &TestFs, name: &str) -> Ino {
    fs.create(Ino::ROOT, Some(name.as_bytes()), &NewNode::new(Kind::File, 0o644, 0, 0)).unwrap().ino
}

fn write_in_order(fs: &TestFs, ino: Ino, pieces: &[&[u8]]) -> Vec<Extent> {
    let mut offset = 0;
    for piece in pieces {
        fs.write(ino, offset, piece).unwrap();
        offset += piece.len() as u64;
    }
    let mut content = Vec::new();
    fs.read(ino, 0, usize::MAX, &mut content).unwrap();
    assert!(content == pieces.concat());
    fs.meta().extents(ino, 0, u64::MAX).map(Result::unwrap).collect()
}

fn noise(len: usize) -> Vec<u8> {
    let mut rng = Rng::with_seed(1);
    (0..len).map(|_| rng.u8(..)).collect()
}

#[test]
fn pages_with_headers_between_them_stay_one_extent_also_when_overwritten() {
    let fs = open(&Simulated::default(), options()).unwrap();
    let log = create(&fs, "log");
    let page = noise(4096);
    for header in [b"the first round of a log", b"another round of the log"] {
        let pieces = [&page[..], header].repeat(8);
        assert_eq!(write_in_order(&fs, log, &pieces).len(), 1);
        fs.store().apply().unwrap();
    }
}

#[test]
fn a_short_header_does_not_decide_the_pack_of_what_follows() {
    let fs = open(&Simulated::default(), options()).unwrap();
    let dense = write_in_order(&fs, create(&fs, "dense"), &[&noise(4096)]);
    let framed = write_in_order(&fs, create(&fs, "framed"), &[b"a line of text\n", &noise(4096)]);
    assert_ne!(framed[0].slice.chunk, dense[0].slice.chunk);
    assert_eq!(framed[1].slice.chunk, dense[0].slice.chunk);
}
