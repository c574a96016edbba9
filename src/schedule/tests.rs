//! Weeks of jobs on a clock that the test advances.

use chrono::TimeDelta;

use super::*;
use crate::config::Config;
use crate::model::Silent;

const CONFIG: &str = r#"
sources.mail = { engine = "sqlite", databases = ["a.db"] }
sources.home = { engine = "files", paths = ["home"] }
pools.disk = { kind = "disk", path = "media" }
pools.lto = { kind = "tape", drive = "/dev/nst0" }

[jobs.weekly]
type = "full"
source = ["mail", "home"]
pool = "lto"
schedule = "30 2 * * sun"
timezone = "Europe/Berlin"

[jobs.logs]
type = "incremental"
source = "mail"
pool = "disk"
schedule = "30 2,14 * * *"
timezone = "Europe/Berlin"
retries = 2
"#;

fn berlin(time: Timestamp) -> String {
    time.with_timezone(&chrono_tz::Europe::Berlin).format("%m-%d %R%:::z").to_string()
}

/// Every run takes ten minutes, and fails if `fails` says so. While `is_down`, the scheduler is dead and forgets all.
fn simulate(start: &str, days: i64, is_down: impl Fn(&str) -> bool, fails: impl Fn(&str) -> bool) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let config = Config::parse(&folder.path().join("lastset.toml"), CONFIG).unwrap();
    let mut scheduler = None;
    let mut log = Vec::new();
    let start = start.parse::<Timestamp>().unwrap();
    for now in (0..days * 24 * 12).map(|step| start + TimeDelta::minutes(5 * step)) {
        if is_down(&berlin(now)) {
            scheduler = None;
            continue;
        }
        let scheduler =
            scheduler.get_or_insert_with(|| Scheduler::new(Workspace::open(config.clone()).unwrap(), &Silent));
        let line = |run: &JobRun| format!("{} {}", berlin(run.job_record.started.unwrap()), run.job_record.title());
        let running: Vec<JobRun> = scheduler.running.iter().map(|(run, _)| run.clone()).collect();
        for run in running.iter().filter(|run| now - run.job_record.started.unwrap() >= TimeDelta::minutes(10)) {
            let outcome = if fails(&line(run)) { JobOutcome::Failed } else { JobOutcome::Done };
            scheduler.end(run, RunEnd::new(outcome, ""), now).unwrap();
        }
        scheduler.tick(now).unwrap();
        for (run, _) in scheduler.running.iter().filter(|(run, _)| run.job_record.started == Some(now)) {
            log.push(line(run));
        }
    }
    log
}

/// The runs of a month without trouble, worked out from the calendar. `change` is the Sunday of a clock change.
fn usual(first: &str, days: u64, change: &str, offsets: [&str; 2], times_on_change: [&str; 2]) -> Vec<String> {
    let mut lines = Vec::new();
    for day in first.parse::<chrono::NaiveDate>().unwrap().iter_days().take(days as usize) {
        let date = day.format("%m-%d").to_string();
        let night = offsets[usize::from(date.as_str() > change)];
        let noon = offsets[usize::from(date.as_str() >= change)];
        let [first, second] = if date == change {
            times_on_change.map(str::to_owned)
        } else {
            [format!("02:30{night}"), format!("02:40{night}")]
        };
        match chrono::Datelike::weekday(&day) {
            // The two fulls queue for the drive, and the incremental gives way.
            chrono::Weekday::Sun => {
                lines.extend([format!("{date} {first} weekly of mail"), format!("{date} {second} weekly of home")])
            }
            _ => lines.push(format!("{date} {first} logs of mail")),
        }
        lines.push(format!("{date} 14:30{noon} logs of mail"));
    }
    lines
}

fn amend(mut lines: Vec<String>, is_gone: impl Fn(&str) -> bool, added: &[&str]) -> Vec<String> {
    lines.retain(|line| !is_gone(line));
    lines.extend(added.iter().map(ToString::to_string));
    lines.sort();
    lines
}

#[test]
fn a_month_with_the_spring_change_and_downtime() {
    // Down over a Sunday, and once more for five minutes in the middle of a run.
    let is_down = |time: &str| ("03-13 20".."03-17 09").contains(&time) || time.starts_with("03-24 14:35");
    let mut ran = simulate("2026-03-09T23:00:00Z", 30, is_down, |_| false);
    ran.sort();
    let calendar = usual("2026-03-10", 30, "03-29", ["+01", "+02"], ["03:00+02", "03:10+02"]);
    let caught_up = ["03-17 09:00+01 weekly of mail", "03-17 09:10+01 weekly of home", "03-24 14:40+01 logs of mail"];
    assert_eq!(ran, amend(calendar, is_down, &caught_up));
}

#[test]
fn a_month_with_the_autumn_change_and_failures() {
    let fails = |line: &str| {
        line.starts_with("10-14 1") || line.starts_with("10-20 02:30") || line == "11-01 02:30+01 weekly of mail"
    };
    let mut ran = simulate("2026-10-09T22:00:00Z", 30, |_| false, fails);
    ran.sort();
    let calendar = usual("2026-10-10", 30, "10-25", ["+02", "+01"], ["02:30+02", "02:40+02"]);
    let added = [
        // After five and ten minutes, and then no more until it falls due again.
        "10-14 14:45+02 logs of mail",
        "10-14 15:05+02 logs of mail",
        "10-20 02:45+02 logs of mail",
        // The other source goes on, the incremental stands in, and the full is tried again once the drive is free.
        "11-01 02:40+01 logs of mail",
        "11-01 02:50+01 weekly of mail",
    ];
    assert_eq!(ran, amend(calendar, |_| false, &added));
}
