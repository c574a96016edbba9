//! Keeps promised points as reachable, and as safe, with the sets that stay as they are with all of them.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use super::required_points::{Broken, Reachable, RequiredPoints, reachable};
use super::{Kept, PoolChain, Reason};
use crate::model::{Availability, History, Holder, Medium, MediumId, Point, Range, SetId, StreamId};
use crate::planner::pricing::{Price, priced};
use crate::planner::{Request, lineage, plan};

/// Beyond so many media, only the newest are tried in pairs.
const MOST_PAIRED: usize = 60;

/// What has to happen for a set to be needed.
#[derive(Clone, Debug, PartialEq)]
pub enum FailureScenario {
    None,
    /// Only damaged media lead there.
    AsItIs,
    /// A medium that is missing or marked bad turns out to be readable.
    Recovered,
    LiveLogsLost,
    SiteLost,
    OnlyPool(String),
    Deaths(Vec<MediumId>),
}

impl FailureScenario {
    /// Whether a holder still serves after it.
    pub fn spares(&self, history: &History, holder: &Holder) -> bool {
        let all = |test: &dyn Fn(&Medium) -> bool| {
            !holder.damaged && holder.media.iter().all(|id| history.media.get(id).is_some_and(test))
        };
        let is_sound = || !holder.has_damaged_files && all(&|medium| medium.is_sound());
        let is_on_media = holder.set.is_some();
        match self {
            Self::None => is_sound(),
            Self::AsItIs => all(&|medium| medium.is_readable()),
            Self::Recovered => all(&|_| true),
            Self::LiveLogsLost => is_on_media && is_sound(),
            Self::SiteLost => is_on_media && all(&Medium::is_away) && is_sound(),
            Self::OnlyPool(pool) => is_on_media && all(&|medium| medium.label.pool == *pool) && is_sound(),
            Self::Deaths(dead) => !holder.media.iter().any(|id| dead.contains(id)) && is_sound(),
        }
    }
}

pub struct Guard<'a> {
    history: &'a History,
    /// The history as each stream sees it.
    lines: BTreeMap<StreamId, Cow<'a, History>>,
    deaths: usize,
    /// Media that `history` takes to be sound, and that really are lost, bad or damaged.
    unsound: BTreeSet<MediumId>,
    /// Media that it takes to be present, and that have not been seen.
    absent: BTreeSet<MediumId>,
    kept: &'a mut Kept,
}

/// The points that sound media lead to, for every database that they lead anywhere.
pub fn restorable(history: &History) -> RequiredPoints {
    let mut all = RequiredPoints::default();
    for stream in &history.streams {
        let line = lineage::project(history, stream.id);
        let mut each = reachable(&line, stream.id, |holder| FailureScenario::None.spares(&line, holder));
        each.retain(|database| !database.points.is_empty());
        // Before its first base a database holds no other back.
        let holes_of = |own: &Reachable| Range::new(own.points[0].first, own.span.last).without(&own.points);
        let holes = Range::merge(each.iter().flat_map(holes_of));
        let reached = Range::merge(each.iter().flat_map(|database| database.points.iter().copied()));
        all.add(stream.id, reached.into_iter().flat_map(|range| range.without(&holes)));
    }
    all
}

impl<'a> Guard<'a> {
    pub fn new(history: &'a History, deaths: usize, kept: &'a mut Kept) -> Self {
        let lines = history.streams.iter().map(|stream| (stream.id, lineage::project(history, stream.id))).collect();
        Self { history, lines, deaths, unsound: BTreeSet::new(), absent: BTreeSet::new(), kept }
    }

    /// For a history without its bad news: `real` is the same as things are.
    pub fn mindful_of(self, real: &History) -> Self {
        let absent = real.media_where(Medium::is_absent);
        let is_unsound = |medium: &Medium| !Medium { availability: Availability::Unknown, ..medium.clone() }.is_sound();
        Self { unsound: real.media_where(is_unsound), absent, ..self }
    }

    /// The first reason stands.
    pub fn keep(&mut self, set: SetId, reason: Reason) {
        self.kept.entry(set).or_insert(reason);
    }

    /// How many sets stay so far.
    pub fn count(&self) -> usize {
        self.kept.len()
    }

    pub fn keep_reachable(&mut self, required_points: &RequiredPoints) {
        for scenario in [FailureScenario::None, FailureScenario::AsItIs, FailureScenario::Recovered] {
            self.secure_against(required_points, None, &scenario);
        }
        for scenario in self.partial_returns() {
            self.secure_against(required_points, None, &scenario);
        }
    }

    /// The absent media may come back while the unsound ones stay as they are, and one may be missing among them.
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

    /// Any set may be kept for the sake of reaching a point, but only one in `scope` for the sake of its safety.
    /// Otherwise a disk that is to keep a week would have to keep its copy of each monthly tape.
    pub fn secure(&mut self, required_points: &RequiredPoints, scope: Option<&BTreeSet<SetId>>, pool: Option<&str>) {
        self.keep_reachable(required_points);
        let media = self.kept_media();
        let mut scenarios = vec![FailureScenario::LiveLogsLost, FailureScenario::SiteLost];
        scenarios.extend(pool.map(|name| FailureScenario::OnlyPool(name.to_owned())));
        scenarios.extend(media.iter().map(|id| FailureScenario::Deaths(vec![*id])));
        let newest = || media.iter().rev().take(if self.deaths > 1 { MOST_PAIRED } else { 0 });
        scenarios.extend(
            newest().flat_map(|a| newest().filter(move |b| *b > a).map(move |b| FailureScenario::Deaths(vec![*a, *b]))),
        );
        scenarios.iter().for_each(|scenario| self.secure_against(required_points, scope, scenario));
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
                sets.into_iter().for_each(|set| self.keep(set, Reason::Needed(point, scenario.clone())));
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
        let price = |holder: &Holder| match is_usable(holder) {
            true if stays(holder) => Price::Free,
            true => Price::Bytes(holder.bytes),
            false => Price::NotToBeHad,
        };
        let point = Point { stream, number: points.first };
        let steps = plan(&priced(line, price), &Request::new(point, &[database], &BTreeSet::new())).steps;
        // Should the two ever disagree, nothing goes.
        let everything = || line.holders().filter_map(|holder| holder.set).collect();
        Some((point, if steps.is_empty() { everything() } else { steps.iter().map(|step| step.set).collect() }))
    }
}
