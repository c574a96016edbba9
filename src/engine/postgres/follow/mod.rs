//! Following: the server's WAL over the replication protocol, as it is written.
//!
//! [`receiver`] writes the stream into [`partial`] files, and [`follower`] stores each finished one as a live log. The
//! follower keeps a record of its own of how far it has come, since it runs beside rolls and backups. Each of those
//! takes that over first, and a *fold* does nothing else than that and advancing the slot.

mod follower;
mod partial;
mod receiver;

use std::path::PathBuf;

use chrono::TimeDelta;

use super::server::hosts::Hosts;
use super::wal::collect::first_collected;
use super::wal::describe::{Described, FileTime, SegmentFile};
use super::wal::scanner::Scanner;
use super::wal::timeline::Timeline;
use super::{Postgres, SHORT_WAIT, slot};
use crate::engine::{CutPiece, Folded, FollowedEngine, Follower, LiveLogs, LogFile, ServerEngine, Uncollected};
use crate::error::{Error, IoContext, Result};
use crate::model::{Digest, Generation, Lsn, Monitor, Piece, StreamName, Timestamp, now};

impl FollowedEngine for Postgres<'_> {
    fn followed_logs_after(&self, _number: u64) -> Result<LiveLogs> {
        Ok(LiveLogs::default())
    }

    fn describe_fully(&self, log: &LogFile) -> Result<Generation> {
        Ok(log.generation.clone())
    }

    fn start_following(&self, known: Option<&Generation>) -> Result<Option<Box<dyn Follower + '_>>> {
        let Some(follower) = follower::WalFollower::start(self, known)? else { return Ok(None) };
        Ok(Some(Box::new(follower)))
    }

    fn merge(&self, _logs: &[LogFile], _monitor: &dyn Monitor) -> Result<()> {
        Ok(())
    }

    /// Among several hosts, a fold also finds out whether another has taken over while the old one goes on streaming.
    fn is_fold_due(&self, _interval: TimeDelta) -> Result<bool> {
        let Some(cursor) = self.store.cursor() else { return Ok(false) };
        Ok(self.can_fail_over() || self.streamed_beyond(&cursor.newest).is_some())
    }

    fn fold(&self, _monitor: &dyn Monitor) -> Result<Folded> {
        let Hosts { primary, standbys, absent, .. } = self.hosts_to_follow()?;
        self.take_over_streamed()?;
        let Some(cursor) = self.store.cursor() else { return Ok(Folded::default()) };
        let stream = &cursor.newest.stream;
        let is_same = primary.system.to_string() == stream.signature && primary.timeline()? == stream.branch;
        if !is_same || !self.has_slot(&primary)? {
            return Ok(Folded { generations: None, needs_roll: true });
        }
        if absent.is_empty() {
            self.store.set_hosts_missed_since(None)?;
        } else if self.store.hosts_missed_since().is_none() {
            self.store.set_hosts_missed_since(cursor.newest.covered_until())?;
        }
        if let Some(name) = &self.settings.slot {
            let next = Lsn((cursor.newest.number + 1) * primary.segment_size());
            slot::advance(&primary, name, next)?;
            for standby in &standbys {
                // The next roll warns of a standby that fails.
                let _ = slot::keep_on_standby(standby, name).and_then(|()| slot::advance(standby, name, next));
            }
        }
        Ok(Folded::default())
    }

    fn spent_files(&self) -> Result<Vec<PathBuf>> {
        let files = partial::list(&self.stream_folder)?.into_iter();
        Ok(files.filter(|file| Some(file.header.number()) <= self.last_closed_on(file)).map(|file| file.path).collect())
    }

    fn cut_piece(&self, open: &Generation, from: u64) -> Result<Option<CutPiece>> {
        let Some((Piece { to, .. }, extent)) = open.piece.zip(open.extent) else { return Ok(None) };
        let segment_size = extent.end.0.saturating_sub(extent.start.0);
        let path = partial::path_of(&self.stream_folder, &open.stream, open.number, segment_size);
        let mut bytes = if path.exists() { partial::read(&path, to)? } else { Vec::new() };
        let Some((earlier, later)) = bytes.split_at_checked(from as usize) else { return Ok(None) };
        let mut hasher = blake3::Hasher::new();
        let before = hasher.update(earlier).finalize().into();
        if Digest::from(hasher.update(later).finalize()) != open.digest {
            return Ok(None);
        }
        let generation = Generation { piece: Some(Piece { from, to, before }), ..open.clone() };
        let name = super::file_names::file_name(open.stream.branch, open.number, segment_size);
        let log = LogFile { generation, path: format!("{name}.partial.{from:010}").into(), size: to - from };
        Ok(Some(CutPiece { log, bytes: bytes.split_off(from as usize) }))
    }
}

impl Timeline {
    /// Describes as much as `bytes` has of the segment after `before`, as one piece.
    fn describe_next(
        &self,
        scanner: &mut Scanner,
        before: &Generation,
        bytes: Vec<u8>,
        time: Timestamp,
    ) -> Result<Described> {
        let mut described = self.describe_partial(scanner, before.number + 1, first_collected(before), bytes, time)?;
        described.check_follows(before);
        Ok(described)
    }

