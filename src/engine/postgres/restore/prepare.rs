//! Makes a staged base ready to start: checks it, gives it its WAL, and sets an exact target. The server itself does
//! the replay.
//!
//! Nothing that the base's list vouches for is changed, only added to, so this can be run again.

use std::fs;
use std::path::Path;

use tracing::debug;

use super::configure::{Setup, append};
use super::install::Placement;
use super::tablespaces::Tablespaces;
use super::verify::{damaged, read_list, verify};
use crate::engine::postgres::cluster::layout::RECOVERY_FOLDER;
use crate::engine::postgres::cluster::neighbours::Neighbours;
use crate::engine::postgres::cluster::volumes::{Link, Volumes, contents};
use crate::engine::postgres::wal::timeline::{history_name, history_text};
use crate::engine::postgres::{Detail, Postgres};
use crate::engine::{ExpectedRecovery, Recovery, RecoveryEnd};
use crate::error::{IoContext, Result};
use crate::model::{Base, Generation, Monitor, words};
use crate::sys::durable;

/// Bounds the number of history files that are written for timelines which the restore does not pass through.
const MOST_HISTORIES: u32 = 10_000;

impl Postgres<'_> {
    pub fn prepare_recovery(
        &self,
        base: &Base,
        staged: &Path,
        recovery: &Recovery,
        monitor: &dyn Monitor,
    ) -> Result<ExpectedRecovery> {
        let detail = Detail::of(base)?;
        let list = read_list(base, staged)?;
        verify(&list, staged, monitor)?;
        let folder = staged.join(RECOVERY_FOLDER);
        durable::remove(&folder)?;
        durable::remove(&staged.join("pg_wal"))?;
        for name in list.folders.iter().map(String::as_str).chain([RECOVERY_FOLDER]) {
            fs::create_dir_all(staged.join(name)).or_cannot("create the folder", &staged.join(name))?;
        }
        let last = &recovery.logs.last().ok_or_else(|| damaged(&folder))?.generation;
        let is_standby = recovery.ending == RecoveryEnd::Standby;
        let upstream = if is_standby { Some(self.upstream(base, last)?) } else { None };
        // A standby's recovery never ends, so its WAL goes where the server itself recycles it.
        let wal_folder = if is_standby { staged.join("pg_wal") } else { folder.clone() };
        let replay = self.lay_out_wal(&wal_folder, base, detail.end, recovery, monitor)?;
        debug!(stop = %replay.stop, timeline = last.stream.branch, "chose the last record to replay");
        let highest_branch = if is_standby { last.stream.branch } else { recovery.highest_branch };
        write_histories(&wal_folder, last, highest_branch)?;

        if let Some(upstream) = &upstream {
            fill_in_histories(&wal_folder, last)?;
            let is_created = |oid: &str| replay.created.iter().any(|created| created.oid.to_string() == oid);
            upstream.check_tablespaces(&self.source, |oid| list.tablespaces.contains_key(oid) || is_created(oid))?;
        }
        let Tablespaces { locations, moved_inside } =
            self.place_tablespaces(&list, &replay, recovery, detail.version)?;
        let volumes = Volumes::of(recovery.destination, recovery.is_in_place)?;
        Neighbours::find().check_restore(recovery.destination, &volumes, &locations, detail.version)?;
        let mut notes = layout_notes(recovery, &volumes, &detail);
        if !moved_inside.is_empty() {
            let former = Vec::from_iter(moved_inside.iter().map(|location| location.display().to_string()));
            notes.push(format!(
                "{} now inside the data directory, under pg_tblspc: {}. --tablespace-map OLD=NEW chooses another place",
                words::count(moved_inside.len(), "tablespace is", "tablespaces are"),
                words::few(&former)
            ));
        }
        Placement { homes: locations, is_in_place: recovery.is_in_place, is_standby }.write(&folder)?;
        let mut expected_recovery = ExpectedRecovery {
            position: Some(replay.stop),
            last_commit: replay.last_commit,
            timeline: last.stream.branch,
            ending: recovery.ending,
            notes,
            ..ExpectedRecovery::default()
        };
        let setup = Setup { staged, list: &list, detail: &detail, recovery, replay: &replay, upstream };
        setup.configure(&mut expected_recovery)?;
        Ok(expected_recovery)
    }
}

/// Writes the history files that replay needs. `last` is the last segment to be replayed.
fn write_histories(folder: &Path, last: &Generation, highest_branch: u32) -> Result<()> {
    for (index, fork) in last.forks.iter().enumerate().skip(1) {
        append(&folder.join(history_name(fork.branch)), &history_text(&last.forks[..index]))?;
    }
    // The server takes the first number that has no history file for its new timeline, and only asks whether
    // each exists. Without these files it would reuse the number of a timeline that the catalog knows.
    let target = last.stream.branch;
    for id in target.max(2)..=highest_branch.clamp(target, target.saturating_add(MOST_HISTORIES)) {
        append(&folder.join(history_name(id)), &history_text(&last.forks))?;
    }
    Ok(())
}

/// A standby looks for the latest timeline by counting up to the first that has no history file. So it needs a file
/// for each abandoned timeline below its own, although it reads none of them.
fn fill_in_histories(folder: &Path, last: &Generation) -> Result<()> {
    for id in 2..last.stream.branch.min(MOST_HISTORIES) {
        let path = folder.join(history_name(id));
        if !path.exists() {
            let earlier = last.forks.partition_point(|fork| fork.branch < id);
            append(&path, &history_text(&last.forks[..earlier]))?;
        }
    }
    Ok(())
}

/// Says what becomes of the links and mount points in the data directory.
fn layout_notes(recovery: &Recovery, volumes: &Volumes, detail: &Detail) -> Vec<String> {
    let name = |path: &Path| path.strip_prefix(recovery.destination).unwrap_or(path).display().to_string();
    let mut notes = Vec::new();
    for volume in volumes.kept.iter().filter(|volume| contents(volume).is_ok_and(|old| !old.is_empty())) {
        let aside = durable::resolve(volume).join(".lastset.displaced-*");
        notes.push(format!("{} stays on its own disk, and what it held is in {}", name(volume), aside.display()));
    }
    for Link { path, target } in &volumes.dropped {
        notes.push(format!("{} was a link to {}, and is no longer", name(path), target.display()));
    }
    let wal = recovery.destination.join("pg_wal");
    if let Some(target) = &detail.wal_link
        && recovery.is_in_place
        && wal.symlink_metadata().is_err()
    {
        notes.push(format!("pg_wal is a plain folder here, and was a link to {target} on the source"));
    }
    notes
}
