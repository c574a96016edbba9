//! Lays out the WAL that a restored cluster will replay, and finds the record at which it stops.
//!
//! With no target, a missing segment would look like the normal end of recovery, so the target is always a record that
//! is known to be there.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use tracing::debug_span;

use super::verify::damaged;
use crate::engine::Recovery;
use crate::engine::postgres::wal::record::{Parameters, Record, RecordKind};
use crate::engine::postgres::wal::scanner::{Header, Scanner};
use crate::engine::postgres::wal::timeline::identify;
use crate::engine::postgres::{Postgres, file_names};
use crate::error::{Code, Error, IoContext, Kind, Result};
use crate::model::{Base, Generation, Lsn, Monitor, Target, Timestamp};
use crate::sys::durable;

/// Where replay stops, and what it meets on its way there.
pub struct ReplayPlan {
    /// The last record that is replayed.
    pub stop: Lsn,
    pub last_commit: Option<Timestamp>,
    /// The changes of settings, in the order of the WAL.
    pub parameters: Vec<Parameters>,
    pub created: Vec<CreatedTablespace>,
    pub origins: BTreeSet<u16>,
    /// The copy of each segment, with the position at which it begins.
    copies: Vec<(u64, PathBuf)>,
}

pub struct CreatedTablespace {
    pub oid: u32,
    pub location: PathBuf,
    record: Record,
}

/// The search for the last record to replay. What it has noted after the last place to stop may yet be left out.
struct StopSearch<'a> {
    base: &'a Base,
    consistent: Lsn,
    target: Target,
    has_stopped: bool,
    stop: Option<Lsn>,
    last_commit: Option<Timestamp>,
    parameters: Vec<(Lsn, Parameters)>,
    created: Vec<CreatedTablespace>,
    origins: BTreeSet<u16>,
}

impl StopSearch<'_> {
    /// Takes in the next record. `barrier` is where the segment has a break.
    fn step(&mut self, record: &Record, generation: &Generation, barrier: Option<Lsn>) {
        let position = Lsn(record.lsn);
        let kind = record.kind();
        let is_beyond = match (self.target, &kind) {
            (Target::Time(time), RecordKind::Commit(committed)) => *committed > time,
            (Target::Lsn(lsn), _) => position > lsn,
            _ => false,
        };
        let is_at_break = barrier.is_some_and(|at| position >= at);
        self.has_stopped |= (is_beyond && position >= self.consistent) || is_at_break;
        if self.has_stopped {
            return;
        }
        // Replay to a time ends at a commit. What follows may be the start of a DROP DATABASE, which no rollback
        // undoes.
        let may_end_here = match (self.target, &kind) {
            (_, RecordKind::Commit(_)) => true,
            (Target::Time(time), RecordKind::EndOfRecovery(ended)) if *ended <= time => true,
            // The new timeline must not fork inside the base's own segments, or the base could not serve it.
            (Target::Time(_), _) => generation.number <= self.base.ready,
            _ => true,
        };
        if may_end_here {
            self.stop = Some(position);
        }
        if let Target::Transaction(xid) = self.target {
            self.has_stopped = record.ended_transaction() == Some(xid as u32);
        }
        self.origins.extend(record.origin());
        match kind {
            RecordKind::Commit(time) => self.last_commit = self.last_commit.max(Some(time)),
            RecordKind::Parameters(parameters) => self.parameters.push((position, parameters)),
            RecordKind::CreateTablespace { oid, location } => {
                self.created.push(CreatedTablespace { oid, location: location.to_owned(), record: record.clone() });
            }
            _ => {}
        }
    }

    fn into_plan(mut self, stop: Lsn, copies: Vec<(u64, PathBuf)>) -> Result<ReplayPlan> {
        self.parameters.retain(|(position, _)| *position <= stop);
        self.created.retain(|tablespace| tablespace.record.lsn <= stop.0);
        // The plan did not know of this break, since version 0.1.0 collected its segment.
        if let Some((at, _)) = self.parameters.iter().find(|(_, parameters)| parameters.is_minimal()) {
            return Err(Error::refused(format!(
                "the server ran with wal_level = minimal from {at}, which no replay gets past"
            ))
            .code(Code::BrokenSequence)
            .hint(format!("Nothing has been changed. To restore up to there, add --to lsn:{}", Lsn(at.0 - 1))));
        }
        let parameters = self.parameters.into_iter().map(|(_, parameters)| parameters).collect();
        Ok(ReplayPlan {
            stop,
            last_commit: self.last_commit,
            parameters,
            created: self.created,
            origins: self.origins,
            copies,
        })
    }
}

