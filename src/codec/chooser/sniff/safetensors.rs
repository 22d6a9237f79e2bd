//! The header of a safetensors file: its length in eight bytes, then a JSON object with an entry for each tensor.

use std::fmt;
use std::ops::Range;

use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};

use super::{Format, Hint};
use crate::codec::signal::layout::{Layout, Number};

const LENGTH_BYTES: usize = 8;
/// The format's own limit.
const MAX_HEADER: u64 = 100_000_000;
/// Bounds what is remembered about one file. Statistics take over after these.
const MAX_RUNS: usize = 512;

/// Tensors of one type that follow each other.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TensorRun {
    /// In bytes from the start of the header.
    pub range: Range<u64>,
    /// As seen from the start of the range.
    pub hint: Hint,
}

#[derive(serde::Deserialize)]
struct Entry {
    dtype: String,
    data_offsets: [u64; 2],
}

/// In order and without overlap. If `data` ends within the header, the tensors that are listed so far.
pub fn tensor_runs(data: &[u8]) -> Option<Vec<TensorRun>> {
    let (length, text) = data.split_first_chunk::<LENGTH_BYTES>()?;
    let length = u64::from_le_bytes(*length);
    if length > MAX_HEADER || !text.starts_with(b"{") {
        return None;
    }
    let mut entries = Vec::new();
    let mut reader = serde_json::Deserializer::from_slice(&text[..text.len().min(length as usize)]);
    if reader.deserialize_map(Entries(&mut entries)).is_err_and(|error| !error.is_eof()) {
        return None;
    }
    entries.sort_by_key(|entry| entry.data_offsets);
    let body = LENGTH_BYTES as u64 + length;
    let mut runs: Vec<TensorRun> = Vec::new();
    for Entry { dtype, data_offsets: [start, end] } in entries {
        let range = start.checked_add(body)?..end.checked_add(body)?;
        let hint = Hint { format: Format::Safetensors, layout: layout_of(&dtype) };
        match runs.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if range.start < last.range.end => return None,
            Some(last) if range.start == last.range.end && hint == last.hint => {
                last.range.end = range.end;
            }
            _ => runs.push(TensorRun { range, hint }),
        }
    }
    runs.truncate(MAX_RUNS);
    runs.shrink_to_fit();
    (!runs.is_empty()).then_some(runs)
}

/// `None` for types of one byte or less, which have no planes.
fn layout_of(dtype: &str) -> Option<Layout> {
    let (width, number) = match dtype {
        "F16" | "BF16" | "U16" => (2, Number::Unsigned),
        "I16" => (2, Number::Signed),
        "F32" | "C64" => (4, Number::Float),
        "I32" | "U32" => (4, Number::Signed),
        "F64" => (8, Number::Float),
        "I64" | "U64" => (8, Number::Signed),
        _ => return None,
    };
    Some(Layout::new(width, false, number))
}

/// Collects into a list that outlives an error.
struct Entries<'a>(&'a mut Vec<Entry>);

impl<'de> Visitor<'de> for Entries<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object with an entry for each tensor")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(name) = map.next_key::<String>()? {
            if name == "__metadata__" {
                map.next_value::<IgnoredAny>()?;
            } else {
                self.0.push(map.next_value()?);
            }
        }
        Ok(())
    }
}
