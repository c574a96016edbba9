//! A set counts only once it is complete.

use super::*;
use crate::model::Salvaged;

#[test]
fn a_set_counts_only_once_it_is_complete() {
    let fixture = Fixture::new();
    let catalog = &fixture.catalog;
    let mut full = manifest(Full, generations(1..=2));
    let Written { set, medium } = fixture.begin(&mut full);
    assert_eq!(fixture.state(set), SetState::Running);
    assert_eq!(fixture.claim_on(medium), Claim::Running);
    assert!(fixture.planned_sets().is_empty());
    assert!(catalog.sets_on(medium).unwrap().is_empty());
    assert!(catalog.last_backup(SOURCE, None, None).unwrap().is_none());

    catalog.complete_set(&full).unwrap();
    assert_eq!(fixture.claim_on(medium), Claim::Counts);
    assert_eq!(fixture.planned_sets(), [set]);
    assert_eq!(catalog.sets_on(medium).unwrap(), [set]);
    let summary = catalog.last_backup(SOURCE, None, None).unwrap().unwrap();
    assert_eq!(summary.state, SetState::Complete);
    assert_eq!(summary.databases, [DATABASE]);
    assert_eq!(summary.generations, Some(Range::new(1, 2)));
    assert_eq!(summary.bytes_stored, 3 * STORED);
}

#[test]
fn a_failed_set_keeps_its_first_error_and_its_medium_until_it_is_given_up() {
    let fixture = Fixture::new();
    let Written { set, medium } = fixture.begin(&mut manifest(Full, generations([1])));
    fixture.catalog.fail_set(set, "killed", false).unwrap();
    assert_eq!(fixture.claim_on(medium), Claim::Unfinished);
    fixture.catalog.fail_set(set, "cleaned up", true).unwrap();
    assert_eq!(fixture.claim_on(medium), Claim::None);
    assert_eq!(fixture.catalog.summary(set).unwrap().error.as_deref(), Some("killed"));
    assert!(fixture.catalog.last_taken(SOURCE).unwrap().is_none());
}

#[test]
fn a_complete_set_cannot_fail_afterwards() {
    let fixture = Fixture::new();
    let set = fixture.back_up(Full, [1]).set;
    fixture.catalog.fail_set(set, "too late", true).unwrap();
    assert_eq!(fixture.state(set), SetState::Complete);
}

#[test]
fn a_scanned_set_keeps_its_number_if_that_is_free_and_is_admitted_once() {
    let fixture = Fixture::new();
    let mut head = SetHead { id: 7, ..manifest(Full, generations([1])).set };
    assert_eq!(fixture.catalog.admit_set(&mut head).unwrap(), SetStatus::PartlyKnown);
    assert_eq!(head.id, 7);
    assert_eq!(fixture.claim_on(fixture.add_volume(7, 1)), Claim::Unknown);

    let mut other = SetHead { uuid: Uuid::new_v4(), ..head.clone() };
    fixture.catalog.admit_set(&mut other).unwrap();
    assert_eq!(other.id, 8);
    other.id = 99;
    fixture.catalog.admit_set(&mut other).unwrap();
    assert_eq!(other.id, 8);
}

#[test]
fn a_salvaged_set_serves_with_what_was_found_until_its_manifest_makes_it_whole() {
    let fixture = Fixture::new();
    let mut full = manifest(Full, generations(1..=2));
    fixture.catalog.admit_set(&mut full.set).unwrap();
    let set = full.set.id;
    fixture.add_volume(set, 1);
    let first_log = Salvaged { position: 1, item: full.items[1].clone(), anchor: None };
    fixture.catalog.salvage_set(&full.set, &[first_log]).unwrap();
    assert!(!fixture.catalog.is_whole(set).unwrap());
    assert_eq!(fixture.sound_runs(), [Range::single(1)]);

    assert_eq!(fixture.catalog.adopt_set(&full).unwrap(), None);
    assert!(fixture.catalog.is_whole(set).unwrap());
    assert_eq!(fixture.sound_runs(), [Range::new(1, 2)]);
}
