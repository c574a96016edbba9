//! `expire` when the catalog's own disk is full, so that nothing can be recorded until something has been deleted.
//!
//! The sets are judged on a scratch copy of the catalog, files are deleted from that disk alone, and the real catalog
//! is told afterwards. A run that is killed in between leaves the catalog with missing files, but no required point
//! needs those.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use tracing::debug;

use super::{ExpireReport, Request, expire, expire_where};
use crate::catalog::Catalog;
use crate::config::Config;
use crate::error::Result;
use crate::model::{EventKind, Medium, Monitor, now, words};
use crate::ops::{Workspace, catalog_path};
use crate::sys::durable;

/// With fewer free bytes than this, the catalog may not be able to record an expiry.
const ROOM_FOR_THE_CATALOG: u64 = 4 << 20;

pub fn is_state_disk_full(config: &Config) -> bool {
    durable::free_space(&config.state).is_some_and(|free| free < ROOM_FOR_THE_CATALOG)
}

pub fn expire_on_full_disk(config: Config, request: Request, monitor: &dyn Monitor) -> Result<ExpireReport> {
    let Some(copy) = Catalog::open_copy(&catalog_path(&config)) else {
        return expire(&Workspace::open(config)?, request, monitor);
    };
    debug!("the state folder's disk is full, so the expiry starts on a copy of the catalog");
    let scratch = Workspace::new(copy, config.clone());
    let device = |path: &Path| path.metadata().ok().map(|folder| folder.dev());
    let pools_on_full_disk: Vec<&String> = config
        .folder_pools()
        .filter(|(_, folder)| device(folder) == device(&config.state))
        .map(|(pool, _)| &pool.name)
        .collect();
    let is_on_full_disk = |medium: &Medium| pools_on_full_disk.contains(&&medium.label.pool);
    let mut on_copy = expire_where(&scratch, request, &is_on_full_disk, monitor)?;
    let error = match record_and_expire(&scratch, &on_copy, request, monitor) {
        Ok(on_real) => return Ok(merge_reports(on_copy, on_real)),
        Err(error) => error,
    };
    if on_copy.deleted.is_empty() {
        if on_copy.waiting.is_empty() {
            return Err(error);
        }
        let hint = "Free some room on that disk. To delete what has only its grace left: lastset expire --no-grace";
        return Err(error.hint(hint));
    }
    let grace = if request.skips_grace { " --no-grace" } else { "" };
    on_copy.problems.push(format!(
        "the files are deleted, and the catalog does not know it: {error}. \
         When it has room: lastset expire --forget-missing{grace}"
    ));
    Ok(on_copy)
}

/// The second pass, which runs on the real catalog and covers every pool.
fn record_and_expire(
    scratch: &Workspace,
    on_copy: &ExpireReport,
    request: Request,
    monitor: &dyn Monitor,
) -> Result<ExpireReport> {
    let real = record(scratch, on_copy)?;
    debug!("recorded in the real catalog what was done on the copy");
    expire(&real, request, monitor)
}

/// Puts what the first pass has done in front of the report of the second. A problem that remains has been met again
/// by the second pass.
fn merge_reports(first: ExpireReport, mut second: ExpireReport) -> ExpireReport {
    second.sets.extend(first.sets.into_iter().filter(|fate| fate.expires));
    second.sets.sort_by_key(|fate| fate.set);
    second.expired.splice(0..0, first.expired);
    second.deleted.splice(0..0, first.deleted);
    second.forgotten.splice(0..0, first.forgotten);
    second.warnings.retain(|warning| !first.warnings.contains(warning));
    second.warnings.splice(0..0, first.warnings);
    second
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_warning_of_either_pass_is_reported_once() {
        let report = |warnings: [&str; 2]| ExpireReport {
            warnings: warnings.map(str::to_owned).into(),
            ..ExpireReport::default()
        };
        let merged = merge_reports(report(["first", "both"]), report(["both", "second"]));
        assert_eq!(merged.warnings, ["first", "both", "second"]);
    }
}
