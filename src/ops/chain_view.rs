//! What the terminal UI needs to plan by itself, and to show a tree as it was.

use std::collections::BTreeMap;

use super::plan::{Inquiry, Query};
use super::state::source_state::Survey;
use super::{Engine, Workspace};
use crate::engine::files::{FileKind, Selection};
use crate::error::{Error, Result};
use crate::model::{FilePath, History, Point, Timestamp};

#[derive(Clone, Default)]
pub struct Atlas {
    pub source: String,
    /// With the live logs.
    pub history: History,
    pub needs_ahead: bool,
    /// Not of every generation.
    pub times: BTreeMap<Point, Timestamp>,
}

#[derive(Clone)]
pub struct Listed {
    pub path: FilePath,
    /// None for a folder.
    pub size: Option<u64>,
    pub modified: Option<Timestamp>,
}

pub fn atlas(workspace: &Workspace, name: &str) -> Result<Atlas> {
    let source = &workspace.source(name)?;
    let engine = workspace.engine(source);
    let mut survey = Survey::take(workspace, source, &engine)?;
    survey.add_uncollected(workspace, &engine)?;
    let mut times = BTreeMap::new();
    for stream in survey.history.streams.iter().map(|stream| stream.id) {
        times.extend(
            workspace.catalog.landmarks(stream)?.into_iter().map(|(number, time)| (Point { stream, number }, time)),
        );
    }
    times.extend(survey.live.iter().map(|log| (log.point, log.file.generation.closed)));
    Ok(Atlas { source: name.to_owned(), history: survey.with_live_logs(), needs_ahead: !survey.has_open_log, times })
}

/// What a folder held at the query's target, folders first. With none, the roots.
pub fn browse(workspace: &Workspace, name: &str, query: &Query, folder: Option<&FilePath>) -> Result<Vec<Listed>> {
    let source = &workspace.source(name)?;
    let engine = workspace.engine(source);
    let Engine::Tree(files) = &engine else { return Ok(Vec::new()) };
    let inquiry = Inquiry::new(workspace, source, &engine, query, true)?;
    let chain = inquiry.target.map_or(Ok(None), |point| inquiry.lineage(files, point))?;
    let chain = chain.ok_or_else(|| {
        Error::failed("there is no listing of that point").hint("`lastset media scan` reads listings from their media.")
    })?;
    let (selection, mut found) =
        (Selection::new(&files.listings, chain, &Vec::from_iter(folder.cloned()))?, Vec::new());
    for entry in selection.entries()? {
        let entry = entry?;
        if folder.map_or_else(|| selection.tops.contains(&entry.path), |folder| entry.path.is_child_of(folder)) {
            let size = (entry.kind != FileKind::Folder).then_some(entry.status.size);
            found.push(Listed { size, modified: Some(entry.modified()), path: entry.path });
        }
    }
    found.sort_by_key(|listed| listed.size.is_some());
    Ok(found)
}
