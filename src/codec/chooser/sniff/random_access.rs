//! Tells from a file's first bytes how programs are going to read it.

use super::{field, has};

/// This much of a file holds every signature below.
pub const HEADER_LEN: usize = 65 << 10;

/// Each signature with its offset.
const DATABASES: &[(usize, &[u8])] = &[
    (0, b"SQLite format 3\0"),
    (8, b"DUCK"),
    // LMDB and Bolt.
    (16, b"\xde\xc0\xef\xbe"),
    (16, b"\xed\xda\x0c\xed"),
    // Berkeley DB's trees and hash tables.
    (12, b"\x62\x31\x05\x00"),
    (12, b"\x61\x15\x06\x00"),
    // GDBM.
    (0, b"\xcf\x9a\x57\x13"),
    // WiredTiger.
    (0, b"\x41\xd8\x01\x00\x01\x00"),
];

const DISK_IMAGES: &[(usize, &[u8])] = &[
    // qcow2, QED, VMDK, VHD, VHDX and VDI.
    (0, b"QFI\xfb"),
    (0, b"QED\0"),
    (0, b"KDMV"),
    (0, b"conectix"),
    (0, b"vhdxfile"),
    (64, b"\x7f\x10\xda\xbe"),
    // A GUID partition table, with either size of sector.
    (512, b"EFI PART"),
    (4096, b"EFI PART"),
    (0, b"LUKS\xba\xbe"),
    (0, b"XFSB\0"),
    (3, b"NTFS    "),
    (3, b"EXFAT   "),
    (82, b"FAT32   "),
    (65_600, b"_BHRfS_M"),
];

/// Whether a file that begins with `data` is a database or a disk image.
pub fn is_read_at_random(data: &[u8]) -> bool {
    DATABASES.iter().chain(DISK_IMAGES).any(|(at, magic)| has(data, *at, magic))
        || [postgres_page, innodb_page, ext_superblock, partition_table]
            .iter()
            .any(|matches| matches(data) == Some(true))
}

/// Programs and libraries are paged in at random, but once, and the kernel then keeps the pages.
pub fn is_executable(data: &[u8]) -> bool {
    has(data, 0, b"\x7fELF")
}

/// Tables and indexes have no signature, but each page states its size, version and free range.
fn postgres_page(data: &[u8]) -> Option<bool> {
    const PAGE: usize = 8192;
    const VERSION: usize = 4;
    const PAGE_HEADER: usize = 24;
    let number = |at| field(data, at, 2, false);
    let bounds = [PAGE_HEADER, number(12)?, number(14)?, number(16)?, PAGE];
    Some(number(18)? == PAGE | VERSION && bounds.is_sorted())
}

/// The first page of a tablespace has number 0 and a type of its own, and names the tablespace twice.
fn innodb_page(data: &[u8]) -> Option<bool> {
    const SPACE_HEADER: usize = 8;
    let number = |at| field(data, at, 4, true);
    let page_type = field(data, 24, 2, true)?;
    let pages = number(46)?;
    Some(number(4)? == 0 && page_type == SPACE_HEADER && number(34)? == number(38)? && pages > 0)
}

/// The signature has only two bytes, so the block size and the revision must be possible too.
fn ext_superblock(data: &[u8]) -> Option<bool> {
    const MAX_LOG_OF_BLOCK_KIB: usize = 6;
    const LAST_REVISION: usize = 1;
    let superblock = data.get(1024..)?;
    Some(
        has(superblock, 56, b"\x53\xef")
            && field(superblock, 24, 4, false)? <= MAX_LOG_OF_BLOCK_KIB
            && field(superblock, 76, 4, false)? <= LAST_REVISION,
    )
}

/// A master boot record: each of its four entries is marked as bootable or not, and one has a type.
fn partition_table(data: &[u8]) -> Option<bool> {
    const BOOTABLE: u8 = 0x80;
    let (entries, _) = data.get(446..510)?.as_chunks::<16>();
    Some(
        has(data, 510, b"\x55\xaa")
            && entries.iter().all(|entry| entry[0] & !BOOTABLE == 0)
            && entries.iter().any(|entry| entry[4] != 0),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header_with(fields: &[(usize, &[u8])]) -> Vec<u8> {
        let mut header = vec![0; HEADER_LEN];
        for (at, bytes) in fields {
            header[*at..][..bytes.len()].copy_from_slice(bytes);
        }
        header
    }

    #[test]
    fn formats_without_a_long_signature_are_known_by_their_fields() {
        let postgres = header_with(&[(12, b"\x0c\x01\x80\x01\x00\x20\x04\x20")]);
        let innodb = header_with(&[(25, b"\x08"), (37, b"\x05"), (41, b"\x05"), (49, b"\x07")]);
        let ext4 = header_with(&[(1048, b"\x02"), (1080, b"\x53\xef"), (1100, b"\x01")]);
        let partitioned = header_with(&[(446, b"\x80\0\0\0\x83"), (510, b"\x55\xaa")]);
        for header in [postgres, innodb, ext4, partitioned] {
            assert!(is_read_at_random(&header));
        }
    }

    #[test]
    fn two_bytes_of_a_signature_amid_other_data_are_not_enough() {
        let mut header = vec![0; HEADER_LEN];
        assert!(!is_read_at_random(&header));
        fastrand::Rng::with_seed(1).fill(&mut header);
        for (at, magic) in
            [(18, b"\x04\x20"), (24, b"\0\x08"), (510, b"\x55\xaa"), (1080, b"\x53\xef")]
        {
            header[at..at + 2].copy_from_slice(magic);
        }
        for len in (0..1200).chain([HEADER_LEN]) {
            assert!(!is_read_at_random(&header[..len]), "{len}");
        }
    }
}
