//! `lastset risk`: what the death of a medium, or of this site, would cost the latest restore.

use std::collections::BTreeSet;

use serde::Serialize;

use super::Workspace;
use super::plan::Moment;
use super::plan::dependencies::SetDependencies;
use super::retention::Inventory;
use super::state::source_state::SourceState;
use crate::config::Source;
use crate::error::Result;
use crate::model::{Coverage, History, Medium, MediumId, Monitor, Point, Range, Timestamp, now, words};
use crate::planner::older::{self, Concern, Dependence};
use crate::planner::risk::{self, Loss};
use crate::planner::{self, PlanReach, Request};

#[derive(Clone, Debug, Serialize)]
pub struct Risk {
    pub source: String,
    pub medium: String,
    pub loses: Range,
    /// How far a restore would get without it.
    pub reaches: Moment,
    /// None if all would be lost.
    pub seconds_lost: Option<f64>,
    /// Where a tree would get as far, and lack so many files.
    pub files: Option<usize>,
    /// Where it is not the latest restore that needs it: the older promised points that do.
    pub older_points: Vec<Range>,
    pub damaged: bool,
}

/// How the promised points before the latest stand.
#[derive(Clone, Debug, Default, Serialize)]
pub struct OlderPoints {
    pub risks: Vec<Risk>,
    /// Those that cannot be restored just now.
    pub out_of_reach: Vec<Range>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Exposure {
    pub source: String,
    pub latest: Moment,
    /// With all that there is, from media alone, and from what is off site.
    pub reaches: Moment,
    pub from_media: Moment,
    pub after_disaster: Moment,
    pub is_whole: bool,
    /// Why `latest` may not be the latest point.
    pub doubt: Option<String>,
    /// Of a tree, those that no medium has a sound copy of.
    pub lost_files: u64,
    /// Of a tree, the files and folders that the last backup could not read.
    pub unread_files: u64,
    /// Whether that is most of the tree, or the backup has no file at all.
    pub is_mostly_missing: bool,
    /// The databases that could not be read for the latest generation.
    pub unread_databases: Vec<String>,
    /// The databases or paths that the config has gained since the last backup.
    pub not_backed_up: Vec<String>,
    /// How many media may die, whichever they are.
    pub survives: Option<usize>,
    /// Otherwise it may be more.
    pub survives_exactly: bool,
    pub risks: Vec<Risk>,
    /// None where nobody has looked, as in `status`.
    pub older: Option<OlderPoints>,
    /// A disk pool that no restore can do without.
    pub depends_on_pool: Option<String>,
    pub damaged: Vec<String>,
    pub unverified: Vec<String>,
    pub advice: Vec<String>,
}

impl Risk {
    /// Completes "would lose ...".
    pub fn cost(&self) -> String {
        if !self.older_points.is_empty() {
            return words::generations(&self.older_points);
        }
        if let Some(count) = self.files {
            return words::count(count, "file", "files");
        }
        match self.seconds_lost {
            _ if self.reaches.generation.is_none() => "everything".to_owned(),
            Some(seconds) if seconds > 0.0 => {
                format!("{} ({} of changes)", words::generations(&[self.loses]), words::seconds(seconds))
            }
            _ => words::generations(&[self.loses]),
        }
    }
}

impl Exposure {
    /// Those to the latest restore, and then those to older points.
    pub fn all_risks(&self) -> impl Iterator<Item = &Risk> {
        self.risks.iter().chain(self.older.iter().flat_map(|older| &older.risks))
    }

    /// What the last backup has left out, if anything.
    pub fn omission(&self) -> Option<String> {
        let what = match (self.unread_files, &self.unread_databases[..]) {
            (0, []) => {
                return self.is_mostly_missing.then(|| format!("the last backup of `{}` holds no file", self.source));
            }
            (0, names) => words::list(names),
            (count, _) => words::count(count as usize, "file or folder", "files or folders"),
        };
        let share = if self.is_mostly_missing { ", which is most of it" } else { "" };
        Some(format!("the last backup of `{}` could not read {what}{share}", self.source))
    }

