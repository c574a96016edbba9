//! What the points before the latest depend on, and the least to copy so that they do not.

use std::collections::BTreeSet;

use super::heal_plan::count_as_copied;
use super::pricing::{Price, priced};
use super::retention::{Broken, FailureScenario, RequiredPoints};
use super::{Request, Step, lineage, plan};
use crate::model::{History, Holder, MediumId, Point, Range};

/// Which risks to the promised points are of interest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Concern {
    /// That they need a damaged medium.
    Damage,
    /// Also that they need any one medium.
    AnyDeath,
}

/// A medium that some promised points cannot do without.
pub struct Dependence {
    pub medium: MediumId,
    pub points: Vec<Range>,
}

/// What to copy for the sake of one point.
pub struct Remedy {
    pub point: Point,
    pub steps: Vec<Step>,
    /// The copies must not go to this medium.
    pub at_risk: Option<MediumId>,
}

fn numbers(broken: &[Broken]) -> Vec<Range> {
    Range::merge(broken.iter().map(|broken| broken.points))
}

pub fn dependences(history: &History, required_points: &RequiredPoints, concern: Concern) -> Vec<Dependence> {
    let is_readable = |holder: &Holder| FailureScenario::AsItIs.spares(history, holder);
    let is_sound = |holder: &Holder| FailureScenario::None.spares(history, holder);
    let mut found = Vec::new();
    for medium in history.media.values().filter(|medium| medium.is_damaged() || concern == Concern::AnyDeath) {
        let is_on_it = |holder: &Holder| holder.media.contains(&medium.id);
        let mut broken =
            required_points.broken(history, is_readable, |holder| is_readable(holder) && !is_on_it(holder));
        // Two damaged media may each stand in for the other.
        if medium.is_damaged() {
            broken.extend(required_points.broken(
                history,
                |holder| is_sound(holder) || is_readable(holder) && is_on_it(holder),
                is_sound,
            ));
        }
        if !broken.is_empty() {
            found.push(Dependence { medium: medium.id, points: numbers(&broken) });
        }
    }
    found
}

/// The promised points that could be restored if every medium were sound and present, and cannot now.
pub fn out_of_reach(history: &History, required_points: &RequiredPoints) -> Vec<Range> {
    numbers(&required_points.broken(history, |_| true, |holder| FailureScenario::AsItIs.spares(history, holder)))
}

/// What is only on damaged media takes two rounds to survive any death, as it does for the latest point.
pub fn remedies(history: &History, required_points: &RequiredPoints, concern: Concern) -> Vec<Remedy> {
    let mut deaths = vec![None];
    if concern == Concern::AnyDeath {
        deaths.extend(history.media.keys().copied().map(Some));
    }
    let mut remedies = Vec::new();
    for stream in required_points.streams() {
        let mut line = lineage::project(history, stream).into_owned();
        for dead in &deaths {
            let scenario = FailureScenario::Deaths(Vec::from_iter(*dead));
            let is_readable = |holder: &Holder| FailureScenario::AsItIs.spares(history, holder);
            let is_left = |holder: &Holder| scenario.spares(history, holder);
            // The last of a range, since the way there takes in most of the others.
            while let Some(broken) = required_points.broken_on(&line, stream, is_readable, is_left).pop() {
                let point = Point { stream, number: broken.points.last };
                let price = |holder: &Holder| match is_readable(holder) {
                    true if is_left(holder) => Price::Free,
                    true => Price::Bytes(holder.bytes),
                    false => Price::NotToBeHad,
                };
                let steps =
                    plan(&priced(&line, price), &Request::new(point, &[broken.database], &BTreeSet::new())).steps;
                if steps.is_empty() {
                    break;
                }
                steps.iter().for_each(|step| count_as_copied(&mut line, step));
                remedies.push(Remedy { point, steps, at_risk: *dead });
            }
        }
    }
    remedies
}
