//! Gets every page of a read transaction out of SQLite's pager, in order and unchanged, with no build flag.
//!
//! The backup API copies pages into a second database. Ours lives on the *sink* VFS, which stores nothing and
//! hands each page on as it spills from a tiny cache. Page 1 never spills, and the API rewrites its header, so
//! the source is opened on the *tap* VFS: the ordinary one, except that it remembers page 1 as the pager reads it.

#![allow(unsafe_code, reason = "a VFS is a table of C callbacks")]

use std::cell::RefCell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::Once;
use std::{mem, ptr, slice};

use rusqlite::{Connection, ffi};

use super::read_ahead;

pub const TAP: &CStr = c"lastset-tap";
pub const SINK: &CStr = c"lastset-sink";
pub const MAGIC: &[u8; 16] = b"SQLite format 3\0";

/// Pages as the sink received them.
#[derive(Default)]
pub struct Spill {
    /// The file offset and the length of each page.
    pub writes: Vec<(u64, usize)>,
    pub bytes: Vec<u8>,
}

// SQLite calls a VFS on the thread that called it, so these need no lock.
thread_local! {
    static FIRST_PAGE: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) };
    static SPILL: RefCell<Spill> = RefCell::default();
}

/// The page 1 that this thread last read through the tap.
pub fn take_first_page() -> Option<Vec<u8>> {
    FIRST_PAGE.take()
}

/// Moves what this thread's sink has received into `into`, whose buffers are used next.
pub fn take_spill(into: &mut Spill) {
    into.writes.clear();
    into.bytes.clear();
    SPILL.with_borrow_mut(|spill| mem::swap(spill, into));
}

/// Keeps `quick_check` from running the checks of virtual tables, which may need the application's own code.
pub fn drop_modules(connection: &Connection) {
    // SAFETY: the handle is open for as long as `connection` is borrowed, and a null list is allowed.
    unsafe { ffi::sqlite3_drop_modules(connection.handle(), ptr::null_mut()) };
}

pub fn register() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        // SAFETY: SQLite returns null or its default VFS, which lives as long as the process.
        let Some(default) = (unsafe { ffi::sqlite3_vfs_find(ptr::null()).as_ref() }) else { return };
        let size = tap_offset(default) + size_of::<Tap>();
        let tap = ffi::sqlite3_vfs { zName: TAP.as_ptr(), szOsFile: size as c_int, xOpen: Some(tap_open), ..*default };
        let sink = ffi::sqlite3_vfs {
            zName: SINK.as_ptr(),
            szOsFile: size_of::<ffi::sqlite3_file>() as c_int,
            xOpen: Some(sink_open),
            xDelete: Some(sink_delete),
            xAccess: Some(sink_access),
            ..*default
        };
        for vfs in [tap, sink] {
            // SAFETY: the leaked table outlives every connection. A failure shows as "no such vfs" on opening.
            unsafe { ffi::sqlite3_vfs_register(Box::leak(Box::new(vfs)), 0) };
        }
    });
}

type File = *mut ffi::sqlite3_file;

/// The tap's state for one file. It lies behind the real file object, in the extra room that the tap VFS asks for.
#[repr(C)]
struct Tap {
    /// This field comes first, so that a file's `pMethods` points at the whole `Tap`.
    methods: ffi::sqlite3_io_methods,
    real_read: Option<unsafe extern "C" fn(File, *mut c_void, c_int, i64) -> c_int>,
}

fn tap_offset(default: &ffi::sqlite3_vfs) -> usize {
    (default.szOsFile as usize).next_multiple_of(align_of::<Tap>())
}

unsafe extern "C" fn tap_open(
    _vfs: *mut ffi::sqlite3_vfs,
    name: ffi::sqlite3_filename,
    file: File,
    flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    // SAFETY: the default VFS exists, or this one would not. `file` has the size that `register` asked for and is
    // aligned to 8, so a `Tap` fits at `tap_offset`; it lives exactly as long as the file object that points to it.
    unsafe {
        let default = ffi::sqlite3_vfs_find(ptr::null());
        let Some(open) = (*default).xOpen else { return ffi::SQLITE_CANTOPEN };
        let code = open(default, name, file, flags, out_flags);
        if code == ffi::SQLITE_OK && !(*file).pMethods.is_null() {
            let real = *(*file).pMethods;
            let tap = file.byte_add(tap_offset(&*default)).cast::<Tap>();
            tap.write(Tap {
                methods: ffi::sqlite3_io_methods { xRead: Some(tap_read), ..real },
                real_read: real.xRead,
            });
            (*file).pMethods = tap.cast();
        }
        code
    }
}

