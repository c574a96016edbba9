//! `lastset archive-wal`, which a PostgreSQL server calls to hand over a WAL file, and `lastset release`, which drops
//! what a source keeps on its server.

use std::path::Path;

use serde::Serialize;
use tracing::debug;

use super::Workspace;
use crate::engine::postgres::Postgres;
use crate::error::{Error, Result};
use crate::model::{EventKind, Generation, Monitor, Point};

#[derive(Serialize)]
pub struct Archived {
    pub source: String,
    /// None for a file that is not a segment.
    pub generation: Option<u64>,
    pub timeline: Option<u32>,
}

#[derive(Serialize)]
pub struct Released {
    pub source: String,
    pub released: Option<String>,
}

/// Takes no lock on the source: the server must be able to archive while a backup runs.
pub fn archive(workspace: &Workspace, name: &str, path: &Path) -> Result<Archived> {
    let source = workspace.config.source(name)?;
    let Some(settings) = source.postgres() else {
        return Err(
            Error::usage(format!("source `{name}` is not PostgreSQL")).hint("Only PostgreSQL has WAL to archive.")
        );
    };
    let engine = Postgres::new(source, settings, &workspace.config.state, workspace);
    if engine.is_called_by_a_copy() {
        return Err(Error::failed(format!("this server does not run in the data_dir of `{name}`, so it is a copy"))
            .hint("Set archive_mode = off on it."));
    }
    let catalog = &workspace.catalog;
    let history = catalog.streams(name)?;
    let newest = match history.latest() {
        Some(point) => catalog.newest_generation(point.stream)?,
        None => None,
    };
    let recorded = |generation: &Generation| match history.stream_named(&generation.stream) {
        Some(stream) => catalog.generation(Point { stream: stream.id, number: generation.number }),
        None => Ok(None),
    };
    let archived = match engine.archive(path, newest.as_ref(), &recorded) {
        Ok(archived) => archived,
        Err(error) => {
            let message = format!("{} was not archived: {error}", path.display());
            workspace.event(EventKind::RollFailed, Some(name), None, message);
            return Err(error);
        }
    };
    debug!(path = %path.display(), is_segment = archived.is_some(), "archived a WAL file");
    if let Some(generation) = &archived {
        catalog.add_generations(name, source.kind(), &[generation])?;
        // Only the source's own server moves it on to a new timeline.
        let is_own_server = settings.data_dir.is_some() && Path::new("PG_VERSION").exists();
        if is_own_server && newest.is_none_or(|newest| newest.stream.branch < generation.stream.branch) {
            debug!(timeline = generation.stream.branch, "the source is on a new timeline");
            catalog.set_current_stream(name, &generation.stream)?;
        }
    }
    Ok(Archived {
        source: name.to_owned(),
        generation: archived.as_ref().map(|generation| generation.number),
        timeline: archived.as_ref().map(|generation| generation.stream.branch),
    })
}

pub fn release(workspace: &Workspace, name: &str, monitor: &dyn Monitor) -> Result<Released> {
    let source = workspace.config.source(name)?;
    let _lock = workspace.source_lock(name).lock("releasing it", monitor)?;
    let released = match workspace.engine(source).server() {
        Some(server) => server.release()?,
        None => None,
    };
    if let Some(what) = &released {
        workspace.event(EventKind::SourceReleased, Some(name), None, format!("{what} is dropped"));
    }
    Ok(Released { source: name.to_owned(), released })
}
