//! Decides whether a medium may be written to, and where. Nothing here writes.

use super::PoolAllocator;
use crate::catalog::SetStatus;
use crate::error::Result;
use crate::media::{Device, Earlier, Examination, SetReader};
use crate::model::{EventKind, Medium, Monitor, words};
use crate::ops::gate;
use crate::ops::scan::Scanner;

/// A label and its filemark.
const EMPTY: u64 = 2;

impl PoolAllocator<'_> {
    /// Compares the end of a medium with the catalog, and leaves it where the next set goes. Accepts it with what
    /// that set has to know of the ones before it, if there are any.
    pub(super) fn examine(
        &self,
        device: &mut dyn Device,
        medium: &Medium,
        monitor: &dyn Monitor,
    ) -> Result<Examination<Option<Earlier>>> {
        let catalog = &self.workspace.catalog;
        let end = device.seek_end()?;
        let known_end = || Ok(catalog.last_set_on(medium.id)?.map_or(Some(EMPTY), |last| last.end.map(|end| end.next)));
        if let Some(expected) = known_end()?.filter(|expected| end > *expected)
            && let Some(reason) = self.adopt(device, medium, expected, monitor)?
        {
            catalog.mark_full(medium.id)?;
            return Ok(Examination::Refused(reason));
        }
        let Some(last) = catalog.last_set_on(medium.id)? else { return Ok(Examination::Accepted(None)) };
        let Some(last_end) = last.end else { return Ok(Examination::Refused("is full".into())) };
        if end < last_end.next {
            return self.workspace.mark_behind(medium, end).map(Examination::Refused);
        }
        // As long as it should be is not enough: it may have been written over from elsewhere.
        let Some(earlier) = SetReader::on(self.store, medium, device)?.check_end(last.uuid, last_end)? else {
            catalog.blame_medium(medium.id)?;
            return Ok(Examination::Refused(
                "does not end with the set that the catalog expects, so it is now marked damaged".into(),
            ));
        };
        device.seek(last_end.next)?;
        Ok(Examination::Accepted(Some(earlier)))
    }

    /// Catalogs the sets beyond the known end. Returns why what is left after them may not be overwritten, if so.
    pub(super) fn adopt(
        &self,
        device: &mut dyn Device,
        medium: &Medium,
        from: u64,
        monitor: &dyn Monitor,
    ) -> Result<Option<String>> {
        let catalog = &self.workspace.catalog;
        let mut scanner = Scanner::new(self.workspace, self.store, monitor);
        let found = scanner.volumes(device, medium, from)?;
        if !scanner.report.added.is_empty() {
            let sets: Vec<String> = scanner.report.added.iter().map(ToString::to_string).collect();
            let message =
                format!("{} was ahead of the catalog, which has adopted set {}", medium.label.name, words::list(&sets));
            self.workspace.event(EventKind::SetAdopted, None, None, &message);
            monitor.notice(&message);
            self.has_adopted.store(true, std::sync::atomic::Ordering::Relaxed);
        }
        if let Some(problem) = scanner.report.problems.first() {
            return Ok(Some(format!("has something after its last known set that cannot be read ({problem})")));
        }
        for (index, found_volume) in found.iter().enumerate() {
            let standing = catalog.standing(found_volume.set.uuid)?.map(|(_, standing)| standing);
            if matches!(standing, Some(SetStatus::Complete | SetStatus::Expired)) {
                continue;
            }
            if !gate::is_waste(catalog, found_volume)? || index + 1 < found.len() {
                return Ok(Some(format!(
                    "holds part of set {}, which `lastset media scan` may complete",
                    found_volume.set.id
                )));
            }
        }
        Ok(None)
    }
}
