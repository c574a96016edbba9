//! Hard recovery: writes logged pages into a staged base, and proves the result by its digest.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use tracing::debug_span;

use super::envelope::damaged;
use super::image::Image;
use super::log::{Log, Step};
use super::snapshot::Snapshot;
use super::{Detail, check, wal};
use crate::engine::Recovery;
use crate::error::{Code, Error, IoContext, Kind, Result};
use crate::model::{Base, Monitor};
use crate::sys::durable;

/// Running it again from the first log ends in the same image, since a log holds whole pages.
pub fn replay(base: &Base, staged: &Path, recovery: &Recovery, monitor: &dyn Monitor) -> Result<()> {
    let name = &base.database;
    let detail = Detail::of(base)?;
    let path = staged.join(&detail.file);
    let logs = recovery.logs;
    let _span = debug_span!("replay", database = %name, logs = logs.len()).entered();

    // The digests must chain before the first page is written.
    let image = walk(base, detail.image, recovery, |_, _, _| Ok(()))?;

    let file = durable::private_file().open(&path).map_err(|cause| damaged(&path, &cause.to_string()))?;
    monitor.task(&format!("Replaying logs into {name}"), Some(logs.iter().map(|log| log.size).sum()));
    let mut is_unchecked = false;
    walk(base, detail.image, recovery, |log, step, after| {
        is_unchecked = step.footer.followed;
        log.pages(step, name, |number, page| write_page(&file, &path, number, page, monitor))?;
        file.set_len(after.size()).or_cannot("resize", &path)
    })?;
    monitor.task(&format!("Verifying {name}"), Some(image.size()));
    if !image.is_in(&path, monitor)? {
        let finding = format!("it does not have the digest {:.16} that was recorded for it", image.digest);
        return Err(damaged(&path, &finding));
    }
    file.sync_all().or_cannot("sync", &path)?;
    drop(file);
    if is_unchecked { check_structure(name, &path, recovery.last, monitor) } else { Ok(()) }
}

/// A follower logs whatever it finds, so the digest proves only that the database really was like this.
fn check_structure(name: &str, path: &Path, number: u64, monitor: &dyn Monitor) -> Result<()> {
    monitor.task(&format!("Checking {name}"), None);
    let outcome = match Snapshot::try_begin(path) {
        Ok(Some(snapshot)) => check::check(&snapshot, monitor),
        Ok(None) => Err(Error::failed(format!("{} is locked", path.display()))),
        Err(error) => Err(error),
    };
    for suffix in ["-wal", "-shm"] {
        durable::remove(&wal::companion(path, suffix))?;
    }
    outcome.map_err(|error| match error.code {
        // The media are not at fault, so this must not pass for damage.
        Some(Code::ReadVerifyFailure) => {
            Error::failed(format!("`{name}` was corrupt already at generation {number}: {}", error.message))
                .kind(Kind::Refused)
                .hint("Restore to an earlier point with --to. `lastset plan` names the last one that was checked.")
        }
        _ => error,
    })
}

fn write_page(file: &File, path: &Path, number: u32, page: &[u8], monitor: &dyn Monitor) -> Result<()> {
    monitor.check()?;
    monitor.advance(page.len() as u64);
    file.write_all_at(page, u64::from(number - 1) * page.len() as u64).or_cannot("write", path)
}

/// Visits each step from the base, which is `image`, to the last generation, with the image that the step leads to.
/// Returns the last image. It is an error if a step does not start from the result of the one before.
///
/// The logs are in the order of their last generations. So where they overlap, a step that cannot be taken when its
/// turn comes is not needed.
fn walk(
    base: &Base,
    mut image: Image,
    recovery: &Recovery,
    mut visit: impl FnMut(&Log, &Step, Image) -> Result<()>,
) -> Result<Image> {
    let name = &base.database;
    let mut reached = base.start;
    for file in recovery.logs {
        let log = Log::open(&file.path)?;
        for step in log.steps()? {
            let number = step.footer.number;
            if step.after > reached || number <= reached || number > recovery.last {
                continue;
            }
            // A folded log applies anywhere on its way, where only the digest at the end can prove it.
            let section = step.footer.section(name);
            let section = section.filter(|section| step.after < reached || section.before == Some(image.digest));
            image = section.and_then(|section| section.after).ok_or_else(|| broken(name, number))?;
            visit(&log, &step, image)?;
            reached = number;
        }
    }
    // With circular logging there are no logs, and a base stands for its database until the next one.
    if reached < recovery.last && !recovery.logs.is_empty() {
        return Err(broken(name, reached + 1));
    }
    Ok(image)
}

fn broken(name: &str, number: u64) -> Error {
    Error::failed(format!("generation {number} does not continue from the state that `{name}` is in before it"))
        .code(Code::BrokenSequence)
        .hint("The base and the logs come from different histories. Restore from another set.")
}
