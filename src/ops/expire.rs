//! `lastset expire`. The catalog lets go of a set before its file does, so it never promises what is gone, and the
//! next run deletes whatever a killed one has left.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::loans::Loans;
use super::survey::Survey;
use super::{Workspace, contents, supply};
use crate::config::Source;
use crate::engine::Form;
use crate::error::{Error, Result};
use crate::lock::Resource;
use crate::media::Spot;
use crate::model::{
    BackupType, EventKind, History, Medium, Monitor, SetId, SetState, SetSummary, Timestamp, now, words,
};
use crate::planner::retention::{self, Candidate, Mishap, Policy, Question, Reason};

#[derive(Default, Serialize)]
pub struct ExpireReport {
    pub dry_run: bool,
    pub sets: Vec<Fate>,
    /// Those that go.
    pub expired: Vec<SetId>,
    pub deleted: Vec<String>,
    /// Cartridges that will be written anew when they are next needed.
    pub recyclable: Vec<String>,
    pub problems: Vec<String>,
}

#[derive(Serialize)]
pub struct Fate {
    pub set: SetId,
    pub source: String,
    #[serde(rename = "type")]
    pub kind: BackupType,
    pub started: Timestamp,
    pub media: Vec<String>,
    pub expires: bool,
    pub reason: String,
}

/// Sources that the config does not have may be another machine's, and are left alone unless they are named.
pub fn expire(workspace: &Workspace, sources: &[String], dry_run: bool, monitor: &dyn Monitor) -> Result<ExpireReport> {
    let mut report = ExpireReport { dry_run, ..ExpireReport::default() };
    for source in &workspace.sources(sources)? {
        let _lock = (!dry_run).then(|| workspace.source_lock(&source.name).lock("an expiry", monitor)).transpose()?;
        if !dry_run {
            supply::tidy(workspace, &workspace.store("an expiry", monitor), &source.name, monitor)?;
        }
        let fates = judge(workspace, source, monitor)?;
        let going: Vec<SetId> = fates.iter().filter(|fate| fate.expires).map(|fate| fate.set).collect();
        if !dry_run && !going.is_empty() {
            monitor.check()?;
            workspace.catalog.expire_sets(&going)?;
            let numbers: Vec<String> = going.iter().map(ToString::to_string).collect();
            workspace.event(
                EventKind::SetsExpired,
                Some(&source.name),
                None,
                format!("expired: set {}", words::list(&numbers)),
            );
        }
        if !dry_run {
            drop_listings(workspace, source)?;
        }
        report.sets.extend(fates);
        report.expired.extend(going);
    }
    let (mut spent, going) = (workspace.catalog.spent_media()?, BTreeSet::from_iter(&report.expired));
    spent.extend(
        workspace
            .catalog
            .sets_by_medium()?
            .into_iter()
            .filter(|(_, sets)| sets.iter().all(|set| going.contains(set)))
            .map(|(id, _)| id),
    );
    for medium in workspace.catalog.media()?.iter().filter(|medium| spent.contains(&medium.id)) {
        monitor.check()?;
        let name = medium.label.name.clone();
        if medium.is_cartridge() {
            report.recyclable.extend(medium.is_sound().then_some(name));
            continue;
        }
        match if dry_run { Ok(()) } else { delete(workspace, medium) } {
            Ok(()) => report.deleted.push(name),
            Err(error) => report.problems.push(format!("{name} has expired, and is not deleted yet: {error}")),
        }
    }
    Ok(report)
}

fn judge(workspace: &Workspace, source: &Source, monitor: &dyn Monitor) -> Result<Vec<Fate>> {
    let (engine, none) = (workspace.engine(source), BTreeSet::new());
    let mut survey = Survey::take(workspace, source, &*engine)?;
    survey.verify(&*engine, |_| true, monitor)?;
    monitor.task(&format!("Working out what {} has to keep", source.name), None);
    let (history, Some(latest)) = (survey.with_live_logs(), survey.latest(&none)) else { return Ok(Vec::new()) };
    let of_pools = workspace
        .config
        .pools
        .iter()
        .filter_map(|pool| Some(Policy { rules: pool.retention.as_ref()?, pool: Some(&pool.name) }));
    let policies: Vec<Policy> =
        of_pools.chain(source.retention.iter().map(|rules| Policy { rules, pool: None })).collect();
    let mut media = workspace.catalog.media()?;
    media.iter_mut().for_each(|medium| *medium = history.media.get(&medium.id).unwrap_or(medium).clone());
    let media: BTreeMap<&String, &Medium> = media.iter().map(|medium| (&medium.label.name, medium)).collect();
    let held: BTreeSet<_> = workspace.holds()?.into_iter().map(|hold| hold.uuid).collect();
    let mut sets = workspace.catalog.summaries(Some(&source.name), None)?;
    sets.retain(|set| matches!(set.state, SetState::Complete | SetState::Damaged));
    let candidate = |set: &SetSummary| {
        let own = || set.media.iter().filter_map(|label| media.get(label));
        let pool = own().next().map(|medium| medium.label.pool.as_str());
        Candidate {
            set: set.set,
            started: set.started,
            day: set.started.with_timezone(&chrono::Local).date_naive(),
            point: set.point,
            policy: policies.iter().position(|policy| policy.pool.is_none() || policy.pool == pool),
            is_sound: set.state == SetState::Complete && own().all(|medium| medium.is_sound()),
            is_held: held.contains(&set.uuid),
        }
    };
    let (candidates, failure): (Vec<Candidate>, _) =
        (sets.iter().map(candidate).collect(), RefCell::new(None::<Error>));
    let generation_at = |stream, time| {
        workspace.catalog.generation_at(stream, time).map_err(|error| failure.replace(Some(error))).ok()?
    };
    let deaths = source.log_copies.saturating_sub(1);
    let mut kept = retention::retain(&Question {
        history: &history,
        latest,
        sets: &candidates,
        policies: &policies,
        now: now(),
        deaths,
        generation_at: &generation_at,
    });
    failure.take().map_or(Ok(()), Err)?;
    if let Some(loans) = Loans::of(workspace, &source.name, &history)? {
        let borrowers =
            Vec::from_iter(sets.iter().filter(|set| kept.contains_key(&set.set) && loans.borrowers.contains(&set.set)));
        for (borrower, point) in borrowers.into_iter().filter_map(|set| Some((set.set, set.point?))) {
            monitor.check()?;
            for lender in loans.sets_for(point)?.unwrap_or_else(|| sets.iter().map(|set| set.set).collect()) {
                kept.entry(lender).or_insert(Reason::Lends(borrower));
            }
        }
    }
    let fate = |(set, candidate): (SetSummary, &Candidate)| {
        let reason = explain(kept.get(&set.set), candidate, candidate.policy.map(|index| &policies[index]), &history);
        Fate {
            set: set.set,
            source: set.source,
            kind: set.kind,
            started: set.started,
            media: set.media,
            expires: !kept.contains_key(&set.set),
            reason,
        }
    };
    Ok(sets.into_iter().zip(&candidates).map(fate).collect())
}

