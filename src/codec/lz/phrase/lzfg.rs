//! LZFG: a copy names a node of a trie that both sides keep, so that a string which occurs many times
//! in the window has only one code.

use std::mem;

use super::bits_param;
use super::patricia::{Name, Patricia, Point};
use crate::codec::lz::bits::{Reader, Writer};
use crate::codec::lz::copy::Match;
use crate::codec::lz::integers::{Code, GAMMA, Phased, Steps, width_for};
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Error, MAX_CHUNK, Result, Role};

pub static CODEC: Codec = Codec {
    id: 20,
    name: "lzfg",
    about: "A trie over a window of phrases: near deflate's size with no entropy coder",
    role: Role::Coder,
    params: &[bits_param(14)],
    own: true,
    encode_kb_s: |_| 32_000,
    encode: |data, args| raw::unless_shorter(data, encode(data, args)),
    decode: |payload, args, len| raw::or_decode(payload, len, || decode(payload, args, len)),
};

const BITS_ARG: usize = 0;

/// How far a copy goes down a leaf's arc. Zero announces literals, unless literals came just before.
const REACH: Steps = Steps { start: 1, step: 1 };
/// More than any length, even that of a filter's output.
const LENGTHS: usize = 4 * MAX_CHUNK;

/// Three groups, of about 1, 4 and 16 parts in 21 of the leaves.
fn age_code(leaves: usize) -> Steps {
    Steps { start: width_for(leaves.div_ceil(21)), step: 2 }
}

fn encode(data: &[u8], args: &Args) -> Vec<u8> {
    let mut tree = Patricia::new(args[BITS_ARG], data.len()).searchable();
    let mut out = Writer::default();
    let (mut position, mut literals) = (0, 0);
    while position < data.len() {
        let point = tree.longest(data, position);
        if point.len == 1 {
            literals += 1;
        } else {
            put_literals(&mut out, &data[position - literals..position]);
            put_copy(&mut out, &tree, point, mem::take(&mut literals) > 0);
        }
        tree.insert(data, position, point);
        position += point.len;
    }
    put_literals(&mut out, &data[position - literals..]);
    out.finish()
}

fn put_literals(out: &mut Writer, bytes: &[u8]) {
    if !bytes.is_empty() {
        out.put(0, 1);
        REACH.put(out, 0, LENGTHS);
        GAMMA.put(out, bytes.len() - 1, LENGTHS);
        bytes.iter().for_each(|byte| out.put((*byte).into(), 8));
    }
}

fn put_copy(out: &mut Writer, tree: &Patricia, point: Point, after_literals: bool) {
    let above = tree.parent_depth(point.node);
    match tree.name(point.node) {
        Name::Leaf(age) => {
            out.put(0, 1);
            REACH.put(out, point.len - above - usize::from(after_literals), LENGTHS);
            age_code(tree.leaves()).put(out, age, tree.leaves());
        }
        Name::Fork(number) => {
            let depth = tree.depth(point.node);
            out.put(1, 1);
            Phased.put(out, number, tree.forks());
            Phased.put(out, depth - point.len, depth - above);
        }
    }
}

/// `None` announces literals.
fn take_copy(input: &mut Reader, tree: &Patricia, after_literals: bool) -> Result<Option<Point>> {
    const MISSING: Error = Error::Corrupt("a copy from a node that does not exist");
    let some = |count: usize| if count > 0 { Ok(count) } else { Err(MISSING) };
    if input.take(1) == 1 {
        let number = Phased.take(input, some(tree.forks())?);
        let node = tree.named(Name::Fork(number)).ok_or(MISSING)?;
        let len = tree.depth(node) - Phased.take(input, tree.depth(node) - tree.parent_depth(node));
        return Ok(Some(Point { node, len }));
    }
    let reach = REACH.take(input, LENGTHS) + usize::from(after_literals);
    if reach == 0 {
        return Ok(None);
    }
    let age = age_code(tree.leaves()).take(input, some(tree.leaves())?);
    let node = tree.named(Name::Leaf(age)).ok_or(MISSING)?;
    Ok(Some(Point { node, len: tree.parent_depth(node) + reach }))
}

fn decode(payload: &[u8], args: &Args, total: usize) -> Result<Vec<u8>> {
    let mut tree = Patricia::new(args[BITS_ARG], total);
    let mut input = Reader::new(payload);
    let mut out = Vec::with_capacity(total);
    let mut after_literals = false;
    while out.len() < total {
        let (start, copy) = (out.len(), take_copy(&mut input, &tree, after_literals)?);
        after_literals = copy.is_none();
        if let Some(point) = copy {
            let distance = start - tree.start(point.node);
            Match { distance, len: point.len }.replay(&mut out, total)?;
            tree.insert(&out, start, point);
            continue;
        }
        let end = start + GAMMA.take(&mut input, LENGTHS) + 1;
        if end > total {
            return Err(Error::Corrupt("literals pass the end"));
        }
        for position in start..end {
            let byte = input.take(8) as u8;
            out.push(byte);
            tree.insert(&out, position, Point { node: byte.into(), len: 1 });
        }
    }
    input.finish().map(|()| out)
}
