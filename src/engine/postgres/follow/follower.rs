//! Makes live logs of the segments that the stream has completed, and describes the one that is open.
//!
//! It streams only where a roll has been before: on the timeline of the last collected segment, from the next one on.
//! Whatever else it meets, such as a failover, a lost slot or a server that was put back, it leaves to a roll, which has
//! the checks for all of that.

use std::path::PathBuf;
use std::time::Duration;

use tracing::debug;

use super::partial;
use super::receiver::{Ending, Received, Receiver};
use crate::engine::postgres::cluster::access::Access;
use crate::engine::postgres::cluster::limits::{self, Limits};
use crate::engine::postgres::server::conninfo;
use crate::engine::postgres::server::replication::Replication;
use crate::engine::postgres::server::session::Server;
use crate::engine::postgres::wal::continuity;
use crate::engine::postgres::wal::scanner::Scanner;
use crate::engine::postgres::wal::timeline::Timeline;
use crate::engine::postgres::{Postgres, slot};
use crate::engine::{DatabaseEngine, Follower, Progress};
use crate::error::{Error, Kind, Result};
use crate::model::{Fork, Generation, Lsn, Monitor, NamedPoint, Timestamp, now};

const PAUSE: Duration = Duration::from_millis(20);

pub struct WalFollower<'a> {
    engine: &'a Postgres<'a>,
    timeline: Timeline,
    receiver: Receiver,
    /// The server's limits that its WAL does not record.
    limits: Limits,
    /// The last closed segment.
    newest: Generation,
    /// Has read up to the end of that segment.
    scanner: Scanner,
    /// The segment after it, as far as it has been described.
    open: Option<Generation>,
    covered_until: Option<Timestamp>,
}

impl<'a> WalFollower<'a> {
    /// None if a roll is needed first.
    pub fn start(engine: &'a Postgres<'a>, known: Option<&Generation>) -> Result<Option<Self>> {
        let hosts = engine.hosts_to_follow()?;
        // The catalog is ahead if the state folder was put back, perhaps together with the server.
        let fits = |newest: &Generation| {
            known.is_some_and(|known| known.stream == newest.stream && known.number <= newest.number)
        };
        let Some(newest) = engine.newest_closed().filter(fits) else { return Ok(None) };
        let data_dir = engine.settings.data_dir.as_deref();
        let primary = Access::to_primary(hosts.primary, data_dir, true, &mut Vec::new())?;
        let server = &primary.server;
        let timeline = engine.timeline(primary.files(), server.system, server.segment_size(), server.timeline()?)?;
        let server_end = server.lsn("SELECT pg_current_wal_flush_lsn()::text", &[])?;
        let start = Lsn((newest.number + 1) * timeline.segment_size);
        let is_same_history = timeline.stream() == newest.stream
            && timeline.forks == Fork::without_unreached(&newest.forks)
            && server_end >= start
            && !continuity::has_other_copy(primary.files(), &timeline, &newest)?;
        if !is_same_history || !engine.has_slot(server)? || engine.set_aside_what_lies_beyond(&timeline, server_end)? {
            return Ok(None);
        }

        let endpoints = conninfo::endpoints(&engine.settings.url)?;
        let endpoint = endpoints.iter().find(|endpoint| endpoint.address == *server.address());
        let endpoint = endpoint.ok_or_else(|| Error::failed("the primary is not among the hosts of the url"))?;
        let limit = engine.settings.query_timeout.to_std().unwrap_or_default().max(Duration::from_secs(1));
        let connection = Replication::start(endpoint, timeline.id, start, limit)?;
        Ok(Some(Self {
            engine,
            receiver: Receiver::spawn(connection, timeline.clone(), engine.stream_folder.clone(), start, server_end),
            limits: limits::of_server(server, &limits::UNLOGGED),
            scanner: engine.scanner_before(&timeline, newest.number + 1),
            timeline,
            newest,
            open: None,
            covered_until: None,
        }))
    }

    fn open_path(&self) -> PathBuf {
        let Timeline { segment_size, .. } = self.timeline;
        partial::path_of(&self.engine.stream_folder, &self.newest.stream, self.newest.number + 1, segment_size)
    }

