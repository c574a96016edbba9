//! Decides whether a medium may be written to, and where. Nothing here writes to the medium.

use std::sync::atomic::Ordering;

use tracing::debug;

use super::PoolAllocator;
use crate::catalog::SetStatus;
use crate::error::Result;
use crate::media::{AppendPoint, Device, Examination, SetReader};
use crate::model::{EventKind, Medium, Monitor, words};
use crate::ops::gate;
use crate::ops::scan::{self, Scanner};

/// Where an empty medium ends: after its label and a filemark.
const END_OF_EMPTY_MEDIUM: u64 = 2;

impl PoolAllocator<'_> {
    /// Compares the end of a medium with the catalog, and positions the device where the next set goes. An accepted
    /// medium comes with what the new set has to know of the earlier sets, if there are any.
    pub(super) fn examine(
        &self,
        device: &mut dyn Device,
        medium: &Medium,
        monitor: &dyn Monitor,
    ) -> Result<Examination<Option<AppendPoint>>> {
        let catalog = &self.workspace.catalog;
        let end = device.seek_end()?;
        let known_end = match catalog.last_set_on(medium.id)? {
            Some(last) => last.end.map(|end| end.next),
            None => Some(END_OF_EMPTY_MEDIUM),
        };
        debug!(medium = %medium.label.name, end, ?known_end, "found the end of the medium");
        if let Some(known_end) = known_end
            && end > known_end
            && let Some(reason) = self.adopt(device, medium, known_end, monitor)?
        {
            catalog.mark_full(medium.id)?;
            return Ok(Examination::Refused(reason));
        }
        let Some(last) = catalog.last_set_on(medium.id)? else { return Ok(Examination::Accepted(None)) };
        let Some(last_end) = last.end else { return Ok(Examination::Refused("is full".into())) };
        if end < last_end.next {
            return scan::mark_behind(self.workspace, medium, end).map(Examination::Refused);
        }
        // The right length is not enough: the medium may have been overwritten from elsewhere.
        let Some(earlier) = SetReader::on(self.pools, medium, device)?.check_end(last.uuid, last_end)? else {
            catalog.mark_damaged(medium.id)?;
            return Ok(Examination::Refused(
                "does not end with the set that the catalog expects, so it is now marked damaged".into(),
            ));
        };
        device.seek(last_end.next)?;
        Ok(Examination::Accepted(Some(earlier)))
    }

    /// Catalogs the sets from block `from` on, which the catalog does not know. If what follows them must not be
    /// overwritten, returns the reason.
    pub(super) fn adopt(
        &self,
        device: &mut dyn Device,
        medium: &Medium,
        from: u64,
        monitor: &dyn Monitor,
    ) -> Result<Option<String>> {
        let catalog = &self.workspace.catalog;
        let mut scanner = Scanner::new(self.workspace, self.pools, monitor);
        let volumes = scanner.scan_volumes(device, medium, from)?;
        if !scanner.report.added.is_empty() {
            let sets: Vec<String> = scanner.report.added.iter().map(ToString::to_string).collect();
            let message =
                format!("{} was ahead of the catalog, which has adopted set {}", medium.label.name, words::list(&sets));
            self.workspace.event(EventKind::SetAdopted, None, None, &message);
            monitor.notice(&message);
            self.has_adopted.store(true, Ordering::Relaxed);
        }
        if let Some(problem) = scanner.report.problems.first() {
            return Ok(Some(format!("has something after its last known set that cannot be read ({problem})")));
        }
        for (index, volume) in volumes.iter().enumerate() {
            let status = catalog.set_status(volume.set.uuid)?.map(|(_, status)| status);
            if matches!(status, Some(SetStatus::Complete | SetStatus::Expired)) {
                continue;
            }
            let is_last = index + 1 == volumes.len();
            if !gate::is_waste(catalog, volume)? || !is_last {
                return Ok(Some(format!(
                    "holds part of set {}, which `lastset media scan` may complete",
                    volume.set.id
                )));
            }
        }
        Ok(None)
    }
}