impl Postgres<'_> {
    /// Copies the segments into `folder`. The base is consistent from `consistent` on.
    pub fn lay_out_wal(
        &self,
        folder: &Path,
        base: &Base,
        consistent: Lsn,
        recovery: &Recovery,
        monitor: &dyn Monitor,
    ) -> Result<ReplayPlan> {
        monitor.task("Laying out the WAL", Some(recovery.logs.iter().map(|log| log.size).sum()));
        let _span = debug_span!("lay_out_wal", segments = recovery.logs.len()).entered();
        let mut search = StopSearch {
            base,
            consistent,
            target: recovery.stop,
            has_stopped: false,
            stop: None,
            last_commit: None,
            parameters: Vec::new(),
            created: Vec::new(),
            origins: BTreeSet::new(),
        };
        let mut scanner = Scanner::default();
        let mut copies = Vec::new();
        for (index, log) in recovery.logs.iter().enumerate() {
            monitor.check()?;
            let generation = &log.generation;
            let mut bytes = fs::read(&log.path).or_cannot("read", &log.path)?;
            if generation.piece.is_some()
                && let Some(header) = Header::read(&bytes)
            {
                bytes.resize(header.segment_size as usize, 0);
            }
            identify(&log.path.display().to_string(), &bytes, &base.stream, generation.number)?;
            let barrier = generation.wal_notes().first_break.map(|first_break| first_break.at);
            let scanned = scanner.scan(&bytes, |record| search.step(record, generation, barrier));
            // The segment that the server was still writing ends where its records do.
            let may_be_open =
                index + 1 == recovery.logs.len() && (generation.piece.is_some() || self.is_uncollected(&log.path));
            if let Err(error) = scanned
                && !may_be_open
            {
                return Err(error.within(log.path.display()).kind(Kind::Failed).hint("Run the restore again."));
            }
            let path =
                folder.join(file_names::file_name(generation.stream.branch, generation.number, bytes.len() as u64));
            durable::write_behind(&durable::create(&path)?, &bytes, 0).or_cannot("write", &path)?;
            copies.push((generation.number * bytes.len() as u64, path));
            monitor.advance(log.size);
        }
        if let Target::Transaction(xid) = recovery.stop
            && recovery.is_complete
            && !search.has_stopped
        {
            return Err(Error::refused(format!("transaction {xid} does not end in the WAL where those around it do"))
                .hint(
                    "Nothing has been changed. It may be a subtransaction, or may still be open. Give another target.",
                ));
        }
        let stop = search.stop.ok_or_else(|| damaged(folder))?;
        search.into_plan(stop, copies)
    }

    fn is_uncollected(&self, log: &Path) -> bool {
        self.settings.data_dir.iter().chain([&self.tails.logs]).any(|folder| log.starts_with(folder))
    }
}

impl ReplayPlan {
    /// Takes a tablespace's location out of the copies of the WAL. The server then uses whatever it finds in
    /// `pg_tblspc` under that OID, and makes a folder there if it finds nothing.
    pub fn erase_location(&self, tablespace: &CreatedTablespace) -> Result<()> {
        let mut record = tablespace.record.clone();
        record.clear_tablespace_path();
        let mut bytes = &record.bytes[..];
        for (lsn, length) in &record.pieces {
            let Some((start, path)) = self.copies.iter().rfind(|(start, _)| start <= lsn) else {
                return Err(Error::failed(format!("no segment was laid out for {}", Lsn(*lsn))));
            };
            let file = durable::private_file().open(path).or_cannot("open", path)?;
            file.write_all_at(&bytes[..*length], lsn - start).or_cannot("write", path)?;
            bytes = &bytes[*length..];
        }
        Ok(())
    }
}
