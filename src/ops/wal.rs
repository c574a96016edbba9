//! `lastset archive-wal` and `lastset release`: a PostgreSQL source's two ties to its server.

use std::path::Path;

use serde::Serialize;

use super::Workspace;
use crate::config::EngineSettings;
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
    let EngineSettings::Postgres(settings) = &source.engine else {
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
    let known = history.latest().map_or(Ok(None), |point| catalog.newest_generation(point.stream))?;
    let recorded = |generation: &Generation| match history.stream_named(&generation.stream) {
        Some(stream) => catalog.generation(Point { stream: stream.id, number: generation.number }),
        None => Ok(None),
    };
    let archived = engine.archive(path, known.as_ref(), &recorded).inspect_err(|error| {
        workspace.event(
            EventKind::RollFailed,
            Some(name),
            None,
            format!("{} was not archived: {error}", path.display()),
        );
    })?;
    if let Some(generation) = &archived {
        catalog.add_generations(name, source.kind(), &[generation])?;
        // Only the source's own server moves it on to a new timeline.
        let is_own_server = settings.data_dir.is_some() && Path::new("PG_VERSION").exists();
        if is_own_server && known.is_none_or(|known| known.stream.branch < generation.stream.branch) {
            catalog.set_current_stream(name, &generation.stream)?;
        }
    }
    let (generation, timeline) = archived.map(|generation| (generation.number, generation.stream.branch)).unzip();
    Ok(Archived { source: name.to_owned(), generation, timeline })
}

pub fn release(workspace: &Workspace, name: &str, monitor: &dyn Monitor) -> Result<Released> {
    let source = workspace.config.source(name)?;
    let _lock = workspace.source_lock(name).lock("releasing it", monitor)?;
    let released = match workspace.engine(source).server() {
        Some(server) => server.release()?,
        None => None,
    };
    released
        .iter()
        .for_each(|what| workspace.event(EventKind::SourceReleased, Some(name), None, format!("{what} is dropped")));
    Ok(Released { source: name.to_owned(), released })
}
