//! Which sets the rules name, and which points they promise.

use super::*;

#[test]
fn without_a_policy_every_set_stays_and_only_a_hold_promises_anything() {
    let mut site = Site::nightly("FFF", 1);
    site.holds = vec![2];
    assert_eq!([1, 2, 3].map(|set| site.reason(set)), [Reason::NoPolicy, Reason::Held, Reason::NoPolicy]);
    assert_eq!(site.promised(), [2]);
}

#[test]
fn fulls_promises_every_point_since_the_oldest_that_it_counts() {
    let mut site = Site::nightly("FIFIFI", 1);
    assert_eq!(site.under(fulls(1)).kept(), [5, 6]);
    assert_eq!(site.under(fulls(2)).kept(), [3, 4, 5, 6]);
    assert_eq!(site.promised(), [3, 4, 5, 6]);
    assert_eq!(site.reason(3), Reason::Fulls);
    assert_eq!(site.under(fulls(4)).promised(), [1, 2, 3, 4, 5, 6]);
    assert_eq!(site.reason(1), Reason::TooFewFulls);
}

#[test]
fn a_full_that_is_away_stays_and_is_not_counted_even_if_its_point_can_be_had() {
    let mut site = Site::nightly("FFFF", 2);
    assert_eq!(site.under(fulls(2)).promised(), [3, 4]);
    site.unplug(3);
    assert_eq!(site.promised(), [2, 3, 4]);
    assert_eq!(site.reason(3), Reason::Fulls);
}

#[test]
fn a_set_whose_chain_is_away_stays_and_is_not_counted() {
    let mut site = Site::nightly("FFII", 1);
    assert_eq!(site.under(daily(1)).promised(), [4]);
    site.unplug(3);
    assert_eq!(site.promised(), [2, 3, 4]);
}

#[test]
fn a_copy_counts_as_a_full_only_where_there_is_none() {
    assert_eq!(Site::nightly("FFCC", 1).under(fulls(1)).kept(), [2, 3, 4]);
    assert_eq!(Site::nightly("CCC", 1).under(fulls(2)).kept(), [2, 3]);
}

#[test]
fn a_full_on_two_media_counts_once() {
    let mut site = Site::nightly("FFF", 1);
    site.copy_set(3, "disk");
    assert_eq!(site.under(fulls(2)).kept(), [2, 3, 4]);
}

#[test]
fn fulls_are_counted_for_each_database() {
    let mut site = Site { log_copies: 1, ..Site::default() };
    site.begin_stream(&["priv", "pub"]);
    for number in 0..4 {
        site.back_up('F', number, "disk");
    }
    site.history.bases.retain(|base| base.database == "priv" || base.ready <= 2);
    assert_eq!(site.under(fulls(1)).promised(), [2, 3, 4]);
}

#[test]
fn a_window_promises_the_point_at_its_start_and_keeps_the_chain_to_it() {
    let mut site = Site::nightly("FIIFIII", 1);
    assert_eq!(site.under(window(36)).promised(), [5, 6, 7]);
    assert_eq!(site.kept(), [4, 5, 6, 7]);
    assert_eq!(site.reason(6), Reason::Window);
    assert_eq!(site.reason(4), Reason::Needed(point(7), FailureScenario::None));
}

#[test]
fn of_an_older_stream_only_what_lies_within_the_rule_is_promised() {
    let mut site = Site::nightly("FII", 1);
    site.begin_stream(&["priv"]);
    for (kind, number) in [('F', 3), ('I', 4), ('I', 5)] {
        site.back_up(kind, number, "disk");
    }
    assert_eq!(site.under(window(36)).promised(), [4, 5, 6]);
    assert_eq!(site.under(window(96)).promised(), [2, 3, 4, 5, 6]);
    assert_eq!(site.under(fulls(1)).promised(), [4, 5, 6]);
}

