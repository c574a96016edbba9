//! Expiry, its undo, and the point of no return for a medium.

use super::*;

#[test]
fn an_expired_set_stops_counting_and_can_be_brought_back() {
    let fixture = Fixture::new();
    let catalog = &fixture.catalog;
    let old = fixture.back_up(Full, [1]);
    let new = fixture.back_up(Full, [2]);
    catalog.expire_sets(&[old.set], hour(9)).unwrap();
    assert_eq!(fixture.planned_sets(), [new.set]);
    assert_eq!(sets_in(&catalog.history_with_expired(SOURCE).unwrap()), [old.set, new.set]);
    assert_eq!(fixture.claim_on(old.medium), Claim::Expired { since: hour(9) });
    assert_eq!(catalog.spent_media().unwrap(), [old.medium].into());

    assert_eq!(catalog.revive_sets(&[old.set, new.set]).unwrap(), [old.set]);
    assert_eq!(fixture.state(old.set), SetState::Complete);
    assert_eq!(fixture.planned_sets(), [old.set, new.set]);
    assert!(catalog.spent_media().unwrap().is_empty());
}

#[test]
fn a_running_set_does_not_expire() {
    let fixture = Fixture::new();
    let set = fixture.begin(&mut manifest(Full, generations([1]))).set;
    fixture.catalog.expire_sets(&[set], hour(9)).unwrap();
    assert_eq!(fixture.state(set), SetState::Running);
}

#[test]
fn a_medium_is_not_condemned_if_a_set_counts_on_it_that_the_caller_has_not_judged() {
    let fixture = Fixture::new();
    let Written { set, medium } = fixture.back_up(Full, [1]);
    for sentence in [MediumDisposal::Delete, MediumDisposal::Erase, MediumDisposal::Forget, MediumDisposal::WriteOff] {
        assert!(!fixture.catalog.condemn(medium, &[], sentence).unwrap(), "{sentence:?}");
        assert_eq!(fixture.catalog.disposal(medium).unwrap(), None);
        assert_eq!(fixture.planned_sets(), [set]);
    }
}

#[test]
fn no_set_comes_back_while_its_medium_is_being_deleted() {
    let fixture = Fixture::new();
    let catalog = &fixture.catalog;
    let Written { set, medium } = fixture.back_up(Full, [1]);
    catalog.expire_sets(&[set], hour(9)).unwrap();
    assert!(catalog.condemn(medium, &[], MediumDisposal::Delete).unwrap());
    assert_eq!(catalog.disposal(medium).unwrap(), Some(Disposal::Deleting));
    assert!(catalog.revive_sets(&[set]).unwrap().is_empty());

    catalog.cancel_deletion(medium).unwrap();
    assert_eq!(catalog.revive_sets(&[set]).unwrap(), [set]);
}

#[test]
fn an_erased_medium_takes_its_sets_for_good_and_is_remembered() {
    let fixture = Fixture::new();
    let catalog = &fixture.catalog;
    let Written { set, medium } = fixture.back_up(Full, 1..=2);
    let label = fixture.medium(medium).label;
    assert!(catalog.condemn(medium, &[set], MediumDisposal::Erase).unwrap());
    assert_eq!(fixture.state(set), SetState::Expired);
    assert!(catalog.revive_sets(&[set]).unwrap().is_empty());
    assert!(catalog.is_condemned(&label).unwrap());
    assert!(!catalog.was_erased(&label).unwrap());

    catalog.forget_medium(medium).unwrap();
    assert!(catalog.medium_by_id(medium).unwrap().is_none());
    assert!(catalog.was_erased(&label).unwrap());
    // The generations are still known to have existed, so a plan names them as a gap.
    assert_eq!(fixture.history().streams[0].known, Range::new(1, 2));
    assert_ne!(fixture.back_up(Full, [3]).medium, medium);
}

#[test]
fn a_set_that_loses_one_volume_keeps_the_items_on_the_other() {
    let fixture = Fixture::new();
    let mut full = manifest(Full, generations([1]));
    full.items[1].place = Place { first_volume: 2, last_volume: 2, ..full.items[1].place };
    let first = fixture.write(full);
    let second = fixture.add_volume(first.set, 2);
    assert!(fixture.catalog.condemn(first.medium, &[first.set], MediumDisposal::Forget).unwrap());
    assert_eq!(fixture.state(first.set), SetState::Damaged);
    assert_eq!(fixture.claim_on(second), Claim::Counts);
    assert!(fixture.history().bases.is_empty());
    assert_eq!(fixture.sound_runs(), [Range::single(1)]);
}

#[test]
fn the_rest_of_a_set_keeps_its_medium_when_a_volume_is_written_off_unseen() {
    for (sentence, claim) in [(MediumDisposal::WriteOff, Claim::Remnant), (MediumDisposal::Forget, Claim::None)] {
        let fixture = Fixture::new();
        let mut incremental = manifest(Incremental, generations([1]));
        incremental.items[0].place.last_volume = 2;
        let first = fixture.write(incremental);
        let second = fixture.add_volume(first.set, 2);
        assert!(fixture.catalog.condemn(first.medium, &[first.set], sentence).unwrap());
        assert_eq!(fixture.claim_on(second), claim);
    }
}
