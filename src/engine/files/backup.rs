//! Compares the walk with the tree as it last was, and takes what is due.
//!
//! Every entry keeps the generation that it last changed in, deletions too. The changes since a generation are then
//! all entries with a later one, so they lead to the present from that generation or from any after it.

use std::collections::HashMap;
use std::io::{self, Read};

use serde::Serialize;

use super::entry::{Content, Doubt, Entry, FileKind, FileTime, Status};
use super::listing::{FORMAT, Header, Writer};
use super::merge::side_by_side;
use super::walk::Found;
use super::{TREE, Tree, read};

use crate::error::{Code, Error, IoContext, Kind, Result};
use crate::model::{
    Coverage, Digest, FileFindings, FileInfo, FilePath, Generation, Member, Monitor, Sink, StreamName, now,
};

pub struct TreeRequest<'a> {
    /// Whether all files are taken, rather than the changes.
    pub is_whole: bool,
    /// Whether numbers of the known stream are in use twice, or may be on media that the catalog has not seen. A whole
    /// tree then begins a log stream of its own.
    pub begins_stream: bool,
    /// The newest generation on record.
    pub known: Option<&'a Generation>,
    /// The highest number on record, of which no more than that may be known.
    pub last: u64,
    /// What the changes count from. For a whole tree, the last full: later changes may still count from there.
    pub since: Option<&'a Generation>,
    /// Mount points whose shares are not there. Their files stay as they were.
    pub unmounted: &'a [FilePath],
}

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
    /// Their sizes.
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

/// The files have been streamed, and their listing is to follow.
pub struct Listed {
    pub generation: Generation,
    pub statistics: TreeStatistics,
    size: u64,
}

struct Pass<'a> {
    is_whole: bool,
    number: u64,
    since: u64,
    listing: Writer,
    sink: &'a mut dyn Sink,
    monitor: &'a dyn Monitor,
    statistics: TreeStatistics,
    streamed: u64,
    buffer: Vec<u8>,
    /// Files with several names, as they were stored under the first.
    linked: HashMap<(u64, FileTime), Content>,
    /// The last thing that could not be read. Nothing in it counts as deleted.
    unread: Option<FilePath>,
    /// Whether the listing names any content that only an earlier set holds.
    has_carried: bool,
    coverage: Coverage,
    unmounted: &'a [FilePath],
}

impl Tree {
    /// The number and the listing of the newest generation.
    fn newest(&self, known: &Generation) -> (u64, Digest) {
        let later = self.listings.head().and_then(|digest| Some((self.listings.open(digest).ok()?.0, digest)));
        let later = later.filter(|(header, _)| header.stream == known.stream && header.number > known.number);
        later.map_or((known.number, known.digest), |(header, digest)| (header.number, digest))
    }

    /// The listings that the tree is compared with, and the generation after which they have every deletion.
    fn previous(&self, order: &TreeRequest) -> Result<Option<(Vec<Digest>, u64)>> {
        let newest = order.known.map(|known| self.newest(known)).filter(|(number, _)| *number >= order.last);
        let chain = newest.and_then(|(_, digest)| self.listings.lineage(digest));
        let previous =
            chain.map(|chain| self.listings.open(chain[0]).map(|(header, _)| (chain, header.deletions_since)));
        let previous = previous.transpose()?;
        if order.is_whole || previous.as_ref().zip(order.since).is_some_and(|((_, from), since)| *from <= since.number)
        {
            return Ok(previous);
        }
        let name = &self.source;
        Err(Error::failed(format!(
            "the changes in `{name}` cannot be told: the listing of an earlier backup is missing"
        ))
        .code(Code::BrokenSequence)
        .kind(Kind::NeedsFull))
    }

    /// Whether the listings have every deletion after this generation. `known` is the newest one on record.
    pub fn knows_changes_since(&self, number: u64, known: Option<&Generation>) -> bool {
        let chain = known.and_then(|known| self.listings.lineage(self.newest(known).1));
        chain
            .and_then(|chain| self.listings.open(chain[0]).ok())
            .is_some_and(|(header, _)| header.deletions_since <= number)
    }

    /// Whether this state folder has made a backup of the tree. A scan brings back only the listings.
    pub fn has_head(&self) -> bool {
        self.listings.head().is_some()
    }

