//! `lastset media copy`: clones whole sets into a pool.

use std::collections::BTreeSet;

use serde::Serialize;
use tracing::debug;

use crate::catalog::{Stored, StoredItem};
use crate::config::Pool;
use crate::error::{Error, Kind, Result};
use crate::model::{Digest, History, Medium, MediumId, Monitor, Point, SetId, SetSummary};
use crate::ops::Workspace;
use crate::ops::state::availability;
use crate::ops::state::clashes;
use crate::ops::state::damage::{self, RepairSource};
use crate::ops::writer::allocator;
use crate::ops::writer::replicator::{Copied, Replicator};

/// The sets to copy are those that `labels`, `sets` and `from` select together.
pub struct Request<'a> {
    /// Selects every set on these media.
    pub labels: &'a [String],
    pub sets: &'a [SetId],
    /// Selects every set in this pool.
    pub from: Option<&'a str>,
    /// Limits the selection to one source. With nothing else given, it selects all sets of that source.
    pub source: Option<&'a str>,
    /// The pool to copy to.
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
    let pool = workspace.config.choose_pool(request.pool)?;
    let _pins = workspace.pin_followed_sets();
    let named_media = workspace.medium_ids(request.labels)?;
    let mut heads = Vec::new();
    for set in choose_sets(workspace, request, &named_media)? {
        heads.push(workspace.head_of(set)?);
    }
    let sources: BTreeSet<&String> =
        heads.iter().map(|head| &head.source).filter(|name| request.source.is_none_or(|only| only == *name)).collect();
    let original_counts = request.labels.is_empty() && request.sets.is_empty() && request.from != Some(&pool.name);

    let mut report = CopyReport::default();
    for name in sources {
        let source = &workspace.source(name)?;
        let _lock = workspace.source_lock(name).lock("a copy", monitor)?;
        let pools = &workspace.pools("a copy", monitor);
        allocator::recover_interrupted_sets(workspace, pools, name, monitor)?;
        let mut history = workspace.catalog.history(name)?;
        availability::look_for_media(workspace, &mut history);
        let mut copier = Copier {
            replicator: Replicator { workspace, pools, source, monitor },
            history: &history,
            pool,
            named_media: &named_media,
            original_counts,
            report: &mut report,
        };
        let outcome = copier.copy_sets(heads.iter().filter(|head| head.source == *name).map(|head| head.id));
        report.warnings.extend(damage::record_findings(workspace, pools).into_iter().map(|(_, message)| message));
        outcome?;
    }
    Ok(report)
}

fn choose_sets(workspace: &Workspace, request: &Request, named_media: &BTreeSet<MediumId>) -> Result<BTreeSet<SetId>> {
    if let Some(name) = request.source {
        workspace.source(name)?;
    }
    let is_all = request.labels.is_empty() && request.sets.is_empty() && request.from.is_none();
    if is_all && request.source.is_none() {
        return Err(Error::usage("nothing is named to be copied").hint("Give labels, --set, --from POOL or --source."));
    }
    let mut media = workspace.catalog.media()?;
    let by_medium = workspace.catalog.sets_by_medium()?;
    // The pool has to be known, to the catalog or else to the config.
    if let Some(name) = request.from
        && media.iter().all(|medium| medium.label.pool != name)
    {
        workspace.config.pool(name)?;
    }
    media.retain(|medium| {
        let is_in_chosen_pool = is_all || request.from == Some(&medium.label.pool);
        named_media.contains(&medium.id) || (medium.is_readable() && is_in_chosen_pool)
    });
    if let Some(set) = request.sets.iter().find(|set| by_medium.values().all(|sets| !sets.contains(set))) {
        return Err(Error::usage(format!("set {set} is on no medium")).hint("`lastset sets` lists the sets."));
    }
    let sets_on_media = media.iter().filter_map(|medium| by_medium.get(&medium.id)).flatten();
    Ok(sets_on_media.chain(request.sets).copied().collect())
}

/// Copies the chosen sets of one source.
struct Copier<'a> {
    replicator: Replicator<'a>,
    history: &'a History,
    pool: &'a Pool,
    /// The media that the request names. No copy goes to them, and no copy on them counts.
    named_media: &'a BTreeSet<MediumId>,
    /// Whether a set that already lies in the pool needs no copy. That is so when the request is for all sets of a
    /// source or of another pool.
    original_counts: bool,
    report: &'a mut CopyReport,
}

/// The items of a set that the pool does not have yet.
#[derive(Default)]
struct MissingItems {
    copyable: Vec<(StoredItem, Vec<RepairSource>)>,
    /// A problem for each item that is damaged beyond repair.
    problems: Vec<String>,
}

