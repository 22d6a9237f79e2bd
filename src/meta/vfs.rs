//! The C callbacks through which SQLite reaches a `Volume`.
//!
//! rusqlite has no way to write a VFS, and SQLite's own checksum VFS would do its I/O past the `Disk` on which the
//! tests cut the power.
//!
//! Safety, for every callback here: SQLite passes pointers that are valid for the stated lengths,
//! calls file methods only between a successful `open` and `close`, and never uses one file from two
//! threads at once.

use std::cell::RefCell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::{AtomicU64, Ordering, fence};
use std::sync::{Arc, Once};
use std::{ptr, slice};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_vfs};

use super::volume::{CHECKSUM, LockMode, PAGE, Read, Volume, VolumeFile};
use crate::error::{Context, Error, Result};

pub const NAME: &CStr = c"crimpfs";

thread_local! {
    static CAUSE: RefCell<Option<Error>> = const { RefCell::new(None) };
}

/// Why this thread's last failing I/O failed, which SQLite's own codes do not tell.
pub fn take_cause() -> Option<Error> {
    CAUSE.take()
}

pub fn forget_cause() {
    CAUSE.set(None);
}

#[repr(C)]
struct Handle {
    base: sqlite3_file,
    open: *mut VolumeFile,
}

fn status(result: Result<()>) -> c_int {
    match result {
        Ok(()) => ffi::SQLITE_OK,
        Err(error) => failure(error),
    }
}

/// Keeps the error for `take_cause`, and gives SQLite's code for it.
fn failure(error: Error) -> c_int {
    let code = if matches!(error, Error::NoSpace) { ffi::SQLITE_FULL } else { ffi::SQLITE_IOERR };
    CAUSE.set(Some(error));
    code
}

unsafe fn state<'a>(file: *mut sqlite3_file) -> &'a mut VolumeFile {
    unsafe { &mut *(*file.cast::<Handle>()).open }
}

/// The volume and the file's name in it, from a path that `Volume::path` made.
unsafe fn resolve(path: *const c_char) -> Result<(Arc<Volume>, String)> {
    if !path.is_null()
        && let Ok(path) = unsafe { CStr::from_ptr(path) }.to_str()
        && let Some((id, name)) = path.split_once('/')
        && let Some(volume) = id.parse().ok().and_then(Volume::find)
    {
        return Ok((volume, name.to_owned()));
    }
    Err(Error::Failed("SQLite asked for a file outside the store".into()))
}

