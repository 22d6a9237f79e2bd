//! Williams' dynamic-history model: a trie of contexts, read backwards, that grows where it is used.
//! Each byte is coded from the longest context that has been seen often enough to be believed.

use super::byte_counts::{CountLists, List, Method};
use super::coder::Coder;
use super::driver::{self, Model};
use super::{MEMORY, mebibytes};
use crate::codec::{Args, Codec, Param, Role, Values};

pub static CODEC: Codec = Codec {
    id: 30,
    name: "dhpc",
    about: "A context trie that deepens where the data is dense: a forerunner of PPM",
    role: Role::Coder,
    params: &[
        Param {
            name: "depth",
            values: Values::Range(1, 8),
            default: 4,
            about: "the longest context in bytes",
        },
        Param {
            name: "extend",
            values: Values::Range(2, 4096),
            default: 2,
            about: "the sightings before a context gets longer ones",
        },
        Param {
            name: "credible",
            values: Values::Range(1, 4096),
            default: 4,
            about: "the sightings before a context predicts",
        },
        MEMORY,
    ],
    own: true,
    encode_kb_s: |_| 3_000,
    encode: driver::encode::<Trie>,
    decode: driver::decode::<Trie>,
};

const DEPTH_ARG: usize = 0;
const EXTEND_ARG: usize = 1;
const CREDIBLE_ARG: usize = 2;
const MEMORY_ARG: usize = 3;

const MAX_DEPTH: usize = 8;
const NODE_BYTES: usize = 16;

#[derive(Default)]
struct Node {
    successors: List,
    /// Links to the contexts that are one byte longer, by that earlier byte.
    children: List,
}

struct Trie {
    /// The root comes first.
    nodes: Vec<Node>,
    lists: CountLists,
    /// The last eight bytes, the latest lowest.
    recent: u64,
    max_depth: usize,
    extend: u32,
    credible: u32,
}

impl Trie {
    #[inline]
    fn child(&mut self, node: usize, earlier: u8) -> Option<usize> {
        let children = &mut self.nodes[node].children;
        let index = self.lists.find(*children, earlier)?;
        // This keeps the busy children at the front of the search.
        Some(self.lists.bump(children, index) as usize)
    }
}

impl Model for Trie {
    fn new(args: &Args, _: usize) -> Self {
        Self {
            nodes: vec![Node::default()],
            lists: CountLists::default(),
            recent: 0,
            max_depth: args[DEPTH_ARG] as usize,
            extend: args[EXTEND_ARG],
            credible: args[CREDIBLE_ARG],
        }
    }

    fn code(&mut self, coder: &mut impl Coder, byte: u8) -> Option<u8> {
        let earlier = self.recent.to_le_bytes();
        let (mut path, mut depth) = ([0; MAX_DEPTH + 1], 0);
        while depth < self.max_depth
            && let Some(child) = self.child(path[depth], earlier[depth])
        {
            depth += 1;
            path[depth] = child;
        }

        let longer = path[1..=depth].iter().map(|node| self.nodes[*node].successors);
        let credible = longer.take_while(|list| list.total() >= self.credible).last();
        let list = credible.unwrap_or(self.nodes[0].successors);
        let byte = self.lists.code_alone(coder, list, Method::A, byte)?;

        for &node in &path[..=depth] {
            self.lists.record(&mut self.nodes[node].successors, byte);
        }
        let (next, deepest) = (self.nodes.len() as u32, &mut self.nodes[path[depth]]);
        if depth < self.max_depth && deepest.successors.total() >= self.extend {
            self.lists.push(&mut deepest.children, earlier[depth], next);
            let mut node = Node::default();
            self.lists.record(&mut node.successors, byte);
            self.nodes.push(node);
        }
        self.recent = self.recent << 8 | u64::from(byte);
        Some(byte)
    }

    fn limit(args: &Args) -> usize {
        mebibytes(args[MEMORY_ARG])
    }

    fn growth(&self) -> usize {
        self.nodes.len() * NODE_BYTES + self.lists.bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(trie: &mut Trie, context: &str) -> Option<String> {
        let node = context.bytes().rev().try_fold(0, |node, byte| trie.child(node, byte))?;
        Some(trie.lists.show(trie.nodes[node].successors))
    }

    #[test]
    fn the_trie_deepens_only_below_contexts_seen_twice() {
        let mut trie = Trie::new(&[8, 2, 1, 1], 0);
        driver::learn(&mut trie, b"JAPADAPADAA");
        assert_eq!(counts(&mut trie, "A").unwrap(), "A1 D2 P2");
        assert_eq!(counts(&mut trie, "D").unwrap(), "A2");
        assert_eq!(counts(&mut trie, "PA").unwrap(), "D2");
        assert_eq!(counts(&mut trie, "AA"), None);
        driver::learn(&mut trie, b"DA");
        assert_eq!(counts(&mut trie, "A").unwrap(), "A1 D3 P2");
        assert_eq!(counts(&mut trie, "AA").unwrap(), "D1");
        assert_eq!(counts(&mut trie, "D").unwrap(), "A3");
        assert_eq!(counts(&mut trie, "AAD").unwrap(), "A1");
    }
}
