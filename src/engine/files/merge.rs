//! Joins streams that are sorted by path, so that no tree ever has to fit in memory.

use std::cmp::Ordering;
use std::iter::Peekable;

use crate::error::Result;
use crate::model::FilePath;

pub type Sorted<'a, T> = Box<dyn Iterator<Item = Result<T>> + 'a>;

pub trait HasPath {
    fn path(&self) -> &FilePath;
}

/// Each path once, with what either side has for it.
pub fn side_by_side<'a, A: HasPath + 'a, B: HasPath + 'a>(
    a: Sorted<'a, A>,
    b: Sorted<'a, B>,
) -> Sorted<'a, (Option<A>, Option<B>)> {
    fn take<T>(side: &mut Peekable<Sorted<T>>, is_due: bool) -> Result<Option<T>> {
        side.next_if(|_| is_due).transpose()
    }
    let (mut a, mut b) = (a.peekable(), b.peekable());
    Box::new(std::iter::from_fn(move || {
        let order = match (a.peek(), b.peek()) {
            (None, None) => return None,
            (Some(Ok(a)), Some(Ok(b))) => a.path().cmp(b.path()),
            (Some(Err(_)), _) | (_, None) => Ordering::Less,
            _ => Ordering::Greater,
        };
        Some(take(&mut a, order.is_le()).and_then(|a| Ok((a, take(&mut b, order.is_ge())?))))
    }))
}

/// Where both have a path, `newer` counts.
pub fn overlay<'a, T: HasPath + 'a>(older: Sorted<'a, T>, newer: Sorted<'a, T>) -> Sorted<'a, T> {
    Box::new(side_by_side(older, newer).filter_map(|pair| pair.map(|(old, new)| new.or(old)).transpose()))
}
