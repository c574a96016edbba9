//! A plan with labels and times in place of ids. This is the JSON of `plan` and `restore`.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{Cutoff, PlanContext};
use crate::error::Result;
use crate::model::{
    BackupType, FileFindings, History, MediumId, MediumState, Point, Range, SetId, SetState, Target, Timestamp, total,
    words,
};
use crate::ops::state::clashes;
use crate::planner::{Gap, Plan, Status, Step};

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Moment {
    pub generation: Option<u64>,
    pub time: Option<Timestamp>,
    /// For a source that has timelines.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeline: Option<u32>,
}

#[derive(Serialize)]
pub struct StepReport {
    pub set: SetId,
    #[serde(rename = "type")]
    pub kind: Option<BackupType>,
    pub media: Vec<String>,
    /// Those whose base comes from this set.
    pub databases: Vec<String>,
    /// From the first to the last of `logs`.
    pub generations: Option<Range>,
    pub logs: Vec<Range>,
    /// For a tree: how many files come from this set.
    pub files: Option<u64>,
    pub bytes: u64,
    pub last_backup_set: bool,
}

#[derive(Serialize)]
pub struct GapReport {
    #[serde(flatten)]
    pub range: Range,
    pub media: Vec<String>,
    /// The changes that are lost with it were made between these times.
    pub from: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// Whether it is no accident: no medium is at fault, and the sets that held it were given up.
    pub expired: bool,
}

/// The sets that would have led to the target, and have been given up on purpose.
#[derive(Default, Serialize)]
pub struct GivenUp {
    pub expired: Vec<SetId>,
    pub erased: Vec<SetId>,
    /// Those that `expire --undo` can bring back.
    pub recoverable: Vec<SetId>,
}

#[derive(Serialize)]
pub struct LostBase {
    pub database: String,
    pub generation: u64,
    pub media: Vec<String>,
}

#[derive(Serialize)]
pub struct Estimate {
    pub seconds: f64,
    /// `restores`, or `backups` while there has been no restore or drill.
    pub measured_on: &'static str,
}

#[derive(Serialize)]
pub struct Unusable {
    pub label: String,
    pub reason: String,
}

#[derive(Serialize)]
pub struct PlanReport {
    pub source: String,
    pub status: Status,
    /// The target as it was understood.
    pub to: Target,
    pub target: Moment,
    pub reaches: Moment,
    pub databases: Vec<String>,
    pub media: Vec<String>,
    pub offsite: Vec<String>,
    pub steps: Vec<StepReport>,
    pub live_logs: Option<Range>,
    pub gaps: Vec<GapReport>,
    pub given_up: Option<GivenUp>,
    pub cutoff: Option<Cutoff>,
    /// From the point reached to the target.
    pub seconds_lost: Option<f64>,
    /// Logs that survive beyond the point reached and cannot be replayed.
    pub stranded: Vec<Range>,
    pub lost_bases: Vec<LostBase>,
    /// Databases that have no usable base for the target.
    pub without_base: Vec<String>,
    /// For a tree: how many entries of every kind are restored.
    pub entries: Option<u64>,
    /// Files that no medium has a sound copy of.
    pub lost_files: FileFindings,
    /// The media named in `gaps` and `lost_bases`, and what is wrong with each.
    pub unusable: Vec<Unusable>,
    /// Public keys whose secret ones a restore needs, and were not given.
    pub needs_key: Vec<String>,
    /// To read and to replay, as they are stored.
    pub bytes: u64,
    /// None until anything has been measured.
    pub estimate: Option<Estimate>,
    pub warnings: Vec<String>,
    /// What to do next.
    pub advice: Vec<String>,
}

impl GivenUp {
    /// A whole clause, such as "sets 3 and 4 have expired".
    pub fn describe(&self) -> String {
        let clause = |sets: &[SetId], one: &str, many: &str| match sets {
            [] => None,
            [only] => Some(format!("set {only} {one}")),
            [first, .., last] if sets.len() > 4 => Some(format!("{} sets from {first} to {last} {many}", sets.len())),
            _ => Some(format!("{} {many}", words::sets(sets))),
        };
        let expired = clause(&self.expired, "has expired under the retention", "have expired under the retention");
        let erased = clause(&self.erased, "was erased", "were erased");
        Vec::from_iter(expired.into_iter().chain(erased)).join(", and ")
    }
}

