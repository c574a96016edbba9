//! Compares the walk of a tree with the tree as it last was, path by path. It streams the files that are due, and
//! writes the new listing.
//!
//! An entry that the walk does not meet counts as deleted only if the walk could have seen it. What lies in an
//! unreadable folder, or on a share that is not mounted, stays as it last was.

use std::collections::HashMap;
use std::io;

use serde::Serialize;

use super::read::{self, LARGEST_READ_AHEAD, Opened};
use super::reading::{Ending, Reading};
use super::take::Taker;
use super::walk::Visited;
use crate::engine::files::content::Content;
use crate::engine::files::entry::{Doubt, Entry, FileKind, FileTime, Status};
use crate::engine::files::listing::Writer;
use crate::error::Result;
use crate::model::{Coverage, FileFindings, FilePath};

#[derive(Clone, Debug, Default, Serialize)]
pub struct TreeStatistics {
    /// Entries of every kind in the tree.
    pub seen: u64,
    pub taken: u64,
    pub deleted: u64,
    pub skipped: FileFindings,
    /// Files whose content is not what it was, although nothing says that they were written to.
    pub altered: FileFindings,
    /// Entries that were taken without all their extended attributes.
    pub without_attributes: FileFindings,
    /// What belongs to other sources.
    pub left_out: FileFindings,
    #[serde(skip)]
    pub warnings: Vec<String>,
    /// The mount points below the roots that have files.
    #[serde(skip)]
    pub shares: Vec<FilePath>,
    /// The regular files that the tree has, also those that could not be read this time.
    #[serde(skip)]
    pub files: u64,
    /// The total size of those files.
    #[serde(skip)]
    pub bytes: u64,
}

impl TreeStatistics {
    fn count(&mut self, entry: &Entry) {
        if entry.kind == FileKind::File {
            self.files += 1;
            self.bytes = self.bytes.saturating_add(entry.status.size);
        }
    }
}

/// What a backup has to take.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    /// Whether all files are taken, rather than the changes.
    pub is_whole: bool,
    /// The generation that is being made.
    pub number: u64,
    /// The generation that changes count from.
    pub since: u64,
    /// The listing repeats the entries that have changed from this generation up to `since`.
    pub lists_since: u64,
    /// Mount points whose shares are not there.
    pub unmounted: &'a [FilePath],
}

impl Scope<'_> {
    fn is_due(&self, old: &Entry) -> bool {
        self.is_whole || old.changed > self.since
    }

    pub fn is_unmounted(&self, path: &FilePath) -> bool {
        self.unmounted.iter().any(|mount| path.is_within(mount))
    }

    pub fn needs_opening(&self, old: Option<&Entry>, visited: &Visited) -> bool {
        let stays = |old: &Entry| !self.is_due(old) && looks_unchanged(old, &visited.entry(self.number));
        visited.problem.is_none() && !self.is_unmounted(&visited.path) && !old.is_some_and(stays)
    }
}

/// What the earlier listings and the walk have for one path.
pub struct Pair {
    pub old: Option<Entry>,
    pub visited: Option<Visited>,
    opened: Option<io::Result<Opened>>,
}

impl Pair {
    pub fn new(old: Option<Entry>, visited: Option<Visited>) -> Self {
        Self { old, visited, opened: None }
    }

    /// How many bytes [`Self::read_ahead`] will read. None if it has nothing to do.
    pub fn size_ahead(&self, scope: &Scope) -> Option<u64> {
        let visited = self.visited.as_ref().filter(|visited| scope.needs_opening(self.old.as_ref(), visited))?;
        Some(visited.status.size).filter(|size| *size <= LARGEST_READ_AHEAD)
    }

    pub fn read_ahead(&mut self, scope: &Scope) {
        if self.size_ahead(scope).is_some() {
            self.opened = self.visited.as_ref().map(|visited| read::open(visited, scope.number));
        }
    }
}

pub struct Comparison<'a> {
    scope: Scope<'a>,
    pub listing: Writer,
    pub taker: Taker<'a>,
    pub statistics: TreeStatistics,
    /// The content of each file that has several names, as it was stored under the first.
    hard_links: HashMap<(u64, FileTime), Content>,
    /// The last path that could not be read. Nothing below it counts as deleted.
    last_unread: Option<FilePath>,
    /// Whether the listing names any content that its chain may not hold.
    pub has_dependencies: bool,
    pub coverage: Coverage,
}

