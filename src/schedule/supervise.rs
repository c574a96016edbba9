//! The daemon, `schedule run-due` and `run`: a scheduler on the real clock, with a thread for each run.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::followers::Followers;
use super::setup::Setup;
use super::{FinishedRun, JobRun, Scheduler, child, work};
use crate::error::{Error, Result};
use crate::model::{EventKind, JobRecord, Monitor, now, words};
use crate::ops::Workspace;
use crate::ops::follow::{self, Followed};
use crate::ops::jobs::{self, note_run_due, reload_request};

const TICK: Duration = Duration::from_millis(500);

/// Runs a job now, whatever its schedule says. A failure for one source does not stop the others.
pub fn run_now(setup: &Setup, name: &str, monitor: &dyn Monitor) -> Result<Vec<FinishedRun>> {
    let job = setup.config.job(name)?;
    let mut scheduler = setup.scheduler(monitor)?;
    for source in job.parts() {
        monitor.check()?;
        let job_record = current_record(&scheduler.workspace, name, source)?;
        let lock = jobs::job_lock(&scheduler.workspace, &job_record).lock("a run by hand", monitor)?;
        // Another run may have changed the record while we waited for the lock.
        let job_record = current_record(&scheduler.workspace, name, source)?;
        let run = scheduler.begin(JobRun { job: job.clone(), job_record, is_by_hand: true }, lock, now())?;
        let ending = work::carry_out(setup, &run, monitor);
        scheduler.end(&run, ending, now())?;
    }
    Ok(scheduler.ended)
}

fn current_record(workspace: &Workspace, job: &str, source: Option<&str>) -> Result<JobRecord> {
    let mut records = jobs::job_records(workspace, now())?.into_iter().map(|(_, record)| record);
    Ok(records.find(|record| record.job == job && record.source.as_deref() == source).unwrap_or_default())
}

/// Runs jobs until none is due or running. Returns None if another scheduler is at work, which then runs them.
pub fn run_due(setup: Setup, monitor: &dyn Monitor) -> Result<Option<Vec<FinishedRun>>> {
    let mut scheduler = setup.scheduler(monitor)?;
    let Some(_lock) = jobs::scheduler_lock(&scheduler.workspace).try_lock("schedule run-due")? else { return Ok(None) };
    let config = setup.config.clone();
    let outcome = supervise(&mut scheduler, setup, None);
    // If this fails, `status` says that nothing runs the jobs, which errs on the safe side.
    let _ = note_run_due(&config, now());
    outcome?;
    Ok(Some(scheduler.ended))
}

/// Follows sources in this process, until it is interrupted.
pub fn follow(setup: &Setup, sources: &[String], monitor: &dyn Monitor) -> Result<Vec<Followed>> {
    follow::follow(&setup.config, sources, &|arguments, monitor| child::run(setup, arguments, monitor), monitor)
}

pub fn daemon(setup: Setup, monitor: &dyn Monitor) -> Result<()> {
    let hangup = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal_hook::consts::SIGHUP, Arc::clone(&hangup))
        .map_err(|cause| Error::failed(format!("cannot listen for SIGHUP: {cause}")).caused_by(cause))?;
    let mut scheduler = setup.scheduler(monitor)?;
    scheduler.lock = Some(jobs::scheduler_lock(&scheduler.workspace).lock("the daemon", monitor)?);
    scheduler.announce(
        EventKind::DaemonNews,
        None,
        format!("daemon started, with {}", words::count(setup.config.jobs.len(), "job", "jobs")),
    );
    supervise(&mut scheduler, setup, Some(&hangup))?;
    scheduler.announce(EventKind::DaemonNews, None, "daemon stopped".to_owned());
    Ok(())
}

/// Starts runs as they fall due, and records their ends. Only a daemon has a `hangup` flag. A daemon goes on after an
/// error, such as trouble with the catalog. `run-due` starts nothing more, and fails once its runs have ended.
fn supervise(scheduler: &mut Scheduler, setup: Setup, hangup: Option<&AtomicBool>) -> Result<()> {
    let monitor = scheduler.monitor;
    let is_daemon = hangup.is_some();
    let mut setup = Arc::new(setup);
    let (sender, endings) = mpsc::channel();
    let mut last_error: Option<Error> = None;
    let mut followers = Followers::default();
    std::thread::scope(|scope| {
        loop {
            if let Some(hangup) = hangup {
                scheduler.ended.clear();
                if take_reload_request(hangup, &setup)
                    && let Some(new) = reload(scheduler, &setup)
                {
                    setup = Arc::new(new);
                }
                followers.tick(scheduler, &setup, monitor.is_cancelled());
            }
            let is_ending = monitor.is_cancelled() || (!is_daemon && last_error.is_some());
            let spawned: Vec<String> = scheduler.running.iter().map(|(run, _)| run.job_record.title()).collect();
            let mut outcome = if is_ending { Ok(()) } else { scheduler.tick(now()) };
            // A tick that failed may have begun some runs first, and those need their threads too.
            for (run, _) in scheduler.running.iter().filter(|(run, _)| !spawned.contains(&run.job_record.title())) {
                let run = run.clone();
                let setup = Arc::clone(&setup);
                let sender = sender.clone();
                scope.spawn(move || {
                    let ending = work::carry_out(&setup, &run, monitor);
                    let _ = sender.send((ending, run));
                });
            }
            if scheduler.running.is_empty() && (is_ending || !is_daemon) {
                followers.stop(scheduler, &setup);
                outcome?;
                return match last_error.take() {
                    Some(error) if !is_daemon => Err(error),
                    _ => Ok(()),
                };
            }
            if let Ok((ending, run)) = endings.recv_timeout(TICK) {
                let recorded = scheduler.end(&run, ending, now());
                outcome = outcome.and(recorded);
            }
            if let Err(error) = outcome {
                // The same error on every tick is shown only once.
                if last_error.as_ref().is_none_or(|last| last.message != error.message) {
                    monitor.notice(&error.message);
                }
                last_error = Some(error);
            }
        }
    })
}

/// Whether SIGHUP or a request file asks for a reload. Both requests are cleared.
fn take_reload_request(hangup: &AtomicBool, setup: &Setup) -> bool {
    let was_signalled = hangup.swap(false, Ordering::Relaxed);
    let had_request_file = std::fs::remove_file(reload_request(&setup.config)).is_ok();
    was_signalled || had_request_file
}

fn load_again(old: &Setup) -> Result<(Workspace, Setup)> {
    let new = Setup::load(&old.config.path, &old.identities, old.verbosity)?;
    if new.config.state != old.config.state {
        return Err(Error::usage("another state folder takes a restart"));
    }
    Ok((Workspace::open(new.config.clone())?, new))
}

/// Returns None if the old config has to stay.
fn reload(scheduler: &mut Scheduler, old: &Setup) -> Option<Setup> {
    match load_again(old) {
        Ok((workspace, new)) => {
            scheduler.workspace = workspace;
            scheduler.announce(
                EventKind::DaemonNews,
                None,
                format!("config reloaded, with {}", words::count(new.config.jobs.len(), "job", "jobs")),
            );
            Some(new)
        }
        Err(error) => {
            scheduler.announce(EventKind::ConfigRefused, None, format!("the old config stays in force: {error}"));
            None
        }
    }
}
