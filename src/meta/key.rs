//! Row keys: a table, then fields encoded so that byte order is numeric order.

mod bytes;

use self::bytes::KeyBytes;

/// A number takes a first byte and at most this many more.
const MAX_FURTHER_BYTES: usize = 8;
/// Each byte of a number carries this many bits, since it costs one bit of the prefix.
const BITS_PER_BYTE: u32 = 7;
/// More bytes of 0xff than any key goes on with: a hash has 16, a number 9, and the name of an xattr 255.
const LIMIT_LEN: usize = 17;
const XATTR_LIMIT_LEN: usize = 300;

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
    Snapshots = 12,
    SavedInodes = 13,
    SavedEntries = 14,
    SavedNames = 15,
    SavedXattrs = 16,
    SavedRanges = 17,
    Changed = 18,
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
    /// The database has a table for this many. The rest are kept in `state`, so that a feature changes no schema.
    pub const IN_SCHEMA: usize = 12;
    pub const ALL: [Self; 19] = [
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
        Self::Snapshots,
        Self::SavedInodes,
        Self::SavedEntries,
        Self::SavedNames,
        Self::SavedXattrs,
        Self::SavedRanges,
        Self::Changed,
    ];

    pub fn is_in_schema(self) -> bool {
        (self as usize) < Self::IN_SCHEMA
    }

    /// Its name in the database, or in messages.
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
            Self::Snapshots => "snapshots",
            Self::SavedInodes => "saved inodes",
            Self::SavedEntries => "saved entries",
            Self::SavedNames => "saved names",
            Self::SavedXattrs => "saved xattrs",
            Self::SavedRanges => "saved ranges",
            Self::Changed => "changed",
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
            // These outlive their inodes.
            Self::Snapshots
            | Self::SavedInodes
            | Self::SavedEntries
            | Self::SavedXattrs
            | Self::SavedRanges => Role::Primary(BelongsTo::Store),
            Self::SavedNames | Self::Changed => Role::Derived,
        }
    }

    pub fn key(self) -> Key {
        Key(KeyBytes::new(&[self as u8]))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(KeyBytes);

impl Key {
    /// `None` unless the first byte names a table.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let names_a_table = usize::from(*bytes.first()?) < Table::ALL.len();
        names_a_table.then(|| Self(KeyBytes::new(bytes)))
    }

    pub fn table(&self) -> Table {
        Table::ALL[usize::from(self.0[0])]
    }

    pub fn whole(&self) -> &[u8] {
        &self.0
    }

    /// The memory that it takes beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    /// The key without its table.
    pub fn fields(&self) -> &[u8] {
        &self.0[1..]
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }

    /// Big-endian, behind as many one bits as there are further bytes.
    pub fn number(mut self, value: u64) -> Self {
        let further = (((value | 1).ilog2() / BITS_PER_BYTE) as usize).min(MAX_FURTHER_BYTES);
        let mut bytes = [0; 1 + MAX_FURTHER_BYTES];
        bytes[1..].copy_from_slice(&value.to_be_bytes());
        let first = MAX_FURTHER_BYTES - further;
        bytes[first] |= !bits_below_prefix(further);
        self.0.extend(&bytes[first..]);
        self
    }

    /// A number with every bit inverted, so that larger ones sort first.
    pub fn descending(self, value: u64) -> Self {
        let from = self.0.len();
        let mut key = self.number(value);
        for byte in &mut key.0[from..] {
            *byte = !*byte;
        }
        key
    }

    /// The smallest key after this one.
    pub fn successor(&self) -> Self {
        self.clone().bytes(&[0])
    }

    /// Above every key that begins with this one.
    pub fn limit(&self) -> Self {
        let has_names = matches!(self.table(), Table::Xattrs | Table::SavedXattrs);
        let filler = if has_names { XATTR_LIMIT_LEN } else { LIMIT_LEN };
        self.clone().bytes(&[0xff; XATTR_LIMIT_LEN][..filler])
    }
}

/// The row that names the last commit which the database holds.
pub fn position_key() -> Key {
    Table::State.key().number(0)
}

/// While a full disk keeps the database from finishing an apply, this row names the commit of which it has a part.
pub fn unfinished_apply_key() -> Key {
    Table::State.key().number(2)
}

pub fn totals_key() -> Key {
    Table::State.key().number(1)
}

/// The mask for what is left of a number's first byte behind this many one bits.
fn bits_below_prefix(ones: usize) -> u8 {
    (0xff_u16 >> ones) as u8
}

/// Takes a field written by `Key::number`.
pub fn take_number(input: &mut &[u8]) -> Option<u64> {
    take_mapped(input, |byte| byte)
}

/// Takes a field written by `Key::descending`.
pub fn take_descending(input: &mut &[u8]) -> Option<u64> {
    take_mapped(input, |byte| !byte)
}

fn take_mapped(input: &mut &[u8], map: impl Fn(u8) -> u8) -> Option<u64> {
    let first = map(*input.split_off_first()?);
    let further = first.leading_ones() as usize;
    let mut value = u64::from(first & bits_below_prefix(further));
    for byte in input.split_off(..further)? {
        value = value << 8 | u64::from(map(*byte));
    }
    Some(value)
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
            assert_eq!(take_number(&mut key().number(pair[1]).fields()), Some(pair[1]));
            assert_eq!(take_descending(&mut key().descending(pair[1]).fields()), Some(pair[1]));
        }
    }
}
