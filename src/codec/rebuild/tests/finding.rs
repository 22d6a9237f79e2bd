//! Each kind of container is found, wherever it lies, and is rebuilt.

use std::io::Write;

use super::super::examples::*;
use super::super::frame::Frame;
use super::super::{CODEC, encode_chunk};
use super::*;
use crate::codec::{Pipeline, decode};

fn frames(sections: &Sections) -> Vec<Frame> {
    let frame = |step| match step {
        Step::Deflate(step) => Some(step.frame),
        Step::Jpeg(_) | Step::End => None,
    };
    steps(sections).into_iter().filter_map(frame).collect()
}

#[test]
fn each_wrapper_is_found_among_other_bytes_and_its_checksum_is_computed() {
    for seed in 0..8 {
        let text = prose(200 << seed, seed);
        let rows = png_rows(10 << seed, 20, seed);
        let cases = [
            (zip(&[("a.txt", &text)]), Frame::ZipHeader, &text),
            (zip_with(Packing::Streamed, &[("a.txt", &text)]), Frame::ZipDescriptor, &text),
            (gzip(&text), Frame::Gzip, &text),
            (zlib(&text), Frame::Zlib, &text),
            (png(10 << seed, 20, seed), Frame::Zlib, &rows),
        ];
        for (file, frame, plain) in cases {
            let data = [noise(seed as usize * 37, seed), file, prose(seed as usize, 1)].concat();
            let streams = scan(&data);
            assert_eq!(frames(&assert_rebuilds(&data, &streams)), [frame], "seed {seed}");
            let stream = &streams[0].stream;
            assert!(stream.content(bytes_of(&data, &streams[0])) == *plain);
            assert!(!stream.is_jpeg() && !stream.is_piece() && stream.cost > plain.len());
        }
    }
}

#[test]
fn gzip_members_with_every_optional_field_follow_one_another() {
    let builder = flate2::GzBuilder::new().filename("a").comment("b").extra(vec![1, 0, 3]);
    let mut encoder = builder.write(Vec::new(), flate2::Compression::best());
    encoder.write_all(&prose(3000, 1)).unwrap();
    let mut with_crc = gzip(&prose(3000, 2));
    with_crc[3] |= 2;
    with_crc.splice(10..10, [0x12, 0x34]);
    let data = [encoder.finish().unwrap(), with_crc, gzip(&prose(3000, 3))].concat();
    let streams = scan(&data);
    assert_eq!(frames(&assert_rebuilds(&data, &streams)), [Frame::Gzip; 3]);
    assert_eq!(streams.iter().map(|placed| placed.stream.len).sum::<usize>(), data.len());
}

#[test]
fn wrong_checksums_of_zip_and_gzip_are_kept_and_a_wrong_adler_is_no_stream() {
    let text = prose(3000, 1);
    let flipped = |mut file: Vec<u8>, at: isize| {
        let at = at.rem_euclid(file.len() as isize) as usize;
        file[at] ^= 1;
        file
    };
    for data in [flipped(zip(&[("a", &text)]), 15), flipped(gzip(&text), -6)] {
        assert_eq!(frames(&assert_rebuilds(&data, &scan(&data))), [Frame::Bare]);
    }
    assert!(scan(&flipped(zlib(&text), -1)).is_empty());
}

#[test]
fn png_joints_may_fall_anywhere() {
    let stream = zlib(&png_rows(30, 20, 1));
    for chunk_len in (2..12).chain(stream.len() - 6..=stream.len()) {
        let data = png_of(30, 20, &stream, chunk_len);
        assert_eq!(frames(&assert_rebuilds(&data, &scan(&data))), [Frame::Zlib], "{chunk_len}");
    }
}

#[test]
fn later_frames_of_an_animated_png_are_streams() {
    let mut data = png(30, 20, 1);
    let end = data.split_off(data.len() - 12);
    data.extend(png_chunk(b"fcTL", &[0; 26]));
    for (sequence, part) in (1u32..).zip(zlib(&png_rows(30, 20, 2)).chunks(100)) {
        data.extend(png_chunk(b"fdAT", &[&sequence.to_be_bytes(), part].concat()));
    }
    data.extend(end);
    assert_eq!(frames(&assert_rebuilds(&data, &scan(&data))), [Frame::Zlib; 2]);
}

