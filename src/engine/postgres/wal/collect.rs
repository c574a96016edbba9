//! Collects WAL from a running server's `pg_wal`.
//!
//! The cursor is saved only after the segments are stored, so a run that is cut short is simply repeated.

use std::collections::BTreeMap;

use tracing::{debug, debug_span};

use super::continuity::Junction;
use super::describe::{Described, FileTime, SegmentFile};
use super::scanner::Scanner;
use super::store::Cursor;
use super::timeline::{Timeline, history_name};
use crate::engine::postgres::cluster::access::Access;
use crate::engine::postgres::cluster::files::{Entry, Files};
use crate::engine::postgres::cluster::limits;
use crate::engine::postgres::{NEW_TIMELINE, Postgres};
use crate::error::{Code, Error, Result};
use crate::model::{Fork, Generation, Monitor, Range, words};

/// The number of the first segment that was ever collected, as a later generation records it.
pub fn first_collected(generation: &Generation) -> u64 {
    generation.members.first().map_or(generation.number, |member| member.since)
}

impl Cursor {
    fn at(newest: Generation) -> Self {
        Self { last: BTreeMap::from([(newest.stream.branch.to_string(), newest.number)]), newest }
    }

    /// The cursor after `newest` has been collected as segment `number` of `timeline`.
    fn advanced(before: Option<Self>, timeline: u32, number: u64, newest: Generation) -> Self {
        let mut last = before.map(|cursor| cursor.last).unwrap_or_default();
        last.insert(timeline.to_string(), number);
        Self { newest, last }
    }

    /// The first segment of `timeline` or its ancestors that has not been dealt with.
    pub fn next_on(&self, timeline: &Timeline) -> Option<u64> {
        let ancestors = timeline.forks.iter().map(|fork| (fork.branch, fork.next));
        let mut next = None;
        for (id, end) in ancestors.chain([(timeline.id, u64::MAX)]) {
            if let Some(last) = self.last.get(&id.to_string()) {
                next = next.max(Some(last.saturating_add(1).min(end)));
            }
        }
        next
    }
}

pub struct Collected {
    pub newest: Generation,
    /// Whether this run has collected any segment.
    pub is_new: bool,
    /// Segments that the server no longer has, or has only damaged.
    pub lost: Vec<Range>,
    pub warnings: Vec<String>,
}

