//! Generation numbers that were given out twice.

use super::*;

fn earlier_full() -> Manifest {
    manifest(Full, generations(1..=2))
}

/// A full from a state folder that was put back, which has given out number 2 again.
fn later_full() -> Manifest {
    manifest(Full, vec![generation(1), Generation { digest: digest("again"), closed: hour(20), ..generation(2) }])
}

#[test]
fn a_scan_takes_the_generation_with_the_later_date_in_either_order() {
    for is_later_scanned_first in [false, true] {
        let fixture = Fixture::new();
        let mut manifests = [earlier_full(), later_full()];
        manifests[0].set.id = 1;
        manifests[1].set.id = 2;
        if is_later_scanned_first {
            manifests.reverse();
        }
        assert_eq!(manifests.map(|manifest| fixture.adopt(manifest).1), [None, Some(2)]);
        assert_eq!(fixture.catalog.overruled_sets().unwrap(), [(1, 2)]);
        assert_eq!(fixture.planned_sets(), [2]);
        assert_eq!(fixture.catalog.generation(fixture.point(2)).unwrap(), Some(later_full().point));
    }
}

#[test]
fn a_generation_that_the_source_was_seen_to_write_is_kept_whatever_the_dates() {
    let fixture = Fixture::new();
    let written = fixture.write(earlier_full()).set;
    let (scanned, clash) = fixture.adopt(later_full());
    assert_eq!(clash, Some(2));
    assert_eq!(fixture.catalog.overruled_at(scanned).unwrap(), Some(2));
    assert_eq!(fixture.catalog.overruled_at(written).unwrap(), None);
    assert_eq!(fixture.planned_sets(), [written]);
}

#[test]
fn logs_that_follow_the_overruled_generation_are_in_no_plan() {
    let fixture = Fixture::new();
    let later = fixture.write(later_full()).set;
    assert_eq!(fixture.adopt(manifest(Incremental, generations([3]))).1, Some(3));
    assert_eq!(fixture.planned_sets(), [later]);
}

#[test]
fn a_clash_stays_open_until_the_next_full() {
    let fixture = Fixture::new();
    fixture.write(earlier_full());
    fixture.adopt(later_full());
    let open = || Vec::from_iter(fixture.catalog.open_clashes(SOURCE).unwrap().iter().map(|clash| clash.number));
    assert_eq!(open(), [2]);
    let incremental = fixture.back_up(Incremental, [3]).set;
    assert_eq!(open(), [2]);
    let full = fixture.back_up(Full, [4]).set;
    assert!(open().is_empty());

    let tangles = fixture.catalog.tangles(SOURCE).unwrap();
    assert!(tangles[0].disputed.contains(&incremental));
    assert!(!tangles[0].sets.contains(&full));
}
