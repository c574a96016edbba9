//! The daemon, `schedule run-due` and `run`: a scheduler on the real clock, with a thread for each turn.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::setup::Setup;
use super::{JobRun, Ran, Scheduler, work};
use crate::error::{Error, Result};
use crate::model::{EventKind, Monitor, now, words};
use crate::ops::Workspace;
use crate::ops::jobs::{note_run_due, reload_request};

const TICK: Duration = Duration::from_millis(500);

/// Whatever its schedule says. One source's failure stops no other.
pub fn run_now(setup: &Setup, name: &str, monitor: &dyn Monitor) -> Result<Vec<Ran>> {
    let (job, mut scheduler) = (setup.config.job(name)?, setup.scheduler(monitor)?);
    for source in job.parts() {
        monitor.check()?;
        let current = |workspace: &Workspace| {
            let found = workspace
                .job_records(now())?
                .into_iter()
                .map(|(_, job_record)| job_record)
                .find(|job_record| job_record.job == name && job_record.source.as_deref() == source);
            Ok(found.unwrap_or_default())
        };
        let lock = scheduler.workspace.job_lock(&current(&scheduler.workspace)?).lock("a run by hand", monitor)?;
        let turn = scheduler.begin(
            JobRun { job: job.clone(), job_record: current(&scheduler.workspace)?, is_by_hand: true },
            lock,
            now(),
        )?;
        scheduler.end(&turn, work::carry_out(setup, &turn, monitor), now())?;
    }
    Ok(scheduler.ended)
}

/// Until nothing is due or running. None if another scheduler is at work, which then does that.
pub fn run_due(setup: Setup, monitor: &dyn Monitor) -> Result<Option<Vec<Ran>>> {
    let mut scheduler = setup.scheduler(monitor)?;
    let Some(_lock) = scheduler.workspace.scheduler_lock().try_lock("schedule run-due")? else { return Ok(None) };
    let config = setup.config.clone();
    let outcome = supervise(&mut scheduler, setup, None);
    // If this fails, `status` says that nothing runs the jobs, which errs on the right side.
    let _ = note_run_due(&config, now());
    outcome?;
    Ok(Some(scheduler.ended))
}

pub fn daemon(setup: Setup, monitor: &dyn Monitor) -> Result<()> {
    let hangup = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal_hook::consts::SIGHUP, Arc::clone(&hangup))
        .map_err(|cause| Error::failed(format!("cannot listen for SIGHUP: {cause}")))?;
    let mut scheduler = setup.scheduler(monitor)?;
    scheduler.lock = Some(scheduler.workspace.scheduler_lock().lock("the daemon", monitor)?);
    scheduler.tell(
        EventKind::DaemonNews,
        None,
        format!("daemon started, with {}", words::count(setup.config.jobs.len(), "job", "jobs")),
    );
    supervise(&mut scheduler, setup, Some(&hangup))
        .inspect(|()| scheduler.tell(EventKind::DaemonNews, None, "daemon stopped".to_owned()))
}

/// Only a daemon has a `hangup`. That one outlasts trouble with the catalog.
fn supervise(scheduler: &mut Scheduler, setup: Setup, hangup: Option<&AtomicBool>) -> Result<()> {
    let (monitor, mut setup, (sender, endings)) = (scheduler.monitor, Arc::new(setup), mpsc::channel());
    let mut trouble = None::<Error>;
    std::thread::scope(|scope| {
        loop {
            if let Some(hangup) = hangup {
                scheduler.ended.clear();
                if hangup.swap(false, Ordering::Relaxed) | std::fs::remove_file(reload_request(&setup.config)).is_ok() {
                    setup = reload(scheduler, &setup).map_or(setup, Arc::new);
                }
            }
            let is_ending = monitor.is_cancelled() || hangup.is_none() && trouble.is_some();
            let known: Vec<String> = scheduler.running.iter().map(|(turn, _)| turn.job_record.title()).collect();
            let mut outcome = if is_ending { Ok(()) } else { scheduler.tick(now()) };
            // Also those that were begun before a tick failed.
            for turn in scheduler
                .running
                .iter()
                .map(|(turn, _)| turn.clone())
                .filter(|turn| !known.contains(&turn.job_record.title()))
            {
                let (setup, sender) = (Arc::clone(&setup), sender.clone());
                scope.spawn(move || sender.send((work::carry_out(&setup, &turn, monitor), turn)).is_ok());
            }
            if scheduler.running.is_empty() && (is_ending || hangup.is_none()) {
                return outcome.and(trouble.take().filter(|_| hangup.is_none()).map_or(Ok(()), Err));
            }
            if let Ok((ending, turn)) = endings.recv_timeout(TICK) {
                outcome = outcome.and(scheduler.end(&turn, ending, now()));
            }
            if let Err(error) = outcome
                && trouble.replace(error.clone()).is_none_or(|before| before.message != error.message)
            {
                monitor.notice(&error.message);
            }
        }
    })
}

/// None if the old config has to stay.
fn reload(scheduler: &mut Scheduler, old: &Setup) -> Option<Setup> {
    let loaded =
        Setup::load(&old.config.path, &old.identities).and_then(|new| match new.config.state == old.config.state {
            true => Ok((Workspace::open(new.config.clone())?, new)),
            false => Err(Error::usage("another state folder takes a restart")),
        });
    match loaded {
        Ok((workspace, new)) => {
            scheduler.workspace = workspace;
            scheduler.tell(
                EventKind::DaemonNews,
                None,
                format!("config reloaded, with {}", words::count(new.config.jobs.len(), "job", "jobs")),
            );
            Some(new)
        }
        Err(error) => {
            scheduler.tell(EventKind::ConfigRefused, None, format!("the old config stays in force: {error}"));
            None
        }
    }
}
