//! The fuzz target for frames, and for the search for commits among them.

use std::sync::Arc;

use super::frame::{Frame, HEADER, Kind};
use super::{Position, SegmentId, Segments};
use crate::disk::Disk;
use crate::disk::simulated::Simulated;

const SEGMENT: SegmentId = SegmentId(1);

/// The first byte of each step of the input. Two bytes of arguments follow it.
const CHUNK: u8 = 0;
const RECORD: u8 = 1;
const SEAL: u8 = 2;
/// A record whose header has a sound checksum, but a false length.
const FALSE_LENGTH: u8 = 3;
const FLIP: u8 = 4;
const TRUNCATE: u8 = 5;
const GARBAGE: u8 = 6;

/// A frame that no later step has damaged.
struct Intact {
    offset: u64,
    frame: Frame,
    payload: Vec<u8>,
}

impl Intact {
    fn end(&self) -> u64 {
        self.offset + self.frame.size()
    }
}

/// The input is a list of steps that write frames to a segment and damage it, since a fuzzer cannot
/// guess checksums.
pub fn check_frames(mut input: &[u8]) {
    let disk = Arc::new(Simulated::default());
    let file = disk.create(&SEGMENT.file_name()).expect("cannot create a segment");
    let segments = Segments::new(disk, 0x5a17, u64::MAX).expect("cannot list the segments");
    let segment = segments.files.open(SEGMENT).expect("cannot open the segment");
    let frames = segment.frames();

    let mut intact: Vec<Intact> = Vec::new();
    let mut records = Vec::new();
    while let Some(&[step, first, second]) = input.split_off(..3) {
        let end = file.size().expect("cannot ask for the size");
        let place = u64::from(u16::from_le_bytes([first, second])) % end.max(1);
        match step % (GARBAGE + 1) {
            FLIP => {
                let mut byte = [0];
                file.read_at(&mut byte, place).expect("cannot read");
                // Adding, unlike inverting, takes 256 steps to undo itself.
                file.write_at(&[byte[0].wrapping_add(1)], place).expect("cannot write");
                intact.retain(|known| !(known.offset..known.end()).contains(&place));
            }
            TRUNCATE => {
                file.truncate(place).expect("cannot truncate");
                intact.retain(|known| known.end() <= place);
            }
            GARBAGE => file.write_at(&vec![first; second.into()], end).expect("cannot write"),
            step => {
                let kind = match step {
                    CHUNK => Kind::Chunk,
                    SEAL => Kind::Seal,
                    _ => Kind::Record,
                };
                let payload = input.split_off(..usize::from(second % 32)).unwrap_or_default();
                let mut frame = Frame::new(kind, first.into(), payload, payload.len());
                if step == FALSE_LENGTH {
                    frame.payload_len = 1 << (second / 8);
                } else {
                    intact.push(Intact { offset: end, frame, payload: payload.to_vec() });
                }
                if kind == Kind::Record {
                    records.push((frame.id, payload));
                }
                frames.write(end, &frame, payload).expect("cannot write");
            }
        }
    }

    let mut searched_from = 0;
    for known in &intact {
        let (offset, _) =
            frames.next(searched_from).expect("cannot read").expect("a frame is lost");
        assert!((searched_from..=known.offset).contains(&offset), "the search skips a frame");
        let (frame, bytes) =
            frames.read(known.offset, known.frame.size()).expect("a frame is lost");
        assert_eq!((frame.kind, frame.id), (known.frame.kind, known.frame.id));
        assert_eq!(bytes[HEADER..], known.payload);
        searched_from = known.end();
    }

    let mut commits = 0;
    let start = Position { commit: 0, segment: SEGMENT, offset: 0 };
    let recovered = segments.recover(start, |record| {
        commits += 1;
        assert!(
            records.contains(&(commits, &record.payload)),
            "commit {commits} was never written"
        );
        Ok(())
    });
    let recovered = recovered.expect("damage is no failure of recovery");
    assert_eq!(recovered.end.commit, commits);
    assert!(recovered.end.offset <= recovered.resume.offset);
    assert!(recovered.end.offset <= file.size().expect("cannot ask for the size"));
}

pub fn seeds_for_frames() -> Vec<Vec<u8>> {
    let commit = |id| [CHUNK, id, 2, b'a', b'b', RECORD, id, 1, b'r', SEAL, id, 0];
    let sound = [commit(1), commit(2), commit(3)].concat();
    let endings = [[GARBAGE, 0xc2, 40], [FLIP, 150, 0], [TRUNCATE, 250, 0], [FALSE_LENGTH, 4, 64]];
    endings.iter().map(|ending| [&sound[..], ending].concat()).collect()
}
