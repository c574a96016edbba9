//! The part of a tree that a restore is asked for.

use super::needs::Needs;
use crate::engine::files::entry::{Entry, FileKind};
use crate::engine::files::listing::{Header, Listings, Rules};
use crate::engine::files::merge::{Sorted, overlay, side_by_side};
use crate::error::Result;
use crate::model::{Digest, FilePath, Monitor};

#[derive(Clone)]
pub struct Selection {
    listings: Listings,
    /// The listings that make up the tree, oldest first.
    chain: Vec<Digest>,
    /// The outermost paths that are restored with all that is in them, in order.
    pub tops: Vec<FilePath>,
    /// The roots and the rules of the backup.
    pub(super) roots: Vec<FilePath>,
    pub(super) rules: Option<Rules>,
    /// False if listings are lost. The tree may then have had files that these listings do not name.
    pub is_exact: bool,
    /// Earlier versions in place of files that are lost, sorted by path.
    stand_ins: Vec<Entry>,
}

impl Selection {
    /// With no `paths`, the whole tree is selected.
    pub fn new(listings: &Listings, chain: Vec<Digest>, paths: &[FilePath]) -> Result<Self> {
        let mut roots = Vec::new();
        let mut rules = None;
        if let Some(newest) = chain.last() {
            Header { roots, rules, .. } = listings.header(*newest)?;
        }
        let holds_a_root = |path: &FilePath| roots.iter().any(|root| root.is_within(path));
        let is_in_tree = |path: &FilePath| roots.iter().any(|root| path.is_within(root));
        let whole_roots = roots.iter().filter(|root| paths.is_empty() || paths.iter().any(|path| root.is_within(path)));
        // A path above the roots stands for those roots, and is no top itself.
        let other_paths = paths.iter().filter(|path| is_in_tree(path) || !holds_a_root(path));
        let mut tops: Vec<FilePath> = whole_roots.chain(other_paths).cloned().collect();
        tops.sort();
        tops.dedup_by(|next, kept| next.is_within(kept));
        Ok(Self { listings: listings.clone(), chain, tops, roots, rules, is_exact: true, stand_ins: Vec::new() })
    }

    pub fn with(self, stand_ins: Vec<Entry>) -> Self {
        Self { stand_ins, ..self }
    }

    pub fn top_of(&self, path: &FilePath) -> Option<&FilePath> {
        self.tops[..self.tops.partition_point(|top| top <= path)].last().filter(|top| path.is_within(top))
    }

    /// What is chosen, and the folders on the way to it.
    pub fn entries(&self) -> Result<Sorted<'_, Entry>> {
        let is_on_way =
            |entry: &Entry| entry.kind == FileKind::Folder && self.tops.iter().any(|top| top.is_within(&entry.path));
        let is_beyond =
            |entry: &Entry| self.tops.last().is_none_or(|last| entry.path > *last && !entry.path.is_within(last));
        let is_wanted = move |entry: &Entry| {
            entry.kind != FileKind::Deleted && (self.top_of(&entry.path).is_some() || is_on_way(entry))
        };
        let mut entries = self.listings.fold(&self.chain)?;
        if !self.stand_ins.is_empty() {
            entries = overlay(entries, Box::new(self.stand_ins.iter().cloned().map(Ok)));
        }
        let entries = entries.take_while(move |entry| !entry.as_ref().is_ok_and(is_beyond));
        Ok(Box::new(entries.filter(move |entry| match entry {
            Ok(entry) => is_wanted(entry),
            Err(_) => true,
        })))
    }

    /// What is chosen, without the folders on the way.
    pub fn chosen(&self) -> Result<Sorted<'_, Entry>> {
        let is_on_way = |entry: &Entry| self.top_of(&entry.path).is_none();
        Ok(Box::new(self.entries()?.filter(move |entry| !entry.as_ref().is_ok_and(is_on_way))))
    }

    /// Each chosen path, with what this selection and the `other` have for it.
    pub fn beside<'a>(&'a self, other: &'a Self) -> Result<Sorted<'a, (Option<Entry>, Option<Entry>)>> {
        Ok(side_by_side(self.chosen()?, other.chosen()?))
    }

    /// Also returns the tops that the tree does not have.
    pub fn needs(&self, monitor: &dyn Monitor) -> Result<(Needs, Vec<FilePath>)> {
        let mut absent = self.tops.clone();
        let note_top = |entry: &Result<Entry>| {
            absent.retain(|top| !entry.as_ref().is_ok_and(|entry| entry.path.is_within(top)));
        };
        let needs = Needs::of(self.chosen()?.inspect(note_top), monitor)?;
        Ok((needs, absent))
    }
}
