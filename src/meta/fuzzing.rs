//! The fuzz targets for the records of commits, and for the keys and values of rows.

use std::fmt::Debug;

use super::encoding::Row;
use super::key::take_number;
use super::{
    Chunk, Entry, Ino, Inode, Key, Kind, Protection, Saved, SavedRange, Stored, Table, Time,
    Totals, Usage, batch,
};
use crate::codec::ZSTD;
use crate::error::Result;
use crate::segments::{ChunkId, Position, Slice};

/// A key with its new value, or with `None` if the row is deleted.
type Change = (Key, Option<Vec<u8>>);

/// The input is a record before compression, since a fuzzer seldom gets changes through zstd.
pub fn check_records(input: &[u8]) {
    let payload = (ZSTD.encode)(input, &[batch::FAST_LEVEL]).expect("zstd takes any bytes");
    assert!(changes_in(&payload, input.len() + 1).is_err(), "a false length goes unnoticed");
    let Ok(changes) = changes_in(&payload, input.len()) else { return };
    let (payload, len) = record_of(&changes);
    assert_eq!(changes_in(&payload, len).expect("a new record cannot be read"), changes);
}

fn changes_in(payload: &[u8], len: usize) -> Result<Vec<Change>> {
    let mut changes = Vec::new();
    batch::replay(payload, len, |key, value| {
        assert_eq!(key.table() as u8, key.whole()[0]);
        changes.push((key, value.map(<[u8]>::to_vec)));
        Ok(())
    })?;
    Ok(changes)
}

/// The payload and its decoded length.
fn record_of(changes: &[Change]) -> (Vec<u8>, usize) {
    let mut bytes = Vec::new();
    for (key, value) in changes {
        batch::put(&mut bytes, key, value.as_deref());
    }
    let (frame, payload) =
        batch::encode_record(1, &bytes, batch::FAST_LEVEL).expect("cannot make a record");
    (payload, frame.decoded_len as usize)
}

pub fn seeds_for_records() -> Vec<Vec<u8>> {
    let mut changes = Vec::new();
    for (table, value) in Table::ALL.into_iter().zip(seeds_for_rows()) {
        changes.push((table.key().number(300).number(1), Some(value)));
        changes.push((table.key().number(300).bytes(b"name"), None));
    }
    let plain = |changes: &[Change]| {
        let (payload, len) = record_of(changes);
        (ZSTD.decode)(&payload, &[batch::FAST_LEVEL], len).expect("cannot decode a record")
    };
    vec![plain(&[]), plain(&changes[..2]), plain(&changes)]
}

/// The input is read as every kind of value, and as the number in a key.
pub fn check_rows(input: &[u8]) {
    read_back::<u64>(input);
    read_back::<Entry>(input);
    read_back::<Usage>(input);
    read_back::<super::Sketched>(input);
    read_back::<Position>(input);
    read_back::<Totals>(input);
    read_back::<super::Snapshot>(input);
    // The first byte says where the key ends and the value begins.
    if let Some((key_len, rest)) = input.split_first()
        && let Some((fields, value)) = rest.split_at_checked((*key_len).into())
    {
        for table in Saved::TABLES {
            if let Ok(Saved::Range(saved)) = Saved::of_row(&table.key().bytes(fields), value) {
                let again = SavedRange::of_row(&saved.key(Ino(1)), &saved.value());
                assert_eq!(again.ok(), Some(saved));
            }
        }
    }
    if let Some(inode) = read_back::<Inode>(input) {
        assert!(inode.mode <= 0o7777 && inode.target.len() + inode.policy.len() <= input.len());
    }
    if let Some(slice) = read_back::<Slice>(input) {
        assert!(slice.end() >= slice.offset);
        assert!(slice.of(input).is_ok() == (slice.end().0 as usize <= input.len()));
    }
    if let Some(chunk) = read_back::<Chunk>(input) {
        assert!(chunk.share(chunk.referenced_bytes).is_none_or(f64::is_finite));
    }
    if let Some(number) = take_number(&mut &input[..]) {
        let key = Table::Inodes.key().number(number);
        assert_eq!(take_number(&mut key.fields()), Some(number));
        assert!(key < Table::Inodes.key().limit());
        assert!(number == u64::MAX || key < Table::Inodes.key().number(number + 1));
    }
}

/// Whatever is read from a row must be the same after it has been written and read again.
fn read_back<T: Row + PartialEq + Debug>(mut input: &[u8]) -> Option<T> {
    let row = T::take(&mut input)?;
    let written = row.encode();
    let mut rest = &written[..];
    assert_eq!(T::take(&mut rest).as_ref(), Some(&row));
    assert!(rest.is_empty());
    Some(row)
}

pub fn seeds_for_rows() -> Vec<Vec<u8>> {
    // A mode, then zeros for the size, the parent, the mask and the three times.
    let bare_inode = [&0o120_777u16.to_le_bytes()[..], &[0; 9]].concat();
    let bare_inode = Inode::take(&mut &bare_inode[..]).expect("cannot read an inode");
    let inode = Inode {
        uid: 1000,
        size: 6,
        target: b"target".into(),
        policy: "small".into(),
        birth: Some(Time { secs: 1 << 31, nanos: 5 }),
        protection: Protection { is_immutable: true, is_append_only: true },
        ..bare_inode
    };
    let stored = Stored {
        len: 9000,
        codec: "zstd:level=3".into(),
        reason: vec![3],
        base: Some(ChunkId(5)),
        ..Stored::default()
    };
    let values = [
        inode.encode(),
        Entry { serial: 0, name: b"name".into(), ino: Ino(2), kind: Kind::File }.encode(),
        Slice::new(ChunkId(7), 4096, 512).encode(),
        Chunk {
            referenced_bytes: 9000,
            policy: "fast".into(),
            stored: Some(stored),
            ..Chunk::default()
        }
        .encode(),
        Totals { next_ino: 300, logical: 1 << 70, ..Totals::default() }.encode(),
    ];
    let saved = SavedRange { tag: super::SnapshotId(3), range: 4096..9000, shadow: Some(Ino(9)) };
    let key = saved.key(Ino(2));
    let saved_row = [&[key.fields().len() as u8], key.fields(), &saved.value()].concat();
    values.iter().map(|value| value.to_vec()).chain([saved_row]).collect()
}
