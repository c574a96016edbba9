//! `lastset find`: the versions of files, from the listings in the state folder. No medium is loaded.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use globset::{GlobBuilder, GlobMatcher};
use serde::Serialize;

use super::Workspace;
use super::state::availability;
use super::state::file_index::{self, Condition, ExtentMap, sets_of};
use crate::config::is_source_name;
use crate::engine::files::{Entry, FileKind, Listings, Location};
use crate::error::{Error, Result};
use crate::model::{Digest, FilePath, History, Monitor, Range, SetId, Timestamp, words};

#[derive(Serialize)]
pub struct Version {
    pub source: String,
    pub path: String,
    #[serde(rename = "type")]
    pub kind: FileKind,
    pub size: u64,
    pub modified: Option<Timestamp>,
    /// The first generation on any medium that has this version, and when that was backed up.
    pub generation: u64,
    pub time: Timestamp,
    pub sets: Vec<SetId>,
    /// The media that the content of this version lies on.
    pub media: Vec<String>,
    /// The ones among `media` that cannot be read now.
    pub unusable: Vec<String>,
}

impl Version {
    fn new(source: &str, entry: &Entry, generation: u64, time: Timestamp) -> Self {
        Self {
            source: source.to_owned(),
            path: entry.path.to_string(),
            kind: entry.kind,
            size: entry.status.size,
            modified: (entry.kind != FileKind::Deleted).then(|| entry.modified()),
            generation,
            time,
            sets: Vec::new(),
            media: Vec::new(),
            unusable: Vec::new(),
        }
    }

    /// Adds the media that these bytes of an item lie on, unless they are damaged there.
    fn add_media(&mut self, history: &History, map: &ExtentMap, location: Location) {
        let media = map.media_of(location.ordinal, Condition::Sound).unwrap_or_default();
        for medium in media.iter().filter_map(|id| history.media.get(id)) {
            let label = &medium.label.name;
            if self.media.contains(label) {
                continue;
            }
            self.media.push(label.clone());
            if !medium.is_readable() {
                self.unusable.push(label.clone());
            }
        }
    }
}

/// Tells versions apart, and puts them in order.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct VersionKey {
    path: FilePath,
    stream: Option<usize>,
    changed: u64,
}

/// For each content or chunk that a version has under another name or in an earlier set: that version, and the
/// generations whose sets may hold it.
type Borrowers = HashMap<Digest, Vec<(VersionKey, Range)>>;

/// The chunks of a file, or its content if that is not cut. Each has its location if the entry says where it is.
fn stored_parts(entry: &Entry) -> Vec<(Digest, Option<Location>)> {
    match &entry.content {
        None => Vec::new(),
        Some(content) if content.chunks.is_empty() => vec![(content.digest, content.location())],
        Some(content) => content.chunks.iter().map(|chunk| (chunk.digest, chunk.location)).collect(),
    }
}

pub struct Found {
    /// Sorted by path, and then oldest first.
    pub versions: Vec<Version>,
    pub warnings: Vec<String>,
}

/// A pattern with a slash is matched against the path, and any other against the file name. A pattern with no wildcard
/// may match any part of that.
struct Pattern {
    glob: GlobMatcher,
    matches_path: bool,
}

impl Pattern {
    fn new(text: &str, ignore_case: bool) -> Result<Self> {
        let matches_path = text.contains('/');
        let text = text.strip_suffix('/').filter(|rest| !rest.is_empty()).unwrap_or(text);
        let is_literal = !text.contains(['*', '?', '[']);
        let glob = if is_literal {
            format!("*{}*", globset::escape(text).replace('\\', "\\\\"))
        } else if matches_path && !text.starts_with('/') {
            format!("**/{text}")
        } else {
            text.to_owned()
        };
        let glob = GlobBuilder::new(&glob).literal_separator(!is_literal).case_insensitive(ignore_case).build();
        let glob = glob.map_err(|cause| {
            Error::usage(cause.to_string())
                .hint("Write a name, part of a path, or a pattern like '*.pdf'.")
                .caused_by(cause)
        })?;
        Ok(Self { glob: glob.compile_matcher(), matches_path })
    }

