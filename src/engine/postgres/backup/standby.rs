//! Reads the tables of a full from a standby, to spare the primary.
//!
//! The backup is still the primary's: it begins and ends there, and has the primary's WAL, control file and config. A
//! standby's files serve as well as the primary's own once it has written out all that it replayed up to the backup's
//! checkpoint, and for as long as it replays nothing but that primary's WAL.

use std::time::{Duration, Instant};

use tracing::debug_span;

use crate::engine::postgres::cluster::access::{self, Access};
use crate::engine::postgres::server::hosts::{self, Answers};
use crate::engine::postgres::server::session::Server;
use crate::engine::postgres::wal::timeline::Timeline;
use crate::engine::postgres::{Postgres, file_names};
use crate::error::{Error, Result};
use crate::model::{Lsn, Monitor, words};

/// A standby may take this many times `query_timeout` to catch up.
const LAG_FACTOR: u32 = 5;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Whether a file or folder is read from the standby.
pub fn has_tables(path: &str) -> bool {
    matches!(path.split('/').next(), Some("base" | "pg_tblspc"))
}

impl Postgres<'_> {
    /// Chooses a standby and makes it ready for a backup that the primary has begun at `start`. The standby is in
    /// backup mode until [`finish`].
    pub fn prepare_standby(
        &self,
        url: &str,
        primary: &Server,
        timeline: &Timeline,
        start: Lsn,
        monitor: &dyn Monitor,
    ) -> Result<Access<'_>> {
        let standby = self.choose_standby(url, primary)?;
        let server = &standby.server;
        // The base has the primary's control file, by which its pages would be judged.
        if server.has_checksums() != primary.has_checksums() {
            return Err(Error::failed(format!(
                "data checksums are on for only one of the primary and the standby at {}",
                server.address()
            )));
        }
        monitor.task(&format!("Waiting for the standby at {}", server.address()), None);
        self.wait_for_replay(server, primary.checkpoint()?, monitor)?;
        // On a standby this forces a restartpoint, which takes no further privilege.
        server.start_backup(monitor)?;
        let id = standby.control_since(start)?.timeline();
        let standby_timeline = self.timeline(standby.files(), server.system, server.segment_size(), id)?;
        if standby_timeline.id != timeline.id || standby_timeline.forks != timeline.forks {
            return Err(has_diverged(server));
        }
        check_no_later_timeline(&standby, timeline)?;
        Ok(standby)
    }

    /// A standby on this machine is preferred, since its files can be read directly.
    fn choose_standby(&self, url: &str, primary: &Server) -> Result<Access<'_>> {
        let Answers { mut servers, absent } = hosts::ask_all(url, self.settings.query_timeout)?;
        servers.retain(|server| server.is_standby && server.system == primary.system);
        if let Some(root) = self.settings.data_dir.as_deref()
            && let Some(index) = servers.iter().position(|server| access::is_data_dir_of(root, server))
        {
            return Ok(Access { server: servers.swap_remove(index), root: Some(root) });
        }
        let Some(server) = servers.into_iter().next() else {
            return Err(
                hosts::joined(&absent).unwrap_or_else(|| Error::failed("no host of it is a standby of this cluster"))
            );
        };
        server.check_may_read_files()?;
        Ok(Access { server, root: None })
    }

    fn wait_for_replay(&self, standby: &Server, record: Lsn, monitor: &dyn Monitor) -> Result<()> {
        let _span = debug_span!("wait_for_replay", standby = %standby.address(), %record).entered();
        let limit = self.settings.query_timeout.to_std().unwrap_or_default().saturating_mul(LAG_FACTOR);
        let started = Instant::now();
        while standby.lsn("SELECT pg_last_wal_replay_lsn()::text", &[])? <= record {
            monitor.check()?;
            if started.elapsed() > limit {
                return Err(Error::failed(format!(
                    "the standby at {} has not replayed the backup's checkpoint within {}",
                    standby.address(),
                    words::seconds(limit.as_secs_f64())
                )));
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }
}

/// Ends the standby's backup mode, and makes sure that the files that were read belong to the primary's history.
pub fn finish(standby: &Access, timeline: &Timeline) -> Result<()> {
    if !standby.server.is_in_recovery()? {
        return Err(has_diverged(&standby.server));
    }
    standby.server.stop_backup()?;
    check_no_later_timeline(standby, timeline)
}

/// Fails if the standby has WAL of a later timeline. That happens when it follows another standby that was promoted.
fn check_no_later_timeline(standby: &Access, timeline: &Timeline) -> Result<()> {
    let segments = standby.files().list("pg_wal")?;
    if segments.iter().any(|entry| file_names::timeline_of(&entry.name) > Some(timeline.id)) {
        return Err(has_diverged(&standby.server));
    }
    Ok(())
}

fn has_diverged(standby: &Server) -> Error {
    Error::failed(format!("the standby at {} has left the primary's timeline", standby.address()))
        .hint("If there was a failover, run the backup again.")
}
