//! A log-only backup is refused whenever it could not be restored.

use std::collections::BTreeSet;

use super::job::BackupJob;
use crate::error::{Code, Error, Kind, Result};
use crate::model::{Generation, History, Point, words};
use crate::ops::state::source_state::SourceState;
use crate::planner::{self, Plan, Request, Status};

pub(super) fn plan_for(history: &History, target: Point, databases: &[String]) -> Plan {
    planner::plan(history, &Request::new(target, databases, &BTreeSet::new()))
}

impl BackupJob<'_> {
    pub(super) fn refusal(&self, reason: &str) -> Error {
        let name = &self.source.name;
        Error::failed(format!("the {} backup of `{name}` is refused: {reason}", self.kind))
            .kind(Kind::NeedsFull)
            .hint(format!("Take a full: {} --type full", self.command()))
    }

    /// For advice: a backup of this source to this pool.
    pub(super) fn command(&self) -> String {
        self.workspace.backup_command_to(&self.source.name, &self.pool.name)
    }

    /// What can be told before rolling.
    pub(super) fn check_has_base(&self, source_state: &SourceState) -> Result<()> {
        if !self.engine.keeps_logs() {
            return Err(self.refusal("the source uses circular logging, which keeps no logs"));
        }
        if source_state.history.bases.is_empty() {
            return Err(self.refusal("there is no base for its logs to be replayed on"));
        }
        self.check_no_clash()
    }

    fn check_no_clash(&self) -> Result<()> {
        match self.workspace.open_clash(&self.source.name)? {
            Some(doubt) => Err(self.refusal(&doubt.message).code(Code::BrokenSequence)),
            None => Ok(()),
        }
    }

    /// `before` is the survey from before the roll, which knows the logs that were found unusable. Without a `target`,
    /// the chain has to reach the latest point.
    pub(super) fn check_chain(&self, before: &SourceState, target: Option<Point>) -> Result<()> {
        let all = self.source_state()?.with_live_logs();
        // The logs of the roll may have shown one.
        self.check_no_clash()?;
        let (Some(target), Some(stream)) = (target.or(all.latest()), all.streams.last()) else { return Ok(()) };
        let write_offs = self.workspace.catalog.write_offs(&self.source.name)?;
        let mut trusted = all.clone();
        trusted.bases.retain(|base| base.holder.order() > write_offs.get(&base.database).copied());

        // A database that never had a base holds all logs, but does not stop its neighbours' backups.
        let had_base = |name: &String| all.bases.iter().any(|base| base.database == *name);
        let protected: Vec<String> =
            stream.members_at(target.number).map(|m| m.database.clone()).filter(had_base).collect();
        if protected.is_empty() {
            return Err(self.refusal("none of its databases has a base for the logs to be replayed on"));
        }
        for name in &protected {
            let only = std::slice::from_ref(name);
            if plan_for(&trusted, target, only).status() == Status::Complete {
                continue;
            }
            if !all.bases.iter().any(|base| {
                base.database == *name
                    && all.stream(base.stream).is_some_and(|own| own.name.signature == stream.name.signature)
            }) {
                let reason = format!("the logs now have the signature {}, and no base of `{name}` has", stream.name);
                return Err(self.refusal(&reason).code(Code::WrongSignature));
            }
            let plan = plan_for(&all, target, only);
            if let Some(reason) = self.break_after(&all, &plan)? {
                return Err(self.refusal(&reason).code(Code::BrokenSequence));
            }
            let reason = match plan.shortfall.gaps.iter().rfind(|gap| gap.stream == stream.id) {
                _ if plan.status() == Status::Complete => {
                    format!("a restore of `{name}` accepted data loss since its last base")
                }
                _ if !plan.shortfall.without_base.is_empty() => format!("no base of `{name}` is on a good medium"),
                Some(gap) if gap.media.is_empty() => {
                    format!("no medium and no live log holds {}", words::generations(&[gap.range]))
                }
                Some(gap) => {
                    let (missing, media) = (words::generations(&[gap.range]), words::list(&all.labels(&gap.media)));
                    format!("no chain reaches it without {missing}, from {media}")
                }
                None => format!("no chain of `{name}` reaches generation {}", target.number),
            };
            let code = if before.has_foreign_log() { Code::WrongSignature } else { Code::BrokenSequence };
            return Err(self.refusal(&reason).code(code));
        }
        Ok(())
    }

    /// Describes the break that a plan has stopped at, if it has.
    fn break_after(&self, history: &History, plan: &Plan) -> Result<Option<String>> {
        let Some(number) = plan.reached.map(|point| point.number + 1).filter(|number| *number <= plan.target.number)
        else {
            return Ok(None);
        };
        let next = self.workspace.catalog.generation(history.own_point(Point { number, ..plan.target }))?;
        Ok(next.and_then(|generation| generation.wal_notes().first_break).map(|own| own.describe(number)))
    }

    /// For when loading a medium has brought sets to light that the roll did not know of.
    pub(super) fn check_still_follows(&self, rolled: &Generation, before: &SourceState) -> Result<()> {
        let now = self.source_state()?;
        let point =
            now.history.stream_named(&rolled.stream).map(|stream| Point { stream: stream.id, number: rolled.number });
        let known = point.map_or(Ok(None), |point| self.workspace.catalog.generation(point))?;
        // A server may have archived more meanwhile, but only a roll closes a generation that has no extent.
        let is_overtaken = rolled.extent.is_none() && now.history.latest() != point;
        if is_overtaken || known.is_none_or(|known| known.digest != rolled.digest) {
            let reason =
                "the medium holds later logs than the state folder knew of, so that has been put back from a copy";
            return Err(self.refusal(reason).code(Code::BrokenSequence));
        }
        self.check_chain(before, None)
    }

    /// After a backup of some databases, the others may still be without a way back.
    pub(super) fn warn_if_group_is_short(&mut self, source_state: &SourceState) {
        let history = source_state.with_live_logs();
        let Some(target) = history.latest() else { return };
        let plan = plan_for(&history, target, &[]);
        if plan.status() != Status::Complete {
            let name = &self.source.name;
            let cause = match &plan.shortfall.without_base[..] {
                [] => format!("the whole of `{name}` cannot be restored to this point"),
                names => format!("there is no usable base of {}", words::list(names)),
            };
            self.warn(format!("{cause}; `{}` takes a full of every database", self.command()));
        }
    }
}