impl PlanContext<'_> {
    pub fn report(&self, history: &History, plan: Option<&Plan>) -> Result<PlanReport> {
        let mut report = PlanReport {
            source: self.source.name.clone(),
            status: plan.map_or(Status::Impossible, Plan::status),
            to: self.query.target,
            target: self.moment(self.target)?,
            reaches: self.moment(plan.and_then(|plan| plan.reached))?,
            databases: Vec::new(),
            media: Vec::new(),
            offsite: Vec::new(),
            steps: Vec::new(),
            live_logs: None,
            gaps: Vec::new(),
            given_up: None,
            cutoff: self.cutoff.clone(),
            seconds_lost: None,
            stranded: Vec::new(),
            lost_bases: Vec::new(),
            without_base: Vec::new(),
            entries: self.route.as_ref().map(|route| route.needs.entries),
            lost_files: self.route.as_ref().map(|route| route.lost.clone()).unwrap_or_default(),
            unusable: Vec::new(),
            needs_key: Vec::new(),
            bytes: 0,
            estimate: None,
            warnings: self
                .source_state
                .rejected
                .iter()
                .map(|(_, error)| format!("a live log cannot be used: {error}"))
                .collect(),
            advice: Vec::new(),
        };
        if let Some(cutoff) = &self.cutoff {
            report.reaches.time = cutoff.time;
            if let Target::Time(asked) = self.query.target {
                report.target.time = Some(asked);
            }
        }
        if let Some(plan) = plan {
            self.describe_route(&mut report, history, plan)?;
            self.describe_shortfall(&mut report, history, plan)?;
        }
        if let (Target::Time(asked), Some(end)) = (self.query.target, report.target.time)
            && asked > end
            && self.target == history.latest()
            // For WAL, the status has said whether the time is covered.
            && !self.source.capabilities().stops_inside_logs
        {
            let (name, end) = (&self.source.name, words::time_with_zone(end));
            report.warnings.push(if self.source.capabilities().has_live_logs {
                format!(
                    "the logs end at {end}, so anything committed after that is left out. If `{name}` is still running, \
                     first: lastset roll {name}"
                )
            } else {
                format!("the last backup of `{name}` is of {end}, so any change after that is left out")
            });
        }
        if self.query.target == Target::Latest && self.query.databases.is_empty() && self.query.paths.is_empty() {
            for part in self.workspace.not_backed_up(self.source)? {
                report.warnings.push(format!("{part} is in the config and in no backup, so a restore leaves it out"));
            }
        }
        if self.query.target == Target::Latest && self.query.timeline.is_none() {
            report.warnings.extend(self.source_state.uncollected_warning.clone());
        }
        report.warnings.extend(self.aim.warning.clone());
        report.warnings.extend(self.manifest_warning()?);
        report.warnings.extend(self.rival_warnings()?);
        report.warnings.extend(self.workspace.open_clash(&self.source.name)?.map(|doubt| doubt.message));
        report.warnings.extend(self.passed_over(report.target)?);
        report.warnings.extend(self.other_history_warning(plan)?);
        report.advice = self.advise(&report, plan)?;
        Ok(report)
    }

    /// Only its manifest tells the point of a set, so without that the target itself is in doubt.
    fn manifest_warning(&self) -> Result<Option<String>> {
        let catalog = &self.workspace.catalog;
        let name = &self.source.name;
        let doubtful = match self.query.target {
            Target::Latest => {
                catalog.sets_without_manifest(name, catalog.last_taken(name)?.map_or(0, |last| last.set))?.pop()
            }
            Target::Set(set) => catalog.sets_without_manifest(name, set)?.contains(&set).then_some(set),
            Target::Generation(_) | Target::Lsn(_) | Target::Time(_) | Target::Name(_) | Target::Transaction(_) => None,
        };
        Ok(doubtful.map(|set| format!(
            "set {set} was found without its manifest, and may have had a later point than this. If it continues on another medium, scan that"
        )))
    }

    fn rival_warnings(&self) -> Result<Vec<String>> {
        let Some(latest) = self.target.filter(|_| self.query.target == Target::Latest) else { return Ok(Vec::new()) };
        let name = &self.source.name;
        let describe = |(set, _): (SetId, Point)| {
            format!(
                "set {set} is of another log stream, and only its date says that it is older. If a clock was wrong, it is the latest: lastset plan {name} --to set:{set}"
            )
        };
        Ok(self.workspace.catalog.rivals_of(latest.stream)?.into_iter().map(describe).collect())
    }

    /// A set that only builds on an overruled one looks like a set beyond a gap.
    fn other_history_warning(&self, plan: Option<&Plan>) -> Result<Option<String>> {
        let Target::Set(set) = self.query.target else { return Ok(None) };
        let is_short = plan.is_none_or(|plan| plan.status() != Status::Complete);
        let tangles = self.workspace.catalog.tangles(&self.source.name)?;
        if !is_short || !tangles.iter().any(|tangle| tangle.disputed.contains(&set)) {
            return Ok(None);
        }
        let advice = clashes::RESTORE_APART;
        Ok(Some(format!("set {set} may build on generations whose numbers have gone to other backups. {advice}")))
    }

    /// Names the sets that the target would mean if the catalog could use them.
    fn passed_over(&self, target: Moment) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        for (set, number) in self.workspace.catalog.overruled_sets()? {
            let own = self.workspace.catalog.summary(set)?;
            let is_meant = match self.query.target {
                Target::Time(asked) => target.time < Some(own.started) && own.started <= asked,
                Target::Generation(_) => own.point == self.target,
                Target::Latest | Target::Set(_) | Target::Lsn(_) | Target::Name(_) | Target::Transaction(_) => false,
            };
            if is_meant && own.source == self.source.name && own.state != SetState::Expired {
                let error = clashes::overruled(set, number);
                warnings.push(format!("{error}, so it is passed over. {}", error.hint.as_deref().unwrap_or_default()));
            }
        }
        Ok(warnings)
    }

    fn describe_route(&self, report: &mut PlanReport, history: &History, plan: &Plan) -> Result<()> {
        let step = |(index, step): (usize, &Step)| {
            Ok(StepReport {
                set: step.set,
                kind: self.workspace.catalog.set(step.set)?.map(|(head, _)| head.kind),
                media: history.labels(&step.media),
                databases: step.bases.iter().map(|base| base.database.clone()).collect(),
                generations: Range::hull(step.logs.iter().copied()),
                logs: step.logs.clone(),
                files: self.route.as_ref().map(|route| route.files_from(step.set)),
                bytes: step.bytes,
                last_backup_set: index + 1 == plan.steps.len(),
            })
        };
        report.steps = plan.steps.iter().enumerate().map(step).collect::<Result<_>>()?;
        report.databases = report.steps.iter().flat_map(|step| step.databases.clone()).collect();
        report.databases.sort();
        report.media = history.labels(&plan.media);
        let is_offsite = |id: &&MediumId| history.media.get(id).is_some_and(|medium| medium.is_offsite());
        report.offsite = history.labels(&plan.media.iter().filter(is_offsite).copied().collect::<Vec<_>>());
        let reached = plan.reached.map_or(Ok(None), |point| self.workspace.catalog.generation(point))?;
        for name in
            reached.iter().flat_map(|generation| &generation.unread).filter(|name| report.databases.contains(name))
        {
            report.warnings.push(format!("`{name}` was not read for this generation, so it is as of an earlier one"));
        }
        if let Some(count @ 1..) = reached.and_then(|generation| generation.coverage()).map(|coverage| coverage.unread)
        {
            let count = words::count(count as usize, "file or folder", "files or folders");
            report.warnings.push(format!(
                "the backup could not read {count}, which a restore leaves out or takes from an earlier one"
            ));
        }
        report.live_logs = Range::hull(plan.live_logs.iter().copied());
        let keys = self.locked(plan.steps.iter().map(|step| step.set))?.into_iter().flat_map(|head| head.recipients);
        report.needs_key = Vec::from_iter(keys.collect::<BTreeSet<_>>());
        let live =
            self.source_state.live.iter().filter(|log| history.is_on_way(plan.reached, &plan.live_logs, log.point));
        report.bytes = total(plan.steps.iter().map(|step| step.bytes).chain(live.map(|log| log.file.size)));
        let (catalog, name) = (&self.workspace.catalog, &self.source.name);
        let pace = match catalog.restore_pace(name, main_pool(history, plan))? {
            Some(pace) => Some((pace, "restores")),
            None => catalog.backup_pace(name)?.map(|pace| (pace, "backups")),
        };
        report.estimate = pace
            .filter(|_| report.bytes > 0)
            .map(|(pace, measured_on)| Estimate { seconds: pace * report.bytes as f64, measured_on });
        Ok(())
    }

    fn describe_shortfall(&self, report: &mut PlanReport, history: &History, plan: &Plan) -> Result<()> {
        let shortfall = &plan.shortfall;
        let gap = |Gap { stream, range, media }: &Gap| {
            let time = |number: u64| self.moment(Some(Point { stream: *stream, number })).map(|moment| moment.time);
            let (from, until) = (time(range.first.saturating_sub(1))?, time(range.last)?);
            let expired = media.is_empty() && !self.workspace.catalog.given_up_in(*stream, *range)?.is_empty();
            Ok(GapReport { range: *range, media: history.labels(media), from, until, expired })
        };
        report.gaps = shortfall.gaps.iter().map(gap).collect::<Result<_>>()?;
        report.given_up = self.given_up(plan)?;
        report.seconds_lost =
            report.target.time.zip(report.reaches.time).map(|(to, from)| (to - from).as_seconds_f64());
        report.stranded = shortfall.stranded.clone();
        // The cutoff says better why the bases do not serve.
        if report.cutoff.is_none() {
            report.without_base = shortfall.without_base.clone();
        }

        let mut at_fault: BTreeSet<MediumId> = shortfall.gaps.iter().flat_map(|gap| gap.media.clone()).collect();
        for base in &shortfall.lost_bases {
            let media: Vec<MediumId> =
                base.holder.media.iter().filter(|id| self.fault(history, **id).is_some()).copied().collect();
            at_fault.extend(&media);
            report.lost_bases.push(LostBase {
                database: base.database.clone(),
                generation: base.ready,
                media: history.labels(&media),
            });
        }
        let unusable = at_fault.into_iter().filter_map(|id| Some((history.media.get(&id)?, self.fault(history, id)?)));
        report.unusable =
            unusable.map(|(medium, reason)| Unusable { label: medium.label.name.clone(), reason }).collect();
        Ok(())
    }

    fn given_up(&self, plan: &Plan) -> Result<Option<GivenUp>> {
        if plan.reached == Some(plan.target) {
            return Ok(None);
        }
        let reached = plan.reached.filter(|point| point.stream == plan.target.stream);
        let beyond = Range::new(reached.map_or(0, |point| point.number + 1), plan.target.number);
        let sets = self.workspace.catalog.given_up_in(plan.target.stream, beyond)?;
        // Where a medium is at fault, older sets that have expired are beside the point.
        let shortfall = &plan.shortfall;
        let has_bad_media = !shortfall.lost_bases.is_empty() || shortfall.gaps.iter().any(|gap| !gap.media.is_empty());
        if sets.is_empty() || has_bad_media && !sets.iter().any(|own| own.is_recoverable) {
            return Ok(None);
        }
        let mut given_up = GivenUp::default();
        for own in sets {
            if own.is_erased {
                given_up.erased.push(own.set)
            } else {
                given_up.expired.push(own.set)
            }
            given_up.recoverable.extend(own.is_recoverable.then_some(own.set));
        }
        Ok(Some(given_up))
    }

    fn fault(&self, history: &History, id: MediumId) -> Option<String> {
        let medium = history.media.get(&id)?;
        match medium.state() {
            _ if medium.note().is_some() => medium.note(),
            state @ (MediumState::Bad | MediumState::Lost) => Some(format!("marked {state}")),
            _ if self.query.pool.as_ref().is_some_and(|pool| !medium.is_in(pool)) => Some("in another pool".into()),
            _ if self.without.contains(&id) => Some("left out with --without".into()),
            MediumState::Damaged => Some("found damaged".into()),
            MediumState::Good | MediumState::Offsite => None,
        }
    }

    fn moment(&self, point: Option<Point>) -> Result<Moment> {
        let Some(point) = point else { return Ok(Moment::default()) };
        let generation = self.source_state.generation(self.workspace, point)?;
        let time = match self.query.target {
            Target::Time(time) if self.is_within && self.target == Some(point) => Some(time),
            Target::Name(_) if self.target == Some(point) => self.aim.time,
            _ => generation.as_ref().map(|generation| generation.closed),
        };
        let timeline =
            generation.filter(|generation| generation.extent.is_some()).map(|generation| generation.stream.branch);
        Ok(Moment { generation: Some(point.number), time, timeline })
    }
}

/// The pool that a plan reads most from.
pub fn main_pool<'a>(history: &'a History, plan: &Plan) -> &'a str {
    let medium =
        plan.steps.iter().max_by_key(|step| step.bytes).and_then(|step| history.media.get(step.media.first()?));
    medium.map_or("", |medium| &medium.label.pool)
}
