//! Which sets stay because a promised point needs them, now or after a failure.

use super::*;
use crate::model::{Digest, MediumId};

#[test]
fn each_failure_scenario_spares_its_own_kinds_of_holder() {
    let mut site = Site::in_pools(&[('F', "disk"), ('F', "tape"), ('F', "tape"), ('F', "disk")], 1);
    site.medium(2).custody = Custody::OffSite;
    site.medium(3).custody = Custody::OffSite;
    site.medium(3).health = MediumHealth::Damaged;
    site.unplug(4);
    let on = |id: MediumId| Holder { set: Some(id), media: vec![id], ..Holder::default() };
    let holders = [
        ("live", Holder::default()),
        ("here", on(1)),
        ("offsite", on(2)),
        ("repaired", on(3)),
        ("absent", on(4)),
        ("flawed", Holder { has_damaged_files: true, ..on(2) }),
        ("damaged", Holder { damaged: true, ..on(2) }),
    ];
    let spared = |scenario: FailureScenario| -> Vec<&str> {
        holders.iter().filter(|(_, holder)| scenario.spares(&site.history, holder)).map(|(name, _)| *name).collect()
    };
    assert_eq!(spared(FailureScenario::None), ["live", "here", "offsite"]);
    assert_eq!(spared(FailureScenario::AsItIs), ["live", "here", "offsite", "repaired", "flawed"]);
    assert_eq!(spared(FailureScenario::Recovered), ["live", "here", "offsite", "repaired", "absent", "flawed"]);
    assert_eq!(spared(FailureScenario::LiveLogsLost), ["here", "offsite"]);
    assert_eq!(spared(FailureScenario::SiteLost), ["offsite"]);
    assert_eq!(spared(FailureScenario::OnlyPool("tape".to_owned())), ["offsite"]);
    assert_eq!(spared(FailureScenario::Deaths(vec![2])), ["live", "here"]);
}

#[test]
fn every_kind_of_bad_news_can_be_thought_away() {
    assert!(without_bad_news(&Site::nightly("FF", 1).history).is_none());
    let news: [fn(&mut Site); 5] = [
        |site| site.unplug(1),
        |site| site.medium(1).health = MediumHealth::Bad,
        |site| site.medium(1).custody = Custody::Lost,
        |site| site.history.bases[0].holder.damaged = true,
        |site| site.history.bases[0].holder.has_damaged_files = true,
    ];
    for apply_bad_news in news {
        let mut site = Site::nightly("FF", 1);
        site.medium(1).custody = Custody::OffSite;
        site.add_live_logs(2);
        apply_bad_news(&mut site);
        let was_offsite = site.medium(1).is_offsite();
        let at_best = without_bad_news(&site.history).unwrap();
        assert!(at_best.holders().all(|holder| FailureScenario::None.spares(&at_best, holder)));
        assert_eq!(at_best.media[&1].is_offsite(), was_offsite);
        assert!(restorable_at_best(&site.history).contains(point(1)));
    }
}

#[test]
fn as_many_media_may_die_as_the_log_copies_allow_for() {
    let mut site = Site::nightly("FFFF", 3);
    site.add_live_logs(3);
    site.under(fulls(1));
    for deaths in [0, 1] {
        site.deaths = deaths;
        assert_eq!(site.kept(), [3, 4]);
    }
    site.deaths = 2;
    assert_eq!(site.kept(), [2, 3, 4]);
    assert_eq!(site.reason(2), Reason::Needed(point(4), FailureScenario::Deaths(vec![3, 4])));
}

#[test]
fn logs_that_stay_anyway_are_preferred_to_smaller_ones() {
    assert_eq!(Site::nightly("FII", 2).under(daily(1)).kept(), [1, 3]);
}

#[test]
fn the_best_that_is_off_site_stays() {
    let mut site = Site::nightly("FFFF", 1);
    site.medium(1).custody = Custody::OffSite;
    site.medium(2).custody = Custody::OffSite;
    assert_eq!(site.under(fulls(1)).kept(), [2, 4]);
}

#[test]
fn the_best_that_sound_media_give_stays_when_all_that_is_promised_is_damaged() {
    let mut site = Site::nightly("FFFF", 1);
    site.medium(3).health = MediumHealth::Damaged;
    site.medium(4).health = MediumHealth::Damaged;
    assert_eq!(site.under(window(12)).promised(), [3, 4]);
    assert_eq!(site.kept(), [2, 3, 4]);
}

#[test]
fn a_copy_under_another_retention_does_not_stay_as_a_spare() {
    let mut site = Site::nightly("FFF", 1);
    site.copy_set(1, "tape");
    site.policies = vec![(Some("disk"), fulls(1)), (Some("tape"), daily(1))];
    assert_eq!(site.kept(), [3, 4]);
}

#[test]
fn a_pool_keeps_what_it_needs_to_restore_alone() {
    let mut site = Site::in_pools(&[('F', "tape"), ('F', "disk"), ('F', "disk"), ('I', "tape")], 3);
    let alone = Reason::Needed(point(4), FailureScenario::OnlyPool("tape".to_owned()));
    assert_eq!(site.under(daily(1)).kept(), [2, 3, 4]);
    site.pool_chains = vec![PoolChain { pool: "tape".to_owned(), set: 4, point: point(4) }];
    assert_eq!(site.reason(1), alone);

    site.pool_chains.clear();
    site.policies = vec![(Some("tape"), daily(1))];
    assert_eq!(site.reason(1), alone);
}

