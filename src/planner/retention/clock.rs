//! How much time has really passed between backups, as far as a clock that may be wrong can tell.
//!
//! The order in which backups were taken is known whatever the clock said. A pause between two of them that is much
//! longer than usual may be a jump of the clock, and cannot be told from one. So it is *doubted*, and counts as no time
//! at all. A step back counts as none either. Time counted like that is never more than the real time, except for jumps
//! that are too short to stand out.

use chrono::TimeDelta;

use crate::model::{Period, SetId, Timestamp};

/// How many neighbouring pauses show what is usual.
const NEIGHBOURS: usize = 30;
/// Where backups are rare, a wrong clock can go unnoticed for months. So doubt lasts for at least this many backups.
const BACKUPS_IN_DOUBT: usize = 10;
/// Nobody backs up more rarely than once a year.
const LONGEST_PAUSE: TimeDelta = TimeDelta::days(400);

/// The time that the clock gave a backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reading {
    /// The backup's place in the order of backups.
    pub order: SetId,
    pub time: Timestamp,
}

#[derive(Debug)]
struct Step {
    reading: Reading,
    /// The time that is believed to have passed since the step before.
    elapsed: TimeDelta,
    is_doubted: bool,
    /// Whether the time of this step is out of order with most other steps.
    is_misdated: bool,
}

/// The backups of a source in the order in which they were taken. The last step is the present.
pub struct Timeline(Vec<Step>);

impl Timeline {
    /// The operator has vouched for the clock up to `trusted`.
    pub fn new(backups: &[Reading], trusted: Option<Reading>, now: Timestamp) -> Self {
        let mut readings = backups.to_vec();
        readings.sort_unstable();
        let mut trusted_steps = 0;
        if let Some(Reading { order, time }) = trusted {
            let place = readings.partition_point(|backup| backup.order <= order);
            // The trusted reading comes after that backup, so a window that begins between the two leaves it out.
            readings.insert(place, Reading { order: order.saturating_add(1), time });
            trusted_steps = place + 1;
        }
        readings.push(Reading { order: SetId::MAX, time: now });
        let in_order = longest_run_in_order(&readings);
        let mut steps: Vec<Step> = Vec::new();
        for (reading, is_in_order) in readings.into_iter().zip(in_order) {
            let pause = steps.last().map_or(TimeDelta::zero(), |before| reading.time - before.reading.time);
            steps.push(Step { reading, elapsed: pause, is_doubted: false, is_misdated: !is_in_order });
        }
        for index in doubted(&steps) {
            steps[index].is_doubted = index >= trusted_steps;
        }
        for step in steps.iter_mut().filter(|step| step.is_doubted || step.elapsed < TimeDelta::zero()) {
            step.elapsed = TimeDelta::zero();
        }
        Self(steps)
    }

    /// Where a window that ends now begins: the first backup within it, and the time on the clock at its start.
    pub fn window_start(&self, window: TimeDelta) -> Reading {
        let mut remaining = window;
        for step in self.0.iter().rev() {
            if step.elapsed > remaining {
                return Reading { order: step.reading.order, time: step.reading.time - remaining };
            }
            remaining -= step.elapsed;
        }
        Reading { order: SetId::MIN, time: Timestamp::default() }
    }

    pub fn is_misdated(&self, order: SetId) -> bool {
        let end = self.0.partition_point(|step| step.reading.order <= order);
        self.0[..end].last().is_some_and(|step| step.reading.order == order && step.is_misdated)
    }

    /// The backups that follow a doubted pause, for as long as that may put them in the wrong period.
    pub fn recent_jumps(&self, period: Period) -> Vec<SetId> {
        let doubt_lasts = match period {
            Period::Daily | Period::Weekly | Period::Monthly => TimeDelta::days(31),
            Period::Yearly => TimeDelta::days(366),
        };
        let first = self.window_start(doubt_lasts).order;
        let by_time = self.0.partition_point(|step| step.reading.order < first);
        let by_count = self.0.len().saturating_sub(BACKUPS_IN_DOUBT);
        let recent = self.0[by_time.min(by_count)..].iter();
        recent.filter(|step| step.is_doubted).map(|step| step.reading.order).collect()
    }
}

