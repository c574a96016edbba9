//! Keeps the sets that promised points need.
//!
//! For each [`FailureScenario`] that a promised point survives today, the guard adds the cheapest sets with which the
//! kept sets survive it too.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use super::required_points::{Broken, Reachable, RequiredPoints, reachable};
use super::{Kept, PoolChain, Reason};
use crate::model::{Availability, History, Holder, Medium, MediumId, Point, Range, SetId, StreamId};
use crate::planner::pricing::{Price, priced};
use crate::planner::{Request, lineage, plan};

/// The loss of two media at once is tried only for this many of the newest media.
const MOST_PAIRED: usize = 60;

/// What has to happen for a set to be needed.
#[derive(Clone, Debug, PartialEq)]
pub enum FailureScenario {
    /// Nothing more fails, and only sound media are relied on.
    None,
    /// Nothing more fails, and damaged media are used too.
    AsItIs,
    /// A medium that is missing or marked bad turns out to be readable.
    Recovered,
    /// The state folder is lost.
    LiveLogsLost,
    /// The state folder and all media on site are lost.
    SiteLost,
    /// Only the media of this pool are left.
    OnlyPool(String),
    /// These media are lost.
    Deaths(Vec<MediumId>),
}

impl FailureScenario {
    /// Whether a holder can still be used in this scenario.
    pub fn spares(&self, history: &History, holder: &Holder) -> bool {
        let all_media = |test: &dyn Fn(&Medium) -> bool| {
            !holder.damaged && holder.media.iter().all(|id| history.media.get(id).is_some_and(test))
        };
        let is_sound = || !holder.has_damaged_files && all_media(&|medium| medium.is_sound());
        let is_on_media = holder.set.is_some();
        match self {
            Self::None => is_sound(),
            Self::AsItIs => all_media(&|medium| medium.is_readable()),
            Self::Recovered => all_media(&|_| true),
            Self::LiveLogsLost => is_on_media && is_sound(),
            Self::SiteLost => is_on_media && all_media(&Medium::is_away) && is_sound(),
            Self::OnlyPool(pool) => is_on_media && all_media(&|medium| medium.label.pool == *pool) && is_sound(),
            Self::Deaths(dead) => !holder.media.iter().any(|id| dead.contains(id)) && is_sound(),
        }
    }
}

pub struct Guard<'a> {
    history: &'a History,
    /// The history as each stream sees it.
    lines: BTreeMap<StreamId, Cow<'a, History>>,
    /// How many media may be lost together.
    deaths: usize,
    /// Media that `history` takes to be sound, and that really are lost, bad or damaged.
    unsound: BTreeSet<MediumId>,
    /// Media that `history` takes to be present, and that have not been seen.
    absent: BTreeSet<MediumId>,
    kept: &'a mut Kept,
}

/// The points that sound media lead to, for every database that they lead anywhere.
pub fn restorable(history: &History) -> RequiredPoints {
    let mut all = RequiredPoints::default();
    for stream in &history.streams {
        let line = lineage::project(history, stream.id);
        let mut databases = reachable(&line, stream.id, |holder| FailureScenario::None.spares(&line, holder));
        databases.retain(|database| !database.points.is_empty());
        // A point counts only if every database reaches it, but a database is ignored before its first base.
        let holes_of =
            |database: &Reachable| Range::new(database.points[0].first, database.span.last).without(&database.points);
        let holes = Range::merge(databases.iter().flat_map(holes_of));
        let reached = Range::merge(databases.iter().flat_map(|database| database.points.iter().copied()));
        all.add(stream.id, reached.into_iter().flat_map(|range| range.without(&holes)));
    }
    all
}

impl<'a> Guard<'a> {
    pub fn new(history: &'a History, deaths: usize, kept: &'a mut Kept) -> Self {
        let lines = history.streams.iter().map(|stream| (stream.id, lineage::project(history, stream.id))).collect();
        Self { history, lines, deaths, unsound: BTreeSet::new(), absent: BTreeSet::new(), kept }
    }

    /// For a guard of a history without its bad news: notes which media are unsound or absent in the `real` history.
    pub fn with_real_state(self, real: &History) -> Self {
        let absent = real.media_where(Medium::is_absent);
        let is_unsound = |medium: &Medium| !Medium { availability: Availability::Unknown, ..medium.clone() }.is_sound();
        Self { unsound: real.media_where(is_unsound), absent, ..self }
    }

    /// Keeps a set. If it is kept already, its first reason stands.
    pub fn keep(&mut self, set: SetId, reason: Reason) {
        self.kept.entry(set).or_insert(reason);
    }

    /// How many sets stay so far.
    pub fn count(&self) -> usize {
        self.kept.len()
    }