#[test]
fn every_copy_of_the_newest_base_with_an_open_log_stays() {
    let mut site = Site::in_pools(&[('F', "disk"), ('F', "disk")], 1);
    for base in &mut site.history.bases {
        base.open_log_digest = Some(Digest([base.ready as u8; 32]));
    }
    site.copy_set(2, "disk");
    site.now += TimeDelta::hours(10);
    assert_eq!(site.under(window(1)).kept(), [2, 3]);
    assert_eq!([2, 3].map(|set| site.reason(set)), [Reason::Latest, Reason::Latest]);
}

#[test]
fn the_points_that_a_loss_would_cost_are_named() {
    let site = Site::nightly("FIIFI", 1);
    let required_points = RequiredPoints::of([2, 3, 5].map(point));
    let lost = required_points.broken(&site.history, |_| true, |holder| holder.set != Some(2));
    assert_eq!(lost, [Broken { stream: 1, database: "priv".to_owned(), points: Range::new(2, 3) }]);
}

fn random_site(random: &mut fastrand::Rng) -> Site {
    let kinds: String = (0..7).map(|night| if night == 0 || random.bool() { 'F' } else { 'I' }).collect();
    let mut site = Site::nightly(&kinds, random.u64(1..5));
    site.add_live_logs(random.u64(5..=7));
    for _ in 0..random.u8(..3) {
        site.copy_set(random.i64(1..=7), "disk");
    }
    for _ in 0..random.u8(..3) {
        let set = random.i64(1..=7);
        match random.u8(..3) {
            0 => site.unplug(set),
            1 => site.medium(set).health = MediumHealth::Damaged,
            _ => site.medium(set).custody = Custody::OffSite,
        }
    }
    site.pinned = vec![point(random.u64(1..=7))];
    site.deaths = random.usize(1..=2);
    site.under(random.choice([fulls(1), fulls(2), window(36), daily(1)]).unwrap());
    site
}

/// The planner is asked for each point after each failure, with all sets and with those that stay.
#[test]
fn no_promised_point_is_less_safe_with_the_sets_that_stay() {
    let mut expired = 0;
    for seed in 0..60 {
        let site = random_site(&mut fastrand::Rng::with_seed(seed));
        let all: Vec<SetId> = site.backups.iter().map(|backup| backup.set).collect();
        let kept = site.kept();
        let going: BTreeSet<SetId> = all.iter().copied().filter(|set| !kept.contains(set)).collect();
        expired += going.len();
        let at_best = without_bad_news(&site.history).unwrap_or(site.history.clone());
        let damaged_media = site.history.media_where(Medium::is_damaged);
        let here = site.history.media_where(|medium| !medium.is_away());
        let mut worlds = vec![
            (site.history.clone(), BTreeSet::new()),
            (site.history.on_media_only(), damaged_media.clone()),
            (site.history.on_media_only(), &damaged_media | &here),
        ];
        for a in &all {
            for b in all.iter().filter(|b| *b == a || *b > a && site.deaths == 2) {
                worlds.push((at_best.clone(), BTreeSet::from([*a, *b])));
                worlds.push((site.history.clone(), &damaged_media | &BTreeSet::from([*a, *b])));
            }
        }
        let required_points = site.ask(promised);
        for (history, dead) in &worlds {
            let left = history.without_sets(&going);
            for target in (1..=7).map(point).filter(|target| required_points.contains(*target)) {
                let reaches = |history| plan_reach(history, &Request::new(target, &[], dead)).point == Some(target);
                assert_eq!(reaches(&left), reaches(history), "seed {seed}: {target:?} without {dead:?}");
            }
        }
    }
    assert!(expired > 60);
}

#[test]
fn a_set_under_no_policy_keeps_its_chain_and_no_spare() {
    let mut site = Site::in_pools(&[('F', "disk"), ('F', "disk"), ('I', "tape"), ('F', "disk")], 2);
    site.policies = vec![(Some("disk"), fulls(1))];
    assert_eq!(site.reason(2), Reason::Needed(point(3), FailureScenario::None));
    assert_eq!(site.kept(), [2, 3, 4]);
}

#[test]
fn no_set_goes_on_the_strength_of_a_medium_that_is_not_there_while_its_own_base_is_away() {
    let news: [fn(&mut Site); 3] = [
        |site| site.unplug(3),
        |site| site.medium(3).custody = Custody::Lost,
        |site| site.medium(3).health = MediumHealth::Bad,
    ];
    for apply_bad_news in news {
        // Set 2 leads from set 1 to the point that the tape's window begins with, and set 3 has that point as a base.
        let mut site = Site::in_pools(&[('F', "disk"), ('I', "disk")], 1);
        let base = site.history.bases[0].clone();
        site.copy_set(2, "disk");
        let holder = Holder { set: Some(3), media: vec![3], bytes: 1, ..Holder::default() };
        site.history.bases.push(HeldBase { start: 2, ready: 2, holder, ..base });
        site.history.runs.retain(|run| run.holder.set != Some(3));
        site.back_up('F', 5, "disk");
        site.back_up('F', 6, "tape");
        site.policies = vec![(Some("tape"), window(48)), (None, daily(1))];
        site.is_clock_trusted = true;
        assert_eq!(site.kept(), [3, 4, 5]);
        site.unplug(1);
        apply_bad_news(&mut site);
        assert_eq!(site.reason(2), Reason::Needed(point(2), FailureScenario::Deaths(vec![3])));
        assert_eq!(site.kept(), [1, 2, 3, 4, 5]);
    }
}
