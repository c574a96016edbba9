//! Reads ahead for SQLite's checks.
//!
//! SQLite checks a table from its last page to its first, which the kernel does not read ahead for. A database that is
//! not in the cache would then be read a page at a time, and take many times as long.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fs::File;
use std::num::NonZeroU64;
use std::sync::Arc;

use rustix::fs::{Advice, fadvise};

/// How much of the file is read ahead around each read.
const WINDOW: u64 = 4 << 20;
/// The size of one request to the kernel, which may cut a longer request short.
const REQUEST: u64 = 128 << 10;

struct CheckedFile {
    file: Arc<File>,
    /// The offsets of the windows that have been requested already.
    requested: HashSet<u64>,
}

thread_local! {
    static CHECKED: RefCell<Option<CheckedFile>> = const { RefCell::new(None) };
}

/// Runs `check`, and reads ahead in `file` for as long as that takes.
pub fn during<T>(file: &Arc<File>, check: impl FnOnce() -> T) -> T {
    CHECKED.set(Some(CheckedFile { file: Arc::clone(file), requested: HashSet::new() }));
    let outcome = check();
    CHECKED.take();
    outcome
}

/// Requests the window around `offset`, where SQLite is about to read.
pub fn around(offset: u64) {
    CHECKED.with_borrow_mut(|checked| {
        let start = offset / WINDOW * WINDOW;
        if let Some(CheckedFile { file, requested }) = checked
            && requested.insert(start)
        {
            for at in (start..start + WINDOW).step_by(REQUEST as usize) {
                // This is only advice to the kernel, so a failure does no harm.
                let _ = fadvise(&**file, at, NonZeroU64::new(REQUEST), Advice::WillNeed);
            }
        }
    });
}
