//! Tests of jobs, the daemon and `status`, as real processes. The calendar of jobs is tested in `src/schedule`.

use std::fs;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::support::site::{PROGRAM, Site, edit, wait_until};

/// Returns a site with these jobs and a second source, `gone`, whose folder does not exist.
fn with_jobs(jobs: &str) -> Site {
    Site::new("", &format!("[sources.gone]\nengine = 'files'\npaths = ['gone']\n{jobs}"))
}

fn read(site: &Site, file: &str) -> String {
    fs::read_to_string(site.path(file)).unwrap_or_default()
}

/// Makes the config look two days old, so that its scheduled jobs are due.
fn backdate_config(site: &Site) {
    let time = std::time::SystemTime::now() - std::time::Duration::from_secs(2 * 86_400);
    fs::File::open(site.path("lastset.toml")).unwrap().set_modified(time).unwrap();
}

#[test]
fn hooks_get_their_facts_and_one_source_s_failure_stops_no_other() {
    let hook = |name: &str| {
        format!("{name} = 'echo {name} $LASTSET_JOB $LASTSET_SOURCE $LASTSET_OUTCOME $LASTSET_SET >>log'\n")
    };
    let hooks = ["before", "after", "on_failure"].map(hook).concat();
    let site = with_jobs(&format!("[jobs.all]\nsource = ['gone', 'mail']\ntype = 'incremental'\n{hooks}"));
    let contents = site.write();
    let runs = &site.exits(1, "run all")["runs"];
    assert_eq!(
        read(&site, "log"),
        "before all gone\non_failure all gone failed\nbefore all mail\nafter all mail done 1\n"
    );
    assert!(runs[1]["message"].as_str().unwrap().contains("a full because"), "{runs:#}");
    assert!(site.event_numbers().contains(&1064), "{runs:#}");
    assert_eq!(site.restored(0, ""), contents);
}

