//! Codes the pixels of PNGs with the `screen` coder, for as long as the chunk has time to decode that.

use super::container::CodedStretch;
use crate::codec::chooser::Encoded;
use crate::codec::mixing::screen::{self, Picture};
use crate::codec::{MAX_CHUNK, Pipeline, decode};

/// Pictures that share a stretch.
pub struct Group<'a> {
    pub bytes: &'a [u8],
    pub pictures: Vec<Picture>,
}

/// Cuts `lane`, which `pictures` make up, into groups that each fit a chunk. A picture is cut between rows.
pub fn groups<'a>(mut lane: &'a [u8], pictures: &[Picture]) -> Vec<Group<'a>> {
    let mut groups = Vec::new();
    let mut members = Vec::new();
    let mut len = 0;
    for &(mut picture) in pictures {
        while len + picture.len > MAX_CHUNK {
            let fitting = (MAX_CHUNK - len) / picture.row_len * picture.row_len;
            members.push(Picture { len: fitting, ..picture });
            picture.len -= fitting;
            let (bytes, rest) = lane.split_at(len + fitting);
            groups.push(Group { bytes, pictures: std::mem::take(&mut members) });
            lane = rest;
            len = 0;
        }
        members.push(picture);
        len += picture.len;
    }
    if len > 0 {
        groups.push(Group { bytes: lane, pictures: members });
    }
    groups
}

/// `None` if it would take more than `work_left`, or does not decode to the same bytes.
pub fn code<'a>(group: &Group<'a>, work_left: &mut usize) -> Option<CodedStretch<'a>> {
    let bytes = group.bytes;
    let body = screen::encode_pictures(bytes, &group.pictures, work_left)?;
    // The stage's parameters keep their defaults, since only an encoder reads them.
    let payload = [&[screen::CODEC.id], &body[..]].concat();
    let pipeline = Pipeline::of(&screen::CODEC, &[]);
    let is_sound = decode(&payload, bytes.len()).is_ok_and(|decoded| decoded == bytes);
    is_sound.then_some(CodedStretch {
        bytes,
        encoded: Encoded { payload, pipeline, reason: Vec::new() },
    })
}

#[test]
fn groups_fit_a_chunk_and_cover_the_lane() {
    let picture = |len| Picture { len, row_len: 3000, pixel_len: 3 };
    let pictures = [0, 9 << 20, 0, 24 << 20, 5].map(picture);
    let lane = vec![0; pictures.iter().map(|picture| picture.len).sum()];
    let groups = groups(&lane, &pictures);
    assert_eq!(groups.len(), 3);
    assert_eq!(groups.iter().map(|group| group.bytes.len()).sum::<usize>(), lane.len());
    for Group { bytes, pictures } in groups {
        assert!(bytes.len() <= MAX_CHUNK);
        assert_eq!(pictures.iter().map(|picture| picture.len).sum::<usize>(), bytes.len());
    }
}