/// The indexes of the steps whose pause is much longer than those around it.
fn doubted(steps: &[Step]) -> Vec<usize> {
    // Only changes of the day count, so that many backups in one day do not make a night look long.
    let changes_day =
        |index: &usize| steps[*index].reading.time.date_naive() != steps[*index - 1].reading.time.date_naive();
    let day_changes: Vec<usize> = (1..steps.len()).filter(changes_day).collect();
    let mut doubted = Vec::new();
    for (place, index) in day_changes.iter().enumerate() {
        let end = (place + NEIGHBOURS / 2).max(NEIGHBOURS).min(day_changes.len());
        let around = day_changes[end.saturating_sub(NEIGHBOURS)..end].iter().map(|change| steps[*change].elapsed);
        let usual = usual_pause(around.collect());
        if steps[*index].elapsed > (usual + usual / 2).min(LONGEST_PAUSE) {
            doubted.push(*index);
        }
    }
    doubted
}

/// The longest pause that occurs regularly, as a weekend may: the third longest, and at least a day.
fn usual_pause(mut pauses: Vec<TimeDelta>) -> TimeDelta {
    let day = TimeDelta::days(1);
    pauses.sort_unstable();
    // Each step back has undone a jump, which is among the longest.
    let steps_back = pauses.partition_point(|pause| *pause < TimeDelta::zero());
    let forward = &pauses[steps_back..];
    match forward.len().saturating_sub(steps_back) {
        0 | 1 => day,
        count => forward[count.saturating_sub(3)].max(day),
    }
}

