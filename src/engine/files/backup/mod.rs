//! The backup of a tree: finds the listings to compare it with, streams the files that are due, and then their listing.
//!
//! Every entry keeps the generation that it last changed in, deletions too. The changes since a generation are then
//! all entries with a later one, so they lead to the present from that generation or from any after it.

mod bundles;
mod compare;
mod earlier;
mod preview;
mod read;
mod reading;
mod single_files;
mod stored;
mod take;
mod tar_headers;
mod walk;
mod walk_notes;

use std::cell::RefCell;
use std::io::Read;

use tracing::{debug, debug_span};

pub use compare::TreeStatistics;
pub use preview::Preview;

use crate::engine::files::listing::{FORMAT, Header, Rules};
use crate::engine::files::merge::side_by_side;
use crate::engine::files::{TREE, Tree};
use crate::error::{Code, Error, IoContext, Kind, Result};
use crate::model::{Digest, FileInfo, FilePath, Generation, LISTING_NAME, Member, Monitor, Sink, StreamName, now};
use crate::sys::pipeline::{self, Feed};
use bundles::Bundler;
use compare::{Comparison, Pair, Scope};
use earlier::EarlierTree;
use single_files::SingleFiles;
use take::{Output, Taker};
use walk_notes::WalkNotes;

/// The readers mostly wait for the disk or the network, so there are more of them than cores.
const READERS: usize = 8;
/// What an entry counts for on its way through the readers. It keeps its folder open, so few may be under way.
const ENTRY_WEIGHT: usize = 30 << 10;

pub struct TreeRequest<'a> {
    /// Whether all files are taken, rather than the changes.
    pub is_whole: bool,
    /// Whether numbers of the known stream are in use twice, or may be on media that the catalog has not seen. A whole
    /// tree then begins a log stream of its own.
    pub begins_stream: bool,
    /// The newest generation on record.
    pub known: Option<&'a Generation>,
    /// The highest generation number on record. The catalog may know nothing else of that generation.
    pub last: u64,
    /// What the changes count from. For a whole tree, the last full: later changes may still count from there.
    pub since: Option<&'a Generation>,
    /// Mount points whose shares are not there. Their files stay as they were.
    pub unmounted: &'a [FilePath],
    /// How large a bundle should be. With None, each file is stored whole and by itself.
    pub bundle_size: Option<usize>,
}

/// The files have been streamed, and their listing is to follow.
pub struct Listed {
    pub generation: Generation,
    pub statistics: TreeStatistics,
    size: u64,
}

/// The listings that the tree is compared with.
struct Baseline {
    /// Their digests, oldest first.
    chain: Vec<Digest>,
    /// They have every deletion after this generation.
    deletions_since: u64,
}

impl Tree {
    /// The number and the listing of the newest generation, which the catalog may not have heard of.
    fn newest(&self, known: &Generation) -> (u64, Digest) {
        if let Some(head) = self.listings.head()
            && let Ok(header) = self.listings.header(head)
            && header.stream == known.stream
            && header.number > known.number
        {
            return (header.number, head);
        }
        (known.number, known.digest)
    }

    /// None if the listing of the newest generation, or one that it builds on, is not here.
    fn find_baseline(&self, request: &TreeRequest) -> Result<Option<Baseline>> {
        let Some(known) = request.known else { return Ok(None) };
        let (number, listing) = self.newest(known);
        if number < request.last {
            return Ok(None);
        }
        let Some(chain) = self.listings.lineage(listing) else { return Ok(None) };
        let deletions_since = self.listings.header(chain[0])?.deletions_since;
        Ok(Some(Baseline { chain, deletions_since }))
    }

    /// A backup of the whole tree can do without a baseline. One of the changes needs a baseline that reaches `since`.
    fn baseline(&self, request: &TreeRequest) -> Result<Option<Baseline>> {
        let baseline = self.find_baseline(request)?;
        let has_all_changes = match (&baseline, request.since) {
            (Some(baseline), Some(since)) => baseline.deletions_since <= since.number,
            _ => false,
        };
        if request.is_whole || has_all_changes {
            return Ok(baseline);
        }
        let name = &self.source;
        let message = format!("the changes in `{name}` cannot be told: the listing of an earlier backup is missing");
        Err(Error::failed(message).code(Code::BrokenSequence).kind(Kind::NeedsFull))
    }

    /// Whether the listings have every deletion after this generation. `known` is the newest one on record.
    pub fn knows_changes_since(&self, number: u64, known: Option<&Generation>) -> bool {
        let Some(known) = known else { return false };
        let (_, listing) = self.newest(known);
        let Some(chain) = self.listings.lineage(listing) else { return false };
        self.listings.header(chain[0]).is_ok_and(|header| header.deletions_since <= number)
    }

    /// Whether this state folder has made a backup of the tree. A scan brings back only the listings.
    pub fn has_head(&self) -> bool {
        self.listings.head().is_some()
    }

    /// The roots that a listing does not cover. If the listing cannot be read, none are returned.
    pub fn roots_outside(&self, listing: Digest) -> Vec<FilePath> {
        let Ok(header) = self.listings.header(listing) else { return Vec::new() };
        let roots = self.settings.roots.iter().map(|root| root.path.clone());
        roots.filter(|root| !header.roots.iter().any(|listed| root.is_within(listed))).collect()
    }