unsafe extern "C" fn tap_read(file: File, buffer: *mut c_void, length: c_int, offset: i64) -> c_int {
    read_ahead::around(offset as u64);
    // SAFETY: only `tap_open` installs this function, in a table that is the start of a `Tap`. After a read that
    // succeeded, all `length` bytes of `buffer` are filled.
    unsafe {
        let Some(read) = (*(*file).pMethods.cast::<Tap>()).real_read else { return ffi::SQLITE_IOERR_READ };
        let code = read(file, buffer, length, offset);
        if code == ffi::SQLITE_OK && length >= 512 && length.count_ones() == 1 {
            let page = slice::from_raw_parts(buffer.cast::<u8>(), length as usize);
            if page.starts_with(MAGIC) {
                FIRST_PAGE.set(Some(page.to_vec()));
            }
        }
        code
    }
}

static SINK_METHODS: ffi::sqlite3_io_methods = ffi::sqlite3_io_methods {
    iVersion: 1,
    xClose: Some(nothing),
    xRead: Some(sink_read),
    xWrite: Some(sink_write),
    xTruncate: Some(ignore::<i64>),
    xSync: Some(ignore::<c_int>),
    xFileSize: Some(answer_zero::<i64>),
    xLock: Some(ignore::<c_int>),
    xUnlock: Some(ignore::<c_int>),
    xCheckReservedLock: Some(answer_zero::<c_int>),
    xFileControl: Some(sink_control),
    xSectorSize: None,
    xDeviceCharacteristics: Some(nothing),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};

unsafe extern "C" fn sink_open(
    _vfs: *mut ffi::sqlite3_vfs,
    _name: ffi::sqlite3_filename,
    file: File,
    flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    let is_database = flags & ffi::SQLITE_OPEN_MAIN_DB != 0;
    // SAFETY: SQLite passes a file object of the size we asked for, and `out_flags` is null or writable.
    unsafe {
        (*file).pMethods = if is_database { &raw const SINK_METHODS } else { ptr::null() };
        if let Some(out_flags) = out_flags.as_mut() {
            *out_flags = flags;
        }
    }
    if is_database { ffi::SQLITE_OK } else { ffi::SQLITE_CANTOPEN }
}

extern "C" fn sink_delete(_vfs: *mut ffi::sqlite3_vfs, _name: *const c_char, _sync: c_int) -> c_int {
    ffi::SQLITE_OK
}

unsafe extern "C" fn sink_access(
    _vfs: *mut ffi::sqlite3_vfs,
    _name: *const c_char,
    _what: c_int,
    out: *mut c_int,
) -> c_int {
    // SAFETY: SQLite passes a writable result.
    unsafe { out.write(0) };
    ffi::SQLITE_OK
}

unsafe extern "C" fn sink_read(_file: File, buffer: *mut c_void, length: c_int, _offset: i64) -> c_int {
    // SAFETY: SQLite passes a buffer of `length` bytes, and wants it zeroed on a short read.
    unsafe { buffer.cast::<u8>().write_bytes(0, length as usize) };
    ffi::SQLITE_IOERR_SHORT_READ
}

unsafe extern "C" fn sink_write(_file: File, buffer: *const c_void, length: c_int, offset: i64) -> c_int {
    // SAFETY: SQLite passes `length` initialised bytes.
    let page = unsafe { slice::from_raw_parts(buffer.cast::<u8>(), length as usize) };
    SPILL.with_borrow_mut(|spill| {
        spill.writes.push((offset as u64, page.len()));
        spill.bytes.extend_from_slice(page);
    });
    ffi::SQLITE_OK
}

extern "C" fn sink_control(_file: File, _operation: c_int, _argument: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

extern "C" fn nothing(_file: File) -> c_int {
    0
}

extern "C" fn ignore<T>(_file: File, _value: T) -> c_int {
    ffi::SQLITE_OK
}

unsafe extern "C" fn answer_zero<T: Default>(_file: File, out: *mut T) -> c_int {
    // SAFETY: SQLite passes a writable result.
    unsafe { out.write(T::default()) };
    ffi::SQLITE_OK
}
