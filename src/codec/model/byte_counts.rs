//! Lists of the bytes that have followed a context, with their counts, and coding from such a list.

use super::byte_set::ByteSet;
use super::coder::Coder;

/// A list's counts are halved here, so that it follows data that drifts.
const MAX_TOTAL: u16 = 1 << 12;
/// The latest byte gains one part in this many of its list's weight, since successors come in bursts.
const RECENCY: u32 = 16;
const ENTRY_BYTES: usize = 8;

#[derive(Clone, Copy, Default)]
pub struct ByteCount {
    pub byte: u8,
    pub count: u16,
    /// Where the byte leads in the owner's graph, if it has one.
    pub link: u32,
}

/// A stretch of `CountLists`, with room for the next power of two. Its bytes are distinct, the latest first.
#[derive(Clone, Copy, Default)]
pub struct List {
    start: u32,
    len: u16,
    total: u16,
}

impl List {
    pub fn len(self) -> usize {
        self.len.into()
    }

    /// The sum of the counts.
    pub fn total(self) -> u32 {
        self.total.into()
    }
}

/// How a list divides its odds between its bytes and the escape, which stands for any other byte.
#[derive(Clone, Copy)]
pub struct Method {
    /// A byte weighs its count times `scale`, less `discount`.
    scale: u32,
    discount: u32,
    /// The escape weighs this or, if there is none, one for each byte in the list.
    escape: Option<u32>,
}

impl Method {
    pub const A: Self = Self::fixed(1);
    pub const B: Self = Self { scale: 1, discount: 1, escape: None };
    pub const C: Self = Self { scale: 1, discount: 0, escape: None };
    pub const D: Self = Self { scale: 2, discount: 1, escape: None };

    pub const fn fixed(escape: u32) -> Self {
        Self { scale: 1, discount: 0, escape: Some(escape) }
    }

    #[inline]
    fn weight(self, entry: &ByteCount) -> u32 {
        u32::from(entry.count) * self.scale - self.discount
    }
}

/// The store of all of a model's lists. A list that outgrows its room moves to the end.
#[derive(Default)]
pub struct CountLists(Vec<ByteCount>);

impl CountLists {
    pub fn bytes(&self) -> usize {
        self.0.len() * ENTRY_BYTES
    }

    #[inline]
    pub fn get(&self, list: List) -> &[ByteCount] {
        &self.0[list.start as usize..][..list.len()]
    }

    #[inline]
    pub fn get_mut(&mut self, list: List) -> &mut [ByteCount] {
        &mut self.0[list.start as usize..][..list.len()]
    }

    #[inline]
    pub fn find(&self, list: List, byte: u8) -> Option<usize> {
        self.get(list).iter().position(|entry| entry.byte == byte)
    }

    pub fn duplicate(&mut self, list: List) -> List {
        self.copy_to_end(list, list.len().next_power_of_two())
    }

    fn copy_to_end(&mut self, list: List, room: usize) -> List {
        let (from, start) = (list.start as usize, self.0.len());
        self.0.extend_from_within(from..from + list.len());
        self.0.resize(start + room, ByteCount::default());
        List { start: start as u32, ..list }
    }

    /// Adds a byte that the list lacks, with a count of one.
    #[inline]
    pub fn push(&mut self, list: &mut List, byte: u8, link: u32) {
        let entry = ByteCount { byte, count: 1, link };
        if list.len == 0 {
            list.start = self.0.len() as u32;
            self.0.push(entry);
        } else {
            if list.len.is_power_of_two() {
                *list = self.copy_to_end(*list, 2 * list.len());
            }
            put_in_front(&mut self.0[list.start as usize..][..=list.len()], entry);
        }
        list.len += 1;
        list.total += 1;
    }

    /// Counts the byte at `index` once more and gives its link.
    #[inline]
    pub fn bump(&mut self, list: &mut List, index: usize) -> u32 {
        let entries = self.get_mut(*list);
        let ByteCount { byte, count, link } = entries[index];
        put_in_front(&mut entries[..=index], ByteCount { byte, count: count + 1, link });
        list.total += 1;
        if list.total >= MAX_TOTAL {
            entries.iter_mut().for_each(|entry| entry.count = entry.count.div_ceil(2));
            list.total = entries.iter().map(|entry| entry.count).sum();
        }
        link
    }

