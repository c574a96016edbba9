//! `lastset find`: the versions of files, from the listings in the state folder. No medium is loaded.

use std::collections::BTreeMap;
use std::path::Path;

use globset::{GlobBuilder, GlobMatcher};
use serde::Serialize;

use super::Workspace;
use super::state::file_index::sets_of;
use crate::engine::files::{FileKind, Listings};
use crate::error::{Error, Result};
use crate::model::{FilePath, Monitor, SetId, Timestamp, words};

#[derive(Serialize)]
pub struct Version {
    pub source: String,
    pub path: String,
    #[serde(rename = "type")]
    pub kind: FileKind,
    pub size: u64,
    pub modified: Option<Timestamp>,
    /// The first generation on any medium that has it like this, and when that was backed up.
    pub generation: u64,
    pub time: Timestamp,
    pub sets: Vec<SetId>,
    /// Those that its content lies on.
    pub media: Vec<String>,
    /// Those of them that cannot be read now.
    pub unusable: Vec<String>,
}

pub struct Found {
    /// By path, and then oldest first.
    pub versions: Vec<Version>,
    pub warnings: Vec<String>,
}

/// A pattern with a slash is of the path, and any other of the name. With no wildcard, it may be any part of that.
struct Pattern {
    glob: GlobMatcher,
    is_of_path: bool,
}

impl Pattern {
    fn new(text: &str, ignore_case: bool) -> Result<Self> {
        let (text, is_of_path) =
            (text.strip_suffix('/').filter(|rest| !rest.is_empty()).unwrap_or(text), text.contains('/'));
        let is_literal = !text.contains(['*', '?', '[']);
        let glob = match text {
            _ if is_literal => format!("*{}*", globset::escape(text).replace('\\', "\\\\")),
            _ if is_of_path && !text.starts_with('/') => format!("**/{text}"),
            _ => text.to_owned(),
        };
        let glob = GlobBuilder::new(&glob).literal_separator(!is_literal).case_insensitive(ignore_case).build();
        let glob = glob.map_err(|cause| {
            Error::usage(cause.to_string()).hint("Write a name, part of a path, or a pattern like '*.pdf'.")
        })?;
        Ok(Self { glob: glob.compile_matcher(), is_of_path })
    }

    fn matches(&self, path: &FilePath) -> bool {
        self.glob.is_match(if self.is_of_path { path.as_path() } else { Path::new(path.name()) })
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
        kind.layout().has_listing && source.is_none_or(|source| source == name) && crate::config::is_source_name(name)
    });
    if let Some(source) =
        source.map(|name| workspace.source(name)).transpose()?.filter(|source| !source.kind().layout().has_listing)
    {
        return Err(Error::usage(format!(
            "`{}` is a {} source, and only file trees can be searched",
            source.name,
            source.kind()
        ))
        .hint(format!("`lastset sets {}` lists its sets.", source.name)));
    }
    let mut found = Found { versions: Vec::new(), warnings: Vec::new() };
    monitor.task("Reading listings", None);
    names.iter().try_for_each(|(name, _)| search(workspace, name, &pattern, &mut found, monitor))?;
    Ok(found)
}

fn search(
    workspace: &Workspace,
    source: &str,
    pattern: &Pattern,
    found: &mut Found,
    monitor: &dyn Monitor,
) -> Result<()> {
    let (mut history, listings) = (workspace.catalog.history(source)?, Listings::new(&workspace.config.state, source));
    workspace.look_for_media(&mut history);
    let (mut versions, mut unlisted) = (BTreeMap::new(), Vec::new());
    for set in sets_of(&history) {
        let Some((head, _)) = workspace.catalog.set(set)? else { continue };
        for tree in workspace.tree_items(set)? {
            if !listings.is_sound(tree.digest) {
                unlisted.push(set.to_string());
                continue;
            }
            let (map, (header, entries)) = (workspace.map_of(&tree.item)?, listings.open(tree.digest)?);
            let stream = history.streams.iter().position(|stream| stream.name == header.stream);
            for entry in entries {
                let entry = monitor.check().and(entry)?;
                if entry.is_unread() || !pattern.matches(&entry.path) {
                    continue;
                }
                // A folder changes with each name in it, which makes no version worth listing.
                let changed = if entry.kind == FileKind::Folder { 0 } else { entry.changed };
                let version = versions.entry((entry.path.clone(), stream, changed)).or_insert_with(|| Version {
                    source: source.to_owned(),
                    path: entry.path.to_string(),
                    kind: entry.kind,
                    size: entry.status.size,
                    modified: (entry.kind != FileKind::Deleted).then(|| entry.modified()),
                    generation: tree.generation,
                    time: head.started,
                    sets: Vec::new(),
                    media: Vec::new(),
                    unusable: Vec::new(),
                });
                version.sets.push(set);
                for medium in
                    map.find(&entry).into_iter().flat_map(|(_, media)| media).filter_map(|id| history.media.get(id))
                {
                    if !version.media.contains(&medium.label.name) {
                        version.media.push(medium.label.name.clone());
                        version.unusable.extend((!medium.is_readable()).then(|| medium.label.name.clone()));
                    }
                }
            }
        }
    }
    found.versions.extend(versions.into_values());
    found.warnings.extend((!unlisted.is_empty()).then(|| {
        format!(
            "set {} of `{source}` could not be searched; `lastset media scan` reads listings from their media",
            words::list(&unlisted)
        )
    }));
    Ok(())
}
