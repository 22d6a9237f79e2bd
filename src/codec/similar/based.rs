//! The payload of a chunk that is coded against pages of another chunk, its base. docs/format.md has the layout.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::xxh3_64;
use zstd::zstd_safe::{self, CCtx, CParameter, DCtx};

use crate::codec::chooser::{Encoded, reason_for_similar};
use crate::codec::{Error, MAX_CHUNK, Pipeline, Result, ZSTD, varint};

/// Stands where other payloads have the id of a codec, and is none's.
const MARK: u8 = 63;
pub const PAGE: usize = 16 << 10;
/// What the row of such a chunk has in front of its coder's name.
pub const NAME: &str = "base";

/// A level of zstd with tables that are sized for it. The level alone would size them for the data without its pages.
struct Effort {
    level: u32,
    parameters: &'static [CParameter],
}

/// The tables take 40 MiB. They reach back 4 MiB, and the search for long matches finds what lies further.
const THOROUGH: Effort = Effort {
    level: 19,
    parameters: &[
        CParameter::ChainLog(23),
        CParameter::HashLog(21),
        CParameter::EnableLongDistanceMatching(true),
    ],
};
const TRIAL: Effort = Effort { level: 3, parameters: &[] };
const MIN_WINDOW_LOG: u32 = 10;

/// Copies of those pages of a base that some data may refer to.
#[derive(Debug, Default)]
pub struct Pages(BTreeMap<usize, Vec<u8>>);

impl Pages {
    /// Passes over a number that the base has no page for.
    pub fn add(&mut self, base: &[u8], number: usize) {
        if let Some(page) = base.chunks(PAGE).nth(number) {
            self.0.entry(number).or_insert_with(|| page.to_vec());
        }
    }

    pub fn merge(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }

    /// At most.
    pub fn bytes(&self) -> usize {
        self.0.len() * PAGE
    }

    fn joined(&self) -> Vec<u8> {
        self.0.values().map(Vec::as_slice).collect::<Vec<_>>().concat()
    }

    /// The count of runs of pages, and for each the pages that are skipped before it and its length.
    fn put_runs(&self, out: &mut Vec<u8>) {
        let numbers: Vec<usize> = self.0.keys().copied().collect();
        let runs: Vec<&[usize]> = numbers.chunk_by(|a, b| a + 1 == *b).collect();
        varint::put(out, runs.len() as u64);
        let mut end = 0;
        for run in runs {
            varint::put(out, (run[0] - end) as u64);
            varint::put(out, run.len() as u64);
            end = run[0] + run.len();
        }
    }
}

/// About how long `data` would be with these pages to refer to, as quick zstd finds it.
pub fn trial_len(data: &[u8], pages: &Pages) -> usize {
    compress(data, &pages.joined(), &TRIAL).map_or(data.len(), |frame| frame.len())
}

/// The payload has been decoded again and compared.
pub fn encode(data: &[u8], base_id: u64, pages: &Pages) -> Result<Encoded> {
    let prefix = pages.joined();
    let frame = compress(data, &prefix, &THOROUGH)?;
    if decompress(&frame, &prefix, data.len())? != data {
        return Err(Error::Unsupported("it decodes to other bytes".into()));
    }
    let mut payload = vec![MARK];
    varint::put(&mut payload, base_id);
    payload.extend(xxh3_64(data).to_le_bytes());
    pages.put_runs(&mut payload);
    payload.extend(frame);
    let pipeline = Pipeline::of(&ZSTD, &[THOROUGH.level]);
    Ok(Encoded { payload, pipeline, reason: reason_for_similar() })
}

/// The id of the chunk that this payload needs, if it needs one.
pub fn base_of(mut payload: &[u8]) -> Option<u64> {
    take_base_id(&mut payload)
}

fn take_base_id(payload: &mut &[u8]) -> Option<u64> {
    if *payload.split_off_first()? != MARK {
        return None;
    }
    varint::take(payload)
}

/// Gives exactly the `len` bytes that were encoded, or an error. `base` is all of that chunk, decoded.
pub fn decode(mut payload: &[u8], base: &[u8], len: usize) -> Result<Vec<u8>> {
    if len > MAX_CHUNK {
        return Err(Error::Corrupt("longer than a chunk"));
    }
    take_base_id(&mut payload).ok_or(Error::Corrupt("it names no base"))?;
    let checksum = payload.split_off(..size_of::<u64>()).ok_or(Error::Corrupt("cut short"))?;
    let prefix = take_pages(&mut payload, base).ok_or(Error::Corrupt("pages outside its base"))?;
    let data = decompress(payload, &prefix, len)?;
    if data.len() != len || xxh3_64(&data).to_le_bytes() != checksum {
        return Err(Error::Corrupt("it does not match its base"));
    }
    Ok(data)
}

