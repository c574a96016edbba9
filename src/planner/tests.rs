use super::*;
use crate::model::{Custody, Label, Location, Medium, MediumHealth, MediumState, Membership, StreamName};

const STREAM: StreamId = 1;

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
    HeldBase { stream: STREAM, database: database.into(), start: at, ready: at, from_full: true, ahead: None, holder }
}

fn logs(first: u64, last: u64, holder: Holder) -> HeldRun {
    HeldRun { stream: STREAM, after: first - 1, last, leap: false, holder }
}

fn plan_to(history: &History, number: u64, databases: &[String]) -> Plan {
    plan(history, &Request::new(Point { stream: STREAM, number }, databases, &BTreeSet::new()))
}

fn day_two(live_from: u64) -> History {
    let mut history = history(6, &[("priv", 1, 6)], &[MediumState::Good, MediumState::Bad, MediumState::Good]);
    history.bases = vec![base("priv", 2, on(1, &[0], 100)), base("priv", 4, on(3, &[1], 100))];
    history.runs = vec![logs(1, 2, on(1, &[0], 2)), logs(3, 4, on(3, &[1], 2)), logs(live_from, 6, Holder::default())];
    history
}

#[test]
fn day_two_has_three_outcomes() {
    let mut history = day_two(5);
    let short = plan_to(&history, 6, &[]);
    assert_eq!((short.status(), short.reached.unwrap().number), (Status::Partial, 2));
    assert_eq!(short.shortfall.gaps, [Gap { stream: STREAM, range: Range::new(3, 4), media: vec![1] }]);
    assert_eq!(short.shortfall.stranded, [Range::new(5, 6)]);

    history.runs.push(logs(3, 3, on(2, &[2], 1)));
    let further = plan_to(&history, 6, &[]);
    assert_eq!((further.reached.unwrap().number, further.media), (3, vec![0, 2]));

    let whole = plan_to(&day_two(3), 6, &[]);
    assert_eq!((whole.status(), whole.media, whole.live_logs), (Status::Complete, vec![0], vec![Range::new(3, 6)]));
}

#[test]
fn an_older_stream_serves_when_the_newest_has_no_base() {
    let mut history = day_two(3);
    let members = vec![Membership { database: "priv".into(), span: Range::single(7) }];
    history.streams.push(Stream { id: 2, known: Range::single(7), members, ..history.streams[0].clone() });
    history.streams[1].name.signature = "other".into();
    let plan = plan(&history, &Request::new(history.latest().unwrap(), &[], &BTreeSet::new()));
    assert_eq!((plan.status(), plan.reached), (Status::Partial, Some(Point { stream: STREAM, number: 6 })));
    assert_eq!(plan.shortfall.without_base, ["priv"]);
}

#[test]
fn a_branch_uses_only_what_lies_before_its_fork() {
    let mut history = history(9, &[("c", 1, 9)], &[MediumState::Good; 3]);
    let (name, forks) = (
        StreamName { signature: "s".into(), branch: 2 },
        vec![crate::model::Fork { branch: 1, at: Default::default(), next: 5 }],
    );
    let members = vec![Membership { database: "c".into(), span: Range::new(5, 8) }];
    history.streams.push(Stream { id: 2, name, known: Range::new(5, 8), members, forks, ..history.streams[0].clone() });
    history.bases = vec![base("c", 2, on(1, &[0], 9)), base("c", 7, on(2, &[1], 9))];
    history.runs = vec![logs(3, 9, on(2, &[1], 7)), HeldRun { stream: 2, ..logs(5, 8, on(3, &[2], 4)) }];
    let to_branch = |without: &[MediumId]| {
        plan(&history, &Request::new(history.latest().unwrap(), &[], &without.iter().copied().collect()))
    };
    let whole = to_branch(&[]);
    assert_eq!(
        (whole.status(), whole.media, &whole.steps[1].logs),
        (Status::Complete, vec![0, 1, 2], &vec![Range::new(3, 4)])
    );
    let short = to_branch(&[2]);
    assert_eq!(
        (short.reached, short.shortfall.gaps[0].range),
        (Some(Point { stream: STREAM, number: 4 }), Range::new(5, 8))
    );
    assert_eq!((to_branch(&[0]).status(), plan_to(&history, 9, &[]).media), (Status::Impossible, vec![1]));
}

