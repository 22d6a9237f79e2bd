//! Writes, holes, mappings and copies behave as on ext4.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use rustix::fs::{FallocateFlags, SeekFrom, copy_file_range, fallocate, seek};
use rustix::io::Errno;

use crate::live::{Live, WriteMode, in_both_modes};
use crate::samples::{KIB, MIB, noise, prose};

in_both_modes!(
    random_changes_match_a_model_across_remounts,
    appends_from_several_writers_all_land,
    a_partial_page_is_changed_through_a_write_only_handle,
    direct_and_cached_io_see_each_other,
    synchronous_writes_survive_a_kill,
    truncating_down_and_up_again_exposes_only_zeros,
    fallocate_extends_unless_told_to_keep_the_size,
    seeking_finds_the_data_and_holes_of_a_file_of_terabytes,
    seeking_takes_only_whole_pages_for_holes,
    seeking_counts_data_that_is_still_dirty_in_the_kernel,
    seeking_counts_writes_that_are_already_queued,
    seeking_sees_past_hundreds_of_holes_that_dirty_pages_have_filled,
    sparse_aware_tools_copy_a_file_that_is_still_being_written,
    written_zeros_take_no_space,
    a_copy_shares_chunks_and_then_goes_its_own_way,
    a_copy_includes_what_was_just_written_through_a_mapping,
    readers_share_a_cache_smaller_than_one_chunk,
);

/// A shared mapping of the start of a file. Its pages stay dirty until it is dropped.
pub struct Mapping {
    start: *mut u8,
    len: usize,
}

impl Mapping {
    pub fn new(file: &File, len: usize) -> Self {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so no memory in use is touched.
        let start = unsafe {
            libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_SHARED, file.as_raw_fd(), 0)
        };
        assert_ne!(start, libc::MAP_FAILED);
        // A child of another test would flush the pages when it lets go of its copy.
        // SAFETY: the advice changes no content.
        assert_eq!(unsafe { libc::madvise(start, len, libc::MADV_DONTFORK) }, 0);
        Self { start: start.cast(), len }
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= self.len);
        // SAFETY: the copy lies within the mapping, and nothing else refers to that.
        unsafe { self.start.add(offset).copy_from(bytes.as_ptr(), bytes.len()) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and is not used again.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}

/// Has the kernel queue the dirty pages, as its flusher may at any moment.
pub fn start_writeback(file: &File) {
    // SAFETY: the call takes plain integers.
    let status =
        unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
    assert_eq!(status, 0);
}

/// Stores `bytes` at `offset` through a shared mapping, with no msync.
fn write_mapped(file: &File, offset: usize, bytes: &[u8]) {
    Mapping::new(file, offset + bytes.len()).write(offset, bytes);
}

fn random_changes_match_a_model_across_remounts(mode: WriteMode) {
    let (mut random, mut model) = (fastrand::Rng::with_seed(1), Vec::new());
    let mut rig = Live::mounted_in(mode, &[]);
    for profile in ["fast", "off", "small", "balanced"] {
        let file = rig.open("mnt/file");
        for step in 0..150 {
            let most = 1 << random.u32(1..19);
            let (start, len) = (random.usize(..2 * MIB), random.usize(1..most));
            let (end, offset) = (start + len, start as u64);
            model.resize(model.len().max(end), 0);
            file.set_len(model.len() as u64).unwrap();
            let bytes = [noise, prose, |len, _| vec![0; len]][random.usize(..3)](len, step);
            match random.u8(..10) {
                0 => {
                    file.set_len(offset).unwrap();
                    model.truncate(start);
                }
                kind @ (1 | 2) => {
                    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                    let flags = if kind == 1 { punch } else { FallocateFlags::ZERO_RANGE };
                    fallocate(&file, flags, offset, len as u64).unwrap();
                    model[start..end].fill(0);
                }
                3 if len <= start => {
                    let (mut from, mut to) = (0, offset);
                    let done = copy_file_range(&file, Some(&mut from), &file, Some(&mut to), len);
                    model.copy_within(..done.unwrap(), start);
                }
                4 => file.sync_data().unwrap(),
                5 => {
                    write_mapped(&file, start, &bytes);
                    model[start..end].copy_from_slice(&bytes);
                }
                _ => {
                    file.write_all_at(&bytes, offset).unwrap();
                    model[start..end].copy_from_slice(&bytes);
                }
            }
        }
        drop(file);
        rig.remount(&["--profile", profile]);
        rig.holds("mnt/file", &model);
    }
}

fn appends_from_several_writers_all_land(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    rig.sh("for w in a b c d; do for n in {1..300}; do echo $w $n >> mnt/log; done & done; wait");
    rig.remount(&[]);
    rig.sh(r"cmp <(sort -sk1,1 mnt/log) <(printf '%s\n' {a,b,c,d}\ {1..300})");
}

