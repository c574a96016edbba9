//! The WAL that no roll has collected: what a cluster has in `pg_wal`, and what was saved of it before a restore.

use std::path::{Path, PathBuf};

use tracing::debug;

use super::collect::first_collected;
use super::continuity::Junction;
use super::describe::{Described, FileTime, SegmentFile};
use super::scanner::{Header, LARGEST_SEGMENT, LONG_HEADER_SIZE, SMALLEST_SEGMENT, Scanner};
use super::timeline::Timeline;
use crate::engine::postgres::cluster::control::Control;
use crate::engine::postgres::cluster::files::{Entry, Files};
use crate::engine::postgres::cluster::layout::RECOVERY_FOLDER;
use crate::engine::postgres::cluster::lock_file::{self, Usage};
use crate::engine::postgres::{Postgres, file_names};
use crate::engine::{LiveLogs, LogEnd, LogFile, Uncollected};
use crate::error::{Error, IoContext, Result};
use crate::model::{Generation, Lsn, now, words};

/// A segment in `pg_wal` that has been read through.
struct ScannedSegment {
    log: LogFile,
    /// Whether the records end before the segment does.
    is_open: bool,
    last_commit: Option<Lsn>,
}

impl Postgres<'_> {
    pub fn uncollected(&self, known: &Generation) -> Result<Uncollected> {
        let LiveLogs { logs: tails, unreadable, .. } = self.tails.list()?;
        let mut uncollected = Uncollected { tails, unreadable, ..Uncollected::default() };
        if let Some(root) = &self.settings.data_dir
            && let Err(error) = self.add_pg_wal(root, known, &mut uncollected)
        {
            uncollected.unreadable.push((PathBuf::new(), error));
        }
        self.add_streamed(known, &mut uncollected)?;
        let is_same = |a: &Generation, b: &Generation| a.stream == b.stream && a.number == b.number;
        uncollected.tails.retain(|LogFile { generation: tail, .. }| {
            tail.stream.signature == known.stream.signature
                && !uncollected.logs.iter().any(|log| is_same(&log.generation, tail))
        });
        Ok(uncollected)
    }

    /// Saves an uncollected segment before a restore displaces it. Returns whether it was closed and so has joined the
    /// live logs. An open segment is saved among the tails.
    pub fn keep(&self, log: &LogFile) -> Result<bool> {
        if log.path.starts_with(&self.tails.logs) || log.generation.piece.is_some() {
            return Ok(false);
        }
        let bytes = std::fs::read(&log.path).or_cannot("read", &log.path)?;
        if log.generation.digest != blake3::hash(&bytes).into() {
            return Err(Error::failed(format!("{} has changed since it was checked", log.path.display())));
        }
        let is_closed = Scanner::default().scan(&bytes, |_| {}).is_ok();
        self.tails.remove(&self.tails.logs.join(log.path.file_name().unwrap_or_default()))?;
        let store = if is_closed { &self.store } else { &self.tails };
        store.add(log.generation.clone(), &bytes)?;
        debug!(path = %log.path.display(), is_closed, "saved an uncollected segment");
        Ok(is_closed)
    }

    /// Adds the sound WAL in the data directory that has not been collected, up to its last commit.
    fn add_pg_wal(&self, root: &Path, known: &Generation, uncollected: &mut Uncollected) -> Result<()> {
        let Ok(system) = known.stream.signature.parse() else { return Ok(()) };
        let Some(extent) = known.extent else { return Ok(()) };
        // A restore that has not been promoted has only the copies that it was given, which may have been altered.
        if root.join(RECOVERY_FOLDER).exists() && root.join("recovery.signal").exists() {
            return Ok(());
        }
        // The time and the usage are taken first, so the segments that are read have every commit up to this time.
        let seen = now();
        let usage = lock_file::usage(root);
        let files = Files::Local(root);
        let entries = files.list("pg_wal")?;
        let Some(id) = entries.iter().filter_map(|entry| file_names::timeline_of(&entry.name)).max() else {
            return Ok(());
        };
        let segment_size = extent.end.0.saturating_sub(extent.start.0).clamp(SMALLEST_SEGMENT, LARGEST_SEGMENT);
        let timeline = self.timeline(files, system, segment_size, id)?;
        let collected = self.cursor_for(system, Some(known)).and_then(|cursor| cursor.next_on(&timeline));
        let fork = known.forks.iter().find(|fork| fork.branch == id);
        let Some(next) = collected.or(fork.map(|fork| fork.next)) else { return Ok(()) };
        let folder = PgWal { engine: self, root, timeline: &timeline, is_primary: is_primary(root, system), usage };
        let mut damaged = Vec::new();
        let mut segments = folder.read(&entries, next, known, &mut damaged)?;

        let is_in_sequence =
            |index: usize, segment: &ScannedSegment| segment.log.generation.number == next + index as u64;
        let is_unbroken =
            damaged.is_empty() && segments.iter().enumerate().all(|(index, segment)| is_in_sequence(index, segment));
        let last_written = segments.last().and_then(|last| last.log.generation.covered_until());
        // After a closed segment, the next may have been deleted.
        let has_ended = usage == Usage::Stopped && segments.last().is_some_and(|last| last.is_open);
        // What lies beyond a hole is of no use, but shows that there is one.
        let last_useful = segments.iter().enumerate().rposition(|(index, segment)| {
            segment.log.generation.has_target_or_break() || !is_in_sequence(index, segment)
        });
        segments.truncate(last_useful.map_or(0, |last| last + 1));
        if folder.is_primary && is_unbroken {
            uncollected.end = Some(LogEnd {
                stream: timeline.stream(),
                number: (next + segments.len() as u64).saturating_sub(1),
                alive: last_written,
                running: matches!(usage, Usage::Running(_)).then_some(seen),
                stopped: has_ended.then_some(seen),
            });
        }
        uncollected.is_superseded = id < known.stream.branch;
        uncollected.warning = abandoned_commits(root, id, known, &segments);
        uncollected.logs = segments.into_iter().map(|segment| segment.log).collect();
        uncollected.unreadable.extend(damaged);
        Ok(())
    }
}

