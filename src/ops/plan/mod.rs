//! `lastset plan`: puts a question to the planner, and its answer in the operator's terms.

mod advice;
mod aim;
pub mod dependencies;
mod describe;
mod landmarks;
mod pieces;
mod query;
mod report;
mod takeover;
mod target;
mod time;
mod tree;
mod warnings;

use std::collections::BTreeSet;

use tracing::{debug, debug_span};

pub use aim::Cutoff;
pub use query::Query;
pub use report::{GapReport, Moment, PlanReport, StepReport};

pub(super) use describe::main_pool;
pub(super) use tree::Finder;

use super::state::availability;
use super::state::file_index::sets_of;
use super::state::source_state::{LiveLog, SourceState};
use super::{Workspace, choose_databases};
use crate::config::Source;
use crate::engine::Engine;
use crate::engine::files::ContentStore;
use crate::error::{Error, Result};
use crate::model::{HeldPiece, History, MediumId, Monitor, Point, SetHead, SetId, Target};
use crate::planner::{self, Plan, Request, Status};
use aim::Aim;
use takeover::Doubt;
use tree::{Bridge, Route};

/// A query with its names looked up, and the facts to answer it from.
pub(super) struct PlanContext<'a> {
    pub workspace: &'a Workspace,
    pub source: &'a Source,
    pub engine: &'a Engine<'a>,
    pub query: Query,
    pub source_state: SourceState,
    /// None if the source has no point that early.
    pub target: Option<Point>,
    /// Whether the target lies inside its generation rather than at its end.
    pub is_within: bool,
    /// Where replay ends inside the last log.
    pub stop: Target,
    aim: Aim,
    /// Why the last answer stops short inside its last log.
    pub cutoff: Option<Cutoff>,
    pub without: BTreeSet<MediumId>,
    /// The last set that a time or a set as the target takes in.
    last_set: Option<SetId>,
    /// The pieces of an open segment that the last answer ends with, in order.
    pub pieces: Vec<HeldPiece>,
    /// For a tree: whether to go on beyond a gap, and to take earlier versions of lost files. Whatever judges a chain
    /// leaves this off.
    pub offers_partial_tree: bool,
    /// For a tree: set if the last answer goes on beyond a gap.
    bridge: Option<Bridge>,
    /// For a tree: whether later sets are still to be staged, so that a path may be absent so far.
    pub is_provisional: bool,
    /// For a tree: the contents that a restore has staged.
    pub content_store: Option<ContentStore>,
    /// For a tree: where the last answer finds each file. None while a listing is only on its medium.
    pub route: Option<Route>,
}

pub fn plan(workspace: &Workspace, name: &str, query: &Query, monitor: &dyn Monitor) -> Result<PlanReport> {
    let source = &workspace.source(name)?;
    let engine = workspace.engine(source);
    let mut plan_context = PlanContext::new(workspace, source, &engine, query, true)?;
    plan_context.offers_partial_tree = true;
    let (history, plan) = plan_context.answer(|_| {}, monitor)?;
    let mut report = plan_context.report(&history, plan.as_ref())?;
    // A plan that falls short has this among its advice.
    if report.status == Status::Complete {
        report.warnings.extend(availability::scan_advice(workspace)?);
    }
    Ok(report)
}

impl<'a> PlanContext<'a> {
    /// With `quick`, planning starts with the sets near the target, and looks further only if those are not enough.
    pub fn new(
        workspace: &'a Workspace,
        source: &'a Source,
        engine: &'a Engine<'a>,
        query: &Query,
        quick: bool,
    ) -> Result<Self> {
        query.check_for(source)?;
        let mut source_state = SourceState::without_sets(workspace, source, engine)?;
        if query.no_live_logs {
            source_state.live.clear();
            source_state.followed.clear();
            source_state.rejected.clear();
            source_state.has_open_log = false;
        } else if !query.no_uncollected_logs {
            source_state.add_uncollected(workspace, engine)?;
        }
        if engine.server().is_some() && !query.no_uncollected_logs {
            source_state.add_shipped_pieces(workspace, source)?;
        }
        let members = source_state.history.streams.iter().flat_map(|stream| &stream.members);
        let known: BTreeSet<String> = members.map(|member| member.database.clone()).chain(engine.databases()).collect();
        let databases = choose_databases(&source.name, &query.databases, &Vec::from_iter(known))?;
        let query = Query { databases, ..query.clone() };
        let doubt = match engine.server() {
            Some(server) => takeover::ask_servers(workspace, server, &mut source_state, query.target)?,
            None => Doubt::default(),
        };
        let aim = target::resolve(workspace, &source.name, &source_state, &query)?;
        let target = aim.as_ref().map(|aim| aim.point);
        debug!(to = %query.target, point = ?target, "resolved the target");
        let mut aim = aim.unwrap_or_default();
        // A timeline that is named is wanted whatever has taken over from it.
        if query.timeline.is_none() {
            aim.cutoff = doubt.cutoff.or(aim.cutoff);
            aim.warning = doubt.warning.or(aim.warning);
        }
        let is_exact = aim.is_within || matches!(query.target, Target::Time(_));
        let stop = aim.stop.unwrap_or(if is_exact { query.target } else { Target::Latest });
        source_state.load(workspace, source, target.filter(|_| quick))?;
        let mut without = workspace.medium_ids(&query.without)?;
        if let Some(pool) = &query.pool {
            without.extend(workspace.media_outside(pool)?);
        }
        let last_set = match query.target {
            Target::Set(set) => Some(workspace.head_of(set)?.origin()),
            Target::Time(time) => Some(workspace.catalog.last_set_by(&source.name, time)?),
            _ => None,
        };
        Ok(Self {
            workspace,
            source,
            engine,
            query,
            source_state,
            target,
            is_within: aim.is_within,
            stop,
            aim,
            cutoff: None,
            without,
            last_set,
            pieces: Vec::new(),
            offers_partial_tree: false,
            bridge: None,
            is_provisional: false,
            content_store: None,
            route: None,
        })
    }

