//! What the terminal UI needs to plan by itself, and to show a tree as it was.

use std::collections::BTreeMap;

use super::Workspace;
use super::plan::{PlanContext, Query};
use super::state::source_state::SourceState;
use crate::engine::files::{FileKind, Selection};
use crate::error::{Error, Result};
use crate::model::{FilePath, History, Point, Timestamp};

#[derive(Clone, Default)]
pub struct ChainView {
    pub source: String,
    /// The history, including the live logs.
    pub history: History,
    pub needs_open_log: bool,
    /// When generations were closed. Not every generation is listed.
    pub times: BTreeMap<Point, Timestamp>,
}

/// A file or folder that [`browse`] has found.
#[derive(Clone)]
pub struct Listed {
    pub path: FilePath,
    /// None for a folder.
    pub size: Option<u64>,
    pub modified: Option<Timestamp>,
}

pub fn chain_view(workspace: &Workspace, name: &str) -> Result<ChainView> {
    let source = &workspace.source(name)?;
    let engine = workspace.engine(source);
    let mut source_state = SourceState::take(workspace, source, &engine)?;
    source_state.add_uncollected(workspace, &engine)?;
    let mut times = BTreeMap::new();
    for stream in source_state.history.streams.iter().map(|stream| stream.id) {
        for (number, time) in workspace.catalog.landmarks(stream)? {
            times.insert(Point { stream, number }, time);
        }
    }
    times.extend(source_state.live.iter().map(|log| (log.point, log.file.generation.closed)));
    Ok(ChainView {
        source: name.to_owned(),
        history: source_state.with_live_logs(),
        needs_open_log: !source_state.has_open_log,
        times,
    })
}

/// What a folder held at the query's target, folders first. With no folder, the roots of the tree.
pub fn browse(workspace: &Workspace, name: &str, query: &Query, folder: Option<&FilePath>) -> Result<Vec<Listed>> {
    let source = &workspace.source(name)?;
    let engine = workspace.engine(source);
    let Some(files) = engine.tree() else { return Ok(Vec::new()) };
    let plan_context = PlanContext::new(workspace, source, &engine, query, true)?;
    let chain = match plan_context.target {
        Some(point) => plan_context.lineage(files, point)?,
        None => None,
    };
    let chain = chain.ok_or_else(|| {
        Error::failed("there is no listing of that point").hint("`lastset media scan` reads listings from their media.")
    })?;
    let selection = Selection::new(&files.listings, chain, &Vec::from_iter(folder.cloned()))?;
    let mut children = Vec::new();
    for entry in selection.entries()? {
        let entry = entry?;
        let is_child = match folder {
            Some(folder) => entry.path.is_child_of(folder),
            None => selection.tops.contains(&entry.path),
        };
        if is_child {
            let size = (entry.kind != FileKind::Folder).then_some(entry.status.size);
            children.push(Listed { size, modified: Some(entry.modified()), path: entry.path });
        }
    }
    children.sort_by_key(|listed| listed.size.is_some());
    Ok(children)
}
