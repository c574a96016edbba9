//! A log-only backup is refused whenever it could not be restored.

use std::collections::BTreeSet;

use super::job::BackupJob;
use crate::error::{Code, Error, Kind, Result};
use crate::model::{Generation, History, Point, Stream, words};
use crate::ops::state::clashes;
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

    /// The command that backs up this source to this pool, for use in advice.
    pub(super) fn command(&self) -> String {
        self.workspace.backup_command_to(&self.source.name, &self.pool.name)
    }

    /// Makes the checks that are possible before the roll.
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
        match clashes::open_clash(self.workspace, &self.source.name)? {
            Some(clash) => Err(self.refusal(&clash.message).code(Code::BrokenSequence)),
            None => Ok(()),
        }
    }

    /// Refuses the backup unless every database with a base has a chain to `target`, or else to the latest point.
    /// `before` is the state of the source before the roll, which knows the logs that were found unusable.
    pub(super) fn check_chain(&self, before: &SourceState, target: Option<Point>) -> Result<()> {
        let history = self.source_state()?.with_live_logs();
        // The logs of the roll may have revealed a clash.
        self.check_no_clash()?;
        let Some(target) = target.or(history.latest()) else { return Ok(()) };
        let Some(stream) = history.streams.last() else { return Ok(()) };
        let write_offs = self.workspace.catalog.write_offs(&self.source.name)?;
        let mut trusted = history.clone();
        trusted.bases.retain(|base| base.holder.order() > write_offs.get(&base.database).copied());

        // A database that never had a base holds all logs, but does not stop its neighbours' backups.
        let had_base = |name: &String| history.bases.iter().any(|base| base.database == *name);
        let protected: Vec<String> =
            stream.members_at(target.number).map(|member| member.database.clone()).filter(had_base).collect();
        if protected.is_empty() {
            return Err(self.refusal("none of its databases has a base for the logs to be replayed on"));
        }
        for name in &protected {
            let only = std::slice::from_ref(name);
            if plan_for(&trusted, target, only).status() == Status::Complete {
                continue;
            }
            if !has_base_with_signature(&history, name, stream) {
                let reason = format!("the logs now have the signature {}, and no base of `{name}` has", stream.name);
                return Err(self.refusal(&reason).code(Code::WrongSignature));
            }
            let plan = plan_for(&history, target, only);
            if let Some(reason) = self.break_after(&history, &plan)? {
                return Err(self.refusal(&reason).code(Code::BrokenSequence));
            }
            let reason = describe_broken_chain(&history, &plan, name, stream, target);
            let code = if before.has_foreign_log() { Code::WrongSignature } else { Code::BrokenSequence };
            return Err(self.refusal(&reason).code(code));
        }
        Ok(())
    }

    /// Describes the break that a plan has stopped at, if it has.
    fn break_after(&self, history: &History, plan: &Plan) -> Result<Option<String>> {
        let Some(reached) = plan.reached else { return Ok(None) };
        let number = reached.number + 1;
        if number > plan.target.number {
            return Ok(None);
        }
        let next = self.workspace.catalog.generation(history.own_point(Point { number, ..plan.target }))?;
        Ok(next.and_then(|generation| generation.wal_notes().first_break).map(|wal_break| wal_break.describe(number)))
    }

    /// Checks the roll again after loading a medium has revealed sets that the roll did not know of.
    pub(super) fn check_still_follows(&self, rolled: &Generation, before: &SourceState) -> Result<()> {
        let now = self.source_state()?;
        let point =
            now.history.stream_named(&rolled.stream).map(|stream| Point { stream: stream.id, number: rolled.number });
        let known = match point {
            Some(point) => self.workspace.catalog.generation(point)?,
            None => None,
        };
        // A server may have archived more meanwhile, but only a roll or a follower closes a generation with no extent.
        let is_followed_on = now.followed.last().is_some_and(|log| Some(log.point) == now.history.latest());
        let is_overtaken = rolled.extent.is_none() && now.history.latest() != point && !is_followed_on;
        if is_overtaken || known.is_none_or(|known| known.digest != rolled.digest) {
            let reason =
                "the medium holds later logs than the state folder knew of, so that has been put back from a copy";
            return Err(self.refusal(reason).code(Code::BrokenSequence));
        }
        self.check_chain(before, None)
    }

    /// After a backup of some databases, the others may still be impossible to restore.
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

fn has_base_with_signature(history: &History, database: &str, stream: &Stream) -> bool {
    let bases = history.bases.iter().filter(|base| base.database == database);
    bases.filter_map(|base| history.stream(base.stream)).any(|other| other.name.signature == stream.name.signature)
}

/// Says why the database `name` has no trusted chain to `target`. `plan` may also use bases that were written off.
fn describe_broken_chain(history: &History, plan: &Plan, name: &str, stream: &Stream, target: Point) -> String {
    if plan.status() == Status::Complete {
        return format!("a restore of `{name}` accepted data loss since its last base");
    }
    if !plan.shortfall.without_base.is_empty() {
        return format!("no base of `{name}` is on a good medium");
    }
    let Some(gap) = plan.shortfall.gaps.iter().rfind(|gap| gap.stream == stream.id) else {
        return format!("no chain of `{name}` reaches generation {}", target.number);
    };
    let missing = words::generations(&[gap.range]);
    if gap.media.is_empty() {
        format!("no medium and no live log holds {missing}")
    } else {
        format!("no chain reaches it without {missing}, from {}", words::list(&history.labels(&gap.media)))
    }
}
