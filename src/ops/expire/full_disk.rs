//! `expire` when the catalog's own disk is full, so that nothing can be recorded until something has been deleted.
//!
//! The sets are judged on a scratch copy of the catalog, files are deleted from that disk alone, and the real catalog is
//! told afterwards. A run that is killed in between leaves it with missing files that no promised point needs.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::{ExpireReport, Request, expire, expire_where};
use crate::catalog::Catalog;
use crate::config::Config;
use crate::error::Result;
use crate::model::{EventKind, Medium, Monitor, now, words};
use crate::ops::{Workspace, catalog_path};
use crate::sys::durable;

/// With less than this, the catalog may not be able to record an expiry.
const ROOM_FOR_THE_CATALOG: u64 = 4 << 20;

pub fn is_state_disk_full(config: &Config) -> bool {
    durable::free_space(&config.state).is_some_and(|free| free < ROOM_FOR_THE_CATALOG)
}

pub fn expire_on_full_disk(config: Config, request: Request, monitor: &dyn Monitor) -> Result<ExpireReport> {
    let Some(copy) = Catalog::open_copy(&catalog_path(&config)) else {
        return expire(&Workspace::open(config)?, request, monitor);
    };
    let scratch = Workspace::new(copy, config.clone());
    let device = |path: &Path| path.metadata().ok().map(|folder| folder.dev());
    let pools_there: Vec<&String> = config
        .folder_pools()
        .filter(|(_, folder)| device(folder) == device(&config.state))
        .map(|(pool, _)| &pool.name)
        .collect();
    let is_on_that_disk = |medium: &Medium| pools_there.contains(&&medium.label.pool);
    let mut first = expire_where(&scratch, request, &is_on_that_disk, monitor)?;
    match record(&scratch, &first).and_then(|real| expire(&real, request, monitor)) {
        Ok(mut report) => {
            report.sets.extend(first.sets.into_iter().filter(|fate| fate.expires));
            report.sets.sort_by_key(|fate| fate.set);
            report.expired.splice(0..0, first.expired);
            report.deleted.splice(0..0, first.deleted);
            report.forgotten.splice(0..0, first.forgotten);
            Ok(report)
        }
        Err(error) if first.deleted.is_empty() && !first.waiting.is_empty() => Err(error
            .hint("Free some room on that disk. To delete what has only its grace left: lastset expire --no-grace")),
        Err(error) if first.deleted.is_empty() => Err(error),
        Err(error) => {
            let grace = if request.skips_grace { " --no-grace" } else { "" };
            first.problems.push(format!(
                "the files are deleted, and the catalog does not know it: {error}. When it has room: lastset expire --forget-missing{grace}"
            ));
            Ok(first)
        }
    }
}

/// Opens the real catalog, and tells it what was done on the copy.
fn record(scratch: &Workspace, done: &ExpireReport) -> Result<Workspace> {
    let real = Workspace::open(scratch.config.clone())?;
    real.catalog.expire_sets(&done.expired, now())?;
    for medium in real.catalog.media()? {
        if scratch.catalog.was_erased(&medium.label)? && scratch.catalog.medium_of(&medium.label)?.is_none() {
            real.catalog.forget_medium(medium.id)?;
        }
    }
    if !done.expired.is_empty() {
        real.event(EventKind::SetsExpired, None, None, format!("expired: {}", words::sets(&done.expired)));
    }
    if !done.deleted.is_empty() {
        real.event(EventKind::MediaDeleted, None, None, format!("deleted: {}", words::list(&done.deleted)));
    }
    Ok(real)
}
