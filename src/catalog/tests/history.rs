//! The history as the planner gets it.

use super::*;
use crate::model::NamedPoint;

#[test]
fn bases_and_runs_come_with_their_sets_and_media() {
    let fixture = Fixture::new();
    let full = fixture.back_up(Full, 1..=2);
    let incremental = fixture.back_up(Incremental, 3..=5);
    let copy = fixture.back_up(Copy, [6]);
    let history = fixture.history();

    let bases = history.bases.iter().map(|base| (base.ready, base.from_full, base.holder.media.clone()));
    assert_eq!(Vec::from_iter(bases), [(2, true, vec![full.medium]), (6, false, vec![copy.medium])]);
    assert_eq!(fixture.sound_runs(), [Range::new(1, 2), Range::new(3, 5), Range::single(6)]);
    assert_eq!(history.runs[1].holder.set, Some(incremental.set));
    assert_eq!(history.runs[1].holder.bytes, 3 * STORED);
    assert_eq!(history.last_incremental, Some((incremental.set, fixture.point(5))));
    assert_eq!(Vec::from_iter(history.media.into_keys()), [full.medium, incremental.medium, copy.medium]);
    assert!(fixture.catalog.history("another source").unwrap().streams.is_empty());
}

#[test]
fn a_run_ends_at_a_missing_log_and_a_log_that_skips_numbers_stands_alone() {
    let fixture = Fixture::new();
    let mut logs = generations([1, 2, 4]);
    logs.push(Generation { parent: Some(generation(4).as_parent()), ..generation(7) });
    fixture.write(manifest(Incremental, logs));
    let runs = Vec::from_iter(fixture.history().runs.iter().map(|run| (run.after, run.last, run.is_cumulative)));
    assert_eq!(runs, [(0, 2, false), (3, 4, false), (4, 7, true)]);
}

#[test]
fn an_item_is_unreadable_while_one_of_its_volumes_is_unknown() {
    let fixture = Fixture::new();
    let mut full = manifest(Full, generations([1]));
    full.items[0].place.last_volume = 2;
    let written = fixture.write(full);
    assert!(fixture.history().bases[0].holder.damaged);

    let second = fixture.add_volume(written.set, 2);
    let holder = &fixture.history().bases[0].holder;
    assert!(!holder.damaged);
    assert_eq!(holder.media, [written.medium, second]);
}

#[test]
fn a_preview_with_a_manifest_commits_nothing() {
    let fixture = Fixture::new();
    let mut full = manifest(Full, generations([1]));
    let set = fixture.begin(&mut full).set;
    assert_eq!(sets_in(&fixture.catalog.history_with(&full).unwrap()), [set]);
    assert_eq!(fixture.state(set), SetState::Running);
    assert!(fixture.history().streams.is_empty());
}

#[test]
fn a_stream_comes_after_the_one_that_it_succeeded_whatever_the_dates_say() {
    let order_of_streams = |succeeded_at: u64| {
        let fixture = Fixture::new();
        fixture.adopt(manifest(Full, generations(1..=5)));
        let stream = StreamName { signature: "second".into(), branch: 1 };
        let mut second = manifest(Full, vec![Generation { stream, ..generation(1) }]);
        second.succeeds = vec![NamedPoint { stream: generation(1).stream, generation: succeeded_at }];
        fixture.adopt(second);
        Vec::from_iter(fixture.history().streams.into_iter().map(|stream| stream.name.signature))
    };
    assert_eq!(order_of_streams(5), ["first", "second"]);
    // The first stream has gone on since, so the dates decide.
    assert_eq!(order_of_streams(4), ["second", "first"]);
}
