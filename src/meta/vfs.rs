//! The C callbacks through which SQLite reaches a `Volume`.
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

use super::volume::{CHECKSUM, Open, PAGE, Volume};
use crate::error::{Context, Error, Result};

pub const NAME: &CStr = c"crimpfs";

thread_local! {
    static CAUSE: RefCell<Option<Error>> = const { RefCell::new(None) };
}

/// Why this thread's last failing I/O failed, which SQLite's own codes do not tell.
pub fn take_cause() -> Option<Error> {
    CAUSE.take()
}

#[repr(C)]
struct Handle {
    base: sqlite3_file,
    open: *mut Open,
}

fn status(result: Result<()>) -> c_int {
    let Err(error) = result else { return ffi::SQLITE_OK };
    let code = if matches!(error, Error::NoSpace) { ffi::SQLITE_FULL } else { ffi::SQLITE_IOERR };
    CAUSE.set(Some(error));
    code
}

unsafe fn state<'a>(file: *mut sqlite3_file) -> &'a mut Open {
    unsafe { &mut *(*file.cast::<Handle>()).open }
}

unsafe fn resolve(path: *const c_char) -> Result<(Arc<Volume>, String)> {
    let find = || {
        let (id, name) = (!path.is_null())
            .then(|| unsafe { CStr::from_ptr(path) })?
            .to_str()
            .ok()?
            .split_once('/')?;
        Some((Volume::find(id.parse().ok()?)?, name.to_owned()))
    };
    find().ok_or_else(|| Error::Failed("SQLite asked for a file outside the store".into()))
}

unsafe extern "C" fn open(
    _: *mut sqlite3_vfs,
    path: *const c_char,
    file: *mut sqlite3_file,
    flags: c_int,
    out: *mut c_int,
) -> c_int {
    unsafe { (*file).pMethods = ptr::null() };
    status(unsafe { resolve(path) }.and_then(|(volume, name)| {
        let open = Box::into_raw(Box::new(Open::new(volume, name, flags)?));
        unsafe {
            file.cast::<Handle>().write(Handle { base: sqlite3_file { pMethods: &METHODS }, open })
        };
        if !out.is_null() {
            unsafe { *out = flags };
        }
        Ok(())
    }))
}

unsafe extern "C" fn delete(_: *mut sqlite3_vfs, path: *const c_char, _: c_int) -> c_int {
    status(
        unsafe { resolve(path) }
            .and_then(|(volume, name)| volume.disk.remove(&name).context(&name)),
    )
}

unsafe extern "C" fn access(
    _: *mut sqlite3_vfs,
    path: *const c_char,
    _: c_int,
    out: *mut c_int,
) -> c_int {
    let size = unsafe { resolve(path) }.and_then(|(volume, name)| volume.disk.size_of(&name));
    status(size.map(|size| unsafe { *out = (size > 0).into() }))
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
    let mut open = unsafe { Box::from_raw(state(file)) };
    open.lock(0..8, ffi::SQLITE_SHM_UNLOCK)
}

unsafe extern "C" fn read(
    file: *mut sqlite3_file,
    buffer: *mut c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    match unsafe {
        state(file).read(slice::from_raw_parts_mut(buffer.cast(), len as usize), offset as u64)
    } {
        Ok(false) => ffi::SQLITE_IOERR_SHORT_READ,
        result => status(result.map(drop)),
    }
}

unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    data: *const c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    status(unsafe {
        state(file).write(slice::from_raw_parts(data.cast(), len as usize), offset as u64)
    })
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, size: i64) -> c_int {
    let open = unsafe { state(file) };
    status(open.file.truncate(size as u64).context(&open.name))
}

unsafe extern "C" fn sync(file: *mut sqlite3_file, _: c_int) -> c_int {
    status(unsafe { state(file) }.sync())
}

unsafe extern "C" fn size(file: *mut sqlite3_file, out: *mut i64) -> c_int {
    let open = unsafe { state(file) };
    status(open.file.size().context_of_read(&open.name).map(|size| unsafe { *out = size as i64 }))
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
        regions.push((0..len / 8).map(|_| AtomicU64::new(0)).collect());
    }
    // Regions never move or shrink while the volume lives, and atomics may be written through a shared pointer.
    unsafe {
        *out = regions
            .get(region as usize)
            .map_or(ptr::null_mut(), |region| region.as_ptr().cast_mut().cast())
    };
    ffi::SQLITE_OK
}

unsafe extern "C" fn lock_index(
    file: *mut sqlite3_file,
    first: c_int,
    count: c_int,
    flags: c_int,
) -> c_int {
    unsafe { state(file) }.lock(first as usize..(first + count) as usize, flags)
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