    fn describe_partial(
        &self,
        scanner: &mut Scanner,
        number: u64,
        since: u64,
        mut bytes: Vec<u8>,
        time: Timestamp,
    ) -> Result<Described> {
        let piece = Piece::whole(bytes.len() as u64);
        let digest = blake3::hash(&bytes).into();
        bytes.resize(self.segment_size as usize, 0);
        // The stream may have been any time behind, so only the records say what the segment covers.
        let file = SegmentFile { bytes: &bytes, number, time: FileTime { latest: time, in_use: None }, since };
        let mut described = self.describe(scanner, &file)?;
        described.generation.digest = digest;
        described.generation.piece = Some(piece);
        described.has_more = described.scan_error.is_some() && scanner.has_more(&bytes);
        Ok(described)
    }
}

impl Postgres<'_> {
    /// Commits may be waiting for the stream, so a dead host gets little time if there are others.
    fn hosts_to_follow(&self) -> Result<Hosts> {
        let timeout = self.settings.query_timeout;
        Hosts::find(&self.settings.url, if self.can_fail_over() { timeout.min(SHORT_WAIT) } else { timeout })
    }

    /// The last segment that was streamed whole, if that goes on from `collected`.
    fn streamed_beyond(&self, collected: &Generation) -> Option<Generation> {
        self.store
            .streamed()
            .filter(|streamed| streamed.stream == collected.stream && streamed.number > collected.number)
    }

    /// The last segment that was collected or streamed.
    fn newest_closed(&self) -> Option<Generation> {
        let collected = self.store.cursor()?.newest;
        Some(self.streamed_beyond(&collected).unwrap_or(collected))
    }

    fn last_closed_on(&self, file: &partial::Listed) -> Option<u64> {
        let newest = self.newest_closed().filter(|newest| newest.stream.signature == file.stream.signature)?;
        if newest.stream == file.stream {
            return Some(newest.number);
        }
        self.store.cursor()?.last.get(&file.stream.branch.to_string()).copied()
    }

    /// Where the partial files of a timeline end, if it has any.
    pub(super) fn streamed_end(&self, stream: &StreamName) -> Result<Option<Lsn>> {
        let files = partial::list(&self.stream_folder)?;
        Ok(files.iter().filter(|file| file.stream == *stream).map(|file| file.end).max())
    }

    /// Moves the cursor on to what has been streamed. The caller holds the source's lock.
    pub(super) fn take_over_streamed(&self) -> Result<()> {
        let Some(mut cursor) = self.store.cursor() else { return Ok(()) };
        let Some(streamed) = self.streamed_beyond(&cursor.newest) else { return Ok(()) };
        cursor.last.insert(streamed.stream.branch.to_string(), streamed.number);
        cursor.newest = streamed;
        self.store.save_cursor(&cursor)
    }

    /// Adds the streamed segments that are not among the live logs, or were not a moment ago.
    pub(super) fn add_streamed(&self, known: &Generation, uncollected: &mut Uncollected) -> Result<()> {
        let files = partial::list(&self.stream_folder)?;
        let streams = if files.is_empty() { Vec::new() } else { self.log_history.streams(&self.source)? };
        for file in files.iter().filter(|file| Some(file.header.number()) >= self.last_closed_on(file)) {
            let partial::Listed { path, stream, header, .. } = file;
            let Some(forks) = streams.iter().find(|known| known.name == *stream).map(|known| known.forks.clone())
            else {
                continue;
            };
            let timeline =
                Timeline { system: header.system, segment_size: header.segment_size, id: stream.branch, forks };
            match self.describe_streamed(&timeline, file, known) {
                Ok((log, damage)) => {
                    if let Some(error) = damage {
                        uncollected.unreadable.push((path.clone(), error));
                        uncollected.damaged_streamed.push(log.clone());
                    }
                    uncollected.streamed.push(log);
                }
                Err(error) => uncollected.unreadable.push((path.clone(), error)),
            }
        }
        Ok(())
    }

    /// Also returns the damage at which its records stop, if they do not simply end.
    fn describe_streamed(
        &self,
        timeline: &Timeline,
        file: &partial::Listed,
        known: &Generation,
    ) -> Result<(LogFile, Option<Error>)> {
        let partial::Listed { path, header, .. } = file;
        let number = header.number();
        let bytes = partial::read(path, header.segment_size)?;
        let size = bytes.len() as u64;
        let time = path.metadata().or_cannot("read", path)?.modified().map_or(now(), Timestamp::from);
        // A commit may begin in the segment before.
        let previous =
            partial::path_of(&self.stream_folder, &file.stream, number.saturating_sub(1), header.segment_size);
        let mut scanner = Scanner::default();
        if !partial::read(&previous, header.segment_size).is_ok_and(|bytes| scanner.scan(&bytes, |_| {}).is_ok()) {
            scanner = self.scanner_before(timeline, number);
        }
        let mut described = timeline.describe_partial(&mut scanner, number, first_collected(known), bytes, time)?;
        if timeline.is_preceded_by(number, known) {
            described.check_follows(known);
        }
        let damage = described.scan_error.filter(|_| described.has_more);
        let damage =
            damage.map(|error| Error::damaged(format!("{error}; more was streamed, so later commits are left out")));
        Ok((LogFile { generation: described.generation, path: path.clone(), size }, damage))
    }
}
