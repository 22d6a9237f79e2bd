//! The fuzz target for the readers of file headers, the plans made from them, and stored reasons.

use xxhash_rust::xxh3::xxh3_64;

use super::example_files::{self, STEREO};
use super::stretches::MIN_STRETCH;
use super::{Chooser, Class, Plan, classify, explain, sniff};
use crate::codec::chooser::PlannedStretch;
use crate::codec::{Policy, Profile, decode};

/// Lengthens the file, so that a short input can describe a body that gets a chunk of its own.
const PAD: u8 = 1;
// Encoding is slow, and the trials of `small` are far slower, so one input in this many gets each. The
// input's hash decides, since the fuzzer would spend all its time on a flag that reaches so much code.
const ENCODE_EVERY: u64 = 16;
const SMALL_EVERY: u64 = 1024;
const MAX_SMALL_LEN: usize = 8 << 10;

/// The input is a byte that may hold `PAD`, a byte for the length of each write, and then a file.
pub fn check_sniffers(input: &[u8]) {
    let Some((&[flags, write_len], file)) = input.split_first_chunk() else { return };
    let explanation = explain(file);
    assert!(!explanation.why.is_empty() && !explanation.detected.is_empty());

    let mut file = file.to_vec();
    if flags & PAD != 0 {
        file.extend((0..MIN_STRETCH + 1000).map(|at| (at / 3) as u8));
    }
    sniff::random_access::is_read_at_random(&file);
    let layout = sniff::header(&file).and_then(|header| header.hint.layout);
    assert!(layout.is_none_or(|layout| layout.is_valid()));
    assert!(classify(&file) != Class::Signal || layout.is_some());

    let hash = xxh3_64(input);
    let is_small = hash.is_multiple_of(SMALL_EVERY) && file.len() <= MAX_SMALL_LEN;
    let policy = Policy::Profile(if is_small { Profile::Small } else { Profile::Balanced });
    let mut chooser = Chooser::default();
    let mut at = 0;
    for write in file.chunks(1000 + 251 * usize::from(write_len)) {
        let end = at + write.len();
        for PlannedStretch { len, plan } in chooser.plan(&policy, at as u64, write) {
            let data = &file[at..at + len];
            assert!(len > 0);
            if hash.is_multiple_of(ENCODE_EVERY) {
                check_encoding(&plan, data);
            }
            at += len;
        }
        assert_eq!(at, end, "the plans do not cover the write");
    }
}

fn check_encoding(plan: &Plan, data: &[u8]) {
    let encoded = plan.encode(data);
    assert!(encoded.payload.len() <= data.len() + 1);
    assert!(decode(&encoded.payload, data.len()).as_deref() == Ok(data), "{}", encoded.pipeline);
    assert_ne!(explain(&encoded.reason), explain(&[]), "the reason cannot be read back");
}

pub fn seeds_for_sniffers() -> Vec<Vec<u8>> {
    let mut files = Vec::new();
    for (file, _) in example_files::examples() {
        files.push(file[..file.len() - example_files::BODY].to_vec());
    }
    files.push(example_files::jpeg(40, 1));
    let tensors = [("BF16", vec![0; 20_000]), ("U8", vec![0; 3]), ("F32", vec![0; 12_000])];
    files.push(example_files::safetensors(&tensors)[..300].to_vec());
    let archive = example_files::tar(&[example_files::wav(&STEREO, &[0; MIN_STRETCH])]);
    files.push(archive[..600].to_vec());
    let mut seeds: Vec<_> = files.iter().map(|file| [&[PAD, 255], &file[..]].concat()).collect();
    seeds.push([&[0, 255], &example_files::examples()[0].0[..]].concat());
    seeds
}
