//! Gathers WAL: from a server's `pg_wal` on a roll, from `archive_command`, or from what a dead cluster has left.

use std::collections::BTreeMap;
use std::path::Path;

use super::Postgres;
use super::files::{Entry, Files};
use super::segment::{Timeline, history_name};
use super::store::{Cursor, different};
use super::wal::{self, Header, Scanner};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Generation, Monitor, Range, Timestamp, words};

pub fn since(generation: &Generation) -> u64 {
    generation.members.first().map_or(generation.number, |member| member.since)
}

impl Cursor {
    fn at(newest: Generation) -> Self {
        Self { last: BTreeMap::from([(newest.stream.branch.to_string(), newest.number)]), newest }
    }

    /// The first segment of `timeline` or its ancestors that has not been dealt with.
    pub(super) fn next_on(&self, timeline: &Timeline) -> Option<u64> {
        let ancestors = timeline.forks.iter().map(|fork| (fork.branch, fork.next));
        ancestors
            .chain([(timeline.id, u64::MAX)])
            .filter_map(|(id, end)| Some(self.last.get(&id.to_string())?.saturating_add(1).min(end)))
            .max()
    }
}

pub struct Collected {
    pub newest: Generation,
    pub is_new: bool,
    /// Segments that the server no longer has, or has only damaged.
    pub lost: Vec<Range>,
    pub warnings: Vec<String>,
}

impl Postgres {
    /// Where collection stands for this cluster, by our own record or else by the catalog's.
    pub(super) fn cursor_for(&self, system: u64, known: Option<&Generation>) -> Option<Cursor> {
        let is_ours = |cursor: &Cursor| cursor.newest.stream.signature == system.to_string();
        self.store.cursor().filter(is_ours).or_else(|| known.cloned().map(Cursor::at).filter(is_ours))
    }

    pub(super) fn timeline(&self, files: Files, system: u64, segment_size: u64, id: u32) -> Result<Timeline> {
        let stored = || std::fs::read_to_string(self.store.history_path(system, id)).ok();
        let history = if id == 1 { None } else { files.text(&format!("pg_wal/{}", history_name(id)))?.or_else(stored) };
        Timeline::new(system, segment_size, id, &history.unwrap_or_default())
    }

    /// Copies and checks the segments up to `last`. With nothing collected before, it begins at `first`.
    pub(super) fn collect(
        &self,
        files: Files,
        timeline: &Timeline,
        first: u64,
        last: u64,
        known: Option<&Generation>,
        monitor: &dyn Monitor,
    ) -> Result<Collected> {
        let mut cursor = self.cursor_for(timeline.system, known);
        let next = cursor.as_ref().and_then(|cursor| cursor.next_on(timeline)).unwrap_or(first.min(last));
        let is_other_history = |cursor: &Cursor| {
            cursor.newest.stream.branch == timeline.id
                && (cursor.newest.forks != timeline.forks || cursor.newest.number > last)
        };
        if cursor.as_ref().is_some_and(is_other_history) {
            return Err(Error::failed(format!("the server is at segment {last} of timeline {}, which is not where that timeline was last seen", timeline.id))
                .code(Code::BrokenSequence)
                .hint("It was put back from a snapshot, or is a copy. Start it once in archive recovery, so that it gets a timeline of its own, or back it up as a new source."));
        }
        let present: BTreeMap<String, Entry> =
            files.list("pg_wal")?.into_iter().map(|entry| (entry.name.clone(), entry)).collect();
        let archived =
            self.store.list()?.logs.into_iter().find(|log| log.generation.stream == timeline.owner_of(next).stream());
        let first_ever = cursor
            .as_ref()
            .map(|cursor| &cursor.newest)
            .or(archived.as_ref().map(|log| &log.generation))
            .map_or(next, since);
        let (mut scanner, mut lost, mut warnings, mut is_new) = (Scanner::default(), Vec::new(), Vec::new(), false);
        monitor.task("Collecting WAL", Some((last + 1).saturating_sub(next).saturating_mul(timeline.segment_size)));
        for number in next..=last {
            monitor.check()?;
            let owner = timeline.owner_of(number);
            let name = owner.file_name(number);
            let bytes = present
                .get(&name)
                .map(|_| files.read(&format!("pg_wal/{name}"), 0, timeline.segment_size))
                .transpose()?
                .flatten();
            let described = bytes
                .as_ref()
                .zip(present.get(&name))
                .map(|(bytes, entry)| owner.describe(&mut scanner, bytes, number, first_ever, entry.modified));
            let generation = match described {
                Some(Ok((generation, None))) => Some(self.store.add(generation, &bytes.unwrap_or_default())?),
                Some(Ok((_, Some(error))) | Err(error)) if number == last => {
                    return Err(error.hint("The server's own WAL is damaged. Check its disk, and take a full backup."));
                }
                Some(Ok((_, Some(error))) | Err(error)) => {
                    warnings.push(error.to_string());
                    None
                }
                None => None,
            };
            // `archive-wal` may have brought it while the server still had it.
            match generation.or_else(|| self.store.described(&name).filter(|found| found.stream == owner.stream())) {
                Some(newest) => {
                    let mut last = cursor.take().map(|cursor| cursor.last).unwrap_or_default();
                    last.insert(owner.id.to_string(), number);
                    (cursor, is_new) = (Some(Cursor { newest, last }), true);
                }
                None => lost.push(Range::single(number)),
            }
            monitor.advance(timeline.segment_size);
        }
        let cursor = cursor.filter(|cursor| cursor.newest.number == last).ok_or_else(|| {
            Error::failed(format!("the server no longer has WAL segment {}", timeline.file_name(last)))
                .hint("Run it again; with slot = false, check archive_command.")
        })?;
        self.store.save_cursor(&cursor)?;
        let lost = Range::merge(lost);
        if !lost.is_empty() {
            warnings.push(format!(
                "WAL was lost before it could be collected: {}. No restore gets across that without a new full",
                words::generations(&lost)
            ));
        }
        Ok(Collected { newest: cursor.newest, is_new, lost, warnings })
    }

