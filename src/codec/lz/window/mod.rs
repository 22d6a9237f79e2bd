//! The LZ77 family: the dictionary is the data already coded.

use crate::codec::{Param, Values};

mod finder;
pub mod lz77;
pub mod lzb;
pub mod lzh;
pub mod lzr;
pub mod lzss;
mod parse;

const fn window_param(default: u32) -> Param {
    let about = "matches reach back 2^window bytes";
    Param { name: "window", values: Values::Range(8, 24), default, about }
}

const fn length_param(default: u32) -> Param {
    let about = "bits in the length of a match";
    Param { name: "length", values: Values::Range(2, 8), default, about }
}