/// Whether `old` was taken without doubt, and nothing in the status of `new` shows a change since.
pub fn looks_unchanged(old: &Entry, new: &Entry) -> bool {
    let is_mounted_alike = old.is_boundary == new.is_boundary && old.is_share == new.is_share;
    old.kind == new.kind && old.status == new.status && is_mounted_alike && old.doubt.is_none()
}

/// A content that version 0.1.0 has listed uncut counts as changed once it is cut. The chains that lead to the old entry
/// do not have it as chunks.
fn is_listed_alike(before: &Content, now: &Content) -> bool {
    before.digest == now.digest && before.chunks.is_empty() == now.chunks.is_empty()
}

impl<'a> Comparison<'a> {
    pub fn new(scope: Scope<'a>, listing: Writer, taker: Taker<'a>) -> Self {
        Self {
            scope,
            listing,
            taker,
            statistics: TreeStatistics::default(),
            hard_links: HashMap::new(),
            last_unread: None,
            has_dependencies: false,
            coverage: Coverage::default(),
        }
    }

    /// The paths have to come in order.
    pub fn compare(&mut self, Pair { old, visited, opened }: Pair) -> Result<()> {
        match (old, visited) {
            // What lies under the mount point of a missing share is not that share.
            (old, Some(visited)) if !self.scope.is_unmounted(&visited.path) => {
                self.handle_present(visited, old.filter(|old| old.kind != FileKind::Deleted), opened)
            }
            (Some(old), _) => self.handle_absent(old),
            (None, _) => Ok(()),
        }
    }

    /// Counts each missing share as skipped.
    pub fn note_unmounted(&mut self) {
        for mount in self.scope.unmounted {
            self.coverage.unread += 1;
            self.statistics.skipped.add(mount, "nothing is mounted there, as there was before");
        }
    }

    /// For an entry of the earlier listings that the walk has not met.
    fn handle_absent(&mut self, old: Entry) -> Result<()> {
        let is_hidden = self.scope.is_unmounted(&old.path)
            || self.last_unread.as_ref().is_some_and(|unread| old.path.is_within(unread));
        let leads_to_a_share = self.scope.unmounted.iter().any(|mount| mount.is_within(&old.path));
        if is_hidden {
            self.statistics.count(&old);
        }
        if old.kind == FileKind::Deleted {
            self.repeat(old)
        } else if leads_to_a_share || is_hidden && (self.scope.is_due(&old) || old.is_unread()) {
            self.carry_over(old)
        } else if is_hidden {
            self.repeat(old)
        } else {
            self.record_deletion(old.path)
        }
    }

    /// Lists an entry that stays as it is, if it is recent enough.
    fn repeat(&mut self, old: Entry) -> Result<()> {
        if old.changed > self.scope.lists_since {
            self.listing.add(&old.without_locations())?;
        }
        Ok(())
    }

    fn record_deletion(&mut self, path: FilePath) -> Result<()> {
        self.statistics.deleted += 1;
        self.listing.add(&Entry::new(path, FileKind::Deleted, self.scope.number, Status::default()))
    }

    fn handle_present(
        &mut self,
        mut visited: Visited,
        old: Option<Entry>,
        opened: Option<io::Result<Opened>>,
    ) -> Result<()> {
        self.statistics.seen += 1;
        if visited.is_share {
            self.statistics.shares.push(visited.path.clone());
        }
        let seen = visited.entry(self.scope.number);
        let file_count = u64::from(seen.kind == FileKind::File);
        self.statistics.count(&seen);
        if let Some(cause) = visited.problem.take() {
            return self.skip(seen, old, &cause);
        }
        if !self.scope.needs_opening(old.as_ref(), &visited)
            && let Some(old) = old
        {
            self.coverage.files += file_count;
            return self.repeat(old);
        }
        let Opened { mut entry, reading, attribute_problem } =
            match opened.unwrap_or_else(|| read::open(&visited, self.scope.number)) {
                Ok(opened) => opened,
                Err(cause) => return self.skip(seen, old, &cause),
            };
        if let Some(cause) = attribute_problem {
            self.statistics.without_attributes.add(&entry.path, cause);
        }
        match reading {
            None => self.taker.take_entry(&entry)?,
            Some(reading) => {
                if let Some(cause) = self.take_content(reading, &mut entry, old.as_ref())? {
                    return self.skip(entry, old, &cause);
                }
            }
        }
        // Opening the file has renewed its status, so the two are compared again.
        if let Some(old) = &old
            && looks_unchanged(old, &entry)
            && entry.doubt.is_none()
        {
            self.compare_contents(old, &mut entry);
        }
        if let Some(content) = &mut entry.content {
            content.since = content.since.filter(|since| *since < entry.changed);
        }
        self.statistics.taken += 1;
        self.coverage.files += file_count;
        self.listing.add(&entry)
    }

