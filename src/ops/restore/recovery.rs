//! From staged to restored: check the logs, replay them, and only then touch the destination.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::{RestoreReport, Run};
use crate::catalog::{Stored, StoredItem};
use crate::config::Source;
use crate::engine::{
    Checked, DatabaseEngine, ExpectedRecovery, Handover, LogEnd, LogFile, Primary, Recovery, RecoveryEnd, RollCall,
    StartedServer,
};
use crate::error::{Error, Kind, Result, suggest};
use crate::model::{Base, EventKind, Generation, Point, Target, now, words};
use crate::ops::plan::PlanContext;
use crate::ops::state::source_state::{LiveLog, SourceState};
use crate::planner::{Plan, Status};
use crate::sys::durable;

/// A base and where it goes.
pub struct Delivery {
    pub item: StoredItem,
    pub base: Base,
    pub destination: PathBuf,
    pub expected_recovery: ExpectedRecovery,
}

/// Data that a restore moved out of its way.
#[derive(Clone, Debug, Serialize)]
pub struct Displaced {
    pub path: String,
    /// Whether it differs from the last generation, and so may hold commits that are in no log.
    /// None if that cannot be told.
    pub differs: Option<bool>,
}

#[derive(Serialize)]
pub struct Restored {
    pub database: String,
    pub path: String,
    pub displaced: Option<Displaced>,
    /// What its server will replay, where that is the server's work.
    pub recovery: Option<ExpectedRecovery>,
    pub mounted: Option<StartedServer>,
    #[serde(skip)]
    pub base: Option<Base>,
}

