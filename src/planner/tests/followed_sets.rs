//! What a pool of `continuous` lacks, and which of its sets are spare.

use chrono::TimeDelta;

use super::*;
use crate::model::{FoldEnd, Timestamp, now};
use crate::planner::following::{Folding, Foldings, PoolView, Spare, last_aged};

/// A source with folds at 11, 21, 31 and so on. Set 0 is a base at generation 1 in the pool. Each set has the medium of
/// its own number.
struct Scene {
    history: History,
    aged_through: u64,
}

impl Scene {
    fn new(last: u64, aged_through: u64) -> Self {
        let mut scene = Self { history: history(last, &[("priv", 1, last)], &[]), aged_through };
        scene.add_base(1, "p");
        scene
    }

    fn holder(&mut self, pool: &str, is_followed: bool) -> Holder {
        let id = self.history.media.len() as MediumId;
        let medium = Medium::new(Label::new(id.to_string(), pool, 1024), Location::Cartridge, None);
        self.history.media.insert(id, Medium { id, verified: Some(now()), ..medium });
        Holder { is_followed, ..on(id, &[id], 1) }
    }

    fn add_base(&mut self, at: u64, pool: &str) {
        let holder = self.holder(pool, false);
        self.history.bases.push(base("priv", at, holder));
    }

    fn add_batch(&mut self, first: u64, last: u64) {
        let holder = self.holder("p", true);
        self.history.runs.push(logs(first, last, holder));
    }

    fn add_fold(&mut self, last: u64, pool: &str, is_followed: bool) {
        let holder = self.holder(pool, is_followed);
        self.history.runs.push(HeldRun { holder, ..fold(last) });
    }

    fn ask<T>(&self, question: impl FnOnce(&PoolView) -> T) -> T {
        let folds = (11..=self.history.streams[0].known.last).step_by(10).map(|last| fold(last).covered()).collect();
        let foldings = Foldings::from([(STREAM, Folding { folds, aged_through: self.aged_through })]);
        question(&PoolView::new(&self.history, &foldings, "p"))
    }

    fn spare(&self, log_copies: usize) -> Vec<(SetId, Vec<SetId>)> {
        let mut spare = self.ask(|view| view.spare(log_copies));
        spare.sort_by_key(|spare| spare.set);
        spare.into_iter().map(|Spare { set, witnesses }| (set, witnesses)).collect()
    }

    fn medium(&mut self, id: MediumId) -> &mut Medium {
        self.history.media.get_mut(&id).unwrap()
    }
}

fn fold(last: u64) -> HeldRun {
    HeldRun { is_cumulative: true, is_folded: true, ..logs(last - 9, last, Holder::default()) }
}

#[test]
fn a_small_set_goes_only_for_larger_ones_that_are_sound_and_were_read_back() {
    let mut scene = Scene::new(9, 0);
    for (first, last) in [(2, 2), (5, 6), (9, 9), (2, 5), (6, 8)] {
        scene.add_batch(first, last);
    }
    assert_eq!(scene.spare(1), [(1, vec![4]), (2, vec![4, 5])]);
    scene.medium(5).verified = None;
    assert_eq!(scene.spare(1), [(1, vec![4])]);
    assert!(scene.ask(|view| view.lacks_batch(&logs(6, 8, Holder::default()))));
    scene.medium(4).health = MediumHealth::Damaged;
    assert_eq!(scene.spare(1), []);
}

#[test]
fn a_batch_goes_when_it_has_aged_and_the_pool_has_its_folds() {
    let mut scene = Scene::new(21, 0);
    scene.add_batch(2, 15);
    scene.add_batch(16, 21);
    scene.add_fold(11, "p", true);
    assert!(scene.ask(|view| view.lacks_live_log(&fold(21)) && !view.lacks_live_log(&fold(11))));
    scene.aged_through = 21;
    assert_eq!(scene.spare(1), []);
    scene.add_fold(21, "p", true);
    assert_eq!(scene.spare(1), [(1, vec![3, 4]), (2, vec![4])]);
    scene.aged_through = 11;
    assert_eq!(scene.spare(1), []);
}