impl Copier<'_> {
    fn copy_sets(&mut self, sets: impl Iterator<Item = SetId>) -> Result<()> {
        for set in sets {
            self.copy_set(set)?;
        }
        Ok(())
    }

    /// Tries again after each new damage: that is on record by then, so the next attempt reads from another copy or
    /// leaves the item out. Damage that was met before ends the attempts.
    fn copy_set(&mut self, set: SetId) -> Result<()> {
        let workspace = self.replicator.workspace;
        if let Err(error) = clashes::check_not_overruled(workspace, set) {
            self.report.problems.push(error.message);
            return Ok(());
        }
        let mut banned = self.named_media.clone();
        banned.extend(workspace.catalog.volumes(set)?.into_iter().map(|(_, medium)| medium.id));
        let ignored_media = if self.original_counts { self.named_media } else { &banned };
        let mut damaged_sites = BTreeSet::new();
        loop {
            let MissingItems { copyable, problems } = self.missing_items(set, ignored_media)?;
            if !copyable.is_empty() {
                match self.replicator.copy_items(set, copyable, self.pool, &banned)? {
                    Copied::Written(summary) => self.report.written.push(*summary),
                    Copied::Unreadable(failure) => {
                        let is_new_damage = failure.error.kind == Kind::Damaged && damaged_sites.insert(failure.site);
                        debug!(set, site = ?failure.site, is_new_damage, "the original cannot be read");
                        if is_new_damage {
                            self.report.warnings.push(failure.error.message);
                            continue;
                        }
                        self.report.problems.push(failure.error.message);
                    }
                }
            } else if problems.is_empty() {
                self.report.skipped.push(set);
            }
            self.report.problems.extend(problems);
            return Ok(());
        }
    }

    fn missing_items(&self, set: SetId, ignored_media: &BTreeSet<MediumId>) -> Result<MissingItems> {
        let workspace = self.replicator.workspace;
        let can_load = |id: MediumId| self.history.media.get(&id).is_some_and(Medium::is_readable);
        let present = self.items_in_pool(set, ignored_media)?;
        let mut missing = MissingItems::default();
        for item in workspace.catalog.items(set)? {
            if !self.is_usable(set, &item) || present.contains(&ItemKey::of(&item)) {
                continue;
            }
            let (repair_sources, lacking) = damage::repair_sources(workspace, &item, &can_load)?;
            if lacking.is_empty() {
                missing.copyable.push((item, repair_sources));
            } else {
                let title = damage::title(&item);
                missing.problems.push(format!("{title} is damaged and has no other copy, so it is left out"));
            }
        }
        Ok(missing)
    }

    /// A salvaged base may belong to a generation that never closed. The history leaves such a base out.
    fn is_usable(&self, set: SetId, item: &StoredItem) -> bool {
        match &item.what {
            Stored::Base(base) => {
                self.history.bases.iter().any(|held| held.holder.set == Some(set) && held.database == base.database)
            }
            Stored::Log(_) | Stored::Piece(..) => true,
        }
    }

    /// The items that copies of the same backup hold on sound media of the pool.
    fn items_in_pool(&self, set: SetId, ignored_media: &BTreeSet<MediumId>) -> Result<BTreeSet<ItemKey>> {
        let workspace = self.replicator.workspace;
        let counts = |medium: &Medium| {
            medium.label.pool == self.pool.name && medium.is_sound() && !ignored_media.contains(&medium.id)
        };
        let mut present = BTreeSet::new();
        for duplicate in workspace.catalog.sets_alike(set)? {
            let mut volumes = workspace.catalog.volumes(duplicate)?;
            for (_, medium) in &mut volumes {
                availability::look_for(workspace, medium);
            }
            if volumes.iter().all(|(_, medium)| counts(medium)) {
                present.extend(workspace.catalog.items(duplicate)?.iter().map(ItemKey::of));
            }
        }
        Ok(present)
    }
}

/// Identifies the content of an item, whichever set holds it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum ItemKey {
    Base {
        database: String,
        digest: Digest,
    },
    Log {
        last: Point,
        after: Option<u64>,
        is_folded: bool,
    },
    /// The digest is that of the segment up to the end of the piece.
    Piece {
        digest: Digest,
        size: u64,
    },
}

impl ItemKey {
    fn of(item: &StoredItem) -> Self {
        match &item.what {
            Stored::Base(base) => Self::Base { database: base.database.clone(), digest: base.digest },
            Stored::Piece(_, description) => Self::Piece { digest: description.digest, size: item.size },
            Stored::Log(point) => Self::Log {
                last: *point,
                after: item.span.as_ref().map(|span| span.after.number),
                is_folded: item.span.as_ref().is_some_and(|span| span.is_folded),
            },
        }
    }
}
