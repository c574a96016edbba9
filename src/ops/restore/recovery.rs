//! From staged to restored: check the logs, replay them, and only then touch the destination.

use std::path::PathBuf;

use serde::Serialize;

use super::Run;
use crate::catalog::{Stored, StoredItem};
use crate::durable;
use crate::engine::LogFile;
use crate::error::{Error, Kind, Result};
use crate::model::{Base, EventKind, Point, now, words};
use crate::planner::{Plan, Status};

/// A base and where it goes.
pub struct Delivery {
    pub item: StoredItem,
    pub base: Base,
    pub destination: PathBuf,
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
}

impl Run<'_> {
    pub(super) fn deliveries(&self, items: &[StoredItem]) -> Result<Vec<Delivery>> {
        let into = self.staging.env.options.into.as_deref();
        let mut deliveries: Vec<Delivery> = Vec::new();
        for item in items {
            let Stored::Base(base) = &item.what else { continue };
            let destination = self.inquiry.engine.destination(base, into)?;
            if let Some(other) = deliveries.iter().find(|other| other.destination == destination) {
                let (a, b, path) = (&other.base.database, &base.database, destination.display());
                return Err(Error::failed(format!("both `{a}` and `{b}` would be restored to {path}"))
                    .hint("Restore them one at a time, with --database and --into."));
            }
            deliveries.push(Delivery { item: item.clone(), base: base.clone(), destination });
        }
        Ok(deliveries)
    }

    pub(super) fn check_destinations(&self, deliveries: &[Delivery]) -> Result<()> {
        let options = &self.staging.env.options;
        for Delivery { destination, .. } in deliveries {
            let path = destination.display();
            let is_production = |source: &&crate::config::Source| {
                source.production_paths().iter().any(|own| destination.starts_with(durable::resolve(own)))
            };
            if let Some(source) =
                self.workspace.config.sources.iter().find(is_production).filter(|_| options.into.is_some())
            {
                return Err(Error::failed(format!(
                    "--into would replace {path}, which belongs to the running source `{}`",
                    source.name
                ))
                .hint("Choose another folder. To restore in place, leave out --into and add --overwrite."));
            }
            if self.inquiry.engine.is_occupied(destination)? && !options.overwrite && !self.staging.env.is_swapping {
                return Err(Error::failed(format!("{path} exists")).hint(
                    "Add --overwrite to replace it (the old one is kept aside), or restore elsewhere with --into DIR.",
                ));
            }
        }
        Ok(())
    }

    /// Every log that the plan replays, in order and checked. A staged one that fails is dropped.
    fn logs_for(&mut self, plan: &Plan, reached: Point) -> Result<Result<Vec<LogFile>>> {
        let stream = self.stream_name(reached)?;
        let is_live =
            |point: Point| point.stream == reached.stream && plan.live_logs.iter().any(|r| r.contains(point.number));
        let mut logs: Vec<LogFile> =
            self.inquiry.survey.live.iter().filter(|log| is_live(log.point)).map(|log| log.file.clone()).collect();
        self.monitor.task("Checking staged logs", None);
        for number in plan.steps.iter().flat_map(|step| &step.logs).flat_map(|range| range.numbers()) {
            self.monitor.check()?;
            let known = self.checked_logs.get(&(reached.stream, number)).cloned();
            match known.map_or_else(
                || self.check_log(&self.staging.log_path(&stream, number), Point { number, ..reached }),
                Ok,
            ) {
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
    pub(super) fn replay(&mut self, plan: &Plan, reached: Point, deliveries: &[Delivery]) -> Result<Option<Error>> {
        let logs = match self.logs_for(plan, reached)? {
            Ok(logs) => logs,
            Err(trouble) => return Ok(Some(trouble)),
        };
        let is_chosen = |set, position| deliveries.iter().any(|d| (d.item.set, d.item.position) == (set, position));
        for staged in self.staging.env.bases.iter_mut().filter(|base| is_chosen(base.set, base.position)) {
            staged.replayed_to = Some(reached.number);
        }
        self.staging.save()?;
        for Delivery { item, base, .. } in deliveries {
            let own = &logs[logs.partition_point(|log| log.generation.number <= base.start)..];
            match self.inquiry.engine.replay(
                base,
                &self.staging.base_folder(item.set, item.position),
                own,
                self.monitor,
            ) {
                Err(error) if error.kind == Kind::Damaged => {
                    self.drop_base(item)?;
                    // One that was staged earlier may have come to harm since; one just read is wrong on its medium.
                    let is_fresh = self.fresh_bases.contains(&(item.set, item.position));
                    return Ok(Some(if is_fresh { self.record_damage(item, error) } else { error }));
                }
                outcome => outcome?,
            }
        }

        Ok(None)
    }

    /// Every database is brought to its destination's disk before any is swapped in, so that a full disk or a
    /// database in use cannot leave the group half restored.
    pub(super) fn install(&mut self, plan: &Plan, reached: Point, deliveries: &[Delivery]) -> Result<Vec<Restored>> {
        let (engine, source) = (self.inquiry.engine, &self.inquiry.source.name);
        let resume = format!("`lastset recover {}` then finishes the restore.", words::shell(&self.staging.folder));
        let with_hint = |error: Error, state: &str| {
            let hint = format!("{state} {} {resume}", error.hint.as_deref().unwrap_or("Put that right."));
            error.hint(hint)
        };
        let deliver = |Delivery { item, base, destination }: &Delivery| {
            self.monitor.task(&format!("Putting {} in place", base.database), None);
            engine.deliver(base, &self.staging.base_folder(item.set, item.position), destination)
        };
        let ready = deliveries.iter().map(deliver).collect::<Result<Vec<_>>>();
        let ready = ready.map_err(|error| with_hint(error, "Nothing has been replaced."))?;
        self.monitor.check()?;

        if plan.status() != Status::Complete {
            let databases: Vec<String> = deliveries.iter().map(|delivery| delivery.base.database.clone()).collect();
            if self.staging.env.options.into.is_none() {
                self.workspace.catalog.write_off(source, &databases)?;
            }
            let (names, short) = (words::list(&databases), plan.target.number);
            let message = format!("data loss accepted: {names} restored to generation {}, not {short}", reached.number);
            self.workspace.event(EventKind::DataLossAccepted, Some(source), None, message);
        }
        self.staging.env.is_swapping = true;
        self.staging.save()?;
        let time = now();
        let asides = ready.into_iter().map(|ready| ready.swap(time)).collect::<Result<Vec<_>>>();
        let asides = asides.map_err(|error| {
            with_hint(error, "Some databases may be in place, with the old ones beside them as *.displaced-*.")
        })?;
        let describe = |(Delivery { base, destination, .. }, aside): (&Delivery, Option<PathBuf>)| Restored {
            database: base.database.clone(),
            path: destination.to_string_lossy().into_owned(),
            displaced: aside.map(|path| Displaced {
                differs: engine.differs(base, &path, self.monitor),
                path: path.to_string_lossy().into_owned(),
            }),
        };
        Ok(deliveries.iter().zip(asides).map(describe).collect())
    }
}