    pub fn addition(&self) -> Option<String> {
        let parts = words::list(&self.not_backed_up);
        (!self.not_backed_up.is_empty()).then(|| format!("`{}` has no backup of {parts}", self.source))
    }

    /// What is lost already, or may be.
    pub fn shortfall(&self) -> Option<String> {
        if let Some(doubt) = &self.doubt {
            return Some(format!("the latest point of `{}` is in doubt: {doubt}", self.source));
        }
        let (name, latest) = (&self.source, self.latest.generation.filter(|_| !self.is_whole)?);
        Some(match self.reaches.generation {
            None => format!("`{name}` cannot be restored at all"),
            Some(_) if self.lost_files > 0 => {
                format!("`{name}` has {} on no good medium", words::count(self.lost_files as usize, "file", "files"))
            }
            Some(reached) if reached == latest => format!("the newest changes of `{name}` are on no good medium"),
            Some(reached) if reached > latest => {
                format!("`{name}` can be restored only to generation {reached} of an earlier log stream")
            }
            Some(reached) => format!("`{name}` can be restored only to generation {reached} of {latest}"),
        })
    }
}

/// With no names, of every source that the config or the catalog has.
pub fn risk(workspace: &Workspace, names: &[String], concern: Concern, monitor: &dyn Monitor) -> Result<Vec<Exposure>> {
    let mut sources = workspace.sources(names)?;
    let others = workspace
        .catalog
        .sources()?
        .into_iter()
        .filter(|(name, _)| names.is_empty() && workspace.config.source(name).is_err());
    sources.extend(others.filter_map(|(name, _)| workspace.source(&name).ok()));
    let mut all = Vec::new();
    for source in &sources {
        let mut exposure = assess(workspace, source, true, monitor)?;
        add_older_points(workspace, source, &mut exposure, concern, monitor)?;
        all.push(exposure);
    }
    Ok(all)
}

pub(super) fn add_older_points(
    workspace: &Workspace,
    source: &Source,
    exposure: &mut Exposure,
    concern: Concern,
    monitor: &dyn Monitor,
) -> Result<()> {
    let mut found = OlderPoints::default();
    // It takes the whole history, which is slow to load, and mostly there is nothing to find.
    if concern == Concern::AnyDeath || workspace.has_unsound_media()? {
        let inventory = Inventory::take(workspace, source, monitor)?;
        let history = &inventory.history;
        let required_points = inventory.points_to_protect()?;
        found.out_of_reach = older::out_of_reach(history, &required_points);
        for Dependence { medium, points } in older::dependences(history, &required_points, concern) {
            let (Some(medium), Some(loses)) = (history.media.get(&medium), Range::hull(points.iter().copied())) else {
                continue;
            };
            if exposure.risks.iter().all(|risk| risk.medium != medium.label.name) {
                found.risks.push(Risk {
                    source: source.name.clone(),
                    medium: medium.label.name.clone(),
                    loses,
                    reaches: exposure.reaches,
                    seconds_lost: Some(0.0),
                    files: None,
                    older_points: points,
                    damaged: medium.is_damaged(),
                });
            }
        }
    }
    if !found.risks.is_empty() {
        let all = if found.risks.iter().all(|risk| risk.damaged) { "" } else { " --all" };
        exposure.advice.insert(0, format!("Copy what the older points need: lastset heal {}{all}", source.name));
    }
    exposure.older = Some(found);
    Ok(())
}

/// Unless it `reads_logs`, the live logs are taken to be what their headers say.
pub(super) fn assess(
    workspace: &Workspace,
    source: &Source,
    reads_logs: bool,
    monitor: &dyn Monitor,
) -> Result<Exposure> {
    let engine = workspace.engine(source);
    let mut source_state = SourceState::take_recent(workspace, source, &engine)?;
    source_state.verify(&engine, |_| reads_logs, monitor)?;
    let mut exposure = Assessor { workspace, source, source_state: &source_state }.exposure(engine.keeps_logs())?;
    // Older sets can only help where the recent ones lead nowhere.
    let has_any_away = || {
        workspace.config.pools.iter().any(|pool| pool.offsite) || workspace.catalog.has_offsite_media().unwrap_or(true)
    };
    let is_open = [exposure.from_media]
        .iter()
        .chain(exposure.risks.iter().map(|risk| &risk.reaches))
        .any(|left| left.generation.is_none());
    if source_state.history.is_excerpt && (is_open || exposure.after_disaster.generation.is_none() && has_any_away()) {
        source_state.load(workspace, source, None)?;
        exposure = Assessor { workspace, source, source_state: &source_state }.exposure(engine.keeps_logs())?;
    }
    exposure.doubt = workspace.open_clash(&source.name)?.map(|doubt| doubt.message);
    exposure.is_whole &= exposure.doubt.is_none();
    let overdue = now().checked_sub_signed(workspace.config.verify_age).unwrap_or_default();
    (exposure.damaged, exposure.unverified) = workspace.catalog.neglected_media(&source.name, overdue)?;
    Ok(exposure)
}

/// Those that the media of a new set are.
pub(super) fn of_media(
    workspace: &Workspace,
    source: &Source,
    source_state: &SourceState,
    media: &[MediumId],
) -> Result<Vec<Risk>> {
    let (history, none) = (source_state.with_live_logs(), BTreeSet::new());
    let Some(request) = source_state.latest(&none) else { return Ok(Vec::new()) };
    let (history, assessor) = (risk::dependable(&history, &request), Assessor { workspace, source, source_state });
    let best = planner::standing(&history, &request);
    risk::losses_among(&history, &request, media).iter().map(|loss| assessor.describe(&history, best, loss)).collect()
}

struct Assessor<'a> {
    workspace: &'a Workspace,
    source: &'a Source,
    source_state: &'a SourceState,
}