    /// Counts a byte, whether or not the list has it.
    #[inline]
    pub fn record(&mut self, list: &mut List, byte: u8) {
        match self.find(*list, byte) {
            Some(index) => drop(self.bump(list, index)),
            None => self.push(list, byte, 0),
        }
    }

    /// Codes a byte of the list and gives its index, or codes the escape.
    /// Bytes in `excluded` weigh nothing, and if nothing is left then nothing is coded.
    #[inline]
    pub fn code(
        &self,
        coder: &mut impl Coder,
        list: List,
        method: Method,
        excluded: &ByteSet,
        byte: u8,
    ) -> Option<usize> {
        let (entries, len) = (self.get(list), u32::from(list.len));
        let escape = method.escape.unwrap_or(len);
        if excluded.is_empty() {
            let sum = list.total() * method.scale - len * method.discount;
            return pick(coder, entries, |entry| method.weight(entry), sum, escape, byte);
        }
        let weight =
            |entry: &ByteCount| method.weight(entry) * u32::from(!excluded.contains(entry.byte));
        pick(coder, entries, weight, entries.iter().map(weight).sum(), escape, byte)
    }

    /// Rules out the bytes that an escape from this list has passed over.
    #[inline]
    pub fn exclude(&self, list: List, method: Method, excluded: &mut ByteSet) {
        let offered = self.get(list).iter().filter(|entry| method.weight(entry) > 0);
        offered.for_each(|entry| excluded.insert(entry.byte));
    }

    /// Codes any byte from this list alone: after the escape, all other bytes are equally likely.
    #[inline]
    pub fn code_alone(
        &self,
        coder: &mut impl Coder,
        list: List,
        method: Method,
        byte: u8,
    ) -> Option<u8> {
        let mut excluded = ByteSet::default();
        if let Some(index) = self.code(coder, list, method, &excluded, byte) {
            return Some(self.get(list)[index].byte);
        }
        self.exclude(list, method, &mut excluded);
        excluded.code_absent(coder, byte)
    }

    /// A list's bytes and counts in byte order, such as `a5 b2`.
    #[cfg(test)]
    pub fn show(&self, list: List) -> String {
        let show = |entry: &ByteCount| format!("{}{}", char::from(entry.byte), entry.count);
        let mut counts: Vec<_> = self.get(list).iter().map(show).collect();
        counts.sort();
        counts.join(" ")
    }
}

/// Shifts `entries` back by one, over the last of them.
#[inline]
fn put_in_front(entries: &mut [ByteCount], mut entry: ByteCount) {
    entries.iter_mut().for_each(|slot| std::mem::swap(slot, &mut entry));
}

#[inline(always)]
fn pick(
    coder: &mut impl Coder,
    entries: &[ByteCount],
    weight: impl Fn(&ByteCount) -> u32,
    sum: u32,
    escape: u32,
    byte: u8,
) -> Option<usize> {
    if sum == 0 {
        return None;
    }
    let mut bonus = if weight(&entries[0]) > 0 { sum / RECENCY } else { 0 };
    let sum = sum + bonus;
    let total = sum + escape;
    let target = coder.target(total);
    if target.is_none_or(|target| target < sum) {
        let mut start = 0;
        for (index, entry) in entries.iter().enumerate() {
            let size = weight(entry) + std::mem::take(&mut bonus);
            if target.map_or(entry.byte == byte && size > 0, |target| target < start + size) {
                coder.symbol(start, size, total);
                return Some(index);
            }
            start += size;
        }
    }
    coder.symbol(sum, escape, total);
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_halved_but_never_to_zero() {
        let (mut lists, mut list) = (CountLists::default(), List::default());
        lists.record(&mut list, b'a');
        (1..MAX_TOTAL).for_each(|_| lists.record(&mut list, b'b'));
        assert_eq!(lists.show(list), "a1 b2048");
        assert_eq!(list.total(), 2049);
    }

    #[test]
    fn lists_that_grow_in_turn_stay_apart() {
        let (mut lists, mut both) = (CountLists::default(), [List::default(); 2]);
        for byte in 0..=255 {
            lists.record(&mut both[usize::from(byte % 2)], byte);
        }
        for (first, list) in (0..).zip(both) {
            assert!(
                lists.get(list).iter().map(|entry| entry.byte).eq((first..=255).step_by(2).rev())
            );
        }
    }
}