/// Reads what `Pages::put_runs` wrote, and gives the bytes of those pages.
fn take_pages(payload: &mut &[u8], mut base: &[u8]) -> Option<Vec<u8>> {
    let take_length =
        |payload: &mut &[u8]| usize::try_from(varint::take(payload)?).ok()?.checked_mul(PAGE);
    let mut joined = Vec::new();
    for _ in 0..varint::take(payload)? {
        base = base.get(take_length(payload)?..)?;
        let len = take_length(payload)?;
        // The last page may be short.
        if len == 0 || len > base.len().next_multiple_of(PAGE) {
            return None;
        }
        joined.extend_from_slice(base.split_off(..len.min(base.len()))?);
    }
    Some(joined)
}

fn compress(data: &[u8], prefix: &[u8], effort: &Effort) -> Result<Vec<u8>> {
    let failed = |code| Error::Unsupported(zstd_safe::get_error_name(code).into());
    let window_log = (prefix.len() + data.len()).next_power_of_two().ilog2().max(MIN_WINDOW_LOG);
    let own =
        [CParameter::CompressionLevel(effort.level as i32), CParameter::WindowLog(window_log)];
    let mut context = CCtx::create();
    for parameter in own.iter().chain(effort.parameters) {
        context.set_parameter(*parameter).map_err(failed)?;
    }
    context.ref_prefix(prefix).map_err(failed)?;
    let mut frame = Vec::with_capacity(zstd_safe::compress_bound(data.len()));
    context.compress2(&mut frame, data).map_err(failed)?;
    Ok(frame)
}

fn decompress(frame: &[u8], prefix: &[u8], len: usize) -> Result<Vec<u8>> {
    let failed = |code| Error::Corrupt(zstd_safe::get_error_name(code));
    let mut context = DCtx::create();
    context.ref_prefix(prefix).map_err(failed)?;
    let mut data = Vec::with_capacity(len);
    context.decompress(&mut data, frame).map_err(failed)?;
    Ok(data)
}

#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing {
    //! The input is read as a payload against a fixed base.

    use super::*;

    pub(super) fn base() -> Vec<u8> {
        (0..5 * PAGE as u64 + 100).map(|at| xxh3_64(&at.to_le_bytes()) as u8).collect()
    }

    /// Of the pages 1, 2 and 5.
    pub(super) fn data() -> Vec<u8> {
        [&base()[PAGE..3 * PAGE], b"something new", &base()[5 * PAGE..]].concat()
    }

    pub fn seeds() -> Vec<Vec<u8>> {
        let mut pages = Pages::default();
        for number in [1, 2, 5, 6] {
            pages.add(&base(), number);
        }
        vec![encode(&data(), 300, &pages).expect("cannot encode").payload]
    }

    pub fn check(payload: &[u8]) {
        let data = data();
        if let Ok(decoded) = decode(payload, &base(), data.len()) {
            assert!(decoded == data);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::fuzzing::{base, check, data, seeds};
    use super::*;
    use crate::codec::registry;

    #[test]
    fn only_what_is_new_takes_space() {
        let payload = &seeds()[0];
        assert!(payload.len() < 80, "{}", payload.len());
        assert_eq!(base_of(payload), Some(300));
        assert!(decode(payload, &base(), data().len()).unwrap() == data());
    }

    #[test]
    fn another_base_gives_an_error_and_never_other_bytes() {
        let mut other = base();
        other[PAGE + 5] ^= 1;
        for wrong in [&other[..], &other[..2 * PAGE], &[]] {
            assert!(decode(&seeds()[0], wrong, data().len()).is_err());
        }
    }

    #[test]
    fn a_damaged_payload_gives_an_error_or_the_same_bytes() {
        let payload = &seeds()[0];
        for at in 0..payload.len() {
            check(&payload[..at]);
            for change in [1, 0x80, 0xff] {
                let mut damaged = payload.clone();
                damaged[at] ^= change;
                check(&damaged);
            }
        }
    }

    #[test]
    fn no_codec_has_the_mark_as_its_id() {
        assert!(registry::by_id(MARK).is_none());
    }
}
