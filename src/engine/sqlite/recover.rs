//! Hard recovery: writes logged pages into a staged base, and proves the result by its digest.

use std::path::Path;

use tracing::debug_span;

use super::Detail;
use super::envelope::damaged;
use super::image::Image;
use super::log::Log;
use crate::engine::LogFile;
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Base, Monitor};
use crate::sys::durable;

/// Running it again from the first log ends in the same image, since a log holds whole pages.
pub fn replay(base: &Base, staged: &Path, logs: &[LogFile], monitor: &dyn Monitor) -> Result<()> {
    let name = &base.database;
    let detail = Detail::of(base)?;
    let path = staged.join(&detail.file);
    let _span = debug_span!("replay", database = %name, logs = logs.len()).entered();

    // The digests must chain before the first page is written.
    let image = image_after(logs, name, detail.image)?;

    let file = durable::private_file().open(&path).map_err(|cause| damaged(&path, &cause.to_string()))?;
    monitor.task(&format!("Replaying logs into {name}"), Some(logs.iter().map(|log| log.size).sum()));
    for log in logs {
        Log::open(&log.path)?.apply(name, &file, &path, monitor)?;
        monitor.advance(log.size);
    }
    monitor.task(&format!("Verifying {name}"), Some(image.size()));
    if !image.is_in(&path, monitor)? {
        let finding = format!("it does not have the digest {:.16} that was recorded for it", image.digest);
        return Err(damaged(&path, &finding));
    }
    file.sync_all().or_cannot("sync", &path)
}

/// The image that `logs` turn `image` into. It is an error if a log does not start from the result of the one before.
fn image_after(logs: &[LogFile], name: &str, mut image: Image) -> Result<Image> {
    for log in logs {
        let footer = Log::open(&log.path)?.0.footer;
        let section = footer.section(name).filter(|section| section.before == Some(image.digest));
        let Some(after) = section.and_then(|section| section.after) else {
            let number = log.generation.number;
            let message = format!("generation {number} does not continue from the state that `{name}` is in before it");
            return Err(Error::failed(message)
                .code(Code::BrokenSequence)
                .hint("The base and the logs come from different histories. Restore from another set."));
        };
        image = after;
    }
    Ok(image)
}
