//! What may not be done or claimed where generation numbers were given out twice. `catalog::clashes` says how that
//! comes about.

use crate::config::Source;
use crate::engine::Rolled;
use crate::engine::postgres::NEW_TIMELINE;
use crate::error::{Code, Error, Result};
use crate::model::{Generation, History, Point, SetId};
use crate::ops::Workspace;

impl Workspace {
    /// Why the latest point of a source is in doubt, if it is. Nothing then expires, and nothing builds on that point.
    pub fn open_clash(&self, source: &str) -> Result<Option<Error>> {
        let clashes = self.catalog.open_clashes(source)?;
        let Some(first) = clashes.first() else { return Ok(None) };
        let history = self.catalog.streams(source)?;
        let (Some(stream), Some(highest)) = (history.streams.last(), history.latest()) else { return Ok(None) };
        let clash = match clashes.iter().find(|clash| clash.signature == stream.name.signature) {
            Some(clash) => clash,
            // A later stream ends the doubt, unless it belongs to the history that was given up.
            None if self.catalog.set_dated_after(highest)?.is_some() => first,
            None => return Ok(None),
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
    pub fn check_is_latest(&self, source: &str, highest: Point) -> Result<()> {
        let Some(doubt) = self.open_clash(source)? else { return Ok(()) };
        let Some(set) = self.catalog.set_dated_after(highest)? else { return Ok(()) };
        let number = highest.number;
        Err(Error::failed(format!("the latest point of `{source}` is in doubt: {doubt}")).hint(format!(
            "Add --to set:{set} for the backup with the latest date. To see what the highest number leads to: lastset plan {source} --to gen:{number}"
        )))
    }

    /// Puts a live log in the place of an older one of the same name. The source goes on from its own, so its later logs
    /// and bases fit only that.
    pub fn prefer_rewritten_log(&self, source: &Source, history: &History, own: &Generation) -> Result<()> {
        let Some(stream) = history.stream_named(&own.stream).filter(|_| source.capabilities().reuses_log_names) else {
            return Ok(());
        };
        let recorded = self.catalog.generation(Point { stream: stream.id, number: own.number })?;
        if recorded.is_some_and(|recorded| recorded.digest != own.digest) {
            self.catalog.replace_generation(&source.name, source.kind(), own)?;
        }
        Ok(())
    }

    /// Refuses a roll that ended among numbers which the catalog had `before` it. Its point would never pass for the
    /// latest, and its base would be restored with the logs of the other history.
    pub fn check_not_behind(&self, source: &Source, before: &History, rolled: &Rolled) -> Result<()> {
        let own = &rolled.point;
        let Some(stream) = before.stream_named(&own.stream).filter(|_| source.capabilities().reuses_log_names) else {
            return Ok(());
        };
        let highest = stream.known.last;
        // A base needs only logs that were closed after it began.
        let lowest = rolled.bases.iter().map(|base| base.start).fold(own.number, u64::min);
        let recorded = self.catalog.generation(Point { stream: stream.id, number: own.number })?;
        // A salvaged set does not tell where its timeline began.
        let first_disputed = if !stream.forks.is_empty() && stream.forks != own.forks {
            stream.known.first
        } else if lowest < highest || recorded.is_some_and(|recorded| recorded.digest != own.digest) {
            own.number.min(highest)
        } else {
            return Ok(());
        };
        self.catalog.dispute_from(Point { stream: stream.id, number: first_disputed })?;
        Err(Error::failed(format!(
            "the server was put back from a copy, and needs a timeline of its own: it is at segment {} of timeline {}, \
             of which the catalog has other segments up to {highest}",
            own.number, own.stream.branch
        ))
        .code(Code::BrokenSequence)
        .hint(format!("If it is the right server: {NEW_TIMELINE}")))
    }

    /// Its number would lead to the data of another backup.
    pub fn check_not_overruled(&self, set: SetId) -> Result<()> {
        match self.catalog.overruled_at(set)? {
            Some(number) => Err(overruled(set, number)),
            None => Ok(()),
        }
    }
}

/// A scan of files where they lie would go on to adopt their neighbours.
pub const RESTORE_APART: &str = "To restore it, copy only the media that were written up to it into an empty folder, \
                                        and there run `lastset media scan .`";

pub fn overruled(set: SetId, number: u64) -> Error {
    Error::failed(format!("set {set} holds another generation {number} than the catalog, which cannot use both"))
        .hint(RESTORE_APART)
}
