//! `audio`, `image` and `array`: one bitstream, and three ideas of which layouts to look for.

use super::detect::{self, Search};
use super::layout::{Layout, MAX_CHANNELS, MAX_ROW, Number};
use super::samples;
use crate::codec::{Args, Codec, Param, Result, Role, Values};

pub static AUDIO: Codec = Codec {
    id: 46,
    name: "audio",
    about: "Linear prediction within and across channels: for PCM sound",
    role: Role::Coder,
    params: &[WIDTH, ORDER, TYPE, CHANNELS, START],
    own: true,
    encode_kb_s: |_| 15_000,
    encode: |data, args| encode(data, args, Search { row: Some(0), ..Search::AUDIO }),
    decode: |payload, _, len| samples::decode(payload, len),
};

pub static IMAGE: Codec = Codec {
    id: 47,
    name: "image",
    about: "Prediction from neighbouring pixels and colours: for raw 8 and 16-bit pictures",
    role: Role::Coder,
    params: &[WIDTH, ORDER, TYPE, CHANNELS, START, ROW, COLUMN],
    own: true,
    encode_kb_s: |_| 8_000,
    encode: |data, args| encode(data, args, Search::IMAGE),
    decode: |payload, _, len| samples::decode(payload, len),
};

pub static ARRAY: Codec = Codec {
    id: 48,
    name: "array",
    about: "Prediction in one or two dimensions: for arrays of integers or floats",
    encode_kb_s: |_| 15_000,
    encode: |data, args| encode(data, args, Search::ANY),
    ..IMAGE
};

const WIDTH_ARG: usize = 0;
const ORDER_ARG: usize = 1;
const TYPE_ARG: usize = 2;
const CHANNELS_ARG: usize = 3;
const START_ARG: usize = 4;
const ROW_ARG: usize = 5;
const COLUMN_ARG: usize = 6;
/// A value of `ORDER`.
pub(super) const BIG_ENDIAN: usize = 2;

/// The most bytes that may lie uncoded before the first sample.
pub const MAX_SKIP: usize = 8 * MAX_CHANNELS;

const fn number(name: &'static str, max: usize, about: &'static str) -> Param {
    Param { name, values: Values::Range(0, max as u32), default: 0, about }
}

pub(super) const WIDTH: Param = number("width", 8, "bytes in a sample; 0 finds it");
pub(super) const ORDER: Param = Param {
    name: "order",
    values: Values::Words(&["auto", "little", "big"]),
    default: 0,
    about: "byte order",
};
const TYPE: Param = Param {
    name: "type",
    values: Values::Words(&["auto", "unsigned", "signed", "float"]),
    default: 0,
    about: "kind of number; a float is 4 or 8 bytes wide",
};
const CHANNELS: Param = number("channels", MAX_CHANNELS, "interleaved channels; 0 finds them");
pub(super) const START: Param =
    number("start", MAX_SKIP + 1, "the byte, counted from 1, that begins a sample; 0 finds it");
const ROW: Param =
    number("row", MAX_ROW, "samples in a row, over all channels; 0 finds it, 1 means no rows");
const COLUMN: Param = number("column", MAX_ROW, "where in its row the first sample lies");

/// A parameter for which 0 means "find it".
pub(super) fn given(value: u32) -> Option<usize> {
    (value > 0).then_some(value as usize)
}

fn encode(data: &[u8], args: &Args, search: Search) -> Result<Vec<u8>> {
    Ok(samples::encode(data, &find_layout(data, args, search)))
}

/// What `args` say, and for the rest the best that `search` finds.
pub(super) fn find_layout(data: &[u8], args: &Args, search: Search) -> Layout {
    let arg = |index: usize| given(args.get(index).copied().unwrap_or(0));
    let search = Search {
        width: arg(WIDTH_ARG),
        big_endian: arg(ORDER_ARG).map(|order| order == BIG_ENDIAN),
        number: arg(TYPE_ARG).map(|number| Number::ALL[number - 1]),
        channels: arg(CHANNELS_ARG),
        skip: arg(START_ARG).map(|start| start - 1),
        row: arg(ROW_ARG).or(search.row),
        ..search
    };
    let mut layout = detect::best(data, &search);
    layout.column = arg(COLUMN_ARG).unwrap_or(0) % layout.row.max(1);
    layout
}

/// The arguments that leave any of the three codecs nothing to find.
pub fn arguments(layout: &Layout) -> [u32; 7] {
    let args = [
        layout.width,
        1 + usize::from(layout.big_endian),
        1 + layout.number as usize,
        layout.channels,
        1 + layout.skip,
        layout.row.max(1),
        layout.column,
    ];
    args.map(|arg| arg as u32)
}