    /// The roots that a listing does not cover. Without the listing there is no telling.
    pub fn roots_outside(&self, listing: Digest) -> Vec<FilePath> {
        let Ok((header, _)) = self.listings.open(listing) else { return Vec::new() };
        let roots = self.settings.roots.iter().map(|root| root.path.clone());
        roots.filter(|root| !header.roots.iter().any(|listed| root.is_within(listed))).collect()
    }

    /// All that can be told to be wrong before a medium is taken.
    pub fn check(&self, order: &TreeRequest) -> Result<()> {
        self.walk().and_then(|_| self.previous(order)).map(drop)
    }

    pub fn stream_files(&self, order: &TreeRequest, sink: &mut dyn Sink, monitor: &dyn Monitor) -> Result<Listed> {
        let fresh = || StreamName { signature: uuid::Uuid::new_v4().simple().to_string(), branch: 1 };
        let continued = order.known.filter(|_| !order.begins_stream);
        let stream = continued.map_or_else(fresh, |known| known.stream.clone());
        let number = order.known.map_or(0, |known| self.newest(known).0).max(order.last) + 1;
        let first = continued.and_then(|known| known.members.first()).map_or(number, |tree| tree.since);
        let (chain, deletions_since) = self.previous(order)?.unwrap_or((Vec::new(), number));
        let since = order.since.map_or(number, |since| since.number);
        let parent = order.since.filter(|_| !order.is_whole).map(Generation::as_parent);
        let mut listing = self.listings.create(None)?;
        listing.add(&Header {
            format: FORMAT,
            stream: stream.clone(),
            number,
            parent: parent.map(|parent| parent.digest),
            deletions_since: deletions_since.max(since),
            roots: self.settings.roots.iter().map(|root| root.path.clone()).collect(),
        })?;

        let (statistics, linked) = Default::default();
        let (is_whole, buffer) = (order.is_whole, vec![0; 1 << 20]);
        let mut pass = Pass {
            is_whole,
            number,
            since,
            listing,
            sink,
            monitor,
            statistics,
            streamed: 0,
            buffer,
            linked,
            unread: None,
            has_carried: false,
            coverage: Coverage::default(),
            unmounted: order.unmounted,
        };
        monitor.task(if is_whole { "Reading files" } else { "Reading changed files" }, None);
        for pair in side_by_side(self.listings.fold(&chain)?, self.walk()?) {
            monitor.check()?;
            match pair? {
                // What lies under a mount point is not the share.
                (old, Some(found)) if !pass.is_unmounted(&found.path) => {
                    pass.meet(found, old.filter(|old| old.kind != FileKind::Deleted))?;
                }
                (Some(old), _) => pass.miss(old)?,
                (None, _) => {}
            }
        }
        for mount in order.unmounted {
            pass.coverage.unread += 1;
            pass.statistics.skipped.add(mount, "nothing is mounted there, as there was before");
        }
        let (digest, size) = pass.listing.finish_as_head()?;
        let mut detail = serde_json::json!({ "coverage": pass.coverage });
        if pass.has_carried {
            detail["borrows"] = true.into();
        }
        let generation = Generation {
            stream,
            number,
            digest,
            parent,
            closed: now(),
            logged: true,
            members: vec![Member { name: TREE.to_owned(), since: first }],
            unread: Vec::new(),
            extent: None,
            forks: Vec::new(),
            detail,
        };
        Ok(Listed { generation, statistics: pass.statistics, size })
    }

    pub fn stream_listing(&self, listed: &Listed, sink: &mut dyn Sink) -> Result<()> {
        let Listed { generation, size, .. } = listed;
        sink.begin(&FileInfo {
            name: crate::model::LISTING_NAME.to_owned(),
            size: *size,
            modified: generation.closed,
        })?;
        let (mut plain, mut buffer) = (self.listings.plain(generation.digest)?, vec![0; 1 << 17]);
        loop {
            match plain.read(&mut buffer).or_cannot("read the listing in", &self.listings.folder)? {
                0 => return sink.end(),
                count => sink.write(&buffer[..count])?,
            }
        }
    }
}

