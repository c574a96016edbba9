//! Hard recovery: replays the checked logs on the staged bases.
//!
//! `restore.env` records how far each base is to be replayed before replay begins. So after a crash, a base that is
//! partly replayed is never taken for an earlier point.

use tracing::debug_span;

use super::delivery::Delivery;
use crate::catalog::StoredItem;
use crate::engine::{DatabaseEngine, LogFile, Recovery};
use crate::error::{Error, Kind, Result};
use crate::model::Target;
use crate::ops::restore::context::RestoreContext;
use crate::ops::restore::trouble::{ItemId, Obstacle, Trouble};
use crate::ops::state::source_state::SourceState;
use crate::planner::{Plan, Status};

pub struct Replayer<'a> {
    pub engine: &'a dyn DatabaseEngine,
    /// The bases that this run has itself read from media.
    pub fresh_bases: &'a [ItemId],
    pub plan: &'a Plan,
    /// The logs to replay, in order.
    pub logs: &'a [LogFile],
}

impl Replayer<'_> {
    /// Returns the trouble if a staged base turns out wrong and has to be fetched again.
    pub fn replay(
        &self,
        context: &mut RestoreContext,
        with_unused_logs: Option<&SourceState>,
        deliveries: &mut [Delivery],
    ) -> Result<Option<Trouble>> {
        let plan = self.plan;
        let reached = plan.reached.unwrap_or(plan.target);
        for staged in &mut context.staging.env.bases {
            if deliveries.iter().any(|delivery| staged.is_of(&delivery.item)) {
                staged.replayed_to = Some(reached.number);
            }
        }
        context.staging.save()?;

        let history = &with_unused_logs.unwrap_or(&context.plan_context.source_state).history;
        let signature = history.stream(reached.stream).map(|stream| &stream.name.signature);
        let branches = history.streams.iter().filter(|stream| Some(&stream.name.signature) == signature);
        let highest_branch = branches.map(|stream| stream.name.branch).max().unwrap_or(1);
        // The position of a target says nothing about the logs of an earlier cluster.
        let target_signature = history.stream(plan.target.stream).map(|stream| &stream.name.signature);
        let stop = if signature == target_signature { context.plan_context.stop } else { Target::Latest };

        for Delivery { item, base, staged, destination, expected_recovery } in deliveries {
            let _span = debug_span!("replay", database = %base.database, to = reached.number).entered();
            let options = &context.staging.env.options;
            let first_needed = self.logs.partition_point(|log| log.generation.number <= base.start);
            let recovery = Recovery {
                logs: &self.logs[first_needed..],
                last: reached.number,
                stop,
                is_complete: plan.status() == Status::Complete,
                highest_branch,
                destination,
                is_in_place: options.into.is_none(),
                tablespace_map: &options.tablespace_map,
                ending: options.ending,
            };
            match self.engine.replay(base, staged, &recovery, context.monitor) {
                Ok(expected) => *expected_recovery = expected,
                Err(error) if error.kind == Kind::Damaged => return self.reject_base(context, item, error).map(Some),
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// A base that has just been read is wrong on its medium. One from an earlier run may have been damaged in staging.
    fn reject_base(&self, context: &mut RestoreContext, item: &StoredItem, error: Error) -> Result<Trouble> {
        context.staging.drop_base(item)?;
        let id = ItemId::of(item);
        if self.fresh_bases.contains(&id) {
            Ok(context.troubles.record_damage(item, None, error))
        } else {
            Ok(Trouble { obstacle: Obstacle::BadStagedBase(id), error })
        }
    }
}
