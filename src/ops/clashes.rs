//! What may not be done or claimed where generation numbers were given out twice. `catalog::clashes` says how that
//! comes about.

use super::Workspace;
use crate::error::{Error, Result};
use crate::model::{Point, SetId};

impl Workspace {
    /// Why the latest point of a source is in doubt, if it is. Nothing then expires, and nothing builds on that point.
    pub(super) fn open_clash(&self, source: &str) -> Result<Option<Error>> {
        let clashes = self.catalog.open_clashes(source)?;
        if clashes.is_empty() {
            return Ok(None);
        }
        let history = self.catalog.streams(source)?;
        let Some(latest) = history.streams.last() else { return Ok(None) };
        let Some(clash) = clashes.iter().find(|clash| clash.signature == latest.name.signature) else {
            return Ok(None);
        };
        let finding = format!(
            "generation numbers were given out twice, as seen at {}, since the source or the state folder was put back from a copy",
            clash.number
        );
        Ok(Some(
            Error::failed(finding)
                .hint(format!("If the source is sound, take a full: {}", self.backup_command(source))),
        ))
    }

    /// Refuses to take the highest number for the latest point if another backup has a later date.
    pub(super) fn check_is_latest(&self, source: &str, highest: Point) -> Result<()> {
        let Some(doubt) = self.open_clash(source)? else { return Ok(()) };
        let Some(set) = self.catalog.set_dated_after(highest)? else { return Ok(()) };
        let number = highest.number;
        Err(Error::failed(format!("the latest point of `{source}` is in doubt: {doubt}")).hint(format!(
            "Add --to set:{set} for the backup with the latest date. To see what the highest number leads to: lastset plan {source} --to gen:{number}"
        )))
    }

    /// Its number would lead to the data of another backup.
    pub(super) fn check_not_overruled(&self, set: SetId) -> Result<()> {
        match self.catalog.overruled_at(set)? {
            Some(number) => Err(overruled(set, number)),
            None => Ok(()),
        }
    }
}

pub(super) fn overruled(set: SetId, number: u64) -> Error {
    Error::failed(format!("set {set} holds another generation {number} than the catalog, which cannot use both")).hint(
        "To restore it, run `lastset media scan` in an empty folder, on only the media that were written up to it.",
    )
}