    /// Fails for whatever can be found wrong before a medium is taken.
    pub fn check(&self, request: &TreeRequest) -> Result<()> {
        let notes = RefCell::default();
        let _walk = self.walk(&notes)?;
        self.baseline(request)?;
        Ok(())
    }

    pub fn stream_files(&self, request: &TreeRequest, sink: &mut dyn Sink, monitor: &dyn Monitor) -> Result<Listed> {
        let _span = debug_span!("stream_files", source = %self.source, is_whole = request.is_whole).entered();
        let continued = request.known.filter(|_| !request.begins_stream);
        let stream = match continued {
            Some(known) => known.stream.clone(),
            None => StreamName { signature: uuid::Uuid::new_v4().simple().to_string(), branch: 1 },
        };
        let number = request.known.map_or(0, |known| self.newest(known).0).max(request.last) + 1;
        let member_since = continued.and_then(|known| known.members.first()).map_or(number, |tree| tree.since);
        let Baseline { chain, deletions_since } =
            self.baseline(request)?.unwrap_or(Baseline { chain: Vec::new(), deletions_since: number });
        let since = request.since.map_or(number, |since| since.number);
        let parent = request.since.filter(|_| !request.is_whole).map(Generation::as_parent);
        debug!(number, since, listings = chain.len(), "comparing the tree with its earlier listings");
        let earlier = EarlierTree::read(self.listings.fold(&chain)?, monitor)?;
        let changes_since = parent.map(|parent| parent.number);
        let lists_since = changes_since.map(|since| earlier.lists_since(since, deletions_since));
        let mut listing = self.listings.create(None)?;
        listing.add_header(&Header {
            format: FORMAT,
            stream: stream.clone(),
            number,
            parent: parent.map(|parent| parent.digest),
            deletions_since: deletions_since.max(since),
            roots: self.settings.roots.iter().map(|root| root.path.clone()).collect(),
            since: changes_since,
            lists_since,
            rules: Some(Rules {
                exclude: self.settings.roots.first().map(|root| root.patterns.clone()).unwrap_or_default(),
                exclude_caches: self.settings.exclude_caches,
                one_file_system: self.settings.one_file_system,
                databases: self.reserved.databases_in(&self.settings),
            }),
        })?;

        let output = match request.bundle_size {
            Some(size) => Output::Bundles(Bundler::new(sink, size)),
            None => Output::SingleFiles(SingleFiles::new(sink)),
        };
        let taker = Taker::new(output, earlier, number, changes_since, &self.listings.folder, monitor)?;
        let lists_since = lists_since.unwrap_or(since);
        let scope = Scope { is_whole: request.is_whole, number, since, lists_since, unmounted: request.unmounted };
        let mut comparison = Comparison::new(scope, listing, taker);
        monitor.task(if request.is_whole { "Reading files" } else { "Reading changed files" }, None);
        self.compare_all(&chain, &scope, &mut comparison, monitor)?;
        comparison.note_unmounted();
        comparison.taker.finish()?;
        let (digest, size) = comparison.listing.finish_as_head()?;
        let mut detail = serde_json::json!({ "coverage": comparison.coverage });
        if comparison.has_dependencies {
            detail["borrows"] = true.into();
        }
        if request.bundle_size.is_some() {
            detail["bundled"] = true.into();
        }
        let generation = Generation {
            stream,
            number,
            digest,
            parent,
            closed: now(),
            logged: true,
            members: vec![Member { name: TREE.to_owned(), since: member_since }],
            unread: Vec::new(),
            extent: None,
            forks: Vec::new(),
            detail,
            span: None,
            piece: None,
        };
        Ok(Listed { generation, statistics: comparison.statistics, size })
    }

    /// Walks the tree beside the listings of `chain`. The readers open what is due, and `comparison` gets it in order.
    fn compare_all(
        &self,
        chain: &[Digest],
        scope: &Scope,
        comparison: &mut Comparison,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let notes = RefCell::new(WalkNotes::default());
        let walk = |feed: Feed<Pair, Pair>| {
            for sides in side_by_side(self.listings.fold(chain)?, self.walk(&notes)?) {
                monitor.check()?;
                let (old, visited) = sides?;
                let pair = Pair::new(old, visited);
                feed.push(pair.size_ahead(scope).unwrap_or(0) as usize + ENTRY_WEIGHT, pair)?;
            }
            Ok(())
        };
        let read_ahead = |(): &mut (), mut pair: Pair| {
            pair.read_ahead(scope);
            pair
        };
        pipeline::run_with_workers(READERS, walk, read_ahead, |pairs| {
            for pair in pairs {
                monitor.check()?;
                comparison.compare(pair)?;
            }
            Ok(())
        })?;
        let mut notes = notes.into_inner();
        comparison.statistics.warnings = notes.finish(self);
        comparison.statistics.left_out = notes.left_out;
        Ok(())
    }

    pub fn stream_listing(&self, listed: &Listed, sink: &mut dyn Sink) -> Result<()> {
        let Listed { generation, size, .. } = listed;
        sink.begin(&FileInfo { name: LISTING_NAME.to_owned(), size: *size, modified: generation.closed })?;
        let mut plain = self.listings.decompressed(generation.digest)?;
        let mut buffer = vec![0; 1 << 17];
        loop {
            match plain.read(&mut buffer).or_cannot("read the listing in", &self.listings.folder)? {
                0 => return sink.end(),
                count => sink.write(&buffer[..count])?,
            }
        }
    }
}
