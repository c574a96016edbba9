//! A branch and its ancestors as one line of generations, and breaks in that line.

use super::*;

const BRANCH: StreamId = 2;

/// Three fulls, and a branch whose first generation of its own is 4.
fn forked() -> History {
    let mut history = fulls(&[MediumState::Good; 3]);
    let known = Range::new(4, 5);
    history.streams.push(Stream {
        id: BRANCH,
        name: StreamName { signature: "s".into(), branch: 2 },
        known,
        members: vec![Membership { database: "priv".into(), span: known }],
        forks: vec![Fork { branch: 1, at: Default::default(), next: 4 }],
        ..history.streams[0].clone()
    });
    history
}

#[test]
fn a_branch_inherits_the_bases_and_the_part_of_a_run_from_before_its_fork() {
    let history = forked();
    let line = project(&history, BRANCH);
    assert_eq!(Vec::from_iter(line.streams.iter().map(|stream| stream.known)), [Range::new(1, 5)]);
    assert_eq!(Vec::from_iter(line.bases.iter().map(|base| (base.stream, base.ready))), [(BRANCH, 2)]);
    let runs = Vec::from_iter(line.runs.iter().map(|run| (run.stream, run.generations(), run.holder.bytes)));
    assert_eq!(runs, [(BRANCH, Range::new(1, 2), 2), (BRANCH, Range::single(3), 1)]);
}

#[test]
fn a_cumulative_log_that_passes_the_fork_is_not_inherited() {
    let mut history = forked();
    history.runs[1].is_cumulative = true;
    assert_eq!(Vec::from_iter(project(&history, BRANCH).runs.iter().map(|run| run.last)), [2]);
}

#[test]
fn a_branch_inherits_only_the_breaks_from_before_its_fork() {
    let mut history = forked();
    history.streams[0].breaks = vec![3, 4];
    assert_eq!(project(&history, BRANCH).streams[0].breaks, [3]);
}

#[test]
fn only_a_later_base_leads_past_a_break() {
    let mut history = fulls(&[MediumState::Good; 3]);
    history.streams[0].breaks = vec![3];
    assert_eq!(plan_to(&history, 3, &[]).reached, Some(point(2)));
    assert_eq!(plan_to(&history, 5, &[]).reached, Some(point(5)));
    history.enters_breaks = true;
    assert_eq!(plan_to(&history, 3, &[]).reached, Some(point(3)));
}