/// Whether the WAL in `root` was written by the server itself, and not sent or restored to it.
fn is_primary(root: &Path, system: u64) -> bool {
    let Ok(Some(control)) = Control::read(Files::Local(root)) else { return false };
    control.system() == system
        && !control.is_replaying()
        && !["standby.signal", "recovery.signal"].iter().any(|name| root.join(name).exists())
}

/// After a failover, the old primary's directory may hold commits that never reached its successor.
fn abandoned_commits(root: &Path, timeline: u32, known: &Generation, segments: &[ScannedSegment]) -> Option<String> {
    let current = known.stream.branch;
    let fork = known.forks.iter().find(|fork| fork.branch == timeline).map(|fork| fork.at);
    let last = segments.iter().rfind(|segment| segment.last_commit.is_some())?;
    if timeline >= current || last.last_commit < fork {
        return None;
    }
    Some(format!(
        "{} is on timeline {timeline}, which the source has left, and has commits up to {} that timeline {current} \
         lacks. To restore those instead, add --timeline {timeline}",
        root.display(),
        words::time_with_zone(last.log.generation.extent?.last_commit?)
    ))
}

/// The `pg_wal` folder of a data directory on this machine.
struct PgWal<'a> {
    engine: &'a Postgres<'a>,
    root: &'a Path,
    timeline: &'a Timeline,
    is_primary: bool,
    usage: Usage,
}

impl PgWal<'_> {
    /// The files of the timeline and its ancestors from segment `next` on, each with its number, in order.
    fn segments_from<'e>(&self, entries: &'e [Entry], next: u64) -> Vec<(u64, &'e Entry)> {
        let mut numbered = Vec::new();
        for entry in entries {
            let Some(number) = file_names::number_of(&entry.name, self.timeline.segment_size) else { continue };
            if number >= next && self.timeline.owner_of(number).file_name(number) == entry.name {
                numbered.push((number, entry));
            }
        }
        numbered.sort_by_key(|(number, _)| *number);
        numbered
    }

    /// Scans the segments from `next` on, in order.
    fn read(
        &self,
        entries: &[Entry],
        next: u64,
        known: &Generation,
        damaged: &mut Vec<(PathBuf, Error)>,
    ) -> Result<Vec<ScannedSegment>> {
        let Timeline { system, segment_size, id, .. } = *self.timeline;
        let files = Files::Local(self.root);
        let mut scanner = Scanner::default();
        let mut segments: Vec<ScannedSegment> = Vec::new();
        for (number, entry) in self.segments_from(entries, next) {
            let name = format!("pg_wal/{}", entry.name);
            // Most files are recycled segments that the server has not written yet, which their header shows.
            let header = files.read(&name, 0, LONG_HEADER_SIZE as u64)?.and_then(|head| Header::read(&head));
            if header.is_none_or(|header| header.system != system || header.number() != number) {
                continue;
            }
            let bytes = files.read(&name, 0, segment_size)?.unwrap_or_default();
            let owner = self.timeline.owner_of(number);
            let in_use = (self.is_primary && owner.id == id).then_some(entry.modified);
            let time = FileTime { latest: entry.modified, in_use };
            let file = SegmentFile { bytes: &bytes, number, time, since: first_collected(known) };
            let Ok(mut described) = owner.describe(&mut scanner, &file) else { continue };
            if number == next {
                let junction = Junction { files, timeline: self.timeline, newest: known, is_slot_behind: false };
                self.engine.check_continuity(&junction, &mut described)?;
            }
            if self.usage == Usage::Stopped || described.scan_error.is_none() {
                self.engine.note_undone(&mut described.generation, &bytes)?;
            }
            let Described { mut generation, scan_error, last_commit, .. } = described;
            // A segment that stops early and is not the last one is damaged, not open.
            segments.pop_if(|last| last.is_open);
            let path = self.root.join(name);
            let is_open = scan_error.is_some();
            // A running server may have written on while the file was being read.
            if let Some(error) = scan_error
                && self.usage == Usage::Stopped
                && scanner.has_more(&bytes)
            {
                let message = format!("{error}; the server had written beyond that, so later commits are left out");
                damaged.push((path.clone(), Error::damaged(message)));
                // The file's time is that of records which cannot be read.
                if let Some(extent) = &mut generation.extent {
                    extent.covered_until = extent.last_commit;
                }
            }
            let log = LogFile { generation, path, size: segment_size };
            segments.push(ScannedSegment { log, is_open, last_commit });
        }
        Ok(segments)
    }
}
