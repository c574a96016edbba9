//! `lastset plan`: puts a question to the planner, and its answer in the operator's terms.

mod advice;
mod report;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

pub use report::{GapReport, Moment, PlanReport, StepReport};

use super::survey::Survey;
use super::{Workspace, choose_databases};
use crate::config::Source;
use crate::engine::{self, Engine};
use crate::error::{Error, Result};
use crate::model::{History, MediumId, Monitor, Point, SetHead, SetId, Target};
use crate::planner::{self, Plan, Request};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Query {
    pub target: Target,
    pub databases: Vec<String>,
    /// Labels of media to do without.
    pub without: Vec<String>,
    pub no_live_logs: bool,
}

/// A query with its names looked up, and the facts to answer it from.
pub(super) struct Inquiry<'a> {
    pub workspace: &'a Workspace,
    pub source: &'a Source,
    pub engine: &'a dyn Engine,
    pub query: Query,
    pub survey: Survey,
    /// None if the source has no point that early.
    pub target: Option<Point>,
    pub without: BTreeSet<MediumId>,
}

pub fn plan(workspace: &Workspace, name: &str, query: &Query, monitor: &dyn Monitor) -> Result<PlanReport> {
    let source = &workspace.source(name)?;
    let engine = engine::open(source, &workspace.config.state);
    let mut inquiry = Inquiry::new(workspace, source, &*engine, query)?;
    let (history, plan) = inquiry.answer(|_| {}, monitor)?;
    inquiry.report(&history, plan.as_ref())
}

impl<'a> Inquiry<'a> {
    pub fn new(workspace: &'a Workspace, source: &'a Source, engine: &'a dyn Engine, query: &Query) -> Result<Self> {
        let mut survey = Survey::take(workspace, source, engine)?;
        if query.no_live_logs {
            (survey.live, survey.rejected) = Default::default();
        }
        let members = survey.history.streams.iter().flat_map(|stream| &stream.members);
        let known: BTreeSet<String> = members.map(|member| member.database.clone()).chain(engine.databases()).collect();
        let databases = choose_databases(&source.name, &query.databases, &Vec::from_iter(known))?;
        let target = resolve(workspace, source, &survey.history, query.target, &databases)?;
        let without = workspace.medium_ids(&query.without)?;
        Ok(Self { workspace, source, engine, query: Query { databases, ..query.clone() }, survey, target, without })
    }

    /// Plans on the facts as `amend` leaves them. Live logs are read through before a plan relies on them.
    pub fn answer(&mut self, amend: impl Fn(&mut History), monitor: &dyn Monitor) -> Result<(History, Option<Plan>)> {
        loop {
            let mut history = self.survey.with_live_logs();
            amend(&mut history);
            let Some(target) = self.target else { return Ok((history, None)) };
            let plan =
                planner::plan(&history, &Request { target, databases: &self.query.databases, without: &self.without });
            let is_used = |log: Point| {
                plan.reached.is_some_and(|point| point.stream == log.stream)
                    && plan.live_logs.iter().any(|r| r.contains(log.number))
            };
            if self.survey.verify(self.engine, is_used, monitor)? {
                return Ok((history, Some(plan)));
            }
        }
    }
}

/// A complete set of this source, and its point.
pub(super) fn complete_set(workspace: &Workspace, source: &str, set: SetId) -> Result<(SetHead, Point)> {
    let problem = match workspace.catalog.set(set)? {
        Some((head, _)) if head.source != source => format!("set {set} is of `{}`, not of `{source}`", head.source),
        Some((head, Some(point))) => return Ok((head, point)),
        Some(_) => format!("set {set} was never completed"),
        None => format!("there is no set {set}"),
    };
    Err(Error::usage(problem).hint(format!("`lastset sets {source}` lists the sets.")))
}

fn resolve(
    workspace: &Workspace,
    source: &Source,
    history: &History,
    target: Target,
    databases: &[String],
) -> Result<Option<Point>> {
    let mut newest_first = history.streams.iter().rev();
    match target {
        Target::Latest => {
            // The latest of a database that has left the group is when it left.
            let last_together = newest_first.find_map(|stream| {
                let last_of =
                    |name: &String| stream.members.iter().filter(|m| m.database == *name).map(|m| m.span.last).max();
                Some(Point { stream: stream.id, number: databases.iter().map(last_of).min()?? })
            });
            Ok(last_together.or(history.latest()))
        }
        Target::Set(set) => Ok(Some(complete_set(workspace, &source.name, set)?.1)),
        Target::Generation(number) => match newest_first.find(|stream| stream.known.contains(number)) {
            Some(stream) => Ok(Some(Point { stream: stream.id, number })),
            None => Err(Error::usage(format!("source `{}` has no generation {number}", source.name)).hint(
                history
                    .latest()
                    .map_or("It has none yet.".to_owned(), |last| format!("Its newest is {}.", last.number)),
            )),
        },
        Target::Time(time) => {
            for stream in newest_first {
                if let Some(number) = workspace.catalog.generation_at(stream.id, time)? {
                    return Ok(Some(Point { stream: stream.id, number }));
                }
            }
            Ok(None)
        }
    }
}
