//! Predictions for generated trees, against the chunks that the real coders make of them.

use std::path::Path;

use fastrand::Rng;

use super::layout::Layout;
use super::runs::{Amount, Run, RunChunk, Start, find_other_formats, starts};
use super::sampler::Sampler;
use super::streams::Streams;
use super::survey::{File, Format, Reader, Survey};
use crate::codec::rebuild::examples::{
    gzip, jpeg, noise, png, prose, with_exif, zip, zlib_in_blocks,
};
use crate::codec::{Policy, Profile};
use crate::error::Error;
use crate::maintain::Progress;
use crate::maintain::rewrite::rehearsal::Coding;
use crate::transfer::Observer;
use crate::transfer::analyze::analyze;
use crate::transfer::cursor::Cursor;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

struct Strict;

impl Observer for Strict {
    fn problem(&mut self, path: &[u8], error: &Error) {
        panic!("{}: {error}", path.escape_ascii());
    }

    fn progress(&mut self, _: Progress) {}
}

struct Tree {
    directory: tempfile::TempDir,
    survey: Survey,
}

impl Tree {
    /// The files are walked in this order.
    fn of(contents: &[Vec<u8>]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        for (number, content) in contents.iter().enumerate() {
            std::fs::write(directory.path().join(format!("{number:03}")), content).unwrap();
        }
        let mut survey = Survey::of(&Cursor::open(directory.path()).unwrap(), &mut Strict).unwrap();
        let mut reader = reader_of(directory.path());
        find_other_formats(&mut survey.files, &mut reader);
        survey.landmarks.add_long_files(&survey.files, &mut reader);
        Self { directory, survey }
    }

    fn reader(&self) -> Reader {
        reader_of(self.directory.path())
    }

    fn files(&self) -> Vec<&File> {
        self.survey.files.iter().collect()
    }

    /// The payloads that `tight` makes of each file alone.
    fn real_size(&self) -> f64 {
        let size = |entry: std::fs::DirEntry| {
            let policies = [Policy::Profile(Profile::Tight)];
            let analysis = analyze(&entry.path(), &policies, &mut |_| {}).unwrap();
            analysis.trials[0].as_ref().unwrap().bytes as f64
        };
        std::fs::read_dir(self.directory.path()).unwrap().map(|entry| size(entry.unwrap())).sum()
    }

    /// Of all bytes, under `small`.
    fn share_with_a_base(&self) -> f64 {
        let layout = Layout::new(self.files(), Profile::Small);
        let mut sampler = Sampler::new(&self.survey, self.reader());
        let mut based = 0.0;
        for pick in layout.pick(256, super::sample::SLICE) {
            let contents = sampler.read(&layout, &pick).unwrap();
            let len: usize = contents.similar.iter().map(|similar| similar.data.len()).sum();
            based += len as f64 * contents.scale;
        }
        based / layout.bytes as f64
    }
}

fn reader_of(directory: &Path) -> Reader {
    Reader::new(Cursor::open(directory).unwrap())
}

fn zip_of_prose(members: u64, len: usize) -> Vec<u8> {
    let texts: Vec<_> = (0..members).map(|seed| prose(len, seed)).collect();
    zip(&texts.iter().map(|text| ("member", &text[..])).collect::<Vec<_>>())
}

#[track_caller]
fn assert_near(predicted: f64, real: f64) {
    assert!((predicted / real - 1.0).abs() < 0.1, "{predicted} against {real}");
}

#[test]
fn each_kind_of_stream_is_predicted_within_a_tenth() {
    for content in
        [jpeg(640, 480, 1), gzip(&prose(200 * KIB, 2)), png(300, 200, 3), zip_of_prose(6, 30 * KIB)]
    {
        let tree = Tree::of(std::slice::from_ref(&content));
        let real = tree.real_size();
        assert!(real < content.len() as f64 * 0.95);
        assert_near(Streams::new(tree.files()).predict(Profile::Tight, &mut tree.reader()), real);
    }
}

#[test]
fn short_runs_weigh_each_kind_by_its_bytes() {
    let mut contents = vec![jpeg(640, 480, 1), gzip(&prose(400 * KIB, 2))];
    contents.extend((0..3).map(|seed| gzip(&noise(100 * KIB, seed))));
    let tree = Tree::of(&contents);
    let mut streams = Streams::new(tree.files());
    assert_near(streams.predict_from_runs(Profile::Tight, &mut tree.reader()), tree.real_size());
}

