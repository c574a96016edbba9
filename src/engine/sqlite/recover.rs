//! Hard recovery: writes logged pages into a staged base, and proves the result by its digest.

use std::path::Path;

use super::Detail;
use super::envelope::damaged;
use super::log::Log;
use crate::engine::LogFile;
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Base, Monitor};
use crate::sys::durable;

/// Running it again from the first log ends in the same image, since a log holds whole pages.
pub fn replay(base: &Base, staged: &Path, logs: &[LogFile], monitor: &dyn Monitor) -> Result<()> {
    let (name, detail) = (&base.database, Detail::of(base)?);
    let path = staged.join(&detail.file);

    // The digests must chain before the first page is written.
    let mut image = detail.image;
    for log in logs {
        let section = Log::open(&log.path)?.0.footer.section(name).cloned();
        image = section
            .filter(|section| section.before == Some(image.digest))
            .and_then(|section| section.after)
            .ok_or_else(|| {
                let number = log.generation.number;
                Error::failed(format!(
                    "generation {number} does not continue from the state that `{name}` is in before it"
                ))
                .code(Code::BrokenSequence)
                .hint("The base and the logs come from different histories. Restore from another set.")
            })?;
    }

    let file = durable::private_file().open(&path).map_err(|cause| damaged(&path, &cause.to_string()))?;
    monitor.task(&format!("Replaying logs into {name}"), Some(logs.iter().map(|log| log.size).sum()));
    for log in logs {
        Log::open(&log.path)?.apply(name, &file, &path, monitor)?;
        monitor.advance(log.size);
    }
    monitor.task(&format!("Verifying {name}"), Some(image.size()));
    if !image.is_in(&path, monitor)? {
        return Err(damaged(
            &path,
            &format!("it does not have the digest {:.16} that was recorded for it", image.digest),
        ));
    }
    file.sync_all().or_cannot("sync", &path)
}
