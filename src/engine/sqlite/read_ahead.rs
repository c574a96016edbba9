//! SQLite checks a table from its last page to its first, which the kernel does not read ahead for. A database that is
//! not in the cache would then be read a page at a time, and take many times as long.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fs::File;
use std::num::NonZeroU64;
use std::sync::Arc;

const WINDOW: u64 = 4 << 20;
/// The kernel may cut a longer request short.
const REQUEST: u64 = 128 << 10;

thread_local! {
    /// The file that is being checked, and its windows that have been asked for.
    static CHECKED: RefCell<Option<(Arc<File>, HashSet<u64>)>> = const { RefCell::new(None) };
}

pub fn during<T>(file: &Arc<File>, check: impl FnOnce() -> T) -> T {
    CHECKED.set(Some((Arc::clone(file), HashSet::new())));
    let outcome = check();
    CHECKED.take();
    outcome
}

/// SQLite is about to read there.
pub fn around(offset: u64) {
    CHECKED.with_borrow_mut(|checked| {
        let start = offset / WINDOW * WINDOW;
        if let Some((file, asked)) = checked
            && asked.insert(start)
        {
            for at in (start..start + WINDOW).step_by(REQUEST as usize) {
                // It is only advice.
                let _ = rustix::fs::fadvise(&**file, at, NonZeroU64::new(REQUEST), rustix::fs::Advice::WillNeed);
            }
        }
    });
}
