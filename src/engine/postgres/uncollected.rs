//! The WAL that no roll has collected: what a cluster has in `pg_wal`, and what was saved of it before a restore.

use std::path::{Path, PathBuf};

use super::Postgres;
use super::collect::since;
use super::files::{Entry, Files};
use super::lock_file::{self, Usage};
use super::wal::{self, Header, Scanner};
use crate::engine::{LiveLogs, LogFile, Uncollected};
use crate::error::{Error, IoContext, Result};
use crate::model::Generation;

impl Postgres {
    pub(super) fn uncollected(&self, known: &Generation) -> Result<Uncollected> {
        let LiveLogs { logs: mut tails, mut unreadable, .. } = self.tails.list()?;
        let own = self
            .settings
            .data_dir
            .as_deref()
            .map_or(Ok(Vec::new()), |root| self.in_pg_wal(root, known, &mut unreadable));
        let logs = own.map_err(|error| unreadable.push((PathBuf::new(), error))).unwrap_or_default();
        let is_same = |a: &Generation, b: &Generation| (&a.stream, a.number) == (&b.stream, b.number);
        tails.retain(|LogFile { generation: tail, .. }| {
            tail.stream.signature == known.stream.signature && !logs.iter().any(|log| is_same(&log.generation, tail))
        });
        Ok(Uncollected { logs, tails, unreadable })
    }

    pub(super) fn keep(&self, log: &LogFile) -> Result<bool> {
        if log.path.starts_with(&self.tails.logs) {
            return Ok(false);
        }
        let bytes = std::fs::read(&log.path).or_cannot("read", &log.path)?;
        if log.generation.digest != blake3::hash(&bytes).into() {
            return Err(Error::failed(format!("{} has changed since it was checked", log.path.display())));
        }
        let is_closed = Scanner::default().scan(&bytes, |_| {}).is_ok();
        self.tails.remove(&self.tails.logs.join(log.path.file_name().unwrap_or_default()))?;
        if is_closed { &self.store } else { &self.tails }.add(log.generation.clone(), &bytes).map(|_| is_closed)
    }

    /// The sound WAL in the data directory that has not been collected, up to its last commit.
    fn in_pg_wal(&self, root: &Path, known: &Generation, damaged: &mut Vec<(PathBuf, Error)>) -> Result<Vec<LogFile>> {
        let (files, Ok(system), Some(extent)) = (Files::Local(root), known.stream.signature.parse(), known.extent)
        else {
            return Ok(Vec::new());
        };
        let (entries, segment_size) =
            (files.list("pg_wal")?, extent.end.0.saturating_sub(extent.start.0).clamp(1 << 20, 1 << 30));
        let Some(id) = entries.iter().filter_map(|entry| wal::timeline_of(&entry.name)).max() else {
            return Ok(Vec::new());
        };
        let timeline = self.timeline(files, system, segment_size, id)?;
        let (mut scanner, mut logs) = (Scanner::default(), Vec::new());
        let Some(next) = self.cursor_for(system, Some(known)).and_then(|cursor| cursor.next_on(&timeline)) else {
            return Ok(logs);
        };
        // What lies beyond a hole is of no use, but shows that there is one.
        let per_name = (1 << 32) / segment_size;
        let number_of = |name: &str| {
            Some(
                u64::from_str_radix(name.get(8..16)?, 16).ok()? * per_name
                    + u64::from_str_radix(name.get(16..)?, 16).ok()?,
            )
        };
        let mut found: Vec<(u64, &Entry)> =
            entries.iter().filter_map(|entry| Some((number_of(&entry.name)?, entry))).collect();
        found.retain(|(number, entry)| *number >= next && timeline.owner_of(*number).file_name(*number) == entry.name);
        found.sort_by_key(|(number, _)| *number);
        let mut stopped_early = false;
        for (number, entry) in found {
            let name = format!("pg_wal/{}", entry.name);
            // Most are recycled files that wait for their turn, which their first bytes show.
            if files
                .read(&name, 0, 40)?
                .and_then(|head| Header::read(&head))
                .is_none_or(|header| (header.system, header.number()) != (system, number))
            {
                continue;
            }
            let bytes = files.read(&name, 0, segment_size)?.unwrap_or_default();
            let Ok((generation, flaw)) =
                timeline.owner_of(number).describe(&mut scanner, &bytes, number, since(known), entry.modified)
            else {
                continue;
            };
            // One that stops early and is not the last is damaged, not open.
            if std::mem::replace(&mut stopped_early, flaw.is_some()) {
                logs.pop();
            }
            // A running server may have written on while the file was being read.
            if let Some(flaw) = flaw.filter(|_| scanner.has_more(&bytes) && lock_file::usage(root) == Usage::Stopped) {
                let message = format!("{flaw}; the server had written beyond that, so later commits are left out");
                damaged.push((root.join(&name), Error::damaged(message)));
            }
            logs.push(LogFile { generation, path: root.join(name), size: segment_size });
        }
        let has_commit = |log: &LogFile| log.generation.extent.is_some_and(|extent| extent.last_commit.is_some());
        logs.truncate(logs.iter().rposition(has_commit).map_or(0, |last| last + 1));
        Ok(logs)
    }
}
