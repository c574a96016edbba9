//! Generations may be recorded in any order, and more than once.

use super::*;
use crate::model::{Extent, Lsn};

fn add(fixture: &Fixture, generations: &[Generation]) {
    fixture.catalog.add_generations(SOURCE, EngineKind::Sqlite, &Vec::from_iter(generations)).unwrap();
}

#[test]
fn any_order_and_any_repetition_give_the_same_stream() {
    for order in [&[1, 2, 3][..], &[3, 2, 1], &[2, 3, 1, 3, 2]] {
        let fixture = Fixture::new();
        add(&fixture, &generations(order.iter().copied()));
        let streams = fixture.history().streams;
        assert_eq!(streams.len(), 1);
        assert_eq!(streams[0].known, Range::new(1, 3), "{order:?}");
        assert_eq!(Vec::from_iter(streams[0].members.iter().map(|member| member.span)), [Range::new(1, 3)]);
        for number in 1..=3 {
            assert_eq!(fixture.catalog.generation(fixture.point(number)).unwrap(), Some(generation(number)));
        }
    }
}

#[test]
fn another_generation_under_the_same_number_does_not_replace_the_first() {
    let fixture = Fixture::new();
    add(&fixture, &[generation(1), Generation { digest: digest("other"), ..generation(1) }]);
    assert_eq!(fixture.catalog.generation(fixture.point(1)).unwrap(), Some(generation(1)));
}

#[test]
fn the_time_that_a_segment_covers_only_moves_forward() {
    let covered_until = |until: u64| {
        let extent = Extent {
            start: Lsn(16),
            end: Lsn(32),
            first_commit: Some(hour(0)),
            last_commit: Some(hour(1)),
            covered_until: Some(hour(until)),
        };
        Generation { extent: Some(extent), ..generation(1) }
    };
    let fixture = Fixture::new();
    add(&fixture, &[2, 5, 3].map(covered_until));
    assert_eq!(fixture.catalog.generation(fixture.point(1)).unwrap(), Some(covered_until(5)));
}

#[test]
fn a_restore_to_a_time_needs_the_generations_that_are_known_only_by_number() {
    let fixture = Fixture::new();
    add(&fixture, &generations([1, 5]));
    let stream = fixture.point(1).stream;
    assert_eq!(fixture.catalog.generation_at(stream, hour(0)).unwrap(), None);
    assert_eq!(fixture.catalog.generation_at(stream, hour(2)).unwrap(), Some(4));
    assert_eq!(fixture.catalog.known_generation_at(stream, hour(2)).unwrap(), Some(1));
    assert_eq!(fixture.catalog.generation_at(stream, hour(5)).unwrap(), Some(5));
}

#[test]
fn a_generation_on_a_medium_replaces_one_that_was_only_live() {
    let fixture = Fixture::new();
    add(&fixture, &[generation(1), Generation { digest: digest("only live"), ..generation(2) }]);
    fixture.back_up(Full, 1..=3);
    assert_eq!(fixture.catalog.generation(fixture.point(2)).unwrap(), Some(generation(2)));
}
