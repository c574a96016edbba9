//! Compares the walk of a tree with the tree as it last was, path by path. It streams the files that are due, and
//! writes the new listing.
//!
//! An entry that the walk does not meet counts as deleted only if the walk could have seen it. What lies in an
//! unreadable folder, or on a share that is not mounted, stays as it last was.

use std::collections::HashMap;
use std::fs::File;
use std::io;

use serde::Serialize;

use super::read;
use super::walk::Visited;
use crate::engine::files::entry::{Content, Doubt, Entry, FileKind, FileTime, Status};
use crate::engine::files::listing::Writer;
use crate::error::Result;
use crate::model::{Coverage, FileFindings, FilePath, Monitor, Sink};

#[derive(Clone, Debug, Default, Serialize)]
pub struct TreeStatistics {
    /// Entries of every kind in the tree.
    pub seen: u64,
    pub taken: u64,
    pub deleted: u64,
    pub skipped: FileFindings,
    /// Files whose content is not what it was, although nothing says that they were written to.
    pub altered: FileFindings,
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
pub struct Scope<'a> {
    /// Whether all files are taken, rather than the changes.
    pub is_whole: bool,
    /// The generation that is being made.
    pub number: u64,
    /// The generation that changes count from.
    pub since: u64,
    /// Mount points whose shares are not there.
    pub unmounted: &'a [FilePath],
}

impl Scope<'_> {
    fn is_due(&self, old: &Entry) -> bool {
        self.is_whole || old.changed > self.since
    }

    fn is_unmounted(&self, path: &FilePath) -> bool {
        self.unmounted.iter().any(|mount| path.is_within(mount))
    }
}

pub struct Comparison<'a> {
    scope: Scope<'a>,
    pub listing: Writer,
    sink: &'a mut dyn Sink,
    monitor: &'a dyn Monitor,
    pub statistics: TreeStatistics,
    /// How many files have gone to the sink.
    streamed: u64,
    buffer: Vec<u8>,
    /// The content of each file that has several names, as it was stored under the first.
    hard_links: HashMap<(u64, FileTime), Content>,
    /// The last path that could not be read. Nothing below it counts as deleted.
    last_unread: Option<FilePath>,
    /// Whether the listing names any content that only an earlier set holds.
    pub has_dependencies: bool,
    pub coverage: Coverage,
}

/// Whether `old` was taken without doubt, and nothing in the status of `new` shows a change since.
fn looks_unchanged(old: &Entry, new: &Entry) -> bool {
    old.kind == new.kind && old.status == new.status && old.is_boundary == new.is_boundary && old.doubt.is_none()
}

impl<'a> Comparison<'a> {
    pub fn new(scope: Scope<'a>, listing: Writer, sink: &'a mut dyn Sink, monitor: &'a dyn Monitor) -> Self {
        Self {
            scope,
            listing,
            sink,
            monitor,
            statistics: TreeStatistics::default(),
            streamed: 0,
            buffer: vec![0; 1 << 20],
            hard_links: HashMap::new(),
            last_unread: None,
            has_dependencies: false,
            coverage: Coverage::default(),
        }
    }

    /// Takes what the earlier listings and the walk have for one path. The paths have to come in order.
    pub fn compare(&mut self, old: Option<Entry>, visited: Option<Visited>) -> Result<()> {
        match (old, visited) {
            // What lies under the mount point of a missing share is not that share.
            (old, Some(visited)) if !self.scope.is_unmounted(&visited.path) => {
                self.handle_present(visited, old.filter(|old| old.kind != FileKind::Deleted))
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
            if old.changed > self.scope.since {
                self.listing.add(&old)?;
            }
        } else if leads_to_a_share || is_hidden && self.scope.is_due(&old) {
            self.carry_over(old)?;
        } else if !is_hidden {
            self.record_deletion(old.path)?;
        }
        Ok(())
    }

    fn record_deletion(&mut self, path: FilePath) -> Result<()> {
        self.statistics.deleted += 1;
        self.listing.add(&Entry::new(path, FileKind::Deleted, self.scope.number, Status::default()))
    }

    fn handle_present(&mut self, mut visited: Visited, old: Option<Entry>) -> Result<()> {
        self.statistics.seen += 1;
        if visited.is_share {
            self.statistics.shares.push(visited.path.clone());
        }
        let mut entry = Entry::new(visited.path.clone(), visited.kind, self.scope.number, visited.status);
        entry.is_boundary = visited.is_boundary;
        let file_count = u64::from(entry.kind == FileKind::File);
        self.statistics.count(&entry);
        if let Some(cause) = visited.problem.take() {
            return self.skip(entry, old, &cause);
        }
        if old.as_ref().is_some_and(|old| looks_unchanged(old, &entry) && !self.scope.is_due(old)) {
            self.coverage.files += file_count;
            return Ok(());
        }
        let failure = match read::open(&visited, &mut entry) {
            Ok(Some(file)) => self.take_content(&file, &visited, &mut entry)?,
            Ok(None) => None,
            Err(cause) => Some(cause),
        };
        if let Some(cause) = failure {
            return self.skip(entry, old, &cause);
        }
        // Opening the file has renewed its status, so the two are compared again.
        if let Some(old) = &old
            && looks_unchanged(old, &entry)
            && entry.doubt.is_none()
        {
            self.compare_contents(old, &mut entry);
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
                before.digest == now.digest
            }
            _ => false,
        };
        if has_same_content && old.attributes == entry.attributes {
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

    /// Streams the file, unless that has been done under another of its names. Returns why it could not be read, if so.
    fn take_content(&mut self, file: &File, visited: &Visited, entry: &mut Entry) -> Result<Option<io::Error>> {
        let link_key = entry.status.hard_link.map(|link| (link, entry.status.ctime));
        if let Some(content) = link_key.and_then(|key| self.hard_links.get(&key)) {
            entry.content = Some(content.clone());
            return Ok(None);
        }
        let streamed = read::stream(file, entry, visited.may_have_holes, &mut self.buffer, self.sink, self.monitor)?;
        let content = Content { digest: streamed.digest, ordinal: Some(self.streamed), extents: streamed.shape.sparse };
        self.streamed += 1;
        if streamed.failure.is_none() {
            if streamed.has_changed {
                entry.doubt = Some(Doubt::Changing);
                self.statistics.skipped.add(&entry.path, "it changed while it was read, so its copy may be torn");
            } else if let Some(key) = link_key {
                self.hard_links.insert(key, content.clone());
            }
        }
        entry.content = Some(content);
        Ok(streamed.failure)
    }
}
