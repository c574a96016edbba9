//! How far behind its commits a followed source is, in the live logs and in each of its pools.

use chrono::TimeDelta;
use serde::Serialize;

use crate::config::{Continuous, Source};
use crate::error::Result;
use crate::model::{History, Point, Timestamp, keywords, near_future};
use crate::ops::Workspace;
use crate::ops::follow::report::{self, PoolReport, Position, Trouble};
use crate::ops::state::availability;
use crate::planner::following::{Foldings, PoolView};

/// A lag is a problem from this on, or from ten times `every` if that is more.
const TOLERATED_LAG: TimeDelta = TimeDelta::seconds(30);

keywords! {
    FollowerState {
        Following = "following",
        /// It has yet to find the commits from before it started.
        CatchingUp = "catching_up",
        /// A restore in place has it wait.
        Paused = "paused",
        Failing = "failing",
        NotAnswering = "not_answering",
        Stopped = "stopped",
    }
}

#[derive(Clone, Serialize)]
pub struct PoolLag {
    pub pool: String,
    /// The generation that the pool restores to alone.
    pub generation: Option<u64>,
    /// None if the pool cannot restore the source at all.
    pub seconds_behind: Option<f64>,
    pub problem: Option<Trouble>,
}

#[derive(Clone, Serialize)]
pub struct Following {
    pub state: FollowerState,
    /// The newest generation in the live logs.
    pub generation: Option<u64>,
    /// The commits of this many seconds may be in no generation yet. None if there is no generation.
    pub seconds_behind: Option<f64>,
    pub problem: Option<Trouble>,
    pub pools: Vec<PoolLag>,
    /// The lag from which on `status` warns.
    #[serde(skip)]
    pub tolerated_seconds: f64,
}

/// The caller has a pin, so the sets that the follower names are still there.
pub fn read(workspace: &Workspace, source: &Source, settings: &Continuous, now: Timestamp) -> Result<Following> {
    let locks = workspace.follow_locks(&source.name);
    let has_follower = locks.has_follower();
    // The follower is asked first, so that the catalog has all that it says it has shipped.
    let report = if has_follower { report::ask(&locks) } else { None };
    let mut history = workspace.catalog.history(&source.name)?;
    availability::look_for_media(workspace, &mut history);
    let lag = Lag { workspace, history: &history, now };

    let state = match &report {
        None if has_follower => FollowerState::NotAnswering,
        None => FollowerState::Stopped,
        Some(report) if report.is_paused => FollowerState::Paused,
        Some(report) if report.trouble.is_some() => FollowerState::Failing,
        Some(report) if report.covered_until.is_none() => FollowerState::CatchingUp,
        Some(_) => FollowerState::Following,
    };
    let mut pools = Vec::new();
    for name in &settings.pools {
        pools.push(lag.of_pool(name, report.iter().flat_map(|report| &report.pools).find(|pool| pool.name == *name))?);
    }
    let head = report.as_ref().and_then(|report| report.head.as_ref()).map(|head| head.point.generation);
    Ok(Following {
        state,
        generation: head.max(history.latest().map(|latest| latest.number)),
        seconds_behind: lag.seconds(history.latest(), report.as_ref().and_then(|report| report.covered_until))?,
        problem: report.and_then(|report| report.trouble.or(report.upkeep_trouble)),
        pools,
        tolerated_seconds: TOLERATED_LAG.max(settings.every * 10).as_seconds_f64(),
    })
}

struct Lag<'a> {
    workspace: &'a Workspace,
    history: &'a History,
    now: Timestamp,
}

impl Lag<'_> {
    fn of_pool(&self, name: &str, report: Option<&PoolReport>) -> Result<PoolLag> {
        let no_folds = Foldings::new();
        let view = PoolView::new(self.history, &no_folds, name);
        let reach = view.reach();
        let last_piece = reach.and_then(|reach| view.pieces_after(reach).pop());
        let open = last_piece.map_or(0, |held| held.piece.to);
        let position = reach.and_then(|reach| self.history.name_of(reach)).map(|point| Position { point, open });
        // The follower's word counts only if the pool still has what it has shipped.
        let has_tip = |report: &&PoolReport| {
            position.as_ref().zip(report.tip.as_ref()).is_some_and(|(position, tip)| position.is_at_least(tip))
        };
        let safe_until = report.filter(has_tip).and_then(|report| report.safe_until);
        let safe_until = safe_until.or(last_piece.and_then(|held| held.description.covered_until()));
        Ok(PoolLag {
            pool: name.to_owned(),
            generation: reach.map(|point| point.number),
            seconds_behind: self.seconds(reach, safe_until)?,
            problem: report.and_then(|report| report.trouble.clone()),
        })
    }

    /// The time since `vouched`, up to which the follower knows all commits to be there, or else since `point` closed.
    fn seconds(&self, point: Option<Point>, vouched: Option<Timestamp>) -> Result<Option<f64>> {
        let closed = match point {
            Some(point) => self.workspace.catalog.generation(point)?.map(|generation| generation.closed),
            None => None,
        };
        let time = vouched.or(closed).filter(|time| *time <= near_future());
        Ok(time.map(|time| (self.now - time).as_seconds_f64().max(0.0)))
    }
}
