//! The problems that `status` reports for one source.

use chrono::TimeDelta;
use tracing::debug_span;

use super::source::{self, SourceStatus, Success};
use super::{FollowerState, Following, Health, JobState, JobStatus, Status};
use crate::config::Source;
use crate::engine::Engine;
use crate::error::Result;
use crate::model::{Drill, JobKind, Monitor, near_future, words};
use crate::ops::gate::erase_command;
use crate::ops::hold;
use crate::ops::keys;
use crate::ops::pool_chain;
use crate::ops::restore_record::unfinished;
use crate::ops::state::mounts;
use crate::ops::state::shrinkage;
use crate::ops::{Workspace, roll};
use crate::snapshot;

/// How old the last backup of a source with no scheduled backup may be: a week, and a day to spare.
const DEFAULT_MAX_AGE: TimeDelta = TimeDelta::days(8);

/// Adds a source to the status, with its problems. The jobs must have been added before.
pub fn add(status: &mut Status, workspace: &Workspace, source: &Source, monitor: &dyn Monitor) -> Result<()> {
    let _span = debug_span!("status", source = %source.name).entered();
    let engine = workspace.engine(source);
    let _pin = workspace.follow_locks(&source.name).pin();
    let (facts, drills) = source::read(workspace, source, &engine, status.time, monitor)?;
    let backup_command = workspace.backup_command(&source.name);
    let mut checks = Checks { status, workspace, source, name: &source.name, facts: &facts, backup_command };
    checks.check_age()?;
    checks.check_latest_restore();
    checks.check_last_runs()?;
    checks.check_unfinished_restore();
    checks.check_following();
    checks.check_snapshot()?;
    checks.check_pools_and_holds()?;
    checks.check_missing_data()?;
    checks.check_media();
    checks.check_keys()?;
    checks.check_drills(&drills);
    checks.check_logs(&engine)?;
    status.sources.push(facts);
    Ok(())
}

struct Checks<'a> {
    status: &'a mut Status,
    workspace: &'a Workspace,
    source: &'a Source,
    name: &'a str,
    facts: &'a SourceStatus,
    /// The command that backs the source up, for hints.
    backup_command: String,
}

