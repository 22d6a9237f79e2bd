//! Predicts the lengths of a Huffman code from the counts of its symbols. Encoders differ in how they break ties.

use super::symbols::{LITERAL_SYMBOLS, MAX_CODE_LEN};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Builder {
    /// As zlib, gzip and Info-ZIP.
    Heap,
    /// As most others.
    Sorted,
}

/// Nodes below this are symbols, and the rest are numbered as they are made.
const FIRST_PARENT: usize = LITERAL_SYMBOLS;

/// A weight, a height and a number, from the highest bits down.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Node(u64);

impl Node {
    fn new(weight: u64, height: u64, number: usize) -> Self {
        Self(weight << 24 | height << 16 | number as u64)
    }

    fn weight(self) -> u64 {
        self.0 >> 24
    }

    fn height(self) -> u64 {
        self.0 >> 16 & 0xff
    }

    fn number(self) -> usize {
        usize::from(self.0 as u16)
    }

    fn goes_before(self, other: Self) -> bool {
        self.0 >> 16 <= other.0 >> 16
    }

    fn parent(self, other: Self, nth: usize) -> Self {
        Self::new(
            self.weight() + other.weight(),
            self.height().max(other.height()) + 1,
            FIRST_PARENT + nth,
        )
    }
}

pub fn code_lens<const N: usize>(builder: Builder, counts: &[u32; N], max_len: usize) -> [u8; N] {
    let mut leaves = Vec::with_capacity(N);
    let used = counts.iter().enumerate().filter(|(_, count)| **count != 0);
    leaves.extend(used.map(|(symbol, &count)| Node::new(count.into(), 0, symbol)));
    while leaves.len() < 2 {
        let symbol = match (builder, leaves.first().map(|leaf| leaf.number())) {
            (_, Some(0)) => 1,
            (Builder::Heap, Some(1)) => 2,
            _ => 0,
        };
        leaves.push(Node::new(1, 0, symbol));
    }
    let joined = match builder {
        Builder::Heap => join_by_heap(leaves),
        Builder::Sorted => join_sorted(leaves),
    };

    let mut depths = [0u8; 2 * FIRST_PARENT];
    for (place, &number) in joined.iter().enumerate().rev() {
        depths[number] = depths[FIRST_PARENT + place / 2] + 1;
    }
    let mut lens = std::array::from_fn(|symbol| depths[symbol]);
    if lens.iter().any(|&len| usize::from(len) > max_len) {
        shorten(&mut lens, &joined, max_len);
    }
    lens
}

/// Returns the nodes in the order in which they were joined, two to a parent.
fn join_by_heap(mut heap: Vec<Node>) -> Vec<usize> {
    let mut joined = Vec::with_capacity(2 * heap.len());
    for place in (0..heap.len() / 2).rev() {
        sink(&mut heap, place);
    }
    while heap.len() > 1 {
        let first = heap.swap_remove(0);
        sink(&mut heap, 0);
        let second = heap[0];
        heap[0] = first.parent(second, joined.len() / 2);
        sink(&mut heap, 0);
        joined.extend([first.number(), second.number()]);
    }
    joined
}

#[inline]
fn sink(heap: &mut [Node], mut place: usize) {
    let node = heap[place];
    while 2 * place + 1 < heap.len() {
        let left = 2 * place + 1;
        let child = left
            + usize::from(heap.get(left + 1).is_some_and(|right| right.goes_before(heap[left])));
        if node.goes_before(heap[child]) {
            break;
        }
        heap[place] = heap[child];
        place = child;
    }
    heap[place] = node;
}

fn join_sorted(mut leaves: Vec<Node>) -> Vec<usize> {
    leaves.sort_unstable();
    let mut joined = Vec::with_capacity(2 * leaves.len());
    let mut parents: Vec<Node> = Vec::with_capacity(leaves.len());
    let mut next_leaf = 0;
    let mut next_parent = 0;
    for nth in 0..leaves.len() - 1 {
        let [first, second] =
            [(); 2].map(|()| match (leaves.get(next_leaf), parents.get(next_parent)) {
                (Some(&leaf), parent)
                    if parent.is_none_or(|parent| leaf.weight() <= parent.weight()) =>
                {
                    next_leaf += 1;
                    leaf
                }
                _ => {
                    next_parent += 1;
                    parents[next_parent - 1]
                }
            });
        parents.push(first.parent(second, nth));
        joined.extend([first.number(), second.number()]);
    }
    joined
}

/// Cuts the lengths to `max_len`, lengthens other codes to make room, and deals the lengths out again.
fn shorten(lens: &mut [u8], joined: &[usize], max_len: usize) {
    let mut counts = [0usize; MAX_CODE_LEN + 1];
    for &len in lens.iter().filter(|len| **len != 0) {
        counts[usize::from(len).min(max_len)] += 1;
    }
    let used: usize = (1..=max_len).map(|len| counts[len] << (max_len - len)).sum();
    for _ in 1 << max_len..used {
        let Some(len) = (1..max_len).rfind(|&len| counts[len] != 0) else { break };
        counts[len] -= 1;
        counts[len + 1] += 2;
        counts[max_len] -= 1;
    }
    let longest_first =
        (1..=max_len).rev().flat_map(|len| std::iter::repeat_n(len as u8, counts[len]));
    for (&symbol, len) in joined.iter().filter(|number| **number < FIRST_PARENT).zip(longest_first)
    {
        lens[symbol] = len;
    }
}
