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

/// Stands in the place of a deleted row's value. A field begins with its length plus one.
const DELETED: u8 = 0;

fn put_field(out: &mut Vec<u8>, bytes: &[u8]) {
    varint::put(out, bytes.len() as u64 + 1);
    out.extend_from_slice(bytes);
}

fn put_value(out: &mut Vec<u8>, value: Option<&[u8]>) {
    match value {
        Some(value) => put_field(out, value),
        None => out.push(DELETED),
    }
}

fn malformed() -> Error {
    Damage::Rows("a batch of metadata is malformed".into()).into()
}

/// `None` for a deleted row.
fn take_value<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>> {
    let len_plus_one = varint::take(input).ok_or_else(malformed)?;
    if len_plus_one == u64::from(DELETED) {
        return Ok(None);
    }
    let value = input.split_off(..len_plus_one as usize - 1).ok_or_else(malformed)?;
    Ok(Some(value))
}

fn take_field<'a>(input: &mut &'a [u8]) -> Result<&'a [u8]> {
    take_value(input)?.ok_or_else(malformed)
}

/// `None` deletes the row.
pub fn put(batch: &mut Vec<u8>, key: &Key, value: Option<&[u8]>) {
    put_field(batch, key.whole());
    put_value(batch, value);
}

/// The frame and payload of a record that holds `batch`.
pub fn encode_record(commit: u64, mut batch: &[u8], level: u32) -> Result<(Frame, Vec<u8>)> {
    let mut keys = Vec::new();
    let mut values = Vec::new();
    let mut previous_key: &[u8] = &[];
    while !batch.is_empty() {
        let key = take_field(&mut batch)?;
        let shared = key.iter().zip(previous_key).take_while(|(a, b)| a == b).count();
        varint::put(&mut keys, shared as u64);
        put_field(&mut keys, &key[shared..]);
        put_value(&mut values, take_value(&mut batch)?);
        previous_key = key;
    }
    let mut plain = Vec::new();
    put_field(&mut plain, &keys);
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
    let plain = (ZSTD.decode)(payload, &[FAST_LEVEL], len).map_err(|_| malformed())?;
    let mut values = plain.as_slice();
    let mut keys = take_field(&mut values)?;
    let mut key = Vec::new();
    while !keys.is_empty() {
        let shared = varint::take(&mut keys).ok_or_else(malformed)?;
        key.truncate(shared as usize);
        key.extend_from_slice(take_field(&mut keys)?);
        visit(Key::parse(&key).ok_or_else(malformed)?, take_value(&mut values)?)?;
    }
    Ok(())
}
