//! Plain counters for a one-byte context, which resolve steady statistics finer than a history.

use crate::codec::mixing::counter::Counter;

/// A nibble's binary tree of counters, at 1 to 15.
#[derive(Clone)]
#[repr(align(64))]
pub struct Tree(pub [Counter; 16]);

/// One tree for the first nibble, and one for the second after each first.
const TREES: usize = 17;

pub struct Direct(Vec<Tree>);

impl Direct {
    pub fn new(contexts: usize) -> Self {
        Self(vec![Tree([Counter::EVEN; 16]); contexts * TREES])
    }

    /// `partial` is 1 for a byte's first nibble, and then that nibble under a leading one.
    #[inline(always)]
    pub fn tree(&mut self, context: usize, partial: u32) -> &mut Tree {
        &mut self.0[context * TREES + partial.saturating_sub(15) as usize]
    }
}