impl Checks<'_> {
    fn warning(&mut self, message: String, hint: impl Into<Option<String>>) {
        self.flag(Health::Warning, message, hint);
    }

    fn critical(&mut self, message: String, hint: String) {
        self.flag(Health::Critical, message, hint);
    }

    fn flag(&mut self, level: Health, message: String, hint: impl Into<Option<String>>) {
        self.status.flag(level, Some(self.name), message, hint);
    }

    fn jobs(&self) -> impl Iterator<Item = &JobStatus> {
        self.status.jobs.iter().filter(|job| job.job_record.source.as_deref() == Some(self.name))
    }

    fn check_age(&mut self) -> Result<()> {
        let name = self.name;
        let last_success = self.facts.last_success;
        // A scheduled backup that is late is reported as an overdue job.
        let is_scheduled = self.jobs().any(|job| job.kind.backup().is_some() && job.schedule.is_some());
        let default_max_age = if is_scheduled { None } else { Some(DEFAULT_MAX_AGE) };
        let max_age = self.source.max_age.or(default_max_age);
        match last_success.map(|last| self.status.time - last.time) {
            None => self.critical(format!("`{name}` has no backup"), self.backup_command.clone()),
            Some(age) if max_age.is_some_and(|max_age| age > max_age) => {
                let message = format!("`{name}` was last backed up {} ago", words::duration(age));
                self.critical(message, self.backup_command.clone());
            }
            Some(_) => {}
        }
        if let Some(set) = self.workspace.catalog.last_taken(name)?
            && set.started > near_future()
        {
            // With no other backup to go by, there is no telling how old the last one is.
            let is_only_evidence = last_success.is_some_and(|last| last.set == set.set);
            let level = if is_only_evidence { Health::Critical } else { Health::Warning };
            let message = format!("the last backup of `{name}` is dated {}, in the future", words::time(set.started));
            self.flag(level, message, format!("Check the clock, and then: {}", self.backup_command));
        }
        Ok(())
    }

    fn check_latest_restore(&mut self) {
        let exposure = &self.facts.exposure;
        if self.facts.last_success.is_some()
            && let Some(finding) = exposure.shortfall()
        {
            let hint = match exposure.doubt {
                Some(_) => format!("If the source is sound: {}", self.backup_command),
                None => format!("lastset plan {}", self.name),
            };
            self.critical(finding, hint);
        }
        if let Some(addition) = exposure.addition() {
            self.critical(addition, self.backup_command.clone());
        }
    }

    /// Reports a failed backup or roll, unless it has been reported as a failed job.
    fn check_last_runs(&mut self) -> Result<()> {
        let name = self.name;
        let has_failed = |job: &JobStatus| matches!(job.state, JobState::Failed | JobState::Retrying);
        let backup_job_failed = self.jobs().any(|job| job.kind.backup().is_some() && has_failed(job));
        let roll_job_failed = self.jobs().any(|job| job.kind == JobKind::Roll && has_failed(job));
        if let Some(failure) = self.workspace.catalog.last_failure(name)?
            && !backup_job_failed
        {
            let message = format!("`{name}`: the last {}", failure.trim_start_matches("the "));
            self.warning(message, self.backup_command.clone());
        }
        if let Some(failure) = self.workspace.catalog.last_roll_failure(name)?
            && !roll_job_failed
        {
            self.warning(format!("`{name}`: the last roll failed: {failure}"), format!("lastset roll {name}"));
        }
        Ok(())
    }

    fn check_unfinished_restore(&mut self) {
        let name = self.name;
        let Some(restore) = unfinished::unfinished_restore(self.workspace, name) else { return };
        if self.workspace.source_lock(name).is_locked() {
            self.warning(restore.describe(name), "It may still be running.".to_owned());
        } else {
            let message = format!("{}; backups are refused until it has", restore.describe(name));
            self.critical(message, restore.advice(name));
        }
    }

    fn check_following(&mut self) {
        let name = self.name;
        let Some(following) = &self.facts.following else { return };
        let events = format!("lastset events {name} --problems");
        let lag = following.seconds_behind.filter(|seconds| *seconds > following.tolerated_seconds);
        match (following.state, &following.problem) {
            (FollowerState::Stopped, _) => {
                let hint = format!("Start `lastset daemon`, or: lastset follow {name}");
                return self.critical(format!("`{name}` has `continuous`, and nothing is following it"), hint);
            }
            (FollowerState::NotAnswering, _) => {
                let hint = "Restart `lastset follow` or the daemon.".to_owned();
                return self.critical(format!("the follower of `{name}` does not answer"), hint);
            }
            // The restore is reported by itself.
            (FollowerState::Paused, _) => return,
            (FollowerState::Failing, Some(problem)) => {
                let message = format!("`{name}` cannot be followed: {}", problem.message);
                return self.critical(message, problem.hint.clone().unwrap_or(events));
            }
            (_, Some(problem)) => {
                let message = format!("the upkeep of the live logs of `{name}` fails: {}", problem.message);
                self.warning(message, problem.hint.clone().unwrap_or(events));
            }
            (_, None) => {}
        }
        if let Some(seconds) = lag {
            let hint = if self.source.capabilities().recovers_in_server {
                "It catches up by itself, once the server answers."
            } else {
                "It catches up by itself. SQLite outside WAL mode needs a scan after every change."
            };
            self.warning(format!("the follower of `{name}` is {} behind", words::seconds(seconds)), hint.to_owned());
        }
        self.check_followed_pools(following, lag.is_some());
    }

    fn check_followed_pools(&mut self, following: &Following, is_follower_behind: bool) {
        let name = self.name;
        for lag in &following.pools {
            let is_late =
                lag.seconds_behind.is_none_or(|seconds| seconds > following.tolerated_seconds && !is_follower_behind);
            if !is_late && lag.problem.is_none() {
                continue;
            }
            let pool = &lag.pool;
            let mut message = match lag.seconds_behind {
                Some(seconds) => format!("pool `{pool}` is {} behind `{name}`", words::seconds(seconds)),
                None => format!("pool `{pool}` cannot restore `{name}` just now"),
            };
            let mut hint = "The logs wait on disk, and the follower catches up by itself.".to_owned();
            if let Some(problem) = &lag.problem {
                message += &format!(": {}", problem.message);
                hint = problem.hint.clone().unwrap_or(hint);
            }
            self.warning(message, hint);
        }
    }

    fn check_snapshot(&mut self) -> Result<()> {
        let name = self.name;
        let Some(overdue) = snapshot::overdue(&self.workspace.config, name)? else { return Ok(()) };
        let hint = |action: &str| format!("{action} by hand, and then: lastset acknowledge {name}");
        if overdue.may_be_frozen {
            self.critical(format!("`{name}` may still be frozen, since its `thaw` fails"), hint("Thaw it"));
        }
        if overdue.is_there {
            let message = format!("a snapshot of `{name}` cannot be released; backups are refused until it is");
            self.critical(message, hint("Remove it"));
        }
        Ok(())
    }

    fn check_pools_and_holds(&mut self) -> Result<()> {
        let Self { workspace, source, name, .. } = *self;
        for shortfall in pool_chain::pool_shortfalls(workspace, source)? {
            self.warning(shortfall.describe(name), shortfall.advice(name));
        }
        if let Some(doubt) = hold::untraced_hold(workspace, name)? {
            self.warning(format!("`{name}`: {doubt}"), doubt.hint.unwrap_or_default());
        }
        for set in hold::holds_out_of_reach(workspace, name)? {
            let message = format!("set {set} of `{name}` is on hold, and cannot be restored just now");
            self.warning(message, format!("lastset plan {name} --to set:{set}"));
        }
        Ok(())
    }

    /// Reports data that the backups no longer get: it is unmounted, has shrunk, or could not be read.
    fn check_missing_data(&mut self) -> Result<()> {
        let Self { workspace, source, name, facts, .. } = *self;
        let unmounted = mounts::unmounted(workspace, source)?;
        for mount in unmounted.above.iter().chain(&unmounted.below) {
            let hint = format!("Mount it. If it is gone for good: lastset acknowledge {name}");
            self.warning(format!("`{name}` had files on {mount}, where nothing is mounted now"), hint);
        }
        for size in shrinkage::shrunken(workspace, source)? {
            self.warning(shrinkage::describe(source, &size).unwrap_or_default(), shrinkage::advice(source, &size));
        }
        if let Some(omission) = facts.exposure.omission() {
            let level = if facts.exposure.is_mostly_missing { Health::Critical } else { Health::Warning };
            self.flag(level, omission, format!("lastset events {name} --problems"));
        }
        Ok(())
    }

    fn check_media(&mut self) {
        let name = self.name;
        let exposure = &self.facts.exposure;
        if !exposure.risks.is_empty() {
            let media: Vec<String> = exposure.risks.iter().map(|risk| risk.medium.clone()).collect();
            self.warning(format!("`{name}` cannot do without {}", words::few(&media)), format!("lastset heal {name}"));
        }
        if let Some(first) = exposure.damaged.first() {
            // The hint does not say to mark the medium bad: it could then be erased although heal has not saved
            // its sets.
            let erase = erase_command(first);
            let hint = format!("lastset heal {name}, and then `{erase}`, which refuses a medium that is still needed");
            self.warning(format!("`{name}` has sets on damaged media: {}", words::few(&exposure.damaged)), hint);
        }
        if !exposure.unverified.is_empty() {
            let age = words::duration(self.workspace.config.verify_age);
            let media = words::few(&exposure.unverified);
            let message = format!("`{name}` has media that were not read for over {age}: {media}");
            self.warning(message, format!("lastset verify --source {name}"));
        }
    }

    /// After a change of keys, new incrementals still build on a full that only the old key opens.
    fn check_keys(&mut self) -> Result<()> {
        let Self { workspace, name, facts, .. } = *self;
        let fulls = facts.databases.iter().filter_map(|database| database.previous_full);
        for Success { set, .. } in fulls.chain(facts.last_success) {
            if keys::takes_a_former_key(workspace, set)? {
                let message = format!("the identity does not open set {set} of `{name}`, which has an earlier key");
                let back_up = workspace.backup_command(name);
                let hint = format!("Add that key's file to `identity` in the config, or take a full: {back_up}");
                self.warning(message, hint);
                break;
            }
        }
        Ok(())
    }

    fn check_drills(&mut self, drills: &[Drill]) {
        let name = self.name;
        for drill in drills.iter().filter(|drill| !drill.passed) {
            let again = format!("lastset drill {name}{}", drill.flags);
            let with = if drill.flags.is_empty() { "" } else { " with" };
            let title = format!("the last drill of `{name}`{with}{}", drill.flags);
            match &drill.problem {
                Some(problem) => self.critical(format!("{title} failed: {problem}"), again),
                None => {
                    let count = words::count(drill.files_left_out as usize, "file or folder", "files or folders");
                    self.warning(format!("{title} could not restore {count}"), again);
                }
            }
        }
    }

    fn check_logs(&mut self, engine: &Engine) -> Result<()> {
        let name = self.name;
        if let Some(warning) = roll::log_backlog_warning(self.source, engine)? {
            self.warning(format!("`{name}`: {warning}"), None);
        }
        let Some(server) = engine.server() else { return Ok(()) };
        for concern in server.concerns() {
            let hint = format!("Once that is put right: lastset roll {name}");
            self.warning(format!("at the last roll of `{name}`, {concern}"), hint);
        }
        Ok(())
    }
}
