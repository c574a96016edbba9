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
    let mut a = a.peekable();
    let mut b = b.peekable();
    Box::new(std::iter::from_fn(move || {
        let order = match (a.peek(), b.peek()) {
            (None, None) => return None,
            (Some(Ok(a)), Some(Ok(b))) => a.path().cmp(b.path()),
            (Some(Err(_)), _) | (_, None) => Ordering::Less,
            _ => Ordering::Greater,
        };
        Some(next_pair(&mut a, &mut b, order))
    }))
}

/// Advances the side that has the lower path, or both if their paths are equal.
fn next_pair<A, B>(
    a: &mut Peekable<Sorted<A>>,
    b: &mut Peekable<Sorted<B>>,
    order: Ordering,
) -> Result<(Option<A>, Option<B>)> {
    let from_a = a.next_if(|_| order.is_le()).transpose()?;
    let from_b = b.next_if(|_| order.is_ge()).transpose()?;
    Ok((from_a, from_b))
}

/// Merges two streams. Where both have a path, `newer` counts.
pub fn overlay<'a, T: HasPath + 'a>(older: Sorted<'a, T>, newer: Sorted<'a, T>) -> Sorted<'a, T> {
    Box::new(side_by_side(older, newer).filter_map(|pair| match pair {
        Ok((old, new)) => new.or(old).map(Ok),
        Err(error) => Some(Err(error)),
    }))
}