    /// Keeps the sets that lead to the points, without regard to any further failure.
    pub fn keep_reachable(&mut self, required_points: &RequiredPoints) {
        for scenario in [FailureScenario::None, FailureScenario::AsItIs, FailureScenario::Recovered] {
            self.secure_against(required_points, None, &scenario);
        }
        for scenario in self.partial_returns() {
            self.secure_against(required_points, None, &scenario);
        }
    }

    /// The scenarios in which the absent media come back, all or all but one, while the unsound media stay as they are.
    fn partial_returns(&self) -> Vec<FailureScenario> {
        if self.absent.is_empty() {
            return Vec::new();
        }
        let unsound = Vec::from_iter(self.unsound.iter().copied());
        let mut scenarios = vec![FailureScenario::Deaths(unsound.clone())];
        for missing in self.kept_media().intersection(&self.absent) {
            scenarios.push(FailureScenario::Deaths([&unsound[..], &[*missing]].concat()));
        }
        scenarios
    }

    fn kept_media(&self) -> BTreeSet<MediumId> {
        let kept = self.history.holders().filter(|holder| holder.set.is_some_and(|set| self.kept.contains_key(&set)));
        kept.flat_map(|holder| holder.media.iter().copied()).collect()
    }

    /// Keeps the sets that lead to the points, now and after each failure. Any set may be kept to reach a point, but
    /// only a set in `scope` is kept as a spare. Otherwise a disk that is to keep a week would have to keep its copy of
    /// each monthly tape.
    pub fn secure(&mut self, required_points: &RequiredPoints, scope: Option<&BTreeSet<SetId>>, pool: Option<&str>) {
        self.keep_reachable(required_points);
        let media = self.kept_media();
        let mut scenarios = vec![FailureScenario::LiveLogsLost, FailureScenario::SiteLost];
        scenarios.extend(pool.map(|name| FailureScenario::OnlyPool(name.to_owned())));
        scenarios.extend(media.iter().map(|id| FailureScenario::Deaths(vec![*id])));
        if self.deaths > 1 {
            let newest = || media.iter().rev().take(MOST_PAIRED);
            for first in newest() {
                for second in newest().filter(|second| *second > first) {
                    scenarios.push(FailureScenario::Deaths(vec![*first, *second]));
                }
            }
        }
        for scenario in &scenarios {
            self.secure_against(required_points, scope, scenario);
        }
    }

    /// For as long as a pool's newest set stays, so does all that the pool needs to restore it alone.
    pub fn secure_pool(&mut self, chain: &PoolChain) {
        if self.kept.contains_key(&chain.set) {
            self.secure_against(
                &RequiredPoints::of([chain.point]),
                None,
                &FailureScenario::OnlyPool(chain.pool.clone()),
            );
        }
    }

    fn secure_against(
        &mut self,
        required_points: &RequiredPoints,
        scope: Option<&BTreeSet<SetId>>,
        scenario: &FailureScenario,
    ) {
        for stream in required_points.streams() {
            while let Some((point, sets)) = self.next_needed(stream, required_points, scope, scenario) {
                let before = self.kept.len();
                for set in sets {
                    self.keep(set, Reason::Needed(point, scenario.clone()));
                }
                if self.kept.len() == before {
                    break;
                }
            }
        }
    }

    /// The first promised point that would be lost, and the sets that save it.
    fn next_needed(
        &self,
        stream: StreamId,
        required_points: &RequiredPoints,
        scope: Option<&BTreeSet<SetId>>,
        scenario: &FailureScenario,
    ) -> Option<(Point, Vec<SetId>)> {
        let line = self.lines.get(&stream)?;
        let stays = |holder: &Holder| holder.set.is_none_or(|set| self.kept.contains_key(&set));
        let could_stay =
            |holder: &Holder| stays(holder) || holder.set.zip(scope).is_none_or(|(set, scope)| scope.contains(&set));
        let is_usable = |holder: &Holder| could_stay(holder) && scenario.spares(line, holder);
        let is_left = |holder: &Holder| stays(holder) && scenario.spares(line, holder);
        let Broken { database, points, .. } =
            required_points.broken_on(line, stream, is_usable, is_left).into_iter().next()?;
        let price = |holder: &Holder| Price::of(holder, is_usable(holder), stays);
        let point = Point { stream, number: points.first };
        let steps = plan(&priced(line, price), &Request::new(point, &[database], &BTreeSet::new())).steps;
        if steps.is_empty() {
            // The point can be reached, yet the search has found no way to it. If that ever happens, every set stays.
            return Some((point, line.holders().filter_map(|holder| holder.set).collect()));
        }
        Some((point, steps.iter().map(|step| step.set).collect()))
    }
}
