//! What the parts of one restore share, and the steps that databases and trees take alike.

use tracing::debug;

use super::destination::DestinationChecks;
use super::report::RestoreReport;
use super::staging::Staging;
use super::trouble::{Trouble, TroubleLog};
use crate::catalog::StoredItem;
use crate::error::{Error, Result};
use crate::media::{Pools, SetOnMedia, SetReader};
use crate::model::{EventKind, History, Monitor, Point, SetId, StreamName, words};
use crate::ops::Workspace;
use crate::ops::plan::{PlanContext, complete_set};
use crate::ops::state::mounts;
use crate::planner::{Plan, Status};

pub struct RestoreContext<'a> {
    pub workspace: &'a Workspace,
    pub pools: &'a Pools<'a>,
    pub monitor: &'a dyn Monitor,
    pub plan_context: PlanContext<'a>,
    pub staging: Staging,
    pub troubles: TroubleLog<'a>,
}

impl RestoreContext<'_> {
    pub fn source_name(&self) -> &str {
        &self.plan_context.source.name
    }

    pub fn history(&self) -> &History {
        &self.plan_context.source_state.history
    }

    pub fn stream_name(&self, point: Point) -> Result<StreamName> {
        let stream = self.history().stream(point.stream);
        stream.map(|stream| stream.name.clone()).ok_or_else(|| Error::failed("the catalog has lost a log stream"))
    }

    pub fn set_on_media(&self, set: SetId) -> Result<SetOnMedia> {
        let (head, _) = complete_set(self.workspace, self.source_name(), set)?;
        self.workspace.on_media(&head)
    }

    pub fn destination_checks(&self) -> DestinationChecks<'_> {
        DestinationChecks { workspace: self.workspace, staging: &self.staging }
    }

    /// Once its swap has begun, even a restore by hand may fetch what it lacks, since the sets have been chosen.
    pub fn is_by_hand(&self) -> bool {
        self.staging.env.by_hand.is_some() && !self.staging.env.is_swapping
    }

    pub fn record_read_error(&mut self, reader: &SetReader, item: &StoredItem, error: Error) -> Result<Trouble> {
        self.troubles.record_read_error(&mut self.plan_context.source_state.history, reader, item, error)
    }

    pub fn catalog_damage(&mut self) -> Result<()> {
        self.troubles.catalog_damage(&mut self.plan_context.source_state)
    }

    /// Lets backups go on after a restore that has left the source as it was, since its advice may well be to take one.
    pub fn end_unchanged(&self) -> Result<()> {
        if !self.staging.env.is_swapping && !self.staging.follows_a_swap && !self.is_by_hand() {
            self.staging.drop_record()?;
        }
        Ok(())
    }

    /// Records that from here on the destination changes. `what` names the databases, or the tree.
    pub fn begin_swap(&mut self, plan: &Plan, what: &str) -> Result<()> {
        if let Some(reached) = plan.reached
            && plan.status() != Status::Complete
        {
            let short = if reached == plan.target {
                "but not all of it".to_owned()
            } else {
                format!("not {}", plan.target.number)
            };
            let message = format!("data loss accepted: {what} restored to generation {}, {short}", reached.number);
            self.workspace.event(EventKind::DataLossAccepted, Some(self.source_name()), None, message);
        }
        debug!("beginning to change the destination");
        self.staging.env.is_swapping = true;
        self.staging.save()
    }

    /// Clears staging and completes the report, once everything is in place.
    pub fn finish(&self, report: &mut RestoreReport, reached: Point) {
        let options = &self.staging.env.options;
        let name = self.source_name();
        let is_in_place = options.into.is_none();
        report.data_loss = report.plan.status != Status::Complete;
        report.plan.advice = Vec::new();
        report.staging = None;
        report.incoming = Vec::new();
        if report.data_loss && is_in_place && report.files.is_none() {
            let command = self.workspace.backup_command(name);
            report.plan.advice.push(format!("Take a full now; log-only backups are refused until then: {command}"));
        }
        if is_in_place {
            let unmounted = mounts::unmounted(self.workspace, self.plan_context.source).unwrap_or_default();
            for mount in unmounted.above.iter().chain(&unmounted.below) {
                report.plan.warnings.push(format!(
                    "nothing is mounted on {mount}, as there was before; \
                     a mount there will hide what was restored into it"
                ));
            }
        }
        if let Err(error) = self.staging.clear() {
            report.plan.warnings.push(format!("staging could not be cleared: {error}"));
        }
        if !options.is_drill {
            let paths: Vec<&str> = report.restored.iter().map(|restored| restored.path.as_str()).collect();
            let message = format!("restore complete, to generation {}: {}", reached.number, words::list(&paths));
            self.workspace.event(EventKind::RestoreComplete, Some(name), None, message);
        }
    }
}