#[test]
fn every_type_of_job_runs() {
    let kinds = ["full", "copy", "roll", "differential", "incremental", "heal", "verify", "drill", "expire"];
    let site = with_jobs(&kinds.map(|kind| format!("[jobs.{kind}]\nsource = 'mail'\ntype = '{kind}'\n")).concat());
    for kind in kinds {
        site.write();
        assert_eq!(site.ok(&format!("run {kind}"))["runs"][0]["outcome"], "done", "{kind}");
    }
    for number in [213, 1010, 1037, 1040, 1050] {
        assert!(site.event_numbers().contains(&number), "event {number} is missing");
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_job_that_nothing_runs_is_critical_until_run_due_has_caught_up_once() {
    let site = Site::new(
        "log_copies = 2",
        "[jobs.hourly]\ntype = 'full'\nschedule = '0 */3 * * *'\nafter = '\"$PROGRAM\" heal'",
    );
    backdate_config(&site);
    let code = site.command("status --check").output().unwrap().status.code();
    let text = site.text("status --check");
    assert_eq!(code, Some(2), "{text}");
    assert!(text.starts_with("LASTSET CRITICAL - job hourly of mail is overdue"), "{text}");
    assert!(text.contains(" | 'mail_"), "{text}");
    assert!(site.text("status --prometheus").contains("\nlastset_job_overdue{name=\"hourly\",source=\"mail\"} 1\n"));
    let run_due = site.command("schedule run-due").env("PROGRAM", PROGRAM).output().unwrap();
    assert!(run_due.status.success());
    let status = site.ok("status --check");
    assert_eq!(status["health"], "ok");
    assert_eq!(status["sources"][0]["last_success"]["set"], 1);
    assert_eq!(status["sources"][0]["databases"][1]["previous_full"]["set"], 1);
    assert_eq!(site.later(30, 2, "status --check")["jobs"][0]["state"], "overdue");
    fs::write(site.path("lastset.toml"), "nonsense").unwrap();
    assert_eq!(site.command("status --check").output().unwrap().status.code(), Some(3));
}

#[test]
fn a_time_limit_ends_a_stuck_job_and_frees_its_source() {
    let site = with_jobs("[jobs.stuck]\nsource = 'mail'\ntype = 'full'\ntime_limit = '1s'");
    let writer = site.open("pub");
    writer.execute_batch("BEGIN EXCLUSIVE").unwrap();
    site.fails("run stuck", "time limit");
    drop(writer);
    let contents = site.step("backup mail");
    assert_eq!(site.files("media").len(), 1);
    assert_eq!(site.restored(0, ""), contents);
}

#[test]
fn the_daemon_retries_reloads_keeps_a_good_config_and_stops_cleanly() {
    let job = "source = 'mail'\ntype = 'full'\nschedule = '@daily'";
    let site = with_jobs(&format!("[jobs.first]\n{job}\nretry_wait = '1s'\nbefore = 'test $LASTSET_ATTEMPT = 2'\n"));
    backdate_config(&site);
    let log = fs::File::create(site.path("log")).unwrap();
    let mut daemon = site.command("daemon").stdout(Stdio::null()).stderr(log).spawn().unwrap();
    let signal = |signal| kill_process(Pid::from_child(&daemon), signal).unwrap();
    let wait_for_log = |words: &str| wait_until(|| read(&site, "log").contains(words));
    wait_for_log("job first of mail done");
    assert!(read(&site, "log").contains("next try at"));
    assert_eq!(site.ok("schedule run-due")["runs"], json!([]));

    let good = read(&site, "lastset.toml");
    fs::write(site.path("lastset.toml"), format!("{good}schedul = 1")).unwrap();
    signal(Signal::HUP);
    wait_for_log("the old config stays in force");

    let writer = site.open("pub");
    writer.execute_batch("BEGIN EXCLUSIVE").unwrap();
    fs::write(site.path("lastset.toml"), format!("{good}[jobs.second]\n{job}")).unwrap();
    backdate_config(&site);
    signal(Signal::HUP);
    wait_until(|| site.files("media").iter().any(|file| file.ends_with(".partial")));
    assert_eq!(site.ok("status")["jobs"][1]["state"], "running");
    signal(Signal::TERM);
    assert!(daemon.wait().unwrap().success());
    assert_eq!(site.files("media").len(), 1);
    drop(writer);
    assert_eq!(site.ok("schedule run-due")["runs"][0]["job"], "second");
}

#[test]
fn schedules_are_edited_around_comments_and_previewed_across_a_clock_change() {
    let site = Site::new("# why two", "");
    site.ok("schedule set twice --type full --schedule 30~2,14~*~*~* --timezone Europe/Berlin");
    edit(&site.path("lastset.toml"), |bytes| bytes.extend(b"retries = 1 # the line is poor\n"));
    site.ok("schedule set twice --type copy");
    let times = json!(["2027-03-28T03:00:00+02:00", "2027-03-28T14:30:00+02:00"]);
    assert_eq!(site.ok("schedule next twice --from 2027-03-28 --count 2"), times);
    let before = read(&site, "lastset.toml");
    let refusal = site.exits(2, "schedule set twice --schedule 0~22-2~*~*~Sunday");
    assert!(refusal["error"]["message"].as_str().unwrap().contains("its hour is `22-2`"));
    assert_eq!(read(&site, "lastset.toml"), before);
    assert!(before.contains("# why two"));
    assert!(before.contains("# the line is poor"));
    site.ok("init --disk second");
    assert_eq!(site.ok("schedule list")[0]["pool"], "disk");
    site.ok("schedule remove twice");
    assert_eq!(site.ok("schedule list"), json!([]));
}

#[test]
#[ignore = "needs faketime"]
fn status_is_not_ok_with_no_source_or_with_nothing_that_runs_the_jobs() {
    let empty = Site::empty();
    empty.ok("init");
    assert_eq!(empty.exits(1, "status --check")["health"], "warning");

    let site = Site::new("", "");
    site.step("backup mail");
    site.ok("heal");
    site.ok("status --check");
    site.ok("schedule set rare --type full --schedule 0~0~29~2~*");
    assert!(site.exits(1, "status --check")["problems"][0]["message"].as_str().unwrap().contains("nothing is running"));
    site.ok("schedule run-due");
    site.ok("status --check");
    site.later(1, 1, "status --check");
}

#[test]
#[ignore = "needs faketime"]
fn a_set_that_is_dated_in_the_future_hides_no_outage() {
    let site = Site::new("", "");
    site.later(3000, 0, "backup mail");
    site.ok("heal");
    site.exits(2, "status --check");
    site.step("backup mail");
    site.ok("heal");
    site.ok("verify");
    assert_eq!(site.ok("status --check")["sources"][0]["last_success"]["set"], 3);
    let report = site.later(30, 2, "status --check");
    assert!(report["sources"][0]["seconds_at_stake"].as_f64().unwrap() > 29.0 * 86400.0, "{report:#}");
}

#[test]
fn a_daemon_moves_on_to_the_catalog_that_a_rebuild_has_made() {
    let site = Site::new("", "");
    site.step("backup mail");
    let mut daemon = site.command("daemon").stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until(|| site.event_numbers().contains(&1065));
    site.ok("media scan --rebuild");
    wait_until(|| site.event_numbers().contains(&1065));
    site.shell("cp -a state copy; mv state old; mv copy state");
    wait_until(|| site.ok("status")["scheduler_running"] == true);
    daemon.kill().unwrap();
    daemon.wait().unwrap();
}
