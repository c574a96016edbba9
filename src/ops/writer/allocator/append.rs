//! Decides whether a medium may be written to, and where. Nothing here writes.

use super::PoolSupply;
use crate::catalog::Standing;
use crate::error::Result;
use crate::media::{Device, Earlier, SetReader, Verdict};
use crate::model::{EventKind, Medium, Monitor, words};
use crate::ops::gate;
use crate::ops::scan::Scanner;

/// A label and its filemark.
const EMPTY: u64 = 2;

impl PoolSupply<'_> {
    /// Compares the end of a medium with the catalog, and leaves it where the next set goes. Accepts it with what
    /// that set has to know of the ones before it, if there are any.
    pub(super) fn examine(
        &self,
        device: &mut dyn Device,
        medium: &Medium,
        monitor: &dyn Monitor,
    ) -> Result<Verdict<Option<Earlier>>> {
        let catalog = &self.workspace.catalog;
        let end = device.seek_end()?;
        let known_end = || Ok(catalog.last_set_on(medium.id)?.map_or(Some(EMPTY), |last| last.end.map(|end| end.next)));
        if let Some(expected) = known_end()?.filter(|expected| end > *expected)
            && let Some(reason) = self.adopt(device, medium, expected, monitor)?
        {
            catalog.seal_medium(medium.id)?;
            return Ok(Verdict::Refused(reason));
        }
        let Some(last) = catalog.last_set_on(medium.id)? else { return Ok(Verdict::Accepted(None)) };
        let Some(last_end) = last.end else { return Ok(Verdict::Refused("is full".into())) };
        if end < last_end.next {
            return self.workspace.mark_behind(medium, end).map(Verdict::Refused);
        }
        // As long as it should be is not enough: it may have been written over from elsewhere.
        let Some(earlier) = SetReader::on(self.store, medium, device)?.check_end(last.uuid, last_end)? else {
            catalog.blame_medium(medium.id)?;
            return Ok(Verdict::Refused(
                "does not end with the set that the catalog expects, so it is now marked damaged".into(),
            ));
        };
        device.seek(last_end.next)?;
        Ok(Verdict::Accepted(Some(earlier)))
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
            if matches!(standing, Some(Standing::Complete | Standing::Expired)) {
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
