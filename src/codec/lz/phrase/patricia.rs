//! The dictionary of LZFG: a Patricia trie of the strings that start at the latest phrases.
//!
//! Nodes are numbered in three ranges: one root for each first byte, a ring of leaves, and the forks.
//! A leaf's string runs on without end. Every fork has at least two children.

use super::BYTES;
use super::trie::Trie;
use crate::codec::lz::copy::common_len;

#[derive(Clone, Copy, Default)]
struct Node {
    /// Where the node's string occurs in the data.
    start: u32,
    /// The length of that string; 0 in a leaf and in a fork that is not in use.
    depth: u32,
    parent: u32,
    children: u32,
    /// The children's numbers XORed together, which names the last one left.
    child_mix: u32,
}

/// Where a match ends: `len` bytes down, on the arc that leads into `node`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Point {
    pub node: usize,
    pub len: usize,
}

/// How a stream names a node that is not a root.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Name {
    /// By its age: the newest leaf is 0.
    Leaf(usize),
    Fork(usize),
}

pub struct Patricia {
    nodes: Vec<Node>,
    /// A power of two, one more than the leaves that are kept.
    ring: usize,
    leaves_made: usize,
    unused_forks: Vec<u32>,
    /// Only the encoder searches, so only it keeps the arcs by their first byte.
    arcs: Option<Trie>,
}

impl Patricia {
    /// For `total` bytes, without the means to search.
    pub fn new(bits: u32, total: usize) -> Self {
        let ring = (total + 1).next_power_of_two().min(1 << bits);
        let mut nodes = vec![Node { depth: 1, ..Node::default() }; BYTES];
        nodes.resize(BYTES + ring, Node::default());
        Self { nodes, ring, leaves_made: 0, unused_forks: Vec::new(), arcs: None }
    }

    pub fn searchable(mut self) -> Self {
        self.arcs = Some(Trie::new(BYTES + 2 * self.ring));
        self
    }

    pub fn leaves(&self) -> usize {
        self.leaves_made.min(self.ring - 1)
    }

    /// The most forks that were ever in use at once.
    pub fn forks(&self) -> usize {
        self.nodes.len() - BYTES - self.ring
    }

    pub fn name(&self, node: usize) -> Name {
        match (node - BYTES).checked_sub(self.ring) {
            Some(number) => Name::Fork(number),
            None => Name::Leaf((self.leaves_made - 1 - (node - BYTES)) & (self.ring - 1)),
        }
    }

    /// The name must be below `leaves` or `forks`. `None` for a fork that is not in use.
    pub fn named(&self, name: Name) -> Option<usize> {
        match name {
            Name::Leaf(age) => Some(BYTES + ((self.leaves_made - 1 - age) & (self.ring - 1))),
            Name::Fork(number) => {
                Some(BYTES + self.ring + number).filter(|fork| self.depth(*fork) > 0)
            }
        }
    }

    pub fn start(&self, node: usize) -> usize {
        self.nodes[node].start as usize
    }

    pub fn depth(&self, node: usize) -> usize {
        self.nodes[node].depth as usize
    }

    pub fn parent_depth(&self, node: usize) -> usize {
        self.depth(self.nodes[node].parent as usize)
    }

    /// The longest match for `data[position..]`, which is not empty. A root matches one byte.
    pub fn longest(&self, data: &[u8], position: usize) -> Point {
        let wanted = &data[position..];
        let mut point = Point { node: wanted[0].into(), len: 1 };
        while point.len == self.depth(point.node)
            && let Some((arcs, byte)) = self.arcs.as_ref().zip(wanted.get(point.len))
            && let Some(node) = arcs.child(point.node, *byte)
        {
            let (mut len, depth) = (point.len + 1, self.depth(node));
            if len != depth {
                let end = if depth == 0 { wanted.len() } else { depth.min(wanted.len()) };
                len += common_len(&data[self.start(node) + len..], &wanted[len..end]);
            }
            point = Point { node, len };
        }
        point
    }

    /// Adds a leaf for the string at `position`, which leaves the trie at `point`.
    pub fn insert(&mut self, data: &[u8], position: usize, point: Point) {
        let mut parent = point.node;
        if point.len != self.depth(point.node) {
            parent = self.unused_forks.pop().map_or(self.nodes.len(), |fork| fork as usize);
            if parent == self.nodes.len() {
                self.nodes.push(Node::default());
            }
            self.nodes[parent] =
                Node { start: position as u32, depth: point.len as u32, ..Node::default() };
            let above = self.detach(point.node);
            self.attach(data, above, parent);
            self.attach(data, parent, point.node);
        }
        let leaf = BYTES + (self.leaves_made & (self.ring - 1));
        self.nodes[leaf].start = position as u32;
        self.attach(data, parent, leaf);
        self.leaves_made += 1;
        if self.leaves_made >= self.ring {
            self.remove(data, BYTES + (self.leaves_made & (self.ring - 1)));
        }
    }

    /// Takes a leaf out, and its parent too if that no longer forks.
    fn remove(&mut self, data: &[u8], leaf: usize) {
        let parent = self.detach(leaf);
        if parent >= BYTES && self.nodes[parent].children == 1 {
            let heir = self.nodes[parent].child_mix as usize;
            self.detach(heir);
            let above = self.detach(parent);
            self.attach(data, above, heir);
            self.nodes[parent].depth = 0;
            self.unused_forks.push(parent as u32);
        }
    }

    #[inline]
    fn attach(&mut self, data: &[u8], parent: usize, child: usize) {
        self.nodes[child].parent = parent as u32;
        self.nodes[parent].children += 1;
        self.nodes[parent].child_mix ^= child as u32;
        let first = self.start(child) + self.depth(parent);
        if let Some(arcs) = &mut self.arcs {
            // Only the last phrase's leaf lacks a first byte, and no search follows it.
            arcs.link(parent, data.get(first).copied().unwrap_or(0), child);
        }
    }

    /// Gives the former parent.
    #[inline]
    fn detach(&mut self, child: usize) -> usize {
        let parent = self.nodes[child].parent as usize;
        self.nodes[parent].children -= 1;
        self.nodes[parent].child_mix ^= child as u32;
        if let Some(arcs) = &mut self.arcs {
            arcs.unlink(child);
        }
        parent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_longest_match_among_the_latest_phrases() {
        let mut rng = fastrand::Rng::with_seed(1);
        let data: Vec<u8> = (0..5000).map(|_| rng.u8(..3)).collect();
        let mut tree = Patricia::new(4, data.len()).searchable();
        let (mut starts, mut position) = (Vec::new(), 0);
        while position < data.len() {
            let latest = starts.iter().rev().take(15);
            let best = latest.map(|start| common_len(&data[*start..], &data[position..])).max();
            let point = tree.longest(&data, position);
            assert_eq!(point.len, best.unwrap_or(0).max(1));
            tree.insert(&data, position, point);
            starts.push(position);
            position += point.len;
        }
        assert!(tree.forks() < 16);
    }
}