    /// Takes a file from `archive_command`. `recorded` gives the catalog's generation of that name, if it has one.
    /// Returns None for a file that is not a segment.
    pub fn archive(
        &self,
        path: &Path,
        known: Option<&Generation>,
        recorded: &dyn Fn(&Generation) -> Result<Option<Generation>>,
    ) -> Result<Option<Generation>> {
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let file = path.metadata().or_cannot("read", path)?;
        let beside = Files::Local(crate::durable::parent(path));
        let local = self.settings.data_dir.as_deref().and_then(|root| Files::Local(root).system().ok().flatten());
        let ours = local.or_else(|| {
            self.store.cursor().map(|cursor| cursor.newest).or(known.cloned())?.stream.signature.parse().ok()
        });
        let ours = ours.map_or_else(|| self.hosts().map(|hosts| hosts.primary.system), Ok)?;
        if let Some(id) = name.strip_suffix(".history").and_then(|id| u32::from_str_radix(id, 16).ok()) {
            let text = beside.text(&name)?.unwrap_or_default();
            return Timeline::new(ours, 1 << 20, id, &text)
                .and_then(|_| self.store.add_history(ours, id, text.as_bytes()))
                .map(|()| None);
        }
        // A backup's own record is in its set, and a partial segment is repeated at the start of the next timeline.
        if name.ends_with(".backup") || name.ends_with(".partial") {
            return Ok(None);
        }
        let not_wal = || {
            Error::failed(format!("{} is not a WAL file", path.display()))
                .hint("Use it as archive_command = 'lastset archive-wal SOURCE %p'.")
        };
        let id = wal::timeline_of(&name).ok_or_else(not_wal)?;
        let bytes = beside.read(&name, 0, file.len().min(1 << 30))?.unwrap_or_default();
        let header = Header::read(&bytes).ok_or_else(|| not_wal().code(Code::ReadVerifyFailure))?;
        let stored = std::fs::read_to_string(self.store.history_path(ours, id)).ok();
        let history = stored.map_or_else(|| beside.text(&history_name(id)), |text| Ok(Some(text)))?;
        let timeline = Timeline::new(ours, header.segment_size, id, &history.unwrap_or_default())?;
        let number = header.number();
        if header.system == ours && timeline.file_name(number) != name {
            return Err(Error::failed(format!("{name} holds segment {}", timeline.file_name(number)))
                .code(Code::BrokenSequence)
                .hint("It has been recycled or renamed."));
        }

        // So that the record that runs from the last segment into this one is checked too.
        let mut scanner = Scanner::default();
        let before =
            self.store.logs.join(timeline.owner_of(number.saturating_sub(1)).file_name(number.saturating_sub(1)));
        let _ = std::fs::read(before).map(|bytes| scanner.scan(&bytes, |_| {}));
        let first_ever = known.filter(|known| known.stream.signature == ours.to_string()).map_or(number, since);
        let written = file.modified().map(Timestamp::from).unwrap_or_default();
        let refuse = |error: Error| {
            if error.hint.is_some() {
                error
            } else {
                error.hint("Nothing was stored. Check which server runs this archive_command.")
            }
        };
        match timeline
            .describe(&mut scanner, &bytes, number, first_ever, chrono::SubsecRound::trunc_subsecs(written, 6))
            .map_err(refuse)?
        {
            (_, Some(flaw)) => Err(refuse(flaw)),
            (generation, None) => match recorded(&generation)? {
                Some(old) if old.digest == generation.digest => Ok(Some(old)),
                Some(_) => Err(different(&name)),
                None => self.store.add(generation, &bytes).map(Some),
            },
        }
    }
}