    /// For an entry that was read although it looks unchanged. If it really is, it keeps its generation.
    fn compare_contents(&mut self, old: &Entry, entry: &mut Entry) {
        let has_same_content = match (&old.content, &entry.content) {
            (None, None) => true,
            // Holes come and go by themselves on some file systems, so other extents are no cause for a warning.
            (Some(before), Some(now)) if before.extents == now.extents => {
                if before.digest != now.digest {
                    let finding = format!("its content differs from generation {}, and its times do not", old.changed);
                    self.statistics.altered.add(&entry.path, finding);
                }
                is_listed_alike(before, now)
            }
            _ => false,
        };
        if has_same_content && old.attributes == entry.attributes && old.lacks_attributes == entry.lacks_attributes {
            entry.changed = old.changed;
        }
    }

    /// For an entry that could not be read.
    fn skip(&mut self, entry: Entry, old: Option<Entry>, cause: &io::Error) -> Result<()> {
        if cause.kind() == io::ErrorKind::NotFound {
            self.statistics.skipped.add(&entry.path, "it vanished");
            if let Some(old) = old {
                self.record_deletion(old.path)?;
            }
            return Ok(());
        }
        self.statistics.skipped.add(&entry.path, format!("it cannot be read: {cause}"));
        self.coverage.unread += 1;
        self.last_unread = Some(entry.path.clone());
        self.carry_over(old.unwrap_or(Entry { content: None, ..entry }))
    }

    /// Lists an entry that this backup could not take anew.
    fn carry_over(&mut self, entry: Entry) -> Result<()> {
        self.has_dependencies |= entry.content.is_some();
        self.listing.add(&entry.carried())
    }

    /// Takes the file, unless that has been done under another of its names. Returns why it could not be read, if so.
    fn take_content(
        &mut self,
        mut reading: Reading,
        entry: &mut Entry,
        old: Option<&Entry>,
    ) -> Result<Option<io::Error>> {
        // A file that has been read already is found by its digest, which takes less memory.
        let is_found_by_digest = self.taker.shares_contents() && reading.ending.is_some();
        let link_key = entry.status.hard_link.filter(|_| !is_found_by_digest).map(|link| (link, entry.status.ctime));
        if let Some(content) = link_key.and_then(|key| self.hard_links.get(&key)) {
            entry.content = Some(content.clone());
            self.taker.take_hard_link(entry, content.digest)?;
            return Ok(None);
        }
        let content = self.taker.take_file(entry, &mut reading, old)?;
        match reading.ending {
            Some(Ending::Failed(cause)) => return Ok(Some(cause)),
            Some(Ending::Whole) => self.hard_links.extend(link_key.map(|key| (key, content.clone()))),
            Some(Ending::Changed) | None => {
                entry.doubt = Some(Doubt::Changing);
                entry.status.size = reading.shape.size;
                self.statistics.skipped.add(&entry.path, "it changed while it was read, so its copy may be torn");
            }
        }
        entry.content = Some(content);
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::files::content::FileChunk;

    #[test]
    fn a_content_that_is_cut_for_the_first_time_does_not_keep_its_generation() {
        let uncut = Content::new(blake3::hash(b"large").into(), None);
        let chunk = FileChunk { digest: FileChunk::digest_of(b"large"), length: 5, since: 3, location: None };
        let cut = Content { chunks: vec![chunk], ..uncut.clone() };
        assert!(is_listed_alike(&cut, &cut) && !is_listed_alike(&uncut, &cut));
    }
}
