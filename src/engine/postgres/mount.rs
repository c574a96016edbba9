//! `--mount`: starts a restored cluster, waits for its recovery, and reads from its own files how far that went.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use super::control::Control;
use super::files::Files;
use super::lock_file::{LockFile, postmaster};
use super::segment::Timeline;
use super::service::{LOG, Starter};
use crate::durable;
use crate::engine::{Mounted, Outlook};
use crate::error::{Error, IoContext, Result};
use crate::model::Monitor;

pub fn pg_ctl(bin_dir: Option<&Path>, version: u32) -> Result<PathBuf> {
    let usual = [format!("/usr/lib/postgresql/{version}/bin"), format!("/usr/pgsql-{version}/bin")].map(PathBuf::from);
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut programs = bin_dir
        .map(Path::to_owned)
        .into_iter()
        .chain(usual)
        .chain(std::env::split_paths(&path))
        .map(|folder| folder.join("pg_ctl"));
    let is_right = |program: &PathBuf| {
        Command::new(program)
            .arg("--version")
            .output()
            .is_ok_and(|said| String::from_utf8_lossy(&said.stdout).contains(&format!(") {version}")))
    };
    programs.find(is_right).ok_or_else(|| {
        Error::failed(format!("there is no pg_ctl of PostgreSQL {version} to start the cluster with"))
            .hint("Install that version, or name its folder as bin_dir.")
    })
}

pub fn mount(pg_ctl: &Path, root: &Path, outlook: &Outlook, monitor: &dyn Monitor) -> Result<Mounted> {
    monitor.task("Waiting for the server to recover", None);
    // The source's own may have come along in its backup.
    durable::remove(&root.join(LOG))?;
    let starter = Starter::new(root, outlook.config_file.as_deref(), Some(pg_ctl));
    let starter = starter.ok_or_else(|| Error::failed("there is no program to start the cluster with"))?;
    let log = &starter.log;
    let earlier = log.metadata().map_or(0, |file| file.len() as usize);
    let failure = |what: &str| {
        let text = String::from_utf8_lossy(std::fs::read(log).unwrap_or_default().get(earlier..).unwrap_or_default())
            .into_owned();
        let cause = text
            .lines()
            .find(|line| line.contains("FATAL") || line.contains("PANIC"))
            .or(text.lines().last())
            .unwrap_or("it wrote no log");
        Error::failed(format!("the restored cluster is in place, but {what}: {cause}"))
            .hint(format!("See {}. Its owner has to be able to reach the folder.", log.display()))
    };
    let mut command = starter.command(root);
    // A server with no hot standby takes no connections until its recovery has ended.
    command.env("PGCTLTIMEOUT", "86400");
    command.current_dir("/").process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    let mut starting = command.spawn().or_cannot("run", pg_ctl)?;
    let is_ready = || LockFile::read(root).is_some_and(|lock| lock.is_ready);
    // The signal file goes when recovery ends, and the WAL folder as the last thing before the server opens for writing.
    while root.join("recovery.signal").exists()
        || root.join(super::layout::RECOVERY_FOLDER).exists()
        || !is_ready()
        || !is_in_production(root)
    {
        monitor.check()?;
        if starting.try_wait().or_cannot("wait for", pg_ctl)?.is_some() && postmaster(root).is_none() {
            return Err(failure("its server has stopped"));
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    starting.wait().or_cannot("wait for", pg_ctl)?;

    let histories = durable::list(&root.join("pg_wal"))?
        .into_iter()
        .filter(|path| path.extension().is_some_and(|end| end == "history"));
    let newest = histories.max().and_then(|path| {
        let id = u32::from_str_radix(path.file_stem()?.to_str()?, 16).ok()?;
        Some((id, Timeline::new(0, 1 << 20, id, &std::fs::read_to_string(&path).ok()?).ok()?.forks.pop()?.at))
    });
    match newest.filter(|(_, end)| Some(*end) > outlook.position) {
        Some((timeline, end)) => Ok(Mounted { timeline, replayed_to: end, log: log.to_string_lossy().into_owned() }),
        None => Err(failure("its recovery ended before the target")),
    }
}

fn is_in_production(root: &Path) -> bool {
    Control::read(Files::Local(root)).is_ok_and(|control| control.is_some_and(|control| control.is_in_production()))
}