unsafe extern "C" fn open(
    _: *mut sqlite3_vfs,
    path: *const c_char,
    file: *mut sqlite3_file,
    flags: c_int,
    out: *mut c_int,
) -> c_int {
    // This tells SQLite not to close a file that failed to open.
    unsafe { (*file).pMethods = ptr::null() };
    let opened =
        unsafe { resolve(path) }.and_then(|(volume, name)| VolumeFile::new(volume, name, flags));
    let open = match opened {
        Ok(open) => Box::into_raw(Box::new(open)),
        Err(error) => return failure(error),
    };
    let handle = Handle { base: sqlite3_file { pMethods: &METHODS }, open };
    unsafe { file.cast::<Handle>().write(handle) };
    if !out.is_null() {
        unsafe { *out = flags };
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn delete(_: *mut sqlite3_vfs, path: *const c_char, _: c_int) -> c_int {
    match unsafe { resolve(path) } {
        Ok((volume, name)) => status(volume.disk.remove(&name).context(&name)),
        Err(error) => failure(error),
    }
}

/// As in SQLite's own VFS, an empty file counts as missing.
unsafe extern "C" fn access(
    _: *mut sqlite3_vfs,
    path: *const c_char,
    _: c_int,
    out: *mut c_int,
) -> c_int {
    match unsafe { resolve(path) }.and_then(|(volume, name)| volume.disk.size_of(&name)) {
        Ok(size) => unsafe { *out = (size > 0).into() },
        Err(error) => return failure(error),
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn full_path(
    _: *mut sqlite3_vfs,
    path: *const c_char,
    room: c_int,
    out: *mut c_char,
) -> c_int {
    let len = unsafe { CStr::from_ptr(path) }.count_bytes() + 1;
    if len > room as usize {
        return ffi::SQLITE_CANTOPEN;
    }
    unsafe { ptr::copy_nonoverlapping(path, out, len) };
    ffi::SQLITE_OK
}

unsafe extern "C" fn close(file: *mut sqlite3_file) -> c_int {
    drop(unsafe { Box::from_raw(state(file)) });
    ffi::SQLITE_OK
}

unsafe extern "C" fn read(
    file: *mut sqlite3_file,
    buffer: *mut c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    let buffer = unsafe { slice::from_raw_parts_mut(buffer.cast(), len as usize) };
    match unsafe { state(file) }.read(buffer, offset as u64) {
        Ok(Read::Whole) => ffi::SQLITE_OK,
        Ok(Read::Short) => ffi::SQLITE_IOERR_SHORT_READ,
        Err(error) => failure(error),
    }
}

unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    data: *const c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    let data = unsafe { slice::from_raw_parts(data.cast(), len as usize) };
    status(unsafe { state(file) }.write(data, offset as u64))
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, size: i64) -> c_int {
    status(unsafe { state(file) }.truncate(size as u64))
}

unsafe extern "C" fn sync(file: *mut sqlite3_file, _: c_int) -> c_int {
    status(unsafe { state(file) }.sync())
}

unsafe extern "C" fn size(file: *mut sqlite3_file, out: *mut i64) -> c_int {
    match unsafe { state(file) }.size() {
        Ok(size) => unsafe { *out = size as i64 },
        Err(error) => return failure(error),
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn ignore(_: *mut sqlite3_file, _: c_int) -> c_int {
    ffi::SQLITE_OK
}

unsafe extern "C" fn is_reserved(_: *mut sqlite3_file, out: *mut c_int) -> c_int {
    unsafe { *out = 0 };
    ffi::SQLITE_OK
}

unsafe extern "C" fn control(_: *mut sqlite3_file, _: c_int, _: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

unsafe extern "C" fn sector_size(_: *mut sqlite3_file) -> c_int {
    PAGE as c_int
}

unsafe extern "C" fn characteristics(_: *mut sqlite3_file) -> c_int {
    ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE
}

unsafe extern "C" fn map_index(
    file: *mut sqlite3_file,
    region: c_int,
    len: c_int,
    extend: c_int,
    out: *mut *mut c_void,
) -> c_int {
    let mut regions = unsafe { state(file) }.volume.index.lock();
    while extend != 0 && regions.len() <= region as usize {
        let words = len as usize / size_of::<AtomicU64>();
        regions.push((0..words).map(|_| AtomicU64::new(0)).collect());
    }
    // Regions never move or shrink while the volume lives, and atomics may be written through a shared pointer.
    let address = match regions.get(region as usize) {
        Some(region) => region.as_ptr().cast_mut().cast(),
        None => ptr::null_mut(),
    };
    unsafe { *out = address };
    ffi::SQLITE_OK
}

unsafe extern "C" fn lock_index(
    file: *mut sqlite3_file,
    first: c_int,
    count: c_int,
    flags: c_int,
) -> c_int {
    let open = unsafe { state(file) };
    let slots = first as usize..(first + count) as usize;
    if flags & ffi::SQLITE_SHM_LOCK == 0 {
        open.unlock(slots);
        return ffi::SQLITE_OK;
    }
    let is_exclusive = flags & ffi::SQLITE_SHM_EXCLUSIVE != 0;
    let mode = if is_exclusive { LockMode::Exclusive } else { LockMode::Shared };
    if open.try_lock(slots, mode) { ffi::SQLITE_OK } else { ffi::SQLITE_BUSY }
}

unsafe extern "C" fn barrier(_: *mut sqlite3_file) {
    fence(Ordering::SeqCst);
}

static METHODS: ffi::sqlite3_io_methods = ffi::sqlite3_io_methods {
    iVersion: 2,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(sync),
    xFileSize: Some(size),
    xLock: Some(ignore),
    xUnlock: Some(ignore),
    xCheckReservedLock: Some(is_reserved),
    xFileControl: Some(control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(characteristics),
    xShmMap: Some(map_index),
    xShmLock: Some(lock_index),
    xShmBarrier: Some(barrier),
    xShmUnmap: Some(ignore),
    xFetch: None,
    xUnfetch: None,
};

/// Makes `NAME` known to SQLite.
pub fn register() {
    static ONCE: Once = Once::new();
    ONCE.call_once(install);
}

fn install() {
    // SAFETY: SQLite always has a default VFS, whose clock, sleep and randomness methods use none of its
    // state. Ours is leaked, so it outlives every connection.
    unsafe {
        let vfs = sqlite3_vfs {
            szOsFile: size_of::<Handle>() as c_int,
            pNext: ptr::null_mut(),
            zName: NAME.as_ptr(),
            xOpen: Some(open),
            xDelete: Some(delete),
            xAccess: Some(access),
            xFullPathname: Some(full_path),
            ..*ffi::sqlite3_vfs_find(ptr::null())
        };
        ffi::sqlite3_vfs_register(Box::leak(Box::new(vfs)), 0);
    }
}

/// Makes a new database leave room for the checksum at the end of each page.
pub fn reserve_checksums(connection: &rusqlite::Connection) {
    let mut bytes = CHECKSUM as c_int;
    // SAFETY: the handle is live, and this control takes a pointer to one int.
    unsafe {
        ffi::sqlite3_file_control(
            connection.handle(),
            c"main".as_ptr(),
            ffi::SQLITE_FCNTL_RESERVE_BYTES,
            (&raw mut bytes).cast(),
        )
    };
}