#[test]
fn a_fold_goes_when_backups_have_it_and_the_pool_can_do_without() {
    let mut scene = Scene::new(11, 11);
    scene.add_fold(11, "p", true);
    scene.add_fold(11, "tape", false);
    assert_eq!(scene.spare(1), []);
    scene.add_base(11, "p");
    assert_eq!(scene.spare(1), [(1, vec![2, 3])]);
    assert_eq!(scene.spare(2), []);
    scene.medium(2).custody = Custody::Lost;
    assert_eq!(scene.spare(1), []);
}

#[test]
fn a_pool_needs_a_base_only_if_the_logs_on_disk_would_not_do() {
    let mut scene = Scene::new(21, 0);
    scene.add_fold(11, "tape", false);
    scene.history.runs.push(fold(21));
    assert!(scene.ask(|view| view.needs_base()));
    scene.history.runs.push(fold(11));
    assert_eq!(scene.ask(|view| (view.needs_base(), view.reach())), (false, Some(point(1))));
}

#[test]
fn spare_sets_cost_the_pool_no_young_generation_and_the_source_no_fold() {
    let mut dropped = 0;
    for seed in 0..1500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut scene = Scene::new(41, [0, 11, 21, 31][random.usize(..4)]);
        for _ in 0..random.usize(5..25) {
            let end = 1 + 10 * random.u64(1..=4);
            let first = random.u64(2..=41);
            match random.u8(0..10) {
                0 => scene.add_base(end, ["p", "tape"][random.usize(..2)]),
                1 | 2 => scene.add_fold(end, "p", true),
                3 | 4 => scene.add_fold(end, ["p", "tape"][random.usize(..2)], false),
                _ => scene.add_batch(first, random.u64(first..=41)),
            }
        }
        let unlucky = random.i64(0..scene.history.media.len() as i64);
        scene.medium(unlucky).health = MediumHealth::Bad;

        let spare = scene.spare(random.usize(1..=2));
        let gone: BTreeSet<SetId> = spare.iter().map(|(set, _)| *set).collect();
        assert!(spare.iter().flat_map(|(_, witnesses)| witnesses).all(|set| !gone.contains(set)), "seed {seed}");
        let rest = scene.history.without_sets(&gone);
        let tape = rest.media_where(|medium| !medium.is_in("p"));
        for number in 1..=41 {
            let without = if number > scene.aged_through { &tape } else { &NO_MEDIA };
            let reaches =
                |history| plan_reach(history, &Request { without, ..request(number) }).point == Some(point(number));
            let is_promised = number > scene.aged_through || number % 10 == 1;
            assert!(!is_promised || !reaches(&scene.history) || reaches(&rest), "seed {seed}, generation {number}");
        }
        dropped += gone.len();
    }
    assert!(dropped > 1500, "{dropped}");
}

#[test]
fn folds_age_only_by_time_that_can_be_believed() {
    let at = |hours: i64| Timestamp::default() + TimeDelta::hours(hours);
    // The folds are numbered from 1, and the last of the times is the present.
    let aged = |hours: &[i64]| {
        let (now, ends) = hours.split_last().unwrap();
        let folds = Vec::from_iter((1..).zip(ends).map(|(number, hour)| FoldEnd { number, closed: at(*hour) }));
        last_aged(&folds, at(*now), TimeDelta::days(1))
    };
    assert_eq!(aged(&[0, 10, 20, 35]), Some(2));
    assert_eq!(aged(&[0, 10, 20, 9000]), None);
    assert_eq!(aged(&[0, 10, 20, 9000, 9010]), Some(1));
    // A fold that is dated far ahead does not keep the later ones from ageing.
    assert_eq!(aged(&[0, 9000, 10, 20, 40]), Some(3));
}