#[test]
fn a_jpeg_begins_behind_its_exif_whose_thumbnail_is_left_alone() {
    for picture in [jpeg(64, 48, 1), progressive_jpeg(61, 43, 2)] {
        let file = with_exif(&picture, &jpeg(32, 32, 3));
        let data = [&file[..], b"trailing bytes"].concat();
        let streams = scan(&data);
        let [placed] = &streams[..] else { panic!("{} streams", streams.len()) };
        assert!(data[placed.offset..].starts_with(&[0xff, 0xdb]) && placed.end() == file.len());
        assert!(placed.stream.is_jpeg() && placed.stream.content(&data).is_empty());
        let header = &data[placed.offset..][..placed.stream.header_len()];
        assert!(header[header.len() - 14..].starts_with(&[0xff, 0xda, 0, 12]));
        let sections = assert_rebuilds(&data, &streams);
        assert!(sections.coefficients.len() * 10 < picture.len() * 8);
    }
}

#[test]
fn a_jpeg_that_the_coder_refuses_stays_while_its_neighbours_are_rebuilt() {
    let mut odd = jpeg(64, 48, 1);
    odd.drain(1000..2000);
    let data = [jpeg(64, 48, 2), odd, jpeg(64, 48, 3)].concat();
    let streams = scan(&data);
    assert_eq!(streams.len(), 3);
    let encoded = encode_chunk(Profile::Tight, &data, &streams);
    assert_eq!(steps(&Sections::read(&encoded.payload[1..], data.len()).unwrap()).len(), 2);
    assert!(decode(&encoded.payload, data.len()).unwrap() == data);
}

#[test]
fn streams_are_taken_apart_to_a_depth_of_three() {
    let padded = |inner: Vec<u8>| [prose(500, 9), inner].concat();
    let document = zip(&[("photo.jpg", &jpeg(64, 48, 1)), ("text.xml", &prose(2000, 1))]);
    let data = gzip(&padded(document));
    let streams = scan(&data);
    assert_eq!(count(&streams), 4);
    assert!(nested(&nested(&streams[0])[0])[0].stream.is_jpeg());
    assert_rebuilds(&data, &streams);

    let deeper = zlib(&padded(data));
    let streams = scan(&deeper);
    assert_eq!(count(&streams), 4);
    assert_rebuilds(&deeper, &streams);
}

#[test]
fn stored_zip_members_are_searched() {
    let data =
        zip_with(Packing::Stored, &[("a.png", &png(40, 40, 1)), ("b.jpg", &jpeg(40, 40, 1))]);
    assert_eq!(steps(&assert_rebuilds(&data, &scan(&data))).len(), 2);
}

#[test]
fn noise_and_streams_that_cannot_gain_are_plain() {
    for data in [noise(4 << 20, 1), prose(1 << 20, 1), gzip(b"short"), gzip(&noise(5000, 1))] {
        assert!(scan(&data).is_empty());
    }
}

#[test]
fn a_chunk_of_several_files_shrinks_under_both_profiles() {
    let text = prose(20_000, 1);
    let data =
        [gzip(&text), jpeg(64, 64, 1), zip(&[("b", &text[5000..])]), png(60, 60, 1)].concat();
    for profile in [Profile::Tight, Profile::Archive] {
        let encoded = encode_chunk(profile, &data, &scan(&data));
        assert_eq!(Pipeline::of_payload(&encoded.payload, data.len()).unwrap(), encoded.pipeline);
        assert!(encoded.pipeline.name() == CODEC.name && encoded.pipeline.decodes_slowly());
        assert!(encoded.payload.len() * 10 < data.len() * 7, "{}", encoded.payload.len());
        assert!(decode(&encoded.payload, data.len()).unwrap() == data);

        let forced: Pipeline = format!("rebuild:profile={profile}").parse().unwrap();
        assert!(forced.encode(&data).unwrap().ends_with(&encoded.payload[1..]));
    }
}

#[test]
fn streams_that_do_not_match_the_bytes_never_give_wrong_bytes() {
    let streams = scan(&[gzip(&prose(9000, 1)), jpeg(64, 64, 1)].concat());
    for data in [[gzip(&prose(9000, 2)), jpeg(64, 64, 2)].concat(), prose(100, 1), Vec::new()] {
        let encoded = encode_chunk(Profile::Tight, &data, &streams);
        assert!(decode(&encoded.payload, data.len()).unwrap() == data);
    }
}
