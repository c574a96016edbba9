//! Small histories to try the planner on.

mod branches;
mod brute_force;
mod followed_sets;
mod healing;
mod log_truncation;
mod media_loss;
mod plans;

use std::collections::BTreeSet;

use super::*;
use crate::model::{
    Custody, Digest, Fork, HeldBase, HeldRun, History, Holder, Label, Location, Medium, MediumHealth, MediumId,
    MediumState, Membership, Point, Range, SetId, Stream, StreamId, StreamName,
};

const STREAM: StreamId = 1;

/// Each member is a database with its first and last generation. Media are numbered from 0.
fn history(last: u64, members: &[(&str, u64, u64)], states: &[MediumState]) -> History {
    let members =
        members.iter().map(|(name, a, b)| Membership { database: name.to_string(), span: Range::new(*a, *b) });
    let name = StreamName { signature: "s".into(), branch: 1 };
    let medium = |(id, state): (MediumId, &MediumState)| {
        let label = Label::new(id.to_string(), "p", 1024);
        let (health, custody) = match state {
            MediumState::Good => (MediumHealth::Sound, Custody::OnSite),
            MediumState::Offsite => (MediumHealth::Sound, Custody::OffSite),
            MediumState::Damaged => (MediumHealth::Damaged, Custody::OnSite),
            MediumState::Bad => (MediumHealth::Bad, Custody::OnSite),
            MediumState::Lost => (MediumHealth::Sound, Custody::Lost),
        };
        (id, Medium { id, health, custody, ..Medium::new(label, Location::Cartridge, None) })
    };
    History {
        streams: vec![Stream {
            id: STREAM,
            name,
            known: Range::new(1, last),
            logged: true,
            members: members.collect(),
            forks: Vec::new(),
            is_trusted: true,
            breaks: Vec::new(),
        }],
        media: (0..).zip(states).map(medium).collect(),
        ..History::default()
    }
}

fn on(set: SetId, media: &[MediumId], bytes: u64) -> Holder {
    Holder { set: Some(set), media: media.to_vec(), bytes, ..Holder::default() }
}

fn base(database: &str, at: u64, holder: Holder) -> HeldBase {
    HeldBase {
        stream: STREAM,
        database: database.into(),
        start: at,
        ready: at,
        from_full: true,
        open_log_digest: None,
        holder,
    }
}

fn logs(first: u64, last: u64, holder: Holder) -> HeldRun {
    HeldRun { stream: STREAM, after: first - 1, last, is_cumulative: false, is_folded: false, holder }
}

fn plan_to(history: &History, number: u64, databases: &[String]) -> Plan {
    plan(history, &Request::new(Point { stream: STREAM, number }, databases, &BTreeSet::new()))
}

/// Day 1's full (medium 0) holds generations 1-2. Day 2's holds 3-4, and its tape (medium 1) is dead.
fn day_two(live_from: u64) -> History {
    let mut history = history(6, &[("priv", 1, 6)], &[MediumState::Good, MediumState::Bad, MediumState::Good]);
    history.bases = vec![base("priv", 2, on(1, &[0], 100)), base("priv", 4, on(3, &[1], 100))];
    history.runs = vec![logs(1, 2, on(1, &[0], 2)), logs(3, 4, on(3, &[1], 2)), logs(live_from, 6, Holder::default())];
    history
}

fn point(number: u64) -> Point {
    Point { stream: STREAM, number }
}

static NO_MEDIA: BTreeSet<MediumId> = BTreeSet::new();

fn request(number: u64) -> Request<'static> {
    Request::new(point(number), &[], &NO_MEDIA)
}

/// Fulls at generations 2, 4 and so on, each with its two logs, on a medium of its own. Sets are numbered from 1.
fn fulls(states: &[MediumState]) -> History {
    let last = 2 * states.len() as u64;
    let mut history = history(last, &[("priv", 1, last)], states);
    for medium in 0..states.len() as MediumId {
        let set = medium + 1;
        let number = 2 * set as u64;
        history.bases.push(base("priv", number, on(set, &[medium], 100)));
        history.runs.push(logs(number - 1, number, on(set, &[medium], 2)));
    }
    history
}

/// For each step: its set, how many bases it takes, and its logs.
fn outline(steps: &[Step]) -> Vec<(SetId, usize, Vec<Range>)> {
    steps.iter().map(|step| (step.set, step.bases.len(), step.logs.clone())).collect()
}
