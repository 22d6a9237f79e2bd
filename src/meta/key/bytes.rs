//! The bytes of a key. Every change compares dozens of keys, so short ones are compared as two integers.

use std::cmp::Ordering;
use std::fmt;
use std::ops::{Deref, DerefMut};

/// Nearly every key is this short, and then needs no allocation.
const MAX_SHORT: usize = 30;

#[derive(Clone)]
pub enum KeyBytes {
    Short(Short),
    Long(Box<[u8]>),
}

/// The bytes, then zeros, and the length last. So these sort as their bytes do.
#[derive(Clone, Copy)]
pub struct Short([u8; MAX_SHORT + 1]);

impl Short {
    fn len(&self) -> usize {
        self.0[MAX_SHORT].into()
    }

    /// The two overlap in one byte, which does no harm to their order.
    fn halves(&self) -> [u128; 2] {
        let halves = [self.0.first_chunk(), self.0.last_chunk()];
        halves.map(|half| half.map_or(0, |half| u128::from_be_bytes(*half)))
    }
}

impl KeyBytes {
    pub fn new(bytes: &[u8]) -> Self {
        let mut key = Self::Short(Short([0; MAX_SHORT + 1]));
        key.extend(bytes);
        key
    }

    pub fn extend(&mut self, more: &[u8]) {
        match self {
            Self::Short(short) if short.len() + more.len() <= MAX_SHORT => {
                let start = short.len();
                let end = start + more.len();
                short.0[start..end].copy_from_slice(more);
                short.0[MAX_SHORT] = end as u8;
            }
            _ => *self = Self::Long([self, more].concat().into()),
        }
    }

    /// The memory that it takes beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Short(_) => 0,
            Self::Long(bytes) => bytes.len(),
        }
    }
}

impl Deref for KeyBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(short) => &short.0[..short.len()],
            Self::Long(bytes) => bytes,
        }
    }
}

impl DerefMut for KeyBytes {
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Short(short) => {
                let len = short.len();
                &mut short.0[..len]
            }
            Self::Long(bytes) => bytes,
        }
    }
}

impl Ord for KeyBytes {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Short(ours), Self::Short(theirs)) => {
                let [our_front, our_back] = ours.halves();
                let [their_front, their_back] = theirs.halves();
                our_front.cmp(&their_front).then(our_back.cmp(&their_back))
            }
            _ => self[..].cmp(&other[..]),
        }
    }
}

impl PartialOrd for KeyBytes {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for KeyBytes {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for KeyBytes {}

impl fmt::Debug for KeyBytes {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self[..].fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    #[test]
    fn keys_of_any_length_hold_their_bytes_and_sort_as_those_do() {
        let mut rng = Rng::with_seed(1);
        let mut random = |most: usize| -> Vec<u8> {
            (0..rng.usize(..=most)).map(|_| [0, 0, 1, 0xff][rng.usize(..4)]).collect()
        };
        for _ in 0..20_000 {
            let shared = random(MAX_SHORT + 2);
            let [(left, left_key), (right, right_key)] = [random(3), random(3)].map(|end| {
                let mut key = KeyBytes::new(&shared);
                key.extend(&end);
                ([&shared[..], &end].concat(), key)
            });
            assert_eq!(left_key[..], left);
            assert_eq!(left_key.cmp(&right_key), left.cmp(&right), "{left:?} {right:?}");
        }
    }
}
