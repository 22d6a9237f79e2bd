//! Row keys: a table, then fields encoded so that byte order is numeric order.

use smallvec::SmallVec;

/// The numbers are part of the stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Table {
    State = 0,
    Inodes = 1,
    Entries = 2,
    Names = 3,
    Xattrs = 4,
    Extents = 5,
    Chunks = 6,
    References = 7,
    Segments = 8,
    Usage = 9,
    Chores = 10,
    Hashes = 11,
}

/// What repair may do with the rows of a table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Nothing else says what these rows say, so repair keeps them while what they belong to exists.
    Primary(BelongsTo),
    /// These rows follow from the primary ones, so repair deletes them and makes them again.
    Derived,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BelongsTo {
    Store,
    /// The one whose number comes first in the row's key.
    Inode,
}

impl Table {
    pub const ALL: [Self; 12] = [
        Self::State,
        Self::Inodes,
        Self::Entries,
        Self::Names,
        Self::Xattrs,
        Self::Extents,
        Self::Chunks,
        Self::References,
        Self::Segments,
        Self::Usage,
        Self::Chores,
        Self::Hashes,
    ];

    /// Its name in the database.
    pub fn name(self) -> &'static str {
        match self {
            Self::State => "state",
            Self::Inodes => "inodes",
            Self::Entries => "entries",
            Self::Names => "names",
            Self::Xattrs => "xattrs",
            Self::Extents => "extents",
            Self::Chunks => "chunks",
            Self::References => "refs",
            Self::Segments => "segments",
            Self::Usage => "usage",
            Self::Chores => "chores",
            Self::Hashes => "hashes",
        }
    }

    /// The match has no catch-all, so that repair cannot delete a new table whose role nobody has stated.
    pub fn role(self) -> Role {
        match self {
            Self::State | Self::Inodes | Self::Chunks => Role::Primary(BelongsTo::Store),
            Self::Entries | Self::Xattrs | Self::Extents => Role::Primary(BelongsTo::Inode),
            Self::Names | Self::References | Self::Segments | Self::Usage | Self::Chores => {
                Role::Derived
            }
            // Repair leaves this one empty, which only costs some deduplication.
            Self::Hashes => Role::Derived,
        }
    }

    pub fn key(self) -> Key {
        Key(SmallVec::from_slice(&[self as u8]))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(SmallVec<[u8; 24]>);

impl Key {
    /// `None` unless the first byte names a table.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        Table::ALL.get(usize::from(*bytes.first()?)).map(|_| Self(SmallVec::from_slice(bytes)))
    }

    pub fn table(&self) -> Table {
        Table::ALL[usize::from(self.0[0])]
    }

    pub fn whole(&self) -> &[u8] {
        &self.0
    }

    /// The memory that it takes beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        if self.0.spilled() { self.0.capacity() } else { 0 }
    }

    /// The key without its table.
    pub fn fields(&self) -> &[u8] {
        &self.0[1..]
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// Big-endian, behind as many one bits as there are further bytes.
    pub fn number(mut self, value: u64) -> Self {
        let extra = ((value | 1).ilog2() / 7).min(8) as usize;
        let mut bytes = [0; 9];
        bytes[1..].copy_from_slice(&value.to_be_bytes());
        bytes[8 - extra] |= (0xff00u16 >> extra) as u8;
        self.0.extend_from_slice(&bytes[8 - extra..]);
        self
    }

    /// A number with every bit inverted, so that larger ones sort first.
    pub fn descending(self, value: u64) -> Self {
        let from = self.0.len();
        let mut key = self.number(value);
        key.0[from..].iter_mut().for_each(|byte| *byte = !*byte);
        key
    }

    /// The smallest key after this one.
    pub fn successor(&self) -> Self {
        self.clone().bytes(&[0])
    }

    /// Above every key that begins with this one: no name is longer than 255 bytes, nor any number than 9.
    pub fn limit(&self) -> Self {
        let filler = if self.table() == Table::Xattrs { 300 } else { 17 };
        let mut key = self.clone();
        key.0.resize(self.0.len() + filler, 0xff);
        key
    }
}

/// Takes a field written by `number`, or by `descending` if `invert` is 0xff.
pub fn take_number(input: &mut &[u8], invert: u8) -> Option<u64> {
    let first = *input.split_off_first()? ^ invert;
    let extra = first.leading_ones() as usize;
    let top = u64::from(first) & (0xff >> extra);
    Some(
        input
            .split_off(..extra)?
            .iter()
            .fold(top, |value, byte| value << 8 | u64::from(byte ^ invert)),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_their_order_and_value() {
        let mut values: Vec<u64> =
            (0..64).flat_map(|bit| [(1 << bit) - 1, 1 << bit]).chain([u64::MAX]).collect();
        values.dedup();
        for pair in values.windows(2) {
            let key = || Table::Inodes.key();
            assert!(key().number(pair[0]) < key().number(pair[1]));
            assert!(key().descending(pair[0]) > key().descending(pair[1]));
            assert!(key().number(pair[1]) < key().limit());
            assert_eq!(take_number(&mut key().number(pair[1]).fields(), 0), Some(pair[1]));
            assert_eq!(take_number(&mut key().descending(pair[1]).fields(), 0xff), Some(pair[1]));
        }
    }
}
