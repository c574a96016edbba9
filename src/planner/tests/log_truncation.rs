//! Which live logs may be truncated.

use super::*;

fn live_log(number: u64) -> HeldRun {
    HeldRun::on_disk(STREAM, Range::single(number), None, 0)
}

#[test]
fn truncation_names_the_rule_that_holds() {
    let live: Vec<_> = (1..=4).map(|number| (live_log(number), false)).collect();
    let mut history = history(4, &[("priv", 1, 4), ("pub", 1, 4)], &[MediumState::Good; 2]);
    history.bases = vec![base("priv", 4, on(2, &[1], 9))];
    history.runs = vec![logs(1, 2, on(1, &[0], 2)), logs(1, 4, on(2, &[1], 4)), logs(1, 4, on(3, &[1], 4))];
    assert_eq!(truncation(&history, &live, 1), (0, Some(TruncationLimit::NoMark { database: "pub".into() })));

    history.bases.push(base("pub", 3, on(1, &[0], 9)));
    assert_eq!(truncation(&history, &live, 1), (3, Some(TruncationLimit::Mark { database: "pub".into(), mark: 3 })));

    history.last_incremental = Some((3, point(4)));
    assert_eq!(truncation(&history, &live, 1), (4, None));
    assert_eq!(truncation(&history, &live, 2), (2, Some(TruncationLimit::Copies { have: 1 })));
    assert_eq!(truncation(&history, &[(live_log(1), true)], 1), (0, Some(TruncationLimit::Checkpoint)));
}

#[test]
fn a_copy_backup_alone_truncates_nothing_but_an_incremental_after_it_does() {
    let mut history = fulls(&[MediumState::Good]);
    history.bases[0].from_full = false;
    let live = [(live_log(1), false), (live_log(2), false)];
    let held = (0, Some(TruncationLimit::NoMark { database: "priv".into() }));
    assert_eq!(truncation(&history, &live, 1), held);
    history.last_incremental = Some((0, point(2)));
    assert_eq!(truncation(&history, &live, 1), held);
    history.last_incremental = Some((2, point(2)));
    assert_eq!(truncation(&history, &live, 1), (2, None));
}

#[test]
fn only_a_sound_log_on_another_sound_medium_is_a_second_copy() {
    let truncated_with = |state: MediumState, second: Holder| {
        let mut history = fulls(&[MediumState::Good, state]);
        history.runs.push(logs(1, 1, second));
        truncation(&history, &[(live_log(1), false)], 2).0
    };
    assert_eq!(truncated_with(MediumState::Good, on(2, &[1], 1)), 1);
    assert_eq!(truncated_with(MediumState::Offsite, on(2, &[1], 1)), 1);
    assert_eq!(truncated_with(MediumState::Damaged, on(2, &[1], 1)), 0);
    assert_eq!(truncated_with(MediumState::Good, on(2, &[0], 1)), 0);
    assert_eq!(truncated_with(MediumState::Good, Holder { damaged: true, ..on(2, &[1], 1) }), 0);
    assert_eq!(truncated_with(MediumState::Good, Holder::default()), 0);
}

#[test]
fn the_next_set_avoids_the_medium_of_the_oldest_log_that_waits_for_a_copy() {
    let history = fulls(&[MediumState::Good; 2]);
    assert_eq!(holding_waiting_logs(&history, (3..=5).map(live_log), 2), [1].into());
    assert!(holding_waiting_logs(&history, (3..=5).map(live_log), 1).is_empty());
}

#[test]
fn a_folded_log_has_a_copy_only_where_all_its_changes_are_and_never_in_a_followed_set() {
    let fold = HeldRun { after: 2, is_cumulative: true, is_folded: true, ..live_log(9) };
    let truncated_with = |second: HeldRun| {
        let mut history = history(9, &[("priv", 1, 9)], &[MediumState::Good; 2]);
        history.bases = vec![base("priv", 9, on(1, &[0], 9))];
        history.runs = vec![HeldRun { holder: on(1, &[0], 1), ..fold.clone() }, second];
        truncation(&history, &[(fold.clone(), false)], 2).0
    };
    assert_eq!(truncated_with(logs(3, 9, on(2, &[1], 1))), 1);
    assert_eq!(truncated_with(logs(4, 9, on(2, &[1], 1))), 0);
    assert_eq!(truncated_with(logs(3, 9, Holder { is_followed: true, ..on(2, &[1], 1) })), 0);
}
