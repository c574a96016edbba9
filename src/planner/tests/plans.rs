//! How far a plan gets, and with which media.

use super::*;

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
    let name = StreamName { signature: "s".into(), branch: 2 };
    let forks = vec![Fork { branch: 1, at: Default::default(), next: 5 }];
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
fn the_newest_base_that_holds_the_open_log_is_taken_or_missed() {
    let mut history = history(2, &[("priv", 1, 2)], &[MediumState::Good; 3]);
    let with_open_log = |set: SetId, mark: u8, bytes: u64| HeldBase {
        open_log_digest: Some(Digest([mark; 32])),
        ..base("priv", 2, on(set, &[set], bytes))
    };
    history.bases = vec![with_open_log(0, 1, 5), with_open_log(1, 2, 9), with_open_log(2, 2, 8)];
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

#[test]
fn the_logs_of_a_set_with_a_damaged_base_still_count() {
    let mut history = fulls(&[MediumState::Good; 2]);
    history.bases[1].holder.damaged = true;
    let plan = plan_to(&history, 4, &[]);
    assert_eq!(plan.status(), Status::Complete);
    assert_eq!(outline(&plan.steps), [(1, 1, vec![]), (2, 0, vec![Range::new(3, 4)])]);
}

#[test]
fn two_media_on_site_are_preferred_to_one_off_site() {
    let mut history = fulls(&[MediumState::Good, MediumState::Offsite, MediumState::Good]);
    history.runs.push(logs(3, 4, on(3, &[2], 2)));
    assert_eq!(plan_to(&history, 4, &[]).media, [0, 2]);
}