    pub fn request<'r>(&'r self, without: &'r BTreeSet<MediumId>) -> Option<Request<'r>> {
        let needs_open_log =
            self.last_set.is_some() || self.query.target == Target::Latest && !self.source_state.has_open_log;
        Some(Request {
            is_within: self.is_within,
            last_set: self.last_set,
            needs_open_log,
            ..Request::new(self.target?, &self.query.databases, without)
        })
    }

    /// Plans on the facts as `amend` leaves them. Live logs are read through before a plan relies on them.
    pub fn answer(&mut self, amend: impl Fn(&mut History), monitor: &dyn Monitor) -> Result<(History, Option<Plan>)> {
        let _span = debug_span!("plan").entered();
        loop {
            let mut history = self.source_state.with_live_logs();
            history.enters_breaks = true;
            amend(&mut history);
            if let Some(number) = self.aim.base_before {
                history.bases.retain(|base| base.ready < number);
            }
            let Some(request) = self.request(&self.without) else { return Ok((history, None)) };
            self.hide_unreadable_pieces(&mut history, &request);
            let mut plan = planner::plan(&history, &request);
            if let Some((readable, other_plan)) = self.without_locked_sets(&history, &request, &plan)? {
                debug!("chose a plan that needs no further key");
                history = readable;
                plan = other_plan;
            }
            self.pieces = self.add_piece_steps(&history, &request, &mut plan);
            match self.engine {
                Engine::Databases(_) => {
                    let in_open_segment = self.missing_piece(&history).or(self.damaged_open_segment(&history, &plan));
                    self.cutoff = in_open_segment.or(self.cutoff_of(&plan)?);
                }
                Engine::Tree(tree) => plan = self.plan_tree(tree, &history, plan, monitor)?,
            }
            plan.shortfall.is_cut_off = self.cutoff.is_some();
            let is_offsite = |id: &MediumId| history.media.get(id).is_some_and(|medium| medium.is_offsite());
            if history.is_excerpt && (plan.status() != Status::Complete || plan.media.iter().any(is_offsite)) {
                debug!("the sets near the target are not enough; loading the whole history");
                self.source_state.load(self.workspace, self.source, None)?;
                continue;
            }
            let is_used = |log: &LiveLog| log.is_on_way(&history, plan.reached, &plan.live_logs);
            if self.source_state.verify(self.engine, is_used, monitor)? {
                debug!(status = ?plan.status(), reached = ?plan.reached, sets = plan.steps.len(), "made a plan");
                return Ok((history, Some(plan)));
            }
        }
    }

    /// Says why replay has to stop inside the last log of the plan, if it has to.
    fn cutoff_of(&self, plan: &Plan) -> Result<Option<Cutoff>> {
        let Some(reached) = plan.reached else { return Ok(None) };
        let is_at_target = reached == plan.target;
        let last_log = self.source_state.generation(self.workspace, reached)?;
        if let Some(wal_break) = last_log.and_then(|generation| generation.wal_notes().first_break) {
            let stops_before = match self.stop {
                Target::Time(time) => Some(time) <= wal_break.last_heard,
                Target::Lsn(lsn) => lsn < wal_break.at,
                _ => false,
            };
            if !(is_at_target && stops_before) {
                let previous = Point { number: reached.number.saturating_sub(1), ..reached };
                let before = self.source_state.generation(self.workspace, previous)?;
                let time = wal_break.last_heard.or(before.and_then(|generation| generation.covered_until()));
                return Ok(Some(Cutoff { time, reason: wal_break.describe(reached.number) }));
            }
        }
        Ok(self.aim.cutoff.clone().filter(|_| is_at_target))
    }

    /// The heads of those of `sets` that need a key which was not given.
    pub fn locked(&self, sets: impl IntoIterator<Item = SetId>) -> Result<Vec<SetHead>> {
        let heads = sets.into_iter().map(|set| self.workspace.head_of(set)).collect::<Result<Vec<_>>>()?;
        Ok(heads.into_iter().filter(|head| !self.workspace.keys.can_decrypt(head)).collect())
    }

    /// If `plan` needs a key that was not given, returns a plan that gets as far without, and its history.
    fn without_locked_sets(
        &self,
        history: &History,
        request: &Request,
        plan: &Plan,
    ) -> Result<Option<(History, Plan)>> {
        if self.locked(plan.steps.iter().map(|step| step.set))?.is_empty() {
            return Ok(None);
        }
        let locked: BTreeSet<_> = self.locked(sets_of(history))?.iter().map(|head| Some(head.id)).collect();
        let mut readable = history.clone();
        readable.bases.retain(|base| !locked.contains(&base.holder.set));
        readable.runs.retain(|run| !locked.contains(&run.holder.set));
        let other = planner::plan(&readable, request);
        Ok(((other.reached, other.status()) == (plan.reached, plan.status())).then_some((readable, other)))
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