#[test]
fn a_run_ends_soon_after_its_limit_whatever_the_streams_expand_to() {
    let limit = Amount { bytes: usize::MAX, cost: MIB };
    let texts = (0..30).map(|seed| gzip(&prose(100 * KIB, seed))).collect::<Vec<_>>();
    let bombs = (0..8).map(|byte| gzip(&vec![byte; 600 * KIB])).collect();
    for contents in [texts, bombs] {
        let tree = Tree::of(&contents);
        let run =
            Run::read(&mut tree.reader(), &tree.files(), Start::default(), limit, Profile::Tight);
        assert!(!run.is_everything);
        assert!(run.amount.bytes < contents.concat().len() / 2);
    }
}

#[test]
fn a_run_enters_an_archive_between_members_and_a_long_stream_at_its_start() {
    let long_stream = zlib_in_blocks(&prose(5 * MIB, 1), 100 * KIB);
    for content in [zip_of_prose(40, 100 * KIB), [b"%PDF", &long_stream[..]].concat()] {
        let tree = Tree::of(&[content]);
        let start = starts(&tree.files(), 1).into_keys().next().unwrap();
        assert!(start != Start::default());
        let limit = Amount { bytes: 100 * KIB, cost: MIB };
        let run = Run::read(&mut tree.reader(), &tree.files(), start, limit, Profile::Tight);
        let bytes = run.amount.bytes;
        assert!(bytes < tree.survey.logical_bytes as usize * 9 / 10);
        let chunks = run.into_chunks(Profile::Tight);
        assert!(chunks.iter().map(|it| it.chunk.cost()).sum::<usize>() > 2 * bytes);
    }
}

#[test]
fn a_run_that_enters_a_file_of_photos_keeps_the_header_of_the_first() {
    let mut content = b"%PDF".to_vec();
    for seed in 0.. {
        content.extend(with_exif(&jpeg(640, 480, seed), &noise(5 * KIB, seed)));
        if content.len() > MIB {
            break;
        }
    }
    let tree = Tree::of(&[content]);
    let start = starts(&tree.files(), 1).into_keys().next().unwrap();
    assert!(start != Start::default());
    let limit = Amount { bytes: 10 * KIB, cost: MIB };
    let run = Run::read(&mut tree.reader(), &tree.files(), start, limit, Profile::Tight);
    let is_rebuilt = |it: &RunChunk| matches!(it.chunk.coding, Coding::Rebuilt(_));
    assert!(run.into_chunks(Profile::Tight).iter().any(is_rebuilt));
}

#[test]
fn streams_are_found_in_a_file_without_a_signature() {
    let members = (0..12).flat_map(|seed| [vec![b' '; 512], gzip(&prose(100 * KIB, seed))]);
    let tree = Tree::of(&[members.collect::<Vec<_>>().concat(), noise(MIB, 1)]);
    let formats: Vec<_> = tree.survey.files.iter().map(|file| file.format).collect();
    assert_eq!(formats, [Some(Format::Other), None]);
}

#[test]
fn a_later_version_finds_its_base_though_its_bytes_have_moved() {
    let first = noise(MIB, 1);
    let mut second = [noise(100 * KIB, 2), first.clone()].concat();
    let mut rng = Rng::with_seed(3);
    for _ in 0..100 {
        second.insert(rng.usize(..second.len()), 0);
    }
    let share = Tree::of(&[first.clone(), second]).share_with_a_base();
    assert!((0.42..0.52).contains(&share), "{share}");
    assert_eq!(Tree::of(&[first, noise(MIB, 4)]).share_with_a_base(), 0.0);
}

#[test]
fn files_that_shrink_or_go_after_the_survey_are_left_out() {
    let tree = Tree::of(&[gzip(&prose(50 * KIB, 1)), zip_of_prose(3, 20 * KIB), jpeg(64, 64, 1)]);
    std::fs::remove_file(tree.directory.path().join("000")).unwrap();
    std::fs::write(tree.directory.path().join("001"), b"PK").unwrap();
    let size = Streams::new(tree.files()).predict(Profile::Tight, &mut tree.reader());
    assert!(size.is_finite() && size > 0.0);
}
