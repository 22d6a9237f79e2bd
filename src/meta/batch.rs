//! A list of row changes as bytes: what a commit's record and the metadata copy both hold.
//!
//! In memory the changes simply follow each other. For storing, the keys go first, each without what it
//! shares with the one before, and then the values, which compresses a fifth better.

use super::Key;
use crate::codec::{ZSTD, varint};
use crate::error::{Damage, Error, Result};
use crate::segments::frame::{Frame, Kind};

/// The zstd levels of records: the usual one, and the one for a store that is being made as small as it goes.
pub const FAST_LEVEL: u32 = 1;
pub const SMALL_LEVEL: u32 = 9;

fn put_value(out: &mut Vec<u8>, value: Option<&[u8]>) {
    varint::put(out, value.map_or(0, |value| value.len() as u64 + 1));
    out.extend_from_slice(value.unwrap_or_default());
}

fn take_value<'a>(input: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match varint::take(input)? as usize {
        0 => Some(None),
        len => input.split_off(..len - 1).map(Some),
    }
}

/// `None` deletes the row.
pub fn put(batch: &mut Vec<u8>, key: &Key, value: Option<&[u8]>) {
    put_value(batch, Some(key.whole()));
    put_value(batch, value);
}

/// The frame and payload of a record that holds `batch`.
pub fn record(commit: u64, mut batch: &[u8], level: u32) -> Result<(Frame, Vec<u8>)> {
    let (mut keys, mut values, mut last) = (Vec::new(), Vec::new(), &[][..]);
    while let Some((key, value)) = take_value(&mut batch).flatten().zip(take_value(&mut batch)) {
        let shared = key.iter().zip(last).take_while(|(a, b)| a == b).count();
        varint::put(&mut keys, shared as u64);
        put_value(&mut keys, Some(&key[shared..]));
        put_value(&mut values, value);
        last = key;
    }
    let mut plain = Vec::new();
    put_value(&mut plain, Some(&keys));
    plain.extend(values);
    let payload = (ZSTD.encode)(&plain, &[level])
        .map_err(|error| Error::Failed(format!("metadata: {error}")))?;
    Ok((Frame::new(Kind::Record, commit, &payload, plain.len()), payload))
}

/// Visits each change of a record, in order.
pub fn replay(
    payload: &[u8],
    len: usize,
    mut visit: impl FnMut(Key, Option<&[u8]>) -> Result<()>,
) -> Result<()> {
    let malformed = || Error::from(Damage::Rows("a batch of metadata is malformed".into()));
    let plain = (ZSTD.decode)(payload, &[FAST_LEVEL], len).map_err(|_| malformed())?;
    let (mut values, mut key) = (&plain[..], Vec::new());
    let mut keys = take_value(&mut values).flatten().ok_or_else(malformed)?;
    while !keys.is_empty() {
        let mut next = || {
            key.truncate(varint::take(&mut keys)? as usize);
            key.extend_from_slice(take_value(&mut keys)??);
            Key::parse(&key).zip(take_value(&mut values))
        };
        let (key, value) = next().ok_or_else(malformed)?;
        visit(key, value)?;
    }
    Ok(())
}
