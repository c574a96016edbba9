//! The least to copy, for the latest point and for older ones.

use super::*;
use crate::planner::older::{Concern, dependences, out_of_reach, remedies};
use crate::planner::retention::RequiredPoints;
use MediumState::{Bad, Damaged, Good};

#[test]
fn healing_copies_the_logs_that_let_an_older_base_stand_in() {
    let heal = heal_plan(&fulls(&[Good; 2]), &request(4));
    assert_eq!(heal.point, Some(point(4)));
    assert_eq!(outline(&heal.steps), [(2, 0, vec![Range::new(3, 4)])]);
    assert_eq!(heal.at_risk, [1].into());
}

#[test]
fn healing_copies_nothing_if_any_one_medium_may_be_lost() {
    let mut history = fulls(&[Good; 2]);
    history.runs.push(logs(3, 4, Holder::default()));
    assert!(heal_plan(&history, &request(4)).steps.is_empty());
}

#[test]
fn healing_copies_from_a_damaged_medium_and_never_to_it() {
    let heal = heal_plan(&fulls(&[Damaged]), &request(2));
    assert_eq!(outline(&heal.steps), [(1, 1, vec![])]);
    assert_eq!(heal.at_risk, [0].into());
}

#[test]
fn healing_aims_at_the_point_that_can_still_be_reached() {
    let heal = heal_plan(&day_two(5), &request(6));
    assert_eq!(heal.point, Some(point(2)));
    assert_eq!(outline(&heal.steps), [(1, 1, vec![])]);
}

#[test]
fn a_chain_is_completed_with_what_it_lacks_or_not_at_all() {
    let is_first_set = |holder: &Holder| holder.set == Some(1);
    assert_eq!(outline(&complete(&fulls(&[Good; 2]), point(4), is_first_set)), [(2, 0, vec![Range::new(3, 4)])]);
    assert!(complete(&fulls(&[Good, Good, Bad]), point(6), is_first_set).is_empty());
}

#[test]
fn older_points_name_the_media_that_they_cannot_do_without() {
    let history = fulls(&[Damaged, Good]);
    let required = RequiredPoints::of([2, 3, 4].map(point));
    let needed =
        |concern| Vec::from_iter(dependences(&history, &required, concern).into_iter().map(|d| (d.medium, d.points)));
    assert_eq!(needed(Concern::Damage), [(0, vec![Range::new(2, 3)])]);
    assert_eq!(needed(Concern::AnyDeath), [(0, vec![Range::new(2, 3)]), (1, vec![Range::new(3, 4)])]);
}

#[test]
fn an_older_point_is_out_of_reach_only_if_sound_media_would_lead_there() {
    let required = RequiredPoints::of([1, 2, 3, 4].map(point));
    assert_eq!(out_of_reach(&fulls(&[Bad, Good]), &required), [Range::new(2, 3)]);
}

#[test]
fn one_copy_of_a_base_saves_all_the_older_points_that_need_it() {
    let required = RequiredPoints::of([2, 3, 4].map(point));
    let copies = remedies(&fulls(&[Damaged, Good]), &required, Concern::Damage);
    assert_eq!(copies.len(), 1);
    assert_eq!(copies[0].point, point(3));
    assert_eq!(outline(&copies[0].steps), [(1, 1, vec![])]);
    assert!(remedies(&fulls(&[Good, Good]), &required, Concern::Damage).is_empty());
}
