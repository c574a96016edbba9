//! What the points before the latest depend on, and the least to copy to make them safe.

use std::collections::BTreeSet;

use super::heal_plan::count_as_copied;
use super::pricing::{Price, priced};
use super::retention::{Broken, FailureScenario, RequiredPoints};
use super::{Request, Step, lineage, plan};
use crate::model::{History, Holder, MediumId, Point, Range};

/// Which risks to the promised points are of interest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Concern {
    /// A point needs a damaged medium.
    Damage,
    /// A point needs a damaged medium, or would be lost with any one medium.
    AnyDeath,
}

/// A medium that some promised points cannot do without.
pub struct Dependence {
    pub medium: MediumId,
    pub points: Vec<Range>,
}

/// What to copy for the sake of one point.
pub struct OlderPointCopy {
    pub point: Point,
    pub steps: Vec<Step>,
    /// The copies must not go to this medium.
    pub at_risk: Option<MediumId>,
}

fn merged_points(broken: &[Broken]) -> Vec<Range> {
    Range::merge(broken.iter().map(|broken| broken.points))
}

/// The media that promised points cannot do without, as far as `concern` goes.
pub fn dependences(history: &History, required_points: &RequiredPoints, concern: Concern) -> Vec<Dependence> {
    let is_readable = |holder: &Holder| FailureScenario::AsItIs.spares(history, holder);
    let is_sound = |holder: &Holder| FailureScenario::None.spares(history, holder);
    let mut dependences = Vec::new();
    for medium in history.media.values().filter(|medium| medium.is_damaged() || concern == Concern::AnyDeath) {
        let is_on_it = |holder: &Holder| holder.media.contains(&medium.id);
        let mut broken =
            required_points.broken(history, is_readable, |holder| is_readable(holder) && !is_on_it(holder));
        // Two damaged media may each stand in for the other.
        if medium.is_damaged() {
            let is_sound_or_on_it = |holder: &Holder| is_sound(holder) || (is_readable(holder) && is_on_it(holder));
            broken.extend(required_points.broken(history, is_sound_or_on_it, is_sound));
        }
        if !broken.is_empty() {
            dependences.push(Dependence { medium: medium.id, points: merged_points(&broken) });
        }
    }
    dependences
}

/// The promised points that could be restored if every medium were sound and present, and cannot now.
pub fn out_of_reach(history: &History, required_points: &RequiredPoints) -> Vec<Range> {
    merged_points(&required_points.broken(history, |_| true, |holder| FailureScenario::AsItIs.spares(history, holder)))
}

/// The copies that end the dependences. Data that is only on damaged media takes two rounds before it survives the loss
/// of any medium, as it does for the latest point.
pub fn remedies(history: &History, required_points: &RequiredPoints, concern: Concern) -> Vec<OlderPointCopy> {
    // Each entry is a medium whose loss has to be survived. None stands for the damage that there is already.
    let mut losses = vec![None];
    if concern == Concern::AnyDeath {
        losses.extend(history.media.keys().copied().map(Some));
    }
    let mut remedies = Vec::new();
    for stream in required_points.streams() {
        let mut line = lineage::project(history, stream).into_owned();
        for lost in &losses {
            let scenario = FailureScenario::Deaths(Vec::from_iter(*lost));
            let is_readable = |holder: &Holder| FailureScenario::AsItIs.spares(history, holder);
            let is_left = |holder: &Holder| scenario.spares(history, holder);
            // The last point of a range is saved first, since the way there passes most of the other points.
            while let Some(broken) = required_points.broken_on(&line, stream, is_readable, is_left).pop() {
                let point = Point { stream, number: broken.points.last };
                let price = |holder: &Holder| Price::of(holder, is_readable(holder), is_left);
                let steps =
                    plan(&priced(&line, price), &Request::new(point, &[broken.database], &BTreeSet::new())).steps;
                if steps.is_empty() {
                    break;
                }
                for step in &steps {
                    count_as_copied(&mut line, step);
                }
                remedies.push(OlderPointCopy { point, steps, at_risk: *lost });
            }
        }
    }
    remedies
}