#[test]
fn the_newest_base_that_is_ahead_of_its_generation_is_taken_or_missed() {
    let mut history = history(2, &[("priv", 1, 2)], &[MediumState::Good; 3]);
    let ahead = |set: SetId, mark: u8, bytes: u64| HeldBase {
        ahead: Some(crate::model::Digest([mark; 32])),
        ..base("priv", 2, on(set, &[set], bytes))
    };
    history.bases = vec![ahead(0, 1, 5), ahead(1, 2, 9), ahead(2, 2, 8)];
    let outcome = |last_set: Option<SetId>, without: &[MediumId]| {
        let without = without.iter().copied().collect();
        let request =
            Request { last_set, needs_open_log: true, ..Request::new(history.latest().unwrap(), &[], &without) };
        let plan = plan(&history, &request);
        (plan.status(), plan.media)
    };
    assert_eq!(outcome(None, &[]), (Status::Complete, vec![2]));
    assert_eq!(outcome(None, &[2]), (Status::Complete, vec![1]));
    assert_eq!(outcome(None, &[1, 2]), (Status::Partial, vec![0]));
    assert_eq!(outcome(Some(0), &[]), (Status::Complete, vec![0]));
}

#[test]
fn a_medium_is_followed_by_the_one_its_item_runs_on_to() {
    let mut history = history(4, &[("priv", 1, 4)], &[MediumState::Good; 3]);
    history.bases = vec![base("priv", 1, on(1, &[0], 9))];
    history.runs = vec![logs(2, 2, on(2, &[1], 1)), logs(3, 4, on(3, &[0, 2], 1))];
    assert_eq!(plan_to(&history, 4, &[]).media, [0, 2, 1]);
}

#[test]
fn many_databases_and_long_chains_still_get_the_fewest_media() {
    let names: Vec<String> = (0..40).map(|n| format!("db{n}")).collect();
    let members: Vec<_> = names.iter().map(|name| (name.as_str(), 1, 1001)).collect();
    let mut history = history(1001, &members, &[MediumState::Good; 1002]);
    for (set, at) in [(0, 1), (1, 1)] {
        history.bases.extend(names.iter().map(|name| base(name, at, on(set, &[set], 50))));
    }
    // Each incremental repeats the log of the one before, as with two log copies.
    history.runs = (2..=1001).map(|n| logs(n - 1, n, on(n as SetId, &[n as MediumId], 2))).collect();
    let plan = plan_to(&history, 1001, &[]);
    assert_eq!((plan.status(), plan.media.len()), (Status::Complete, 501));
    assert_eq!(plan.steps[0].bases.len(), 40);
}

/// Whether `member` can be brought to `point`, by trying every base and every log.
fn can_restore(history: &History, member: &Membership, point: u64, has: &dyn Fn(&Holder) -> bool) -> bool {
    let has_log = |n| history.runs.iter().any(|run| has(&run.holder) && !run.leap && run.generations().contains(n));
    let usable = history.bases.iter().filter(|base| member.owns(STREAM, base) && has(&base.holder));
    usable.filter(|base| (base.start + 1..=base.ready).all(has_log)).any(|base| {
        let mut points = BTreeSet::from([base.ready]);
        for n in base.ready + 1..=point {
            let leaps = |run: &HeldRun| {
                run.leap && has(&run.holder) && run.last == n && points.range(run.after..).next().is_some()
            };
            if (points.contains(&(n - 1)) && has_log(n)) || history.runs.iter().any(leaps) {
                points.insert(n);
            }
        }
        points.contains(&point)
    })
}

/// The latest point, and for it the least (off-site media, media), over every subset of the media.
fn brute_force(history: &History, target: u64, databases: &[String]) -> Option<(u64, usize, usize)> {
    (1..=target).rev().find_map(|point| {
        let wanted = |member: &&Membership| databases.is_empty() || databases.contains(&member.database);
        let members: Vec<_> = history.streams[0].members_at(point).filter(wanted).collect();
        let subsets = (0..1u32 << history.media.len()).filter(|_| members.len() >= databases.len().max(1));
        let costs = subsets.filter_map(|subset| {
            let chosen: Vec<&Medium> = history.media.values().filter(|medium| subset >> medium.id & 1 == 1).collect();
            let has = |holder: &Holder| !holder.damaged && holder.media.iter().all(|id| subset >> id & 1 == 1);
            let works = chosen.iter().all(|medium| medium.is_readable())
                && members.iter().all(|member| can_restore(history, member, point, &has));
            works.then(|| (point, chosen.iter().filter(|m| m.is_offsite()).count(), chosen.len()))
        });
        costs.min()
    })
}

