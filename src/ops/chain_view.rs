//! What the terminal UI needs to plan by itself, and to show a tree as it was.

use std::collections::BTreeMap;

use super::plan::{PlanContext, Query};
use super::state::source_state::SourceState;
use super::{Engine, Workspace};
use crate::engine::files::{FileKind, Selection};
use crate::error::{Error, Result};
use crate::model::{FilePath, History, Point, Timestamp};

#[derive(Clone, Default)]
pub struct ChainView {
    pub source: String,
    /// With the live logs.
    pub history: History,
    pub needs_open_log: bool,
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

pub fn chain_view(workspace: &Workspace, name: &str) -> Result<ChainView> {
    let source = &workspace.source(name)?;
    let engine = workspace.engine(source);
    let mut source_state = SourceState::take(workspace, source, &engine)?;
    source_state.add_uncollected(workspace, &engine)?;
    let mut times = BTreeMap::new();
    for stream in source_state.history.streams.iter().map(|stream| stream.id) {
        times.extend(
            workspace.catalog.landmarks(stream)?.into_iter().map(|(number, time)| (Point { stream, number }, time)),
        );
    }
    times.extend(source_state.live.iter().map(|log| (log.point, log.file.generation.closed)));
    Ok(ChainView {
        source: name.to_owned(),
        history: source_state.with_live_logs(),
        needs_open_log: !source_state.has_open_log,
        times,
    })
}

/// What a folder held at the query's target, folders first. With none, the roots.
pub fn browse(workspace: &Workspace, name: &str, query: &Query, folder: Option<&FilePath>) -> Result<Vec<Listed>> {
    let source = &workspace.source(name)?;
    let engine = workspace.engine(source);
    let Engine::Tree(files) = &engine else { return Ok(Vec::new()) };
    let plan_context = PlanContext::new(workspace, source, &engine, query, true)?;
    let chain = plan_context.target.map_or(Ok(None), |point| plan_context.lineage(files, point))?;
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