    fn matches(&self, path: &FilePath) -> bool {
        self.glob.is_match(if self.matches_path { path.as_path() } else { Path::new(path.name()) })
    }
}

pub fn find(
    workspace: &Workspace,
    pattern: &str,
    ignore_case: bool,
    source: Option<&str>,
    monitor: &dyn Monitor,
) -> Result<Found> {
    let pattern = Pattern::new(pattern, ignore_case)?;
    let mut names = workspace.catalog.sources()?;
    names.retain(|(name, kind)| {
        kind.layout().has_listing && source.is_none_or(|source| source == name) && is_source_name(name)
    });
    if let Some(name) = source {
        check_searchable(workspace, name)?;
    }
    let mut found = Found { versions: Vec::new(), warnings: Vec::new() };
    monitor.task("Reading listings", None);
    for (name, _) in &names {
        search(workspace, name, &pattern, &mut found, monitor)?;
    }
    Ok(found)
}

fn check_searchable(workspace: &Workspace, name: &str) -> Result<()> {
    let source = workspace.source(name)?;
    let kind = source.kind();
    if kind.layout().has_listing {
        return Ok(());
    }
    Err(Error::usage(format!("`{}` is a {kind} source, and only file trees can be searched", source.name))
        .hint(format!("`lastset sets {}` lists its sets.", source.name)))
}

fn search(
    workspace: &Workspace,
    source: &str,
    pattern: &Pattern,
    found: &mut Found,
    monitor: &dyn Monitor,
) -> Result<()> {
    let mut history = workspace.catalog.history(source)?;
    let listings = Listings::new(&workspace.config.state, source);
    availability::look_for_media(workspace, &mut history);
    let mut versions = BTreeMap::new();
    let mut borrowers = Borrowers::new();
    let mut listed = Vec::new();
    let mut unlisted = Vec::new();
    for set in sets_of(&history) {
        let Some((head, _)) = workspace.catalog.set(set)? else { continue };
        for tree in file_index::tree_items(workspace, set)? {
            if !listings.is_sound(tree.digest) {
                unlisted.push(set.to_string());
                continue;
            }
            let map = file_index::map_of(workspace, &tree.item)?;
            let (header, entries) = listings.open(tree.digest)?;
            let stream = history.streams.iter().position(|stream| stream.name == header.stream);
            for entry in entries {
                monitor.check()?;
                let entry = entry?;
                let is_repeated = header.since.is_some_and(|since| entry.changed <= since);
                if entry.is_unread() || is_repeated || !pattern.matches(&entry.path) {
                    continue;
                }
                // A folder changes with each name in it, which makes no version worth listing.
                let changed = if entry.kind == FileKind::Folder { 0 } else { entry.changed };
                let key = VersionKey { path: entry.path.clone(), stream, changed };
                let version = versions
                    .entry(key.clone())
                    .or_insert_with(|| Version::new(source, &entry, tree.generation, head.started));
                version.sets.push(set);
                for ((digest, location), origin) in stored_parts(&entry).into_iter().zip(entry.origins()) {
                    match location {
                        Some(location) => version.add_media(&history, &map, location),
                        None => borrowers
                            .entry(digest)
                            .or_default()
                            .push((key.clone(), Range::new(origin, tree.generation))),
                    }
                }
            }
            listed.push((tree, map));
        }
    }
    for (tree, map) in listed.iter().take_while(|_| !borrowers.is_empty()) {
        let (_, entries) = listings.open(tree.digest)?;
        for entry in entries {
            monitor.check()?;
            for (digest, location) in stored_parts(&entry?) {
                let Some((location, borrowers)) = location.zip(borrowers.get(&digest)) else { continue };
                for (key, _) in borrowers.iter().filter(|(_, generations)| generations.contains(tree.generation)) {
                    versions.entry(key.clone()).and_modify(|version| version.add_media(&history, map, location));
                }
            }
        }
    }
    found.versions.extend(versions.into_values());
    if !unlisted.is_empty() {
        found.warnings.push(format!(
            "set {} of `{source}` could not be searched; `lastset media scan` reads listings from their media",
            words::list(&unlisted)
        ));
    }
    Ok(())
}