fn random_history(random: &mut fastrand::Rng, leaps: bool) -> History {
    use MediumState::*;
    let last = random.u64(2..14);
    let states: Vec<_> =
        (0..random.usize(1..8)).map(|_| random.choice([Good, Good, Good, Offsite, Bad]).unwrap()).collect();
    let (joins, leaves) = (random.u64(1..=last), random.u64(1..=last));
    let members = [("a", 1, last), ("b", joins, last), ("c", 1, leaves)];
    let members = &members[..if leaps { 1 } else { random.usize(1..=3) }];
    let mut history = history(last, members, &states);
    let holder = |random: &mut fastrand::Rng, set| {
        let first = random.i64(0..states.len() as i64);
        let media: Vec<_> = (first..states.len() as i64).take(if random.u8(..6) == 0 { 2 } else { 1 }).collect();
        Holder { damaged: random.u8(..12) == 0, ..on(set, &media, random.u64(1..1000)) }
    };
    for set in 0..random.i64(2..16) {
        let (name, first, end) = random.choice(members).unwrap();
        let at = random.u64(first..=end);
        if random.bool() {
            let start = if leaps { at } else { at - random.u64(..3).min(at - 1) };
            history.bases.push(HeldBase { start, ..base(name, at, holder(random, set)) });
        }
        let run = logs(at, random.u64(at..=last.min(at + 5)), holder(random, set));
        history.runs.push(HeldRun { leap: leaps && run.last > at && random.bool(), ..run });
    }
    if random.bool() {
        history.runs.push(logs(random.u64(1..=last), last, Holder::default()));
    }
    history
}

#[test]
fn random_histories_agree_with_brute_force() {
    let mut outcomes = [0; 3];
    for seed in 0..3000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let history = random_history(&mut random, seed % 4 == 0);
        let target = random.u64(1..=history.streams[0].known.last);
        let databases = if random.u8(..4) == 0 { vec!["a".to_owned()] } else { Vec::new() };
        let plan = plan_to(&history, target, &databases);
        let offsite = plan.media.iter().filter(|id| history.media[id].is_offsite()).count();
        let found = plan.reached.map(|point| (point.number, offsite, plan.media.len()));
        assert_eq!(found, brute_force(&history, target, &databases), "seed {seed}");
        outcomes[plan.status() as usize] += 1;

        // The steps alone must be enough.
        let Some(point) = plan.reached else { continue };
        let mut taken = History { bases: Vec::new(), runs: Vec::new(), ..history.clone() };
        taken.bases.extend(plan.steps.iter().flat_map(|step| step.bases.clone()));
        let ranges = plan.steps.iter().flat_map(|step| step.logs.iter().map(|range| (Some(step.set), range)));
        for (set, range) in ranges.chain(plan.live_logs.iter().map(|range| (None, range))) {
            for run in history.runs.iter().filter(|run| run.holder.set == set) {
                let part = run.generations().intersect(*range);
                taken.runs.extend(
                    part.map(
                        |part| if run.leap { run.clone() } else { logs(part.first, part.last, run.holder.clone()) },
                    ),
                );
            }
        }
        let has = |holder: &Holder| !holder.damaged && holder.media.iter().all(|id| plan.media.contains(id));
        for member in history.streams[0].members_at(point.number).filter(|m| databases.is_empty() || m.database == "a")
        {
            assert!(can_restore(&taken, member, point.number, &has), "seed {seed}");
        }
    }
    assert!(outcomes.iter().all(|count| *count > 150), "{outcomes:?}");
}

#[test]
fn truncation_names_the_rule_that_holds() {
    let live: Vec<_> = (1..=4).map(|number| (Point { stream: STREAM, number }, false)).collect();
    let mut history = history(4, &[("priv", 1, 4), ("pub", 1, 4)], &[MediumState::Good; 2]);
    history.bases = vec![base("priv", 4, on(2, &[1], 9))];
    history.runs = vec![logs(1, 2, on(1, &[0], 2)), logs(1, 4, on(2, &[1], 4)), logs(1, 4, on(3, &[1], 4))];
    assert_eq!(truncation(&history, &live, 1), (0, Some(TruncationLimit::NoMark { database: "pub".into() })));

    history.bases.push(base("pub", 3, on(1, &[0], 9)));
    assert_eq!(truncation(&history, &live, 1), (3, Some(TruncationLimit::Mark { database: "pub".into(), mark: 3 })));

    history.last_incremental = Some((3, live[3].0));
    assert_eq!(truncation(&history, &live, 1), (4, None));
    assert_eq!(truncation(&history, &live, 2), (2, Some(TruncationLimit::Copies { have: 1 })));
    assert_eq!(truncation(&history, &[(live[0].0, true)], 1), (0, Some(TruncationLimit::Checkpoint)));
}