    /// Where the open segment begins.
    fn open_start(&self) -> u64 {
        (self.newest.number + 1) * self.timeline.segment_size
    }

    /// Stores the next segment, which has come whole.
    fn close_segment(&mut self) -> Result<()> {
        let path = self.open_path();
        let bytes = partial::read(&path, self.timeline.segment_size)?;
        let mut described =
            self.timeline.describe_next(&mut self.scanner, &self.newest, bytes.clone(), now())?.into_complete()?;
        self.engine.note_undone(&mut described.generation, &bytes)?;
        described.note_limits(self.limits.clone());
        let mut generation = Generation { piece: None, ..described.generation };
        let store = &self.engine.store;
        // A backup may have collected the segment already, and truncated it.
        if store.cursor().is_none_or(|cursor| cursor.newest.number < generation.number) {
            generation = store.add_file(generation, &path)?;
        }
        store.save_streamed(&generation)?;
        debug!(segment = generation.number, "streamed a whole segment");
        self.newest = generation;
        self.open = None;
        Ok(())
    }

    /// Takes in what has been synced. Returns whether there is more of the open segment than before.
    fn take_in(&mut self, received: Received, may_close: bool, monitor: &dyn Monitor) -> Result<bool> {
        while received.synced.0 >= self.open_start() + self.timeline.segment_size {
            monitor.check()?;
            self.close_segment()?;
        }
        let length = received.synced.0 - self.open_start();
        let described = self.open.as_ref().and_then(|open| open.piece).map_or(0, |piece| piece.to);
        // Until the stream has caught up, a pool may have more of the segment than has come here.
        let has_news = may_close && length > described && received.complete_at.is_some();
        if has_news {
            let bytes = partial::read(&self.open_path(), length)?;
            let open = self.timeline.describe_next(&mut self.scanner.clone(), &self.newest, bytes, now())?;
            self.open = Some(open.generation);
        }
        if has_news || length == described {
            self.covered_until = received.complete_at;
        }
        Ok(has_news)
    }

    fn progress(&self, has_closed: bool, needs_roll: bool) -> Progress {
        Progress {
            has_closed,
            head: NamedPoint { stream: self.newest.stream.clone(), generation: self.newest.number },
            open: self.open.clone(),
            covered_until: self.covered_until,
            troubles: Vec::new(),
            needs_roll,
            pause: PAUSE,
        }
    }
}

impl Follower for WalFollower<'_> {
    fn step(&mut self, may_close: bool, monitor: &dyn Monitor) -> Result<Progress> {
        // The last commits of a server that has just died are the ones to ship most of all.
        let is_over = self.receiver.is_over();
        let has_news = match self.take_in(self.receiver.received(), may_close || is_over, monitor) {
            // A roll reads the server's own copy, and records a gap if that is damaged too.
            Err(error) if error.kind == Kind::Damaged => {
                monitor.notice(&error.message);
                self.engine.set_aside(&self.open_path())?;
                return Ok(self.progress(false, true));
            }
            outcome => outcome?,
        };
        if has_news || !is_over {
            return Ok(self.progress(has_news, false));
        }
        if let Ending::OtherHistory(path) = self.receiver.ending()? {
            let aside = self.engine.set_aside(&path)?;
            monitor.notice(&format!(
                "the server has other WAL than was streamed before, which is now {}",
                aside.display()
            ));
        }
        Ok(self.progress(false, true))
    }
}

impl Postgres<'_> {
    pub(super) fn has_slot(&self, server: &Server) -> Result<bool> {
        let Some(name) = &self.settings.slot else { return Ok(true) };
        Ok(slot::restart(server, name)?.is_some())
    }

    /// Sets aside what was streamed beyond the end of a server that has been put back. Returns whether there was any.
    fn set_aside_what_lies_beyond(&self, timeline: &Timeline, server_end: Lsn) -> Result<bool> {
        let mut has_found = false;
        for file in partial::list(&self.stream_folder)?.iter().filter(|file| file.stream == timeline.stream()) {
            if file.end > server_end {
                self.set_aside(&file.path)?;
                has_found = true;
            }
        }
        Ok(has_found)
    }
}
