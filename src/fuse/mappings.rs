//! Asks /proc whether a process has a shared mapping of a file. The answer can wait for a request of that process.

use std::fs::File;
use std::io::{self, Read};

use linux_raw_sys::general::procmap_query_flags::{
    PROCMAP_QUERY_COVERING_OR_NEXT_VMA, PROCMAP_QUERY_VMA_SHARED,
};
use linux_raw_sys::general::{PROCFS_IOCTL_MAGIC, procmap_query};
use rustix::io::Errno;
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use crate::meta::Ino;
use crate::threads::proc_folder;

const PROCMAP_QUERY: Opcode = opcode::read_write::<procmap_query>(PROCFS_IOCTL_MAGIC, 17);

/// It compares inode numbers alone, so a file of another filesystem can count too.
pub fn has_shared_mapping(thread: u32, ino: Ino) -> io::Result<bool> {
    let maps = File::open(proc_folder(thread)?.join("maps"))?;
    match find_by_queries(&maps, ino) {
        // Linux has these queries since 6.11.
        Err(Errno::NOTTY) => find_in_text(maps, ino),
        result => Ok(result?),
    }
}

fn find_by_queries(maps: &File, ino: Ino) -> rustix::io::Result<bool> {
    let mut address = 0;
    loop {
        match next_shared_mapping(maps, address) {
            Ok(mapping) if mapping.inode == ino.0 => return Ok(true),
            Ok(mapping) => address = mapping.vma_end,
            Err(Errno::NOENT) => return Ok(false),
            Err(errno) => return Err(errno),
        }
    }
}

fn next_shared_mapping(maps: &File, address: u64) -> rustix::io::Result<procmap_query> {
    // SAFETY: the struct holds only integers.
    let mut query: procmap_query = unsafe { std::mem::zeroed() };
    query.size = size_of::<procmap_query>() as u64;
    query.query_flags = PROCMAP_QUERY_COVERING_OR_NEXT_VMA as u64 | PROCMAP_QUERY_VMA_SHARED as u64;
    query.query_addr = address;
    // SAFETY: the code is that of this struct. It names no buffer, so the kernel writes to nothing else.
    unsafe { ioctl(maps, Updater::<PROCMAP_QUERY, _>::new(&mut query))? };
    Ok(query)
}

fn find_in_text(mut maps: File, ino: Ino) -> io::Result<bool> {
    let mut text = Vec::new();
    maps.read_to_end(&mut text)?;
    let wanted = ino.0.to_string();
    for line in text.split(|byte| *byte == b'\n') {
        // The fields are the addresses, permissions, offset, device and inode number.
        let mut fields = line.split(|byte| *byte == b' ');
        if fields.nth(1).is_some_and(|permissions| permissions.ends_with(b"s"))
            && fields.nth(2) == Some(wanted.as_bytes())
        {
            return Ok(true);
        }
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn queries_and_text_both_find_a_shared_mapping_and_no_private_one() {
        for (flags, is_shared) in [(libc::MAP_SHARED, true), (libc::MAP_PRIVATE, false)] {
            let file = tempfile::tempfile().unwrap();
            let ino = Ino(file.metadata().unwrap().ino());
            // SAFETY: the mapping is new, and nothing reads it.
            let address = unsafe {
                libc::mmap(std::ptr::null_mut(), 1, libc::PROT_READ, flags, file.as_raw_fd(), 0)
            };
            assert_ne!(address, libc::MAP_FAILED);
            assert_eq!(has_shared_mapping(std::process::id(), ino).unwrap(), is_shared);
            let maps = File::open("/proc/self/maps").unwrap();
            assert_eq!(find_in_text(maps, ino).unwrap(), is_shared);
            // SAFETY: the mapping is ours, and is not used again.
            unsafe { libc::munmap(address, 1) };
        }
    }
}