fn explain(reason: Option<&Reason>, set: &Candidate, policy: Option<&Policy>, history: &History) -> String {
    let whose = policy.and_then(|policy| policy.pool).map_or("the source".to_owned(), |pool| format!("pool `{pool}`"));
    let (window, fulls) = policy.map_or((None, None), |policy| (policy.rules.window, policy.rules.fulls));
    let fulls = words::count(fulls.unwrap_or(0), "sound full", "sound fulls");
    match reason {
        None if !set.is_sound => "it is damaged or missing, and no promised point needs it".to_owned(),
        None => format!("no rule of {whose} keeps it, and no promised point needs it"),
        Some(Reason::NoPolicy) => "neither its pool nor its source has a retention".to_owned(),
        Some(Reason::Held) => "it is on hold".to_owned(),
        Some(Reason::Window) => format!("it is within the window of {}", words::duration(window.unwrap_or_default())),
        Some(Reason::Fulls) => format!("it is not older than the last {fulls}"),
        Some(Reason::TooFewFulls) => format!("{whose} does not have {fulls} yet"),
        Some(Reason::Period(period, name)) => format!("it is the {period} point of {name}"),
        Some(Reason::Lends(borrower)) => {
            format!("it may have files that are damaged in set {borrower}, or were unreadable then")
        }
        Some(Reason::Latest) => "the latest restore needs it".to_owned(),
        Some(Reason::Needed(point, mishap)) => {
            let when = match mishap {
                Mishap::None => String::new(),
                Mishap::AsItIs => ", together with damaged media".to_owned(),
                Mishap::Recovered => " if media that are missing or marked bad turn up".to_owned(),
                Mishap::LiveLogsLost => " if the live logs are lost".to_owned(),
                Mishap::SiteLost => " if this site is lost".to_owned(),
                Mishap::OnlyPool(pool) => format!(" to be restored from pool `{pool}` alone"),
                Mishap::Deaths(media) => format!(" if {} should die", words::list(&history.labels(media))),
            };
            format!("generation {} needs it{when}", point.number)
        }
    }
}

fn drop_listings(workspace: &Workspace, source: &Source) -> Result<()> {
    let engine = workspace.engine(source);
    let Form::Tree(files) = engine.form() else { return Ok(()) };
    let history = workspace.catalog.history(&source.name)?;
    let mut wanted = Vec::new();
    for set in contents::sets_of(&history) {
        wanted.extend(workspace.tree_items(set)?.iter().map(|tree| tree.digest));
    }
    let newest = history.latest().map_or(Ok(None), |point| workspace.catalog.newest_generation(point.stream))?;
    files.listings.keep_only(wanted.into_iter().chain(newest.map(|generation| generation.digest)))
}

fn delete(workspace: &Workspace, medium: &Medium) -> Result<()> {
    let lock = Resource::new(&workspace.config, "medium", &medium.label.name).try_lock("deleting it")?;
    if lock.is_none() || !workspace.catalog.is_spent(medium.id)? {
        return Err(Error::failed("it is being written to"));
    }
    workspace.check_not_held(&medium.label)?;
    let Some(spot) = Spot::of(&workspace.config, medium)? else { return Ok(()) };
    match spot.size()? {
        None if medium.is_offsite() => return Err(Error::failed("it is off site")),
        // Its disk may be away, and the file with it.
        None => workspace.config.pool(&medium.label.pool).iter().try_for_each(|pool| workspace.check_pool(pool))?,
        Some(size) if !medium.is_full && size > medium.known_end.saturating_mul(medium.label.block_size.into()) => {
            return Err(Error::failed("it holds more than the catalog knows; `lastset media scan` adds that"));
        }
        Some(_) => super::cartridges::check_is_itself(&spot, medium)?,
    }
    spot.delete()?;
    workspace.catalog.forget_medium(medium.id)
}