impl Pass<'_> {
    fn is_due(&self, changed: u64) -> bool {
        self.is_whole || changed > self.since
    }

    fn is_unmounted(&self, path: &FilePath) -> bool {
        self.unmounted.iter().any(|mount| path.is_within(mount))
    }

    /// For an entry that the walk has not met.
    fn miss(&mut self, old: Entry) -> Result<()> {
        let is_hidden =
            self.is_unmounted(&old.path) || self.unread.as_ref().is_some_and(|unread| old.path.is_within(unread));
        let leads_to_a_share = self.unmounted.iter().any(|mount| mount.is_within(&old.path));
        if is_hidden {
            self.statistics.count(&old);
        }
        match old.kind {
            FileKind::Deleted if old.changed > self.since => self.listing.add(&old),
            FileKind::Deleted => Ok(()),
            _ if leads_to_a_share => self.carry(old),
            _ if is_hidden && self.is_due(old.changed) => self.carry(old),
            _ if is_hidden => Ok(()),
            _ => self.delete(old.path),
        }
    }

    fn delete(&mut self, path: FilePath) -> Result<()> {
        self.statistics.deleted += 1;
        self.listing.add(&Entry::new(path, FileKind::Deleted, self.number, Status::default()))
    }

    fn meet(&mut self, mut found: Found, old: Option<Entry>) -> Result<()> {
        self.statistics.seen += 1;
        if found.is_share {
            self.statistics.shares.push(found.path.clone());
        }
        let mut entry = Entry::new(found.path.clone(), found.kind, self.number, found.status);
        entry.is_boundary = found.is_boundary;
        let same = |entry: &Entry| {
            old.as_ref().filter(|old| {
                (old.kind, old.status, old.is_boundary, old.doubt)
                    == (entry.kind, entry.status, entry.is_boundary, None)
            })
        };
        let is_file = u64::from(entry.kind == FileKind::File);
        self.statistics.count(&entry);
        if found.problem.is_none() && same(&entry).is_some_and(|old| !self.is_due(old.changed)) {
            self.coverage.files += is_file;
            return Ok(());
        }
        let failure = match found.problem.take().map_or_else(|| read::open(&found, &mut entry), Err) {
            Ok(Some(file)) => self.take_content(&file, &found, &mut entry)?,
            Ok(None) => None,
            Err(cause) => Some(cause),
        };
        if let Some(cause) = failure {
            return self.skip(entry, old, &cause);
        }
        let digest = |entry: &Entry| entry.content.as_ref().map(|content| (content.digest, content.extents.clone()));
        match same(&entry).filter(|_| entry.doubt.is_none()) {
            Some(old) if (digest(old), &old.attributes) == (digest(&entry), &entry.attributes) => {
                entry.changed = old.changed
            }
            // Holes come and go by themselves on some file systems.
            Some(old) if digest(old).zip(digest(&entry)).is_some_and(|(a, b)| a.0 != b.0 && a.1 == b.1) => {
                self.statistics.altered.add(
                    &entry.path,
                    format!("its content differs from generation {}, and its times do not", old.changed),
                );
            }
            _ => {}
        }
        self.statistics.taken += 1;
        self.coverage.files += is_file;
        self.listing.add(&entry)
    }

    fn skip(&mut self, entry: Entry, old: Option<Entry>, cause: &io::Error) -> Result<()> {
        if cause.kind() == io::ErrorKind::NotFound {
            self.statistics.skipped.add(&entry.path, "it vanished");
            return old.map_or(Ok(()), |old| self.delete(old.path));
        }
        self.statistics.skipped.add(&entry.path, format!("it cannot be read: {cause}"));
        self.coverage.unread += 1;
        self.unread = Some(entry.path.clone());
        self.carry(old.unwrap_or(Entry { content: None, ..entry }))
    }

    fn carry(&mut self, entry: Entry) -> Result<()> {
        self.has_carried |= entry.content.is_some();
        self.listing.add(&entry.carried())
    }

    /// Returns why it could not be read, if so.
    fn take_content(&mut self, file: &std::fs::File, found: &Found, entry: &mut Entry) -> Result<Option<io::Error>> {
        let key = entry.status.hard_link.map(|link| (link, entry.status.ctime));
        if let Some(content) = key.and_then(|key| self.linked.get(&key)) {
            entry.content = Some(content.clone());
            return Ok(None);
        }
        let taken = read::stream(file, entry, found.may_have_holes, &mut self.buffer, self.sink, self.monitor)?;
        let content = Content { digest: taken.digest, ordinal: Some(self.streamed), extents: taken.shape.sparse };
        self.streamed += 1;
        if taken.failure.is_none() && taken.has_changed {
            entry.doubt = Some(Doubt::Changing);
            self.statistics.skipped.add(&entry.path, "it changed while it was read, so its copy may be torn");
        } else if taken.failure.is_none() {
            self.linked.extend(key.map(|key| (key, content.clone())));
        }
        entry.content = Some(content);
        Ok(taken.failure)
    }
}