/// For each reading, whether it belongs to the longest series whose times never go back.
fn longest_run_in_order(readings: &[Reading]) -> Vec<bool> {
    // `ends[n]` is the reading that ends the best series of length n + 1 so far.
    let mut ends: Vec<usize> = Vec::new();
    let mut before: Vec<Option<usize>> = Vec::new();
    for (index, reading) in readings.iter().enumerate() {
        let length = ends.partition_point(|end| readings[*end].time <= reading.time);
        before.push(length.checked_sub(1).map(|shorter| ends[shorter]));
        match ends.get_mut(length) {
            Some(end) => *end = index,
            None => ends.push(index),
        }
    }
    let mut is_in_order = vec![false; readings.len()];
    for index in std::iter::successors(ends.last().copied(), |index| before[*index]) {
        is_in_order[index] = true;
    }
    is_in_order
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(hours: i64) -> Timestamp {
        Timestamp::default() + TimeDelta::days(20_000) + TimeDelta::hours(hours)
    }

    /// Backups are numbered from 1. The last of the times is the present.
    fn by_hours(hours: &[i64], trusted: Option<Reading>) -> Timeline {
        let (now, backups) = hours.split_last().unwrap();
        let backups: Vec<Reading> =
            (1..).zip(backups).map(|(order, hour)| Reading { order, time: at(*hour) }).collect();
        Timeline::new(&backups, trusted, at(*now))
    }

    fn by_days(days: &[i64]) -> Timeline {
        by_hours(&days.iter().map(|day| day * 24).collect::<Vec<_>>(), None)
    }

    fn doubted_days(days: &[i64]) -> Vec<i64> {
        days.iter().zip(by_days(days).0).filter(|(_, step)| step.is_doubted).map(|(day, _)| *day).collect()
    }

    #[test]
    fn a_steady_clock_is_taken_at_its_word() {
        let timeline = by_days(&[0, 1, 2, 3, 4, 5]);
        assert_eq!(timeline.window_start(TimeDelta::hours(60)), Reading { order: 4, time: at(60) });
        assert_eq!(timeline.window_start(TimeDelta::days(2)), Reading { order: 4, time: at(72) });
        assert_eq!(timeline.window_start(TimeDelta::days(9)).order, SetId::MIN);
        assert_eq!(timeline.recent_jumps(Period::Daily), [0; 0]);
    }

    #[test]
    fn habits_are_no_jumps() {
        let weekdays: Vec<i64> = (0..80).filter(|day| day % 7 < 5).collect();
        for days in [&weekdays[..], &[0, 7, 14], &[0, 365, 730, 1095], &[0, 0, 7, 7, 14, 14, 21]] {
            assert_eq!(doubted_days(days), [0; 0], "{days:?}");
        }
        let hourly: Vec<i64> = (0..100).chain([135]).collect();
        assert_eq!(by_hours(&hourly, None).recent_jumps(Period::Daily), [0; 0]);
        let hourly: Vec<i64> = (0..100).chain([136]).collect();
        assert_eq!(by_hours(&hourly, None).recent_jumps(Period::Daily), [SetId::MAX]);
    }

    #[test]
    fn a_long_pause_is_doubted_and_counts_as_no_time() {
        assert_eq!(doubted_days(&[0, 9]), [9]);
        assert_eq!(doubted_days(&[0, 1, 9]), [9]);
        assert_eq!(doubted_days(&[0, 1, 2, 50, 100]), [50, 100]);
        assert_eq!(doubted_days(&[0, 4000, 8000]), [4000, 8000]);
        assert_eq!(doubted_days(&[0, 10, 20, 30, 45, 61]), [61]);
        let timeline = by_days(&[0, 1, 2, 3, 300, 301]);
        assert_eq!(timeline.window_start(TimeDelta::days(2)), Reading { order: 3, time: at(48) });
    }

    #[test]
    fn jumps_that_were_put_right_make_no_habit() {
        assert_eq!(doubted_days(&[0, 1, 90, 2, 91, 3, 92, 4, 5, 93]), [90, 91, 92, 93]);
        assert_eq!(doubted_days(&[0, 90, 1, 91]), [90, 91]);
        assert_eq!(by_days(&[0, 1, 2, -900, 4, 5]).window_start(TimeDelta::hours(36)).order, 3);
    }

    #[test]
    fn what_is_usual_goes_by_the_pauses_nearby() {
        let monthly_then_daily: Vec<i64> = (0..40).map(|month| month * 30).chain(1171..1220).chain([1240]).collect();
        assert_eq!(doubted_days(&monthly_then_daily), [1240]);
        let daily_then_monthly: Vec<i64> = (0..5).chain(25..70).chain((4..40).map(|month| month * 20)).collect();
        assert_eq!(doubted_days(&daily_then_monthly), [25]);
    }

    #[test]
    fn doubt_about_the_date_ends_after_a_month_or_a_year() {
        let after =
            |days: i64, period| by_days(&(0..5).chain(100..=100 + days).collect::<Vec<_>>()).recent_jumps(period);
        assert_eq!((after(30, Period::Monthly), after(33, Period::Monthly)), (vec![6], vec![]));
        assert_eq!((after(365, Period::Yearly), after(368, Period::Yearly)), (vec![6], vec![]));
    }

    #[test]
    fn with_rare_backups_doubt_about_the_date_lasts_for_ten_of_them() {
        let after = |backups: i64| {
            let days: Vec<i64> = (0..5).chain(30..=30 + backups).map(|quarter| quarter * 90).collect();
            by_days(&days).recent_jumps(Period::Weekly)
        };
        assert_eq!((after(9), after(10)), (vec![6], vec![]));
    }

    #[test]
    fn the_operator_can_vouch_for_the_clock_so_far() {
        let trusted = Some(Reading { order: 4, time: at(2400) });
        assert_eq!(by_hours(&[0, 24, 48, 1200, 2424], trusted).recent_jumps(Period::Daily), [0; 0]);
        assert_eq!(by_hours(&[0, 24, 48, 1200, 2424, 9000], trusted).recent_jumps(Period::Daily), [SetId::MAX]);
    }

    #[test]
    fn a_window_can_begin_in_a_pause_that_was_vouched_for() {
        let timeline = by_hours(&[0, 24, 48, 480], Some(Reading { order: 3, time: at(480) }));
        assert_eq!(timeline.window_start(TimeDelta::days(1)), Reading { order: 4, time: at(456) });
    }

    #[test]
    fn the_few_backups_that_are_out_of_order_are_the_misdated_ones() {
        let timeline = by_days(&[0, 1, 900, 901, 4, 5, 5, -70, 8]);
        assert_eq!((0..12).filter(|order| timeline.is_misdated(*order)).collect::<Vec<_>>(), [3, 4, 8]);
    }
}
