//! `lastset media copy`: clones whole sets into a pool.

use std::collections::BTreeSet;

use serde::Serialize;

use crate::catalog::{Stored, StoredItem};
use crate::config::Pool;
use crate::error::{Error, Kind, Result};
use crate::model::{History, MediumId, Monitor, SetId, SetSummary};
use crate::ops::Workspace;
use crate::ops::state::damage;
use crate::ops::writer::allocator;
use crate::ops::writer::replicator::Replicator;

pub struct Request<'a> {
    /// Every set on these media, these sets, and every set in the pool `from`.
    pub labels: &'a [String],
    pub sets: &'a [SetId],
    pub from: Option<&'a str>,
    /// Narrows those, or alone means all its sets.
    pub source: Option<&'a str>,
    pub pool: Option<&'a str>,
}

#[derive(Default, Serialize)]
pub struct CopyReport {
    pub written: Vec<SetSummary>,
    /// Sets that the pool has already.
    pub skipped: Vec<SetId>,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

pub fn copy(workspace: &Workspace, request: &Request, monitor: &dyn Monitor) -> Result<CopyReport> {
    let (pool, named, mut report) =
        (workspace.config.choose_pool(request.pool)?, workspace.medium_ids(request.labels)?, CopyReport::default());
    let heads = choose(workspace, request, &named)?
        .into_iter()
        .map(|set| workspace.head_of(set))
        .collect::<Result<Vec<_>>>()?;
    let sources: BTreeSet<&String> =
        heads.iter().map(|head| &head.source).filter(|name| request.source.is_none_or(|only| only == *name)).collect();
    for name in sources {
        let (source, _lock) = (&workspace.source(name)?, workspace.source_lock(name).lock("a copy", monitor)?);
        let copier = Replicator { workspace, store: &workspace.store("a copy", monitor), source, monitor };
        allocator::tidy(workspace, copier.store, name, monitor)?;
        let mut history = workspace.catalog.history(name)?;
        workspace.look_for_media(&mut history);
        // Asked for all that there is, a set that lies in the pool is its own copy.
        let is_own_copy = request.labels.is_empty() && request.sets.is_empty() && request.from != Some(&pool.name);
        let mut own = heads.iter().filter(|head| head.source == *name);
        let outcome =
            own.try_for_each(|head| copy_set(&copier, &history, head.id, pool, &named, is_own_copy, &mut report));
        report.warnings.extend(workspace.record_findings(copier.store).into_iter().map(|(_, message)| message));
        outcome?;
    }
    Ok(report)
}

fn choose(workspace: &Workspace, request: &Request, named: &BTreeSet<MediumId>) -> Result<BTreeSet<SetId>> {
    request.source.map(|name| workspace.source(name)).transpose()?;
    let is_all = request.labels.is_empty() && request.sets.is_empty() && request.from.is_none();
    if is_all && request.source.is_none() {
        return Err(Error::usage("nothing is named to be copied").hint("Give labels, --set, --from POOL or --source."));
    }
    let (mut media, by_medium) = (workspace.catalog.media()?, workspace.catalog.sets_by_medium()?);
    if let Some(name) = request.from.filter(|name| media.iter().all(|medium| medium.label.pool != *name)) {
        workspace.config.pool(name)?;
    }
    media.retain(|medium| {
        named.contains(&medium.id) || medium.is_readable() && (is_all || request.from == Some(&medium.label.pool))
    });
    if let Some(set) = request.sets.iter().find(|set| by_medium.values().all(|sets| !sets.contains(set))) {
        return Err(Error::usage(format!("set {set} is on no medium")).hint("`lastset sets` lists the sets."));
    }
    Ok(media.iter().filter_map(|medium| by_medium.get(&medium.id)).flatten().chain(request.sets).copied().collect())
}

fn copy_set(
    copier: &Replicator,
    history: &History,
    set: SetId,
    pool: &Pool,
    named: &BTreeSet<MediumId>,
    is_own_copy: bool,
    report: &mut CopyReport,
) -> Result<()> {
    let workspace = copier.workspace;
    if let Err(error) = workspace.check_not_overruled(set) {
        report.problems.push(error.message);
        return Ok(());
    }
    let own: BTreeSet<MediumId> = workspace.catalog.volumes(set)?.into_iter().map(|(_, medium)| medium.id).collect();
    let banned = &own | named;
    let can_load = |id: MediumId| history.media.get(&id).is_some_and(|medium| medium.is_readable());
    // A base that was salvaged may belong to a generation that never closed.
    let counts = |item: &StoredItem| match &item.what {
        Stored::Base(base) => {
            history.bases.iter().any(|held| held.holder.set == Some(set) && held.database == base.database)
        }
        Stored::Log(_) => true,
    };
    let mut met = BTreeSet::new();
    loop {
        let (mut items, mut lost) = (Vec::new(), Vec::new());
        let present = present_in(workspace, set, pool, if is_own_copy { named } else { &banned })?;
        for item in
            workspace.catalog.items(set)?.into_iter().filter(|item| counts(item) && !present.contains(&key(item)))
        {
            match workspace.repair_sources(&item, &can_load)? {
                (repair_sources, lacking) if lacking.is_empty() => items.push((item, repair_sources)),
                _ => lost.push(format!("{} is damaged and has no other copy, so it is left out", damage::title(&item))),
            }
        }
        if items.is_empty() {
            report.skipped.extend(lost.is_empty().then_some(set));
        } else {
            match copier.copy_items(set, items, pool, &banned)? {
                Ok(written) => report.written.push(written),
                Err(trouble) if trouble.kind == Kind::Damaged && met.insert(trouble.message.clone()) => {
                    report.warnings.push(trouble.message);
                    continue;
                }
                Err(trouble) => report.problems.push(trouble.message),
            }
        }
        report.problems.extend(lost);
        return Ok(());
    }
}

fn key(item: &StoredItem) -> String {
    match &item.what {
        Stored::Base(base) => base.digest.to_string() + &base.database,
        Stored::Log(point) => format!("{point:?}"),
    }
}

/// What copies of the same backup hold on sound media of the pool, other than `apart`.
fn present_in(workspace: &Workspace, set: SetId, pool: &Pool, apart: &BTreeSet<MediumId>) -> Result<BTreeSet<String>> {
    let mut present = BTreeSet::new();
    for duplicate in workspace.catalog.sets_alike(set)? {
        let mut media = workspace.catalog.volumes(duplicate)?;
        media.iter_mut().for_each(|(_, medium)| workspace.look_for(medium));
        if media
            .iter()
            .all(|(_, medium)| medium.label.pool == pool.name && medium.is_sound() && !apart.contains(&medium.id))
        {
            present.extend(workspace.catalog.items(duplicate)?.iter().map(key));
        }
    }
    Ok(present)
}