impl Run<'_> {
    pub(super) fn deliveries(&self, engine: &dyn DatabaseEngine, items: &[StoredItem]) -> Result<Vec<Delivery>> {
        let into = self.staging.env.options.into.as_deref();
        let mut deliveries: Vec<Delivery> = Vec::new();
        for item in items {
            let Stored::Base(base) = &item.what else { continue };
            let destination = engine.destination(base, into)?;
            if let Some(other) = deliveries.iter().find(|other| other.destination == destination) {
                let (a, b, path) = (&other.base.database, &base.database, destination.display());
                return Err(Error::failed(format!("both `{a}` and `{b}` would be restored to {path}"))
                    .hint("Restore them one at a time, with --database and --into."));
            }
            deliveries.push(Delivery {
                item: item.clone(),
                base: base.clone(),
                destination,
                expected_recovery: ExpectedRecovery::default(),
            });
        }
        Ok(deliveries)
    }

    pub(super) fn check_destinations(&self, engine: &dyn DatabaseEngine, deliveries: &[Delivery]) -> Result<()> {
        for relocation in &self.staging.env.options.tablespace_map {
            self.check_spares(&relocation.new)?;
        }
        for Delivery { destination, base, .. } in deliveries {
            self.check_spares(destination)?;
            if let Some(server) = engine.server() {
                if self.staging.env.options.mount {
                    server.check_mountable(base)?;
                }
                if self.staging.env.options.ending == RecoveryEnd::Standby {
                    server.check_followable(base)?;
                }
            }
            self.check_overwrite(destination, engine.is_occupied(base, destination)?)?;
        }
        Ok(())
    }

    /// A restore in place makes a primary. Returns a warning if the source has one elsewhere, or may have.
    pub(super) fn check_no_other_primary(
        &self,
        engine: &dyn DatabaseEngine,
        deliveries: &[Delivery],
    ) -> Result<Option<String>> {
        let env = &self.staging.env;
        let makes_primary = env.options.into.is_none() && env.options.ending != RecoveryEnd::Standby;
        let Some(server) = engine.server().filter(|_| makes_primary && !env.is_swapping) else { return Ok(None) };
        let RollCall { primary, silent } = server.roll_call();
        let is_of_base =
            |primary: &Primary| deliveries.iter().any(|own| own.base.stream.signature == primary.stream.signature);
        let Some(primary) = primary.filter(is_of_base) else {
            let is_stopped =
                |error: &Error| matches!(error.io_kind(), Some(ErrorKind::ConnectionRefused | ErrorKind::NotFound));
            let unknown = silent.iter().find(|error| server.can_fail_over() && !is_stopped(error));
            return Ok(unknown.map(|error| {
                format!("{error}. If that server takes writes, the restored one is a second primary: stop one of them")
            }));
        };
        let finding = format!(
            "the source's primary is running at {}, and a restore in place makes a second one",
            primary.address
        );
        // Backups would turn to the restored one, which has the later timeline.
        if server.can_fail_over() {
            return Err(Error::refused(finding)
                .hint("To follow it, add --standby. To replace it, stop it first. For a copy, use --into DIR."));
        }
        Ok(Some(finding))
    }

    /// Makes sure that replacing `destination` costs neither lastset's own folders nor, with `--into`, a running source.
    pub(super) fn check_spares(&self, destination: &Path) -> Result<()> {
        let (config, path) = (&self.workspace.config, destination.display());
        let is_production = |source: &&Source| {
            let mut own =
                self.workspace.engine(source).production_paths().into_iter().map(|own| durable::resolve(&own));
            // A copy may well go to a folder that is itself backed up as files.
            own.any(|own| {
                own.starts_with(destination) || !source.capabilities().restores_paths && destination.starts_with(&own)
            })
        };
        if let Some(source) =
            config.sources.iter().filter(|_| self.staging.env.options.into.is_some()).find(is_production)
        {
            return Err(Error::failed(format!(
                "--into would replace {path}, which belongs to the running source `{}`",
                source.name
            ))
            .hint("Choose another folder. To restore in place, leave out --into and add --overwrite."));
        }
        let mut ours = config.own_folders().chain([self.staging.folder.as_path()]);
        ours.find(|folder| durable::resolve(folder).starts_with(destination)).map_or(Ok(()), |folder| {
            Err(Error::failed(format!("{path} holds {}, which the restore needs", folder.display()))
                .hint("Choose another folder."))
        })
    }

    pub(super) fn check_overwrite(&self, destination: &Path, is_occupied: bool) -> Result<()> {
        if !is_occupied || self.staging.env.options.overwrite || self.staging.env.is_swapping {
            return Ok(());
        }
        let finding =
            if destination.symlink_metadata().is_ok() { "exists" } else { "has files of an earlier one beside it" };
        Err(Error::failed(format!("{} {finding}", destination.display()))
            .hint("Add --overwrite to replace it (the old one is kept aside), or restore elsewhere with --into DIR."))
    }

    /// Every log that the plan replays, in order and checked. A staged one that fails is dropped.
    pub(super) fn logs_for(
        &mut self,
        engine: &dyn DatabaseEngine,
        plan: &Plan,
        reached: Point,
    ) -> Result<Result<Vec<LogFile>>> {
        let is_live =
            |point: Point| self.plan_context.source_state.history.is_on_way(Some(reached), &plan.live_logs, point);
        let mut logs: Vec<LogFile> = self
            .plan_context
            .source_state
            .live
            .iter()
            .filter(|log| is_live(log.point))
            .map(|log| log.file.clone())
            .collect();
        self.monitor.task("Checking staged logs", None);
        for number in plan.steps.iter().flat_map(|step| &step.logs).flat_map(|range| range.numbers()) {
            self.monitor.check()?;
            let point = self.plan_context.source_state.history.own_point(Point { number, ..reached });
            let (stream, known) = (self.stream_name(point)?, self.checked_logs.get(&(point.stream, number)).cloned());
            match known.map_or_else(|| self.check_log(engine, &self.staging.log_path(&stream, number), point), Ok) {
                Ok(log) => logs.push(log),
                Err(error) if error.code.is_some() => {
                    self.staging.env.drop_log(&stream, number);
                    return self.staging.save().map(|()| Err(error));
                }
                Err(error) => return Err(error),
            }
        }
        logs.sort_by_key(|log| log.generation.number);
        Ok(Ok(logs))
    }

    /// Hard recovery. Returns the trouble if something staged turns out wrong and has to be fetched again.
    pub(super) fn replay(
        &mut self,
        engine: &dyn DatabaseEngine,
        plan: &Plan,
        logs: &[LogFile],
        unused: Option<&SourceState>,
        deliveries: &mut [Delivery],
    ) -> Result<Option<Error>> {
        let reached = plan.reached.unwrap_or(plan.target);
        let is_chosen = |set, position| deliveries.iter().any(|d| (d.item.set, d.item.position) == (set, position));
        for staged in self.staging.env.bases.iter_mut().filter(|base| is_chosen(base.set, base.position)) {
            staged.replayed_to = Some(reached.number);
        }
        self.staging.save()?;
        let history = &unused.unwrap_or(&self.plan_context.source_state).history;
        let signature = history.stream(reached.stream).map(|stream| &stream.name.signature);
        let highest_branch = history
            .streams
            .iter()
            .filter(|stream| Some(&stream.name.signature) == signature)
            .map(|stream| stream.name.branch)
            .max()
            .unwrap_or(1);
        // The position of a target says nothing about the logs of an earlier cluster.
        let target_signature = history.stream(plan.target.stream).map(|stream| &stream.name.signature);
        let stop = if signature == target_signature { self.plan_context.stop } else { Target::Latest };
        for Delivery { item, base, destination, expected_recovery } in deliveries {
            let own = &logs[logs.partition_point(|log| log.generation.number <= base.start)..];
            let recovery = Recovery {
                logs: own,
                stop,
                is_complete: plan.status() == Status::Complete,
                highest_branch,
                destination,
                is_in_place: self.staging.env.options.into.is_none(),
                tablespace_map: &self.staging.env.options.tablespace_map,
                ending: self.staging.env.options.ending,
            };
            match engine.replay(base, &self.staging.base_folder(item.set, item.position), &recovery, self.monitor) {
                Err(error) if error.kind == Kind::Damaged => {
                    self.drop_base(item)?;
                    // One that was staged earlier may have come to harm since; one just read is wrong on its medium.
                    let is_fresh = self.fresh_bases.contains(&(item.set, item.position));
                    return Ok(Some(if is_fresh { self.record_damage(item, error) } else { error }));
                }
                outcome => *expected_recovery = outcome?,
            }
        }

        Ok(None)
    }

    /// For `--table`. A database that has none of the tables is left out.
    pub(super) fn keep_tables(&mut self, engine: &dyn DatabaseEngine, deliveries: &mut Vec<Delivery>) -> Result<()> {
        let wanted = self.staging.env.options.tables.clone();
        let Some(filter) = engine.table_filter().filter(|_| !wanted.is_empty()) else { return Ok(()) };
        let staged = |delivery: &Delivery| self.staging.base_folder(delivery.item.set, delivery.item.position);
        let found = deliveries
            .iter()
            .map(|delivery| filter.tables(&delivery.base, &staged(delivery)))
            .collect::<Result<Vec<_>>>()?;
        if let Some(name) =
            wanted.iter().find(|name| !found.iter().flatten().any(|table| table.eq_ignore_ascii_case(name)))
        {
            let (nearest, folder) =
                (suggest(name, "tables", found.iter().flatten().map(String::as_str)), self.staging.folder.display());
            return Err(Error::failed(format!("there is no table `{name}` at that point")).hint(format!(
                "{nearest} The whole database waits in {folder} for another try; to give up, delete that."
            )));
        }
        // These are no longer whole bases, which a second try must not take them for.
        self.staging.env.bases.clear();
        self.staging.save()?;
        for (delivery, mut tables) in std::mem::take(deliveries).into_iter().zip(found) {
            tables.retain(|table| wanted.iter().any(|name| table.eq_ignore_ascii_case(name)));
            if !tables.is_empty() {
                filter.keep_tables(
                    &delivery.base,
                    &self.staging.base_folder(delivery.item.set, delivery.item.position),
                    &tables,
                )?;
                deliveries.push(delivery);
            }
        }
        Ok(())
    }

    /// With `--no-live-logs` or `--standby` the plan has not looked at the logs that a restore in place is about to displace.
    pub(super) fn state_with_unused_logs(&self) -> Result<Option<SourceState>> {
        let PlanContext { engine, source, query, .. } = &self.plan_context;
        if !(query.no_live_logs || query.no_uncollected_logs) || self.staging.env.options.into.is_some() {
            return Ok(None);
        }
        let mut source_state = SourceState::sketch(self.workspace, source, engine)?;
        source_state.add_uncollected(self.workspace, engine).map(|()| Some(source_state))
    }

    /// The new branch needs the logs behind it, and a second try may want those beyond.
    pub(super) fn keep_uncollected(&self, engine: &dyn DatabaseEngine, unused: Option<&SourceState>) -> Result<()> {
        let PlanContext { source, source_state, .. } = &self.plan_context;
        let Some(server) = engine.server() else { return Ok(()) };
        if self.staging.env.options.into.is_some() {
            return Ok(());
        }
        let source_state = unused.unwrap_or(source_state);
        let catalog = &self.workspace.catalog;
        // The stopped source is about to be replaced, so nothing was committed between the end of its log and now.
        let cover = |generation: &mut Generation| {
            let is_last = |end: &&LogEnd| end.stream == generation.stream && end.number == generation.number;
            if let Some(time) = source_state.log_end.as_ref().filter(is_last).and_then(|end| end.stopped) {
                generation.cover(time);
            }
        };
        if let Some(mut newest) = source_state.newest(self.workspace)?.filter(|_| source_state.log_end.is_some()) {
            cover(&mut newest);
            catalog.add_generations(&source.name, source.kind(), &[&newest])?;
        }
        for LiveLog { file, point, .. } in source_state.live.iter().filter(|log| log.is_uncollected) {
            let mut file = file.clone();
            cover(&mut file.generation);
            if server.keep_log(&file)? {
                catalog.add_generations(&source.name, source.kind(), &[&file.generation])?;
                if source_state.history.latest().is_some_and(|latest| latest.stream == point.stream) {
                    catalog.set_current_stream(&source.name, &file.generation.stream)?;
                }
            }
        }
        Ok(())
    }

    /// Every database is brought to its destination's disk before any is swapped in, so that a full disk or a
    /// database in use cannot leave the group half restored.
    pub(super) fn install<'r>(
        &mut self,
        engine: &'r dyn DatabaseEngine,
        plan: &Plan,
        logs: &[LogFile],
        deliveries: &[Delivery],
        report: &mut RestoreReport,
    ) -> Result<Option<Box<dyn Handover + 'r>>> {
        let (query, into) = (&self.plan_context.query, self.staging.env.options.into.as_deref());
        let group: Vec<Checked> = deliveries
            .iter()
            .map(|Delivery { item, base, destination, .. }| Checked {
                base,
                staged: self.staging.base_folder(item.set, item.position),
                destination,
            })
            .collect();
        let rolls_forward = query.target == Target::Latest
            && !query.no_live_logs
            && plan.reached == self.plan_context.source_state.history.latest();
        let deliver = |Checked { base, staged, destination }: &Checked| {
            self.monitor.task(&format!("Putting {} in place", base.database), None);
            engine.deliver(base, staged, destination)
        };
        let prepare = || -> Result<_> {
            let handover = match engine.external_replay() {
                Some(replay) => Some(replay.hand_over(&group, logs, into, rolls_forward)?),
                None => None,
            };
            Ok((handover, group.iter().map(deliver).collect::<Result<Vec<_>>>()?))
        };
        let (mut handover, ready) = prepare().map_err(|error| match error.code {
            Some(_) => error,
            None => self.resumable(error, "Nothing has been replaced."),
        })?;
        self.monitor.check()?;
        let databases: Vec<String> = deliveries.iter().map(|delivery| delivery.base.database.clone()).collect();
        if plan.status() != Status::Complete && into.is_none() {
            self.workspace.catalog.write_off(&self.plan_context.source.name, &databases)?;
        }
        self.begin_swap(plan, &words::list(&databases))?;
        let time = now();
        let asides = ready.into_iter().map(|ready| ready.swap(time)).collect::<Result<Vec<_>>>();
        let laid_out =
            asides.and_then(|asides| Ok((asides, handover.as_mut().map(|logs| logs.lay_out(time)).transpose()?)));
        let (asides, replay) = laid_out.map_err(|error| {
            self.resumable(error, "Some databases may be in place, with the old ones beside them as *.displaced-*.")
        })?;
        let describe =
            |(Delivery { base, destination, expected_recovery, .. }, aside): (&Delivery, Option<PathBuf>)| Restored {
                database: base.database.clone(),
                recovery: Some(expected_recovery.clone())
                    .filter(|expected_recovery| expected_recovery.position.is_some()),
                mounted: None,
                base: Some(base.clone()),
                path: destination.to_string_lossy().into_owned(),
                displaced: aside.map(|path| Displaced {
                    differs: engine.differs(base, &path, self.monitor),
                    path: path.to_string_lossy().into_owned(),
                }),
            };
        (report.restored, report.replay) = (deliveries.iter().zip(asides).map(describe).collect(), replay);
        Ok(handover)
    }

    /// From here on the destination changes.
    pub(super) fn begin_swap(&mut self, plan: &Plan, what: &str) -> Result<()> {
        if let Some(reached) = plan.reached.filter(|_| plan.status() != Status::Complete) {
            let short = if reached == plan.target {
                "but not all of it".to_owned()
            } else {
                format!("not {}", plan.target.number)
            };
            let message = format!("data loss accepted: {what} restored to generation {}, {short}", reached.number);
            self.workspace.event(EventKind::DataLossAccepted, Some(&self.plan_context.source.name), None, message);
        }
        self.staging.env.is_swapping = true;
        self.staging.save()
    }

    /// Adds how things stand, and how to go on.
    pub(super) fn resumable(&self, error: Error, state: &str) -> Error {
        let (heal_plan, folder) =
            (error.hint.as_deref().unwrap_or("Put that right."), words::shell(&self.staging.folder));
        let hint = format!("{state} {heal_plan} `lastset recover {folder}` then finishes the restore.");
        error.hint(hint)
    }
}
