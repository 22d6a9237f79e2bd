//! A semi-adaptive dictionary: rules that each join two symbols, then the text in those symbols.

use super::BYTES;
use super::pairing::Grammar;
use crate::codec::lz::bits::{Reader, Writer};
use crate::codec::lz::copy::Match;
use crate::codec::lz::integers::{Code, GAMMA, Phased};
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Error, Param, Result, Role, Values};

pub static CODEC: Codec = Codec {
    id: 13,
    name: "pairs",
    about: "A dictionary built for the chunk from its commonest pairs: slow to encode, quick to decode",
    role: Role::Coder,
    params: &[Param { values: Values::Range(9, 16), ..super::bits_param(14) }],
    own: true,
    encode_kb_s: |_| 13_000,
    encode: |data, args| raw::unless_shorter(data, encode(data, args)),
    decode: |payload, args, len| raw::or_decode(payload, len, || decode(payload, args, len)),
};

const BITS_ARG: usize = 0;

fn encode(data: &[u8], args: &Args) -> Vec<u8> {
    let capacity = 1 << args[BITS_ARG];
    let grammar = Grammar::build(data, capacity);
    let mut out = Writer::default();
    GAMMA.put(&mut out, grammar.rules.len(), capacity - BYTES + 1);
    for (pair, defined) in grammar.rules.iter().zip(BYTES..) {
        pair.iter().for_each(|symbol| Phased.put(&mut out, usize::from(*symbol), defined));
    }
    for symbol in &grammar.text {
        Phased.put(&mut out, usize::from(*symbol), grammar.symbols());
    }
    out.finish()
}

struct Rule {
    parts: [u16; 2],
    /// Saturates, since a few rules can describe more than any chunk holds.
    len: u32,
    /// Where the rule was first expanded in the output.
    place: Option<u32>,
}

fn take_rules(input: &mut Reader, capacity: usize) -> Vec<Rule> {
    let mut rules: Vec<Rule> = Vec::new();
    for defined in BYTES..BYTES + GAMMA.take(input, capacity - BYTES + 1) {
        let parts = [(); 2].map(|()| Phased.take(input, defined));
        let [left, right] = parts.map(|part| part.checked_sub(BYTES).map_or(1, |i| rules[i].len));
        let parts = parts.map(|part| part as u16);
        rules.push(Rule { parts, len: left.saturating_add(right), place: None });
    }
    rules
}

fn decode(payload: &[u8], args: &Args, total: usize) -> Result<Vec<u8>> {
    let mut input = Reader::new(payload);
    let mut rules = take_rules(&mut input, 1 << args[BITS_ARG]);
    let mut out = Vec::with_capacity(total);
    let mut pending = Vec::new();
    while out.len() < total {
        let symbol = pending.pop().unwrap_or_else(|| Phased.take(&mut input, BYTES + rules.len()));
        match symbol.checked_sub(BYTES).map(|index| &mut rules[index]) {
            None => out.push(symbol as u8),
            Some(rule) if rule.len as usize > total - out.len() => {
                return Err(Error::Corrupt("a phrase passes the end"));
            }
            Some(Rule { len, place: Some(place), .. }) => {
                let distance = out.len() - *place as usize;
                Match { distance, len: *len as usize }.replay(&mut out, total)?;
            }
            Some(rule) => {
                // A rule holds only lower ones, so it is complete before it is met again.
                rule.place = Some(out.len() as u32);
                pending.extend(rule.parts.iter().rev().map(|part| usize::from(*part)));
            }
        }
    }
    input.finish().map(|()| out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_that_double_without_end_are_rejected() {
        let mut out = Writer::default();
        GAMMA.put(&mut out, 100, 257);
        for defined in 256..356 {
            (0..2).for_each(|_| Phased.put(&mut out, defined - 1, defined));
        }
        Phased.put(&mut out, 355, 356);
        let refusal = Err(Error::Corrupt("a phrase passes the end"));
        assert_eq!(decode(&out.finish(), &[9], 1 << 20), refusal);
    }
}
