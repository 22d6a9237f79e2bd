//! A list of row changes as bytes: what a commit's record and the metadata copy both hold.

use super::Key;
use crate::codec::varint;
use crate::error::{Context, Error, Result};

/// `None` deletes the row.
pub fn put(batch: &mut Vec<u8>, key: &Key, value: Option<&[u8]>) {
    varint::put(batch, key.whole().len() as u64);
    batch.extend_from_slice(key.whole());
    varint::put(batch, value.map_or(0, |value| value.len() as u64 + 1));
    batch.extend_from_slice(value.unwrap_or_default());
}

pub fn compress(batch: &[u8], level: u32) -> Result<Vec<u8>> {
    (crate::codec::ZSTD.encode)(batch, &[level])
        .map_err(std::io::Error::other)
        .context("cannot compress metadata")
}

/// Visits each change of a compressed batch, in order.
pub fn replay(
    payload: &[u8],
    len: usize,
    mut visit: impl FnMut(Key, Option<&[u8]>) -> Result<()>,
) -> Result<()> {
    let malformed = || Error::Damaged("a batch of metadata is malformed".into());
    let batch = (crate::codec::ZSTD.decode)(payload, &[1], len).map_err(|_| malformed())?;
    let mut input = &batch[..];
    while !input.is_empty() {
        let (key, value) = take(&mut input).ok_or_else(malformed)?;
        visit(key, value)?;
    }
    Ok(())
}

fn take<'a>(input: &mut &'a [u8]) -> Option<(Key, Option<&'a [u8]>)> {
    let key_len = varint::take(input)? as usize;
    let key = Key::parse(input.split_off(..key_len)?)?;
    match varint::take(input)? as usize {
        0 => Some((key, None)),
        len => Some((key, Some(input.split_off(..len - 1)?))),
    }
}