fn a_partial_page_is_changed_through_a_write_only_handle(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    rig.put("mnt/file", "0123456789");
    rig.remount(&[]);
    File::options().write(true).open(rig.path("mnt/file")).unwrap().write_all_at(b"x", 4).unwrap();
    rig.remount(&[]);
    rig.holds("mnt/file", "0123x56789");
}

fn direct_and_cached_io_see_each_other(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    rig.put("plain", prose(3 * MIB, 1));
    rig.sh("dd if=plain of=mnt/file bs=1M oflag=direct; cmp plain mnt/file
        for f in plain mnt/file; do printf cached | dd of=$f bs=1 seek=5000 conv=notrunc; done
        dd if=mnt/file bs=64k iflag=direct | cmp plain");
    rig.remount(&[]);
    rig.sh("dd if=mnt/file bs=2M iflag=direct | cmp plain");
}

fn synchronous_writes_survive_a_kill(mode: WriteMode) {
    for flag in [libc::O_SYNC, libc::O_DSYNC, libc::O_SYNC | libc::O_DIRECT] {
        let mut rig = Live::mounted_in(mode, &[]);
        let mut options = File::options();
        options.write(true).create(true).custom_flags(flag);
        let mut file = options.open(rig.path("mnt/file")).unwrap();
        file.write_all(&prose(64 * KIB, 1)).unwrap();
        rig.kill();
        drop(file);
        rig.mount(&[]);
        rig.holds("mnt/file", prose(64 * KIB, 1));
    }
}

fn truncating_down_and_up_again_exposes_only_zeros(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    rig.sh("for f in plain mnt/buffered mnt/stored; do seq 99999 > $f; done; sync mnt/stored
        seq 99999 > mnt/buffered; truncate -s 1001 plain mnt/*; truncate -s 1M plain mnt/*");
    rig.remount(&[]);
    rig.sh("cmp plain mnt/buffered; cmp plain mnt/stored");
}

fn fallocate_extends_unless_told_to_keep_the_size(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    rig.sh("cd mnt; for f in grown kept zeroed; do printf data > $f; done
        fallocate -l 1M grown; fallocate -n -l 1M kept; fallocate -z -o 2 -l 8 zeroed");
    rig.remount(&[]);
    rig.holds("mnt/grown", [&b"data"[..], &vec![0; MIB - 4]].concat());
    rig.holds("mnt/kept", "data");
    rig.holds("mnt/zeroed", "da\0\0\0\0\0\0\0\0");
}

fn seeking_finds_the_data_and_holes_of_a_file_of_terabytes(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    let (far, len) = (5 << 40, 64 * KIB as u64);
    let file = rig.open("mnt/sparse");
    file.write_all_at(&noise(3 * len as usize, 1), far).unwrap();
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, far + len, len)
        .unwrap();
    file.set_len(2 * far).unwrap();
    drop(file);
    rig.remount(&[]);
    let file = rig.open("mnt/sparse");
    assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(0));
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(far));
    assert_eq!(seek(&file, SeekFrom::Hole(far)), Ok(far + len));
    assert_eq!(seek(&file, SeekFrom::Data(far + len)), Ok(far + 2 * len));
    assert_eq!(seek(&file, SeekFrom::Data(far + 3 * len)), Err(Errno::NXIO));
    assert_eq!(seek(&file, SeekFrom::Hole(2 * far)), Err(Errno::NXIO));
    rig.sh("cp mnt/sparse mnt/copy; crimpfs optimize mnt");
    assert!(rig.du("mnt") < MIB as u64);
}

fn seeking_takes_only_whole_pages_for_holes(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    let (file, far) = (rig.open("mnt/sparse"), MIB as u64);
    for at in [10, 4000, 8191, far + 5] {
        file.write_all_at(b"x", at).unwrap();
    }
    drop(file);
    rig.put("mnt/dense", noise(5000, 1));
    rig.remount(&[]);
    let (sparse, dense) = (rig.open("mnt/sparse"), rig.open("mnt/dense"));
    for (file, offset, data, hole) in [
        (&sparse, 0, Ok(0), Ok(8192)),
        (&sparse, 4001, Ok(4001), Ok(8192)),
        (&sparse, 8193, Ok(far), Ok(8193)),
        (&sparse, far + 1, Ok(far + 1), Ok(far + 6)),
        (&sparse, far + 6, Err(Errno::NXIO), Err(Errno::NXIO)),
        (&dense, 4999, Ok(4999), Ok(5000)),
        (&dense, 5000, Err(Errno::NXIO), Err(Errno::NXIO)),
    ] {
        let found = [SeekFrom::Data(offset), SeekFrom::Hole(offset)].map(|to| seek(file, to));
        assert_eq!(found, [data, hole], "from {offset}");
    }
}

fn seeking_counts_data_that_is_still_dirty_in_the_kernel(mode: WriteMode) {
    let rig = Live::mounted_in(mode, &[]);
    let at = MIB as u64;
    for (name, is_sized, is_mapped) in
        [("mnt/extended", false, false), ("mnt/filled", true, false), ("mnt/mapped", true, true)]
    {
        let file = rig.open(name);
        if is_sized {
            file.set_len(4 * at).unwrap();
        }
        let mut mapping = is_mapped.then(|| Mapping::new(&file, 2 * MIB));
        match &mut mapping {
            Some(mapping) => mapping.write(MIB, &[7; 4096]),
            None => file.write_all_at(&[7; 4096], at).unwrap(),
        }
        // Calling a hole data is allowed; calling data a hole loses it.
        let data = seek(&file, SeekFrom::Data(0));
        assert!(data.is_ok_and(|data| data <= at), "{name}: data at {data:?}");
        let hole = seek(&file, SeekFrom::Hole(at));
        assert!(hole.is_ok_and(|hole| hole >= at + 4096), "{name}: a hole at {hole:?}");
    }
}

fn seeking_counts_writes_that_are_already_queued(mode: WriteMode) {
    let rig = Live::mounted_in(mode, &[]);
    let content = prose(24 * MIB, 1);
    for round in 0..4 {
        let file = rig.open(format!("mnt/{round}"));
        file.set_len(32 * MIB as u64).unwrap();
        let mut mapping = Mapping::new(&file, content.len());
        match round % 2 {
            0 => file.write_all_at(&content, 0).unwrap(),
            _ => mapping.write(0, &content),
        }
        start_writeback(&file);
        let last = (content.len() - 1) as u64;
        match round / 2 {
            0 => assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(last + 1), "round {round}"),
            _ => assert_eq!(seek(&file, SeekFrom::Data(last)), Ok(last), "round {round}"),
        }
    }
}

fn seeking_sees_past_hundreds_of_holes_that_dirty_pages_have_filled(mode: WriteMode) {
    let rig = Live::mounted_in(mode, &[]);
    let (file, page, pages) = (rig.open("mnt/file"), 4 * KIB, 400);
    file.set_len(8 * MIB as u64).unwrap();
    for index in (0..pages).step_by(2) {
        file.write_all_at(&noise(page, 1), (index * page) as u64).unwrap();
    }
    file.sync_all().unwrap();
    let mut mapping = Mapping::new(&file, pages * page);
    for index in (1..pages).step_by(2) {
        mapping.write(index * page, &noise(page, 2));
    }
    let end = (pages * page) as u64;
    assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(end));
    assert_eq!(seek(&file, SeekFrom::Data(end)), Err(Errno::NXIO));
}

fn sparse_aware_tools_copy_a_file_that_is_still_being_written(mode: WriteMode) {
    let rig = Live::mounted_in(mode, &[]);
    // The writer is this shell itself, since any process that closes the file flushes it.
    rig.sh(r#"mkdir out; truncate -s 4M mnt/file plain; printf data 1<> plain
        for copy in 'cp mnt/file out' 'tar -cSC mnt file | tar -xC out'; do
            rm -f out/file; : > mnt/file; truncate -s 4M mnt/file; mkfifo go
            (read -r < go; eval "$copy") &
            exec 3<> mnt/file 4>&1 >&3; printf data; echo > go; wait $!; exec 3>&- >&4
            rm go; cmp plain out/file
        done"#);
}

fn written_zeros_take_no_space(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    rig.put("mnt/zeros", vec![0; 16 * MIB]);
    assert_eq!(rig.stat("mnt/zeros", "saved/hole_bytes"), 16 * MIB as u64);
    rig.remount(&[]);
    rig.holds("mnt/zeros", vec![0; 16 * MIB]);
}

fn a_copy_shares_chunks_and_then_goes_its_own_way(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    let mut content = noise(4 * MIB, 1);
    rig.put("mnt/original", &content);
    std::fs::copy(rig.path("mnt/original"), rig.path("mnt/copy")).unwrap();
    assert!(rig.stat("mnt", "stored_bytes") < 5 * MIB as u64);
    rig.open("mnt/original").write_all_at(b"changed", 999).unwrap();
    rig.remount(&[]);
    rig.holds("mnt/copy", &content);
    content[999..1006].copy_from_slice(b"changed");
    rig.sh("rm mnt/copy; crimpfs optimize mnt");
    rig.remount(&[]);
    rig.holds("mnt/original", &content);
}

fn a_copy_includes_what_was_just_written_through_a_mapping(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    let (source, copy) = (rig.open("mnt/source"), rig.open("mnt/copy"));
    source.set_len(MIB as u64).unwrap();
    write_mapped(&source, 0, &prose(MIB, 1));
    assert_eq!(copy_file_range(&source, None, &copy, None, 2 * MIB), Ok(MIB));
    drop((source, copy));
    rig.remount(&[]);
    rig.holds("mnt/copy", prose(MIB, 1));
}

fn readers_share_a_cache_smaller_than_one_chunk(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &[]);
    rig.put("plain", prose(6 * MIB, 1));
    rig.sh("cp plain mnt/file");
    rig.remount(&["--cache-size", "64KiB"]);
    rig.sh("seq 4 | xargs -P4 -I{} sh -c 'dd if=mnt/file bs=100k iflag=direct | cmp plain'");
}
