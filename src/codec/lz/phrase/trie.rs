//! The phrase trie: a hash table from a node and a byte to a child. The caller numbers the nodes.

use crate::codec::lz::integers::width_for;

/// Node 0 is never a child, so it ends a chain.
const END: u32 = 0;

#[derive(Clone, Copy, Default)]
struct Edge {
    /// The parent, then the byte.
    key: u32,
    /// The next node in the same bucket.
    next: u32,
}

pub struct Trie {
    buckets: Vec<u32>,
    shift: u32,
    /// The edge that leads into each node.
    edges: Vec<Edge>,
}

impl Trie {
    /// For nodes numbered below `nodes`, which is between 1 and 2^24.
    pub fn new(nodes: usize) -> Self {
        // Sparse buckets make a miss predictable, and data that does not compress is all misses.
        let bits = width_for(nodes) + if nodes <= 1 << 14 { 4 } else { 2 };
        Self {
            buckets: vec![END; 1 << bits],
            shift: 32 - bits,
            edges: vec![Edge::default(); nodes],
        }
    }

    #[inline]
    fn key(parent: usize, byte: u8) -> u32 {
        (parent as u32) << 8 | u32::from(byte)
    }

    #[inline]
    fn bucket(&self, key: u32) -> usize {
        (key.wrapping_mul(0x9e37_79b1) >> self.shift) as usize
    }

    #[inline]
    pub fn child(&self, parent: usize, byte: u8) -> Option<usize> {
        let key = Self::key(parent, byte);
        let mut node = self.buckets[self.bucket(key)];
        while node != END {
            let edge = self.edges[node as usize];
            if edge.key == key {
                return Some(node as usize);
            }
            node = edge.next;
        }
        None
    }

    /// Follows `bytes` down from `node` as far as they go. Gives the last node and the number of steps.
    #[inline]
    pub fn descend(&self, mut node: usize, bytes: &[u8]) -> (usize, usize) {
        for (steps, byte) in bytes.iter().enumerate() {
            match self.child(node, *byte) {
                Some(child) => node = child,
                None => return (node, steps),
            }
        }
        (node, bytes.len())
    }

    /// The parent of a linked node, and the byte that leads from it.
    #[inline]
    pub fn edge(&self, node: usize) -> (usize, u8) {
        let key = self.edges[node].key;
        ((key >> 8) as usize, key as u8)
    }

    /// `node` must not be linked yet.
    #[inline]
    pub fn link(&mut self, parent: usize, byte: u8, node: usize) {
        let key = Self::key(parent, byte);
        let bucket = self.bucket(key);
        self.edges[node] = Edge { key, next: self.buckets[bucket] };
        self.buckets[bucket] = node as u32;
    }

    /// `node` must be linked.
    #[inline]
    pub fn unlink(&mut self, node: usize) {
        let Edge { key, next } = self.edges[node];
        let bucket = self.bucket(key);
        let mut before = self.buckets[bucket] as usize;
        if before == node {
            self.buckets[bucket] = next;
            return;
        }
        while self.edges[before].next as usize != node {
            before = self.edges[before].next as usize;
        }
        self.edges[before].next = next;
    }

    /// Unlinks every node. `edge` still answers for each until it is linked again.
    pub fn clear(&mut self) {
        self.buckets.fill(END);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_map_under_random_changes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut trie, mut model) = (Trie::new(64), std::collections::HashMap::new());
        for _ in 0..50_000 {
            let (parent, byte, node) = (rng.usize(..64), rng.u8(..16), rng.usize(1..64));
            assert_eq!(trie.child(parent, byte), model.get(&(parent, byte)).copied());
            if model.get(&trie.edge(node)) == Some(&node) {
                model.remove(&trie.edge(node));
                trie.unlink(node);
            }
            model.entry((parent, byte)).or_insert_with(|| {
                trie.link(parent, byte, node);
                node
            });
        }
    }
}
