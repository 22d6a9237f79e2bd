//! The LZ78 family and its kin: the dictionary is an explicit set of numbered phrases.

use crate::codec::{Param, Values};

mod indexes;
pub mod lz78;
pub mod lzc;
pub mod lzfg;
pub mod lzj;
pub mod lzt;
pub mod lzw;
mod pairing;
pub mod pairs;
mod patricia;
mod trie;
pub mod v42bis;

/// The phrases of one byte, which most variants number by that byte and never drop.
const BYTES: usize = 256;

const fn bits_param(default: u32) -> Param {
    let about = "the dictionary holds 2^bits phrases";
    Param { name: "bits", values: Values::Range(9, 20), default, about }
}

const fn longest_param(most: u32, default: u32) -> Param {
    let about = "the most bytes in a phrase";
    Param { name: "longest", values: Values::Range(2, most), default, about }
}
