//! What the loss of media would cost the latest point.

use super::*;
use MediumState::{Good, Offsite};

#[test]
fn the_tape_of_day_two_is_named_before_it_dies_unless_its_logs_are_still_live() {
    let losses = |live_from: u64| {
        let mut history = day_two(live_from);
        history.media.get_mut(&1).unwrap().health = MediumHealth::Sound;
        Vec::from_iter(risk::losses(&history, &request(6)).iter().map(|loss| (loss.medium, loss.left.point)))
    };
    assert_eq!(losses(5), [(1, Some(point(2)))]);
    assert_eq!(losses(3), []);
}

#[test]
fn the_tolerance_is_one_less_than_the_fewest_media_whose_loss_cuts_the_restore_short() {
    let mut history = fulls(&[Good; 3]);
    assert_eq!(risk::tolerance(&history, &request(6)), risk::Tolerance { deaths: 0, is_exact: true });
    history.runs.push(logs(5, 6, Holder::default()));
    assert_eq!(risk::tolerance(&history, &request(6)), risk::Tolerance { deaths: 1, is_exact: true });
    history.runs.push(logs(3, 4, Holder::default()));
    assert_eq!(risk::tolerance(&history, &request(6)), risk::Tolerance { deaths: 2, is_exact: true });
    history.is_excerpt = true;
    assert!(!risk::tolerance(&history, &request(6)).is_exact);
}

#[test]
fn a_disaster_takes_the_live_logs_and_the_media_on_site() {
    let mut history = fulls(&[Offsite, Good]);
    history.runs.push(logs(3, 4, Holder::default()));
    assert_eq!(risk::after_disaster(&history, &request(4)).point, Some(point(2)));
}

#[test]
fn a_tree_with_damaged_files_is_relied_on_only_if_nothing_else_gets_as_far() {
    let mut history = fulls(&[Good; 2]);
    history.bases[1].holder.has_damaged_files = true;
    assert!(risk::dependable(&history, &request(4)).bases[1].holder.damaged);
    history.bases[0].holder.damaged = true;
    assert!(!risk::dependable(&history, &request(4)).bases[1].holder.damaged);
}