impl Postgres<'_> {
    /// Where collection stands for this cluster, by our own record or else by the catalog's.
    pub fn cursor_for(&self, system: u64, known: Option<&Generation>) -> Option<Cursor> {
        let is_ours = |cursor: &Cursor| cursor.newest.stream.signature == system.to_string();
        self.store.cursor().filter(is_ours).or_else(|| known.cloned().map(Cursor::at).filter(is_ours))
    }

    /// Reads a timeline's history from the cluster's `pg_wal`, or else from the copy that `archive-wal` stored.
    pub fn timeline(&self, files: Files, system: u64, segment_size: u64, id: u32) -> Result<Timeline> {
        let stored = || std::fs::read_to_string(self.store.history_path(system, id)).ok();
        let history = if id == 1 { None } else { files.text(&format!("pg_wal/{}", history_name(id)))?.or_else(stored) };
        Timeline::new(system, segment_size, id, &history.unwrap_or_default())
    }

    /// Copies and checks the segments up to `last`. With nothing collected before, it begins at `first`.
    pub fn collect(
        &self,
        primary: &Access,
        timeline: &Timeline,
        first: u64,
        last: u64,
        known: Option<&Generation>,
        monitor: &dyn Monitor,
    ) -> Result<Collected> {
        let files = primary.files();
        let mut cursor = self.cursor_for(timeline.system, known);
        let next = cursor.as_ref().and_then(|cursor| cursor.next_on(timeline)).unwrap_or(first.min(last));
        let _span = debug_span!("collect_wal", timeline = timeline.id, next, last).entered();
        if let Some(cursor) = &cursor {
            self.check_same_history(cursor, timeline, last)?;
        }
        let present: BTreeMap<String, Entry> =
            files.list("pg_wal")?.into_iter().map(|entry| (entry.name.clone(), entry)).collect();
        let since = self.first_ever_collected(cursor.as_ref(), timeline, next)?;
        let mut scanner = Scanner::default();
        let mut lost = Vec::new();
        let mut warnings = Vec::new();
        let mut is_new = false;
        monitor.task("Collecting WAL", Some((last + 1).saturating_sub(next).saturating_mul(timeline.segment_size)));
        for number in next..=last {
            monitor.check()?;
            let owner = timeline.owner_of(number);
            let name = owner.file_name(number);
            let mut generation = None;
            if let Some(entry) = present.get(&name)
                && let Some(bytes) = files.read(&format!("pg_wal/{name}"), 0, timeline.segment_size)?
            {
                let in_use = (owner.id == timeline.id).then_some(entry.modified);
                let time = FileTime { latest: files.at_the_latest(entry.modified)?, in_use };
                let file = SegmentFile { bytes: &bytes, number, time, since };
                match owner.describe(&mut scanner, &file).and_then(Described::into_complete) {
                    Ok(mut described) => {
                        if let Some(Cursor { newest, .. }) = &cursor {
                            if number == next {
                                let junction = Junction { files, timeline, newest, is_slot_behind: first < next };
                                self.check_continuity(&junction, &mut described)?;
                            } else if timeline.is_preceded_by(number, newest) {
                                described.check_follows(newest);
                            }
                        }
                        self.note_undone(&mut described.generation, &bytes)?;
                        if number == last {
                            described.note_limits(limits::of_server(&primary.server, &limits::UNLOGGED));
                        }
                        generation = Some(self.store.add(described.generation, &bytes)?);
                    }
                    Err(error) if number == last => {
                        return Err(
                            error.hint("The server's own WAL is damaged. Check its disk, and take a full backup.")
                        );
                    }
                    Err(error) => warnings.push(error.to_string()),
                }
            }
            // `archive-wal` may have stored the segment while the server still had it.
            match generation.or_else(|| self.store.described(&name).filter(|stored| stored.stream == owner.stream())) {
                Some(newest) => {
                    debug!(segment = %name, "collected the segment");
                    let notes = newest.wal_notes();
                    warnings.extend(notes.first_break.map(|first_break| first_break.describe(number)));
                    warnings.extend(notes.undone.map(|undone| undone.describe(number)));
                    cursor = Some(Cursor::advanced(cursor, owner.id, number, newest));
                    is_new = true;
                }
                None => {
                    debug!(segment = %name, "the segment is lost");
                    lost.push(Range::single(number));
                }
            }
            monitor.advance(timeline.segment_size);
        }
        let cursor = cursor.filter(|cursor| cursor.newest.number == last).ok_or_else(|| {
            Error::failed(format!("the server no longer has WAL segment {}", timeline.file_name(last)))
                .hint("Run it again; with slot = false, check archive_command.")
        })?;
        self.store.save_cursor(&cursor)?;
        self.store.set_met_other_history(false)?;
        let lost = Range::merge(lost);
        if !lost.is_empty() {
            warnings.push(format!(
                "WAL was lost before it could be collected: {}. No restore gets across that without a new full",
                words::generations(&lost)
            ));
        }
        Ok(Collected { newest: cursor.newest, is_new, lost, warnings })
    }

    /// The first segment that was ever collected or archived, or `next` if there has been none.
    fn first_ever_collected(&self, cursor: Option<&Cursor>, timeline: &Timeline, next: u64) -> Result<u64> {
        let stream = timeline.owner_of(next).stream();
        let archived = self.store.list()?.logs.into_iter().find(|log| log.generation.stream == stream);
        Ok(match (cursor, archived) {
            (Some(cursor), _) => first_collected(&cursor.newest),
            (None, Some(log)) => first_collected(&log.generation),
            (None, None) => next,
        })
    }

    /// Fails if the server, at segment `last`, has another history than the one that was collected for its timeline.
    /// The refusal is recorded, as evidence for the continuity check of a later roll.
    fn check_same_history(&self, cursor: &Cursor, timeline: &Timeline, last: u64) -> Result<()> {
        let newest = &cursor.newest;
        let is_other_history = newest.stream.branch == timeline.id
            && (Fork::without_unreached(&newest.forks) != timeline.forks || newest.number > last);
        if !is_other_history {
            return Ok(());
        }
        self.store.set_met_other_history(true)?;
        Err(Error::failed(format!(
            "the server is at segment {last} of timeline {}, which is not where that timeline was last seen",
            timeline.id
        ))
        .code(Code::BrokenSequence)
        .hint(format!("It was put back from a snapshot, or is a copy. Give it a timeline of its own: {NEW_TIMELINE}")))
    }
}