#[test]
fn a_period_is_stood_for_by_its_newest_sound_set_with_bases() {
    let mut site = Site::new(1);
    // Four in January, two in February and two in March.
    for (kind, number) in "FFIIFIFI".chars().zip(0..) {
        site.back_up(kind, number * 10, "disk");
    }
    assert_eq!(site.under(periods(Period::Monthly, 2)).kept(), [5, 7, 8]);
    assert_eq!(site.under(periods(Period::Monthly, 3)).promised(), [2, 5, 7]);
    assert_eq!(site.reason(2), Reason::Period(Period::Monthly, "2026-01".to_owned()));
    site.unplug(2);
    assert_eq!(site.promised(), [1, 2, 5, 7]);
}

#[test]
fn a_day_that_is_out_of_order_or_in_the_future_is_not_counted() {
    let mut site = Site::fulls_on(&[0, 7, 2, 3, 4, -900, 8]);
    site.is_clock_trusted = true;
    assert_eq!(site.under(daily(3)).kept(), [2, 4, 5, 6, 7]);

    let mut site = Site::nightly("FFFFF", 1);
    site.now = day(2);
    assert_eq!(site.under(daily(1)).kept(), [3, 4, 5]);
}

#[test]
fn the_two_periods_after_a_jump_stay_and_are_not_counted() {
    let mut site = Site::fulls_on(&[0, 1, 2, 3, 4, 100, 101, 102]);
    assert_eq!(site.under(daily(1)).kept(), [8]);
    assert_eq!(site.under(daily(2)).kept(), [5, 6, 7, 8]);
    assert_eq!([5, 6].map(|set| site.reason(set)), [Reason::Clock, Reason::Clock]);
    site.is_clock_trusted = true;
    assert_eq!(site.kept(), [7, 8]);
}

#[test]
fn a_jump_takes_up_no_part_of_a_window() {
    let mut site = Site::fulls_on(&[0, 1, 2, 3, 300]);
    assert_eq!(site.under(window(36)).kept(), [2, 3, 4, 5]);
    assert_eq!([3, 4, 5].map(|set| site.reason(set)), [Reason::Clock, Reason::Clock, Reason::Window]);
}

#[test]
fn a_pool_counts_its_own_sets_and_the_source_counts_all() {
    let mut site = Site::in_pools(&[('F', "tape"), ('F', "disk"), ('F', "disk"), ('F', "tape")], 1);
    site.policies = vec![(Some("disk"), fulls(1))];
    assert_eq!(site.kept(), [1, 3, 4]);

    let mut site = Site::in_pools(&[('F', "tape"), ('F', "tape"), ('F', "disk"), ('F', "disk")], 1);
    site.policies = vec![(Some("disk"), fulls(1)), (None, fulls(2))];
    assert_eq!(site.kept(), [3, 4]);
    assert_eq!(site.reason(3), Reason::Needed(point(3), FailureScenario::None));
}

#[test]
fn a_pool_with_too_few_fulls_promises_its_own_points_and_all_since_its_oldest_base() {
    let backups = [('F', "tape"), ('I', "disk"), ('F', "tape"), ('F', "disk"), ('F', "tape")];
    let mut site = Site::in_pools(&backups, 1);
    site.policies = vec![(Some("disk"), fulls(2))];
    assert_eq!(site.promised(), [2, 4, 5]);
}

#[test]
fn a_pool_promises_what_it_would_if_the_sets_under_a_former_name_were_its_own() {
    let mut site = Site::in_pools(&[('F', "tape"), ('F', FORMER_POOL), ('F', "tape")], 1);
    site.policies = vec![(Some("disk"), fulls(1))];
    assert_eq!(site.promised(), [2, 3]);
}

#[test]
fn a_pool_promises_the_points_of_a_later_stream_whatever_their_dates() {
    let mut site = Site::new(1);
    site.back_up('F', 900, "tape");
    site.begin_stream(&["priv"]);
    for (day, pool) in [(1, "disk"), (2, "disk"), (3, "tape")] {
        site.back_up('F', day, pool);
    }
    site.policies = vec![(Some("tape"), fulls(2)), (None, daily(1))];
    assert_eq!(site.promised(), [1, 2, 3, 4]);
}