impl Assessor<'_> {
    fn moment(&self, point: Option<Point>) -> Result<Moment> {
        let known = point.map_or(Ok(None), |point| self.source_state.generation(self.workspace, point))?;
        Ok(Moment {
            generation: point.map(|point| point.number),
            time: known.map(|known| known.closed),
            timeline: None,
        })
    }

    fn describe(&self, history: &History, best: PlanReach, loss: &Loss) -> Result<Risk> {
        let (last, reaches) = (best.point.map_or(0, |point| point.number), self.moment(loss.left.point)?);
        let start = best.point.and_then(|point| history.stream(point.stream)).map_or(0, |stream| stream.known.first);
        let first =
            reaches.generation.filter(|number| *number <= last).map_or(start, |number| number.saturating_add(1));
        let seconds_lost = self
            .moment(best.point)?
            .time
            .zip(reaches.time)
            .map(|(to, from): (Timestamp, _)| (to - from).as_seconds_f64());
        let medium = history.labels(&[loss.medium]).concat();
        // Beyond the last closed generation lies the open log, which a base may hold.
        Ok(Risk {
            source: self.source.name.clone(),
            medium,
            loses: Range::new(first, last.max(first)),
            reaches,
            seconds_lost,
            files: None,
            older_points: Vec::new(),
            damaged: history.media.get(&loss.medium).is_some_and(Medium::is_damaged),
        })
    }

    fn exposure(&self, keeps_logs: bool) -> Result<Exposure> {
        let (all, none) = (self.source_state.with_live_logs(), BTreeSet::new());
        let mut exposure = Exposure { source: self.source.name.clone(), ..Exposure::default() };
        let Some(request) = self.source_state.latest(&none) else { return Ok(exposure) };
        let history = &*risk::dependable(&all, &request);
        let best = planner::standing(history, &request);
        (exposure.latest, exposure.reaches) = (self.moment(Some(request.target))?, self.moment(best.point)?);
        exposure.is_whole = best.point == Some(request.target) && best.is_whole;
        if best.point.is_none() {
            return Ok(exposure);
        }
        if let Some(latest) = self.source_state.generation(self.workspace, request.target)? {
            if let Some(Coverage { files, unread }) = latest.coverage() {
                exposure.unread_files = unread;
                exposure.is_mostly_missing = unread >= files && (unread > 0 || !self.source.may_be_empty());
            }
            exposure.unread_databases = latest.unread;
        }
        exposure.not_backed_up = self.workspace.not_backed_up(self.source)?;
        exposure.from_media = self.moment(planner::standing(&history.on_media_only(), &request).point)?;
        // The sets that could lend what a damaged tree lacks may be lost with the site.
        exposure.after_disaster =
            self.moment(risk::after_disaster(&risk::without_damaged_files(history), &request).point)?;
        exposure.risks = risk::losses(history, &request)
            .iter()
            .map(|loss| self.describe(history, best, loss))
            .collect::<Result<_>>()?;
        self.add_dependencies(&mut exposure, &all, best.point)?;
        let tolerance = exposure.risks.is_empty().then(|| risk::tolerance(history, &request));
        (exposure.survives, exposure.survives_exactly) =
            (Some(tolerance.map_or(0, |own| own.deaths)), tolerance.is_none_or(|own| own.is_exact));
        let is_vital = |name: &&String| {
            let without = history.media_where(|medium: &Medium| medium.label.pool == **name && !medium.is_offsite());
            planner::standing(history, &Request { without: &without, ..request }) != best
        };
        exposure.depends_on_pool =
            self.workspace.config.folder_pools().map(|(pool, _)| &pool.name).find(is_vital).cloned();
        exposure.advice = self.advise(&exposure, keeps_logs);
        Ok(exposure)
    }

    fn add_dependencies(&self, exposure: &mut Exposure, history: &History, point: Option<Point>) -> Result<()> {
        let Some((dependencies, point)) = SetDependencies::of(self.workspace, &self.source.name, history)?.zip(point)
        else {
            return Ok(());
        };
        let (now, source, reaches) = (dependencies.trace(point, None)?, &self.source.name, exposure.reaches);
        exposure.lost_files = now.plan.shortfall.lost_files;
        exposure.is_whole &= exposure.lost_files == 0;
        for (medium, count) in dependencies.vital_media(point, &now)? {
            let damaged = history.media.get(&medium).is_some_and(Medium::is_damaged);
            let (medium, loses) = (history.labels(&[medium]).concat(), Range::single(point.number));
            if exposure.risks.iter().all(|risk| risk.medium != medium) {
                exposure.risks.push(Risk {
                    source: source.clone(),
                    medium,
                    loses,
                    reaches,
                    seconds_lost: Some(0.0),
                    files: Some(count),
                    older_points: Vec::new(),
                    damaged,
                });
            }
        }
        Ok(())
    }

    fn advise(&self, exposure: &Exposure, keeps_logs: bool) -> Vec<String> {
        let Source { name, log_copies, .. } = self.source;
        let mut advice = Vec::new();
        if !exposure.risks.is_empty() {
            advice.push(format!("Copy just enough to remove that: lastset heal {name}"));
            let loses_logs = exposure.risks.iter().any(|risk| risk.reaches.generation.is_some());
            advice.extend(match () {
                () if exposure.risks.iter().any(|risk| risk.files.is_some()) => {
                    let finding = "Some files were unreadable or are damaged, and come from other sets";
                    Some(format!("{finding}. A full that reads them ends that: {}", self.workspace.backup_command(name)))
                }
                () if !self.source.capabilities().has_live_logs => {
                    Some("A tree has no live logs, so each backup is the only copy of its changes. Run heal after each, as a job.".to_owned())
                }
                () if !keeps_logs => Some("Circular logging keeps no logs, so only the newest full has the newest data. Run heal after each.".to_owned()),
                () if loses_logs && *log_copies == 1 => Some(format!(
                    "The cause is log_copies = 1: each backup truncates logs that only its own medium holds, so no older full can roll past \
                     it, however often fulls run. Set log_copies = 2 in [sources.{name}]."
                )),
                () => None,
            });
        }
        advice.extend(exposure.depends_on_pool.iter().map(|pool| {
            format!("It depends on pool `{pool}`, whose files are on one disk and share its fate. To survive that: lastset media copy --source {name} --pool OTHER")
        }));
        advice
    }
}
