//! Damage to items, and duplicates that make up for it.

use super::*;
use crate::model::{Mark, MediumHealth};

fn stored_item(fixture: &Fixture, set: SetId, position: usize) -> StoredItem {
    fixture.catalog.items(set).unwrap().remove(position)
}

fn damage(fixture: &Fixture, set: SetId, position: usize, pieces: &[Range]) {
    fixture.catalog.add_damage(&stored_item(fixture, set, position), pieces, &[1], true).unwrap();
}

#[test]
fn damage_costs_only_its_item_and_is_forgotten_when_the_medium_is_marked_good() {
    let fixture = Fixture::new();
    let Written { set, medium } = fixture.back_up(Full, 1..=3);
    let before = fixture.catalog.bad_news().unwrap();
    damage(&fixture, set, 2, &[Range::single(0)]);
    assert_eq!(fixture.sound_runs(), [Range::single(1), Range::single(3)]);
    assert!(!fixture.history().bases[0].holder.damaged);
    assert_eq!(fixture.state(set), SetState::Damaged);
    assert_eq!(fixture.medium(medium).health, MediumHealth::Damaged);
    assert!(fixture.catalog.bad_news().unwrap() != before);

    fixture.catalog.mark_medium(medium, Mark::Good).unwrap();
    assert_eq!(fixture.sound_runs(), [Range::new(1, 3)]);
    assert_eq!(fixture.state(set), SetState::Complete);
}

#[test]
fn neither_damage_nor_a_move_makes_a_bad_medium_look_better() {
    let fixture = Fixture::new();
    let Written { set, medium } = fixture.back_up(Full, [1]);
    fixture.catalog.mark_medium(medium, Mark::Bad).unwrap();
    damage(&fixture, set, 0, &[]);
    fixture.catalog.mark_medium(medium, Mark::OffSite).unwrap();
    assert_eq!(fixture.medium(medium).health, MediumHealth::Bad);
}

#[test]
fn damaged_pieces_are_merged_and_damage_in_no_known_piece_is_in_all() {
    let fixture = Fixture::new();
    let set = fixture.back_up(Full, 1..=2).set;
    damage(&fixture, set, 0, &[Range::single(2), Range::new(0, 1)]);
    damage(&fixture, set, 1, &[]);
    let ranges = |position| fixture.catalog.damaged_ranges(&stored_item(&fixture, set, position)).unwrap();
    assert_eq!(ranges(0), [Range::new(0, 2)]);
    assert_eq!(ranges(1), [StoredItem::ALL_PIECES]);
    assert_eq!(ranges(2), []);
}

#[test]
fn a_duplicate_has_the_same_content_pieces_and_keys_and_has_not_expired() {
    let fixture = Fixture::new();
    let original = fixture.back_up(Incremental, [1]).set;
    let duplicate = fixture.back_up(Incremental, [1]).set;
    fixture.back_up(Incremental, [2]);
    let mut encrypted = manifest(Incremental, generations([1]));
    encrypted.set.recipients = vec!["age1example".into()];
    fixture.write(encrypted);
    let mut in_other_pieces = manifest(Incremental, generations([1]));
    in_other_pieces.items[0].place.objects += 1;
    fixture.write(in_other_pieces);
    let expired = fixture.back_up(Incremental, [1]).set;
    fixture.catalog.expire_sets(&[expired], hour(9)).unwrap();

    let duplicates = fixture.catalog.duplicates(&stored_item(&fixture, original, 0)).unwrap();
    assert_eq!(Vec::from_iter(duplicates.iter().map(|item| item.set)), [duplicate]);
}

#[test]
fn two_damaged_duplicates_serve_together_unless_the_same_piece_is_damaged_in_both() {
    let fixture = Fixture::new();
    let first = fixture.back_up(Full, [1]);
    let second = fixture.back_up(Full, [1]);
    for position in [0, 1] {
        damage(&fixture, first.set, position, &[Range::single(0)]);
        damage(&fixture, second.set, position, &[Range::single(3)]);
    }
    let history = fixture.history();
    assert!(history.bases.iter().any(|base| !base.holder.damaged));
    assert!(fixture.sound_runs().contains(&Range::single(1)));
    for holder in history.holders().filter(|holder| !holder.damaged) {
        assert!(holder.media.contains(&first.medium) && holder.media.contains(&second.medium));
    }

    for position in [0, 1] {
        damage(&fixture, second.set, position, &[Range::single(0)]);
    }
    assert!(fixture.history().holders().all(|holder| holder.damaged));
}

#[test]
fn a_cut_takes_the_sound_pieces_of_a_damaged_item_too_and_is_bad_news() {
    let fixture = Fixture::new();
    let cut = fixture.back_up(Incremental, [1]);
    let duplicate = fixture.back_up(Incremental, [1]).set;
    damage(&fixture, cut.set, 0, &[Range::single(0)]);
    damage(&fixture, duplicate, 0, &[Range::single(1)]);
    assert!(!fixture.sound_runs().is_empty());
    let before = fixture.catalog.bad_news().unwrap();

    fixture.catalog.mark_cut(cut.medium, 2).unwrap();
    assert_eq!(fixture.sound_runs(), []);
    assert!(fixture.catalog.bad_news().unwrap() != before);
}

#[test]
fn marking_one_medium_good_keeps_the_damage_on_another_medium_of_the_set() {
    let fixture = Fixture::new();
    let mut spanning = manifest(Full, generations([1]));
    spanning.items[0].place.last_volume = 2;
    spanning.items[1].place.first_volume = 2;
    spanning.items[1].place.last_volume = 2;
    let Written { set, medium: first } = fixture.write(spanning);
    let second = fixture.add_volume(set, 2);
    let items = fixture.catalog.items(set).unwrap();
    for item in &items {
        fixture.catalog.add_damage(item, &[Range::single(3)], &[2], true).unwrap();
    }

    fixture.catalog.mark_medium(first, Mark::Good).unwrap();
    for item in &items {
        assert_eq!(fixture.catalog.damaged_ranges(item).unwrap(), [Range::single(3)]);
    }
    assert!(fixture.history().holders().all(|holder| holder.damaged));

    fixture.catalog.mark_medium(second, Mark::Good).unwrap();
    assert_eq!(fixture.state(set), SetState::Complete);
}
