//! Makes a staged base ready to start: checks it, gives it its WAL, and sets an exact target. Replay itself is the
//! server's.
//!
//! With no target, a missing segment would look like the normal end of recovery, so the target is always a record
//! that is known to be there. Nothing that the base's list vouches for is changed, only added to, so this can be
//! run again.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::layout::{CONFIG_FOLDER, LIST, List, RECOVERY_FOLDER};
use super::record::{Meaning, Record};
use super::segment::{history_name, history_text, identify};
use super::wal::{self, Scanner};
use super::{Detail, Postgres, install, settings};
use crate::durable;
use crate::engine::{Outlook, Recovery};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Base, Lsn, Monitor, Target, Timestamp, is_file_name};
use crate::pipeline;

const STRETCH: u64 = 16 << 20;
const READ: usize = 256 << 10;

/// What the WAL up to the target holds.
#[derive(Default)]
struct Survey {
    stop: Option<Lsn>,
    last_commit: Option<Timestamp>,
    limits: [u32; 5],
    /// A break that the plan did not know of, since version 0.1.0 collected its segment.
    minimal_from: Option<Lsn>,
    /// Tablespaces that are created on the way: the locations that are kept, and the records of those that are not.
    kept: Vec<PathBuf>,
    moved: Vec<Record>,
}

fn read_list(base: &Base, staged: &Path) -> Result<List> {
    let text = fs::read(staged.join(LIST)).ok().filter(|text| base.digest == blake3::hash(text).into());
    let list = text.and_then(|text| serde_json::from_slice::<List>(&text).ok());
    let is_safe = |list: &List| {
        let mut names = list.folders.iter().chain(list.files.iter().map(|(name, ..)| name));
        names.all(|name| name.split('/').all(is_file_name)) && list.tablespaces.keys().all(|oid| is_file_name(oid))
    };
    list.filter(is_safe).ok_or_else(|| damaged(&staged.join(LIST)))
}

fn damaged(path: &Path) -> Error {
    Error::damaged(format!("{} is not as it was backed up", path.display())).code(Code::ReadVerifyFailure)
}

/// Also cuts off what an earlier run appended.
fn verify(list: &List, staged: &Path, monitor: &dyn Monitor) -> Result<()> {
    monitor
        .task("Verifying the cluster's files", Some(crate::model::total(list.files.iter().map(|(_, size, _)| *size))));
    // In stretches, since one file may be most of the cluster.
    let sum = |buffer: &mut Vec<u8>, (index, start): (usize, u64)| {
        let (name, size, _) = &list.files[index];
        let (path, end, mut hasher) = (staged.join(name), (*size).min(start + STRETCH), crc32fast::Hasher::new());
        let file = durable::private_file()
            .open(&path)
            .ok()
            .filter(|file| file.metadata().is_ok_and(|node| node.len() >= *size))
            .ok_or_else(|| damaged(&path))?;
        for offset in (start..end).step_by(READ) {
            buffer.resize((end - offset).min(READ as u64) as usize, 0);
            file.read_exact_at(buffer, offset).or_cannot("read", &path)?;
            hasher.update(buffer);
        }
        monitor.advance(end - start);
        if name.ends_with(".conf") {
            file.set_len(*size).or_cannot("write", &path)?;
        }
        Ok(hasher)
    };
    let starts = |size: u64| (0..size.max(1)).step_by(STRETCH as usize);
    let produce = |feed: pipeline::Feed<_, Result<crc32fast::Hasher>>| {
        let mut stretches = list
            .files
            .iter()
            .enumerate()
            .flat_map(|(index, file)| starts(file.1).map(move |start| (index, start, file.1 - start)));
        stretches.try_for_each(|(index, start, rest)| {
            monitor.check().and_then(|()| feed.push(rest.min(STRETCH) as usize, (index, start)))
        })
    };
    let compare = |sums: &mut dyn Iterator<Item = Result<crc32fast::Hasher>>| {
        for (name, size, crc) in &list.files {
            let mut whole = crc32fast::Hasher::new();
            for _ in starts(*size) {
                // It ends early only when it is cancelled.
                whole.combine(&sums.next().ok_or_else(Error::cancelled)??);
            }
            if whole.finalize() != *crc {
                return Err(damaged(&staged.join(name)));
            }
        }
        Ok(())
    };
    pipeline::run(produce, sum, compare).map(drop)
}

pub fn append(path: &Path, text: &str) -> Result<()> {
    durable::private_file()
        .create(true)
        .append(true)
        .open(path)
        .and_then(|mut file| file.write_all(text.as_bytes()))
        .or_cannot("write", path)
}

impl Postgres {
    pub(super) fn prepare_recovery(
        &self,
        base: &Base,
        staged: &Path,
        recovery: &Recovery,
        monitor: &dyn Monitor,
    ) -> Result<Outlook> {
        let (detail, list) = (Detail::of(base)?, read_list(base, staged)?);
        verify(&list, staged, monitor)?;
        let folder = staged.join(RECOVERY_FOLDER);
        durable::remove(&folder)?;
        for name in list.folders.iter().map(String::as_str).chain([RECOVERY_FOLDER]) {
            fs::create_dir_all(staged.join(name)).or_cannot("create the folder", &staged.join(name))?;
        }
        let homes = if recovery.is_in_place { self.tablespace_homes(recovery.destination) } else { Vec::new() };
        let survey = self.lay_out_wal(&folder, base, detail.end, recovery, &homes, monitor)?;
        let last = recovery.logs.last().map(|log| &log.generation);
        let (Some(stop), Some(last)) = (survey.stop, last) else { return Err(damaged(&folder)) };

        for (index, fork) in last.forks.iter().enumerate().skip(1) {
            append(&folder.join(history_name(fork.branch)), &history_text(&last.forks[..index]))?;
        }
        // The server takes the first number that has no history file for its new timeline, and only asks whether
        // each exists. Without these it would reuse the number of one that the catalog knows.
        for id in last.stream.branch.max(2)
            ..=recovery.highest_branch.min(last.stream.branch.saturating_add(10_000)).max(last.stream.branch)
        {
            append(&folder.join(history_name(id)), &history_text(&last.forks))?;
        }
        let source_limit = |index: usize| {
            detail.settings.get(settings::LIMITS[index]).and_then(|value| value.parse().ok()).unwrap_or(0)
        };
        let limits = std::array::from_fn(|index| survey.limits[index].max(source_limit(index)));
        append(&folder.join("recovery.conf"), &settings::recovery(stop, last.stream.branch, limits))?;
        install::Placement::new(&list, &homes, &survey.kept).write(&folder)?;

        if let Some(system) = base.stream.signature.parse().ok().filter(|_| recovery.is_in_place) {
            self.expect_no_slot(system)?;
        }

        let mut outlook = Outlook { position: Some(stop), last_commit: survey.last_commit, ..Outlook::default() };
        let inside = survey.moved.len()
            + list.tablespaces.values().filter(|path| !homes.iter().any(|home| home == Path::new(path))).count();
        if inside > 0 {
            outlook.notes.push(format!(
                "{} now inside the data directory, under pg_tblspc",
                crate::model::words::count(inside, "tablespace is", "tablespaces are")
            ));
        }
        let has_inner = inside > 0 || list.folders.iter().any(|name| name.starts_with("pg_tblspc/"));
        outlook.connect = configure(staged, &list, &detail, recovery, has_inner)?;
        Ok(outlook)
    }

    /// Copies the segments, finds the last record to replay, and takes foreign paths out of the copies.
    fn lay_out_wal(
        &self,
        folder: &Path,
        base: &Base,
        consistent: Lsn,
        recovery: &Recovery,
        homes: &[PathBuf],
        monitor: &dyn Monitor,
    ) -> Result<Survey> {
        monitor.task("Laying out the WAL", Some(recovery.logs.iter().map(|log| log.size).sum()));
        let (mut survey, mut scanner, mut has_stopped, mut copies) =
            (Survey::default(), Scanner::default(), false, Vec::new());
        for (index, log) in recovery.logs.iter().enumerate() {
            monitor.check()?;
            let (generation, bytes) = (&log.generation, fs::read(&log.path).or_cannot("read", &log.path)?);
            identify(&log.path.display().to_string(), &bytes, &base.stream, generation.number)?;
            let is_last = index + 1 == recovery.logs.len();
            let known_break = generation.wal_notes().first_break.map(|own| own.at.0);
            let scanned = scanner.scan(&bytes, |record| {
                has_stopped |= known_break.is_some_and(|at| record.lsn >= at);
                let is_beyond = match (recovery.stop, record.meaning()) {
                    (Target::Time(time), Meaning::Commit(committed)) => committed > time,
                    (Target::Lsn(lsn), _) => record.lsn > lsn.0,
                    _ => false,
                };
                has_stopped |= is_beyond && record.lsn >= consistent.0;
                if has_stopped {
                    return;
                }
                survey.note(record, homes);
                // A time ends at a commit. What follows may be the start of a DROP DATABASE, which no rollback undoes.
                let is_end = match (recovery.stop, record.meaning()) {
                    (_, Meaning::Commit(_)) => true,
                    (Target::Time(time), Meaning::EndOfRecovery(ended)) if ended <= time => true,
                    // The new timeline must not fork inside the base's own segments, or the base could not serve it.
                    (Target::Time(_), _) => generation.number <= base.ready,
                    _ => true,
                };
                survey.stop = is_end.then_some(Lsn(record.lsn)).or(survey.stop);
                if let Target::Transaction(xid) = recovery.stop {
                    has_stopped = record.ended_transaction() == Some(xid as u32);
                }
            });
            let is_own = self.settings.data_dir.as_ref().is_some_and(|root| log.path.starts_with(root))
                || log.path.starts_with(&self.tails.logs);
            match scanned {
                // The segment that the server was still writing ends where its records do.
                Err(_) if is_own && is_last => {}
                Err(error) => {
                    return Err(error
                        .within(log.path.display())
                        .kind(crate::error::Kind::Failed)
                        .hint("Run the restore again."));
                }
                Ok(()) => {}
            }
            let path = folder.join(wal::file_name(generation.stream.branch, generation.number, bytes.len() as u64));
            durable::write_behind(&durable::create(&path)?, &bytes, 0).or_cannot("write", &path)?;
            copies.push((generation.number * bytes.len() as u64, path));
            monitor.advance(log.size);
        }
        if let Target::Transaction(xid) = recovery.stop
            && recovery.is_complete
            && !has_stopped
        {
            return Err(Error::failed(format!("transaction {xid} does not end in the WAL where those around it do"))
                .hint(
                    "Nothing has been changed. It may be a subtransaction, or may still be open. Give another target.",
                ));
        }
        if let Some(at) = survey.minimal_from.filter(|at| Some(*at) <= survey.stop) {
            return Err(Error::failed(format!(
                "the server ran with wal_level = minimal from {at}, which no replay gets past"
            ))
            .code(Code::BrokenSequence)
            .hint(format!("Nothing has been changed. To restore up to there, add --to lsn:{}", Lsn(at.0 - 1))));
        }
        survey.moved.retain(|record| Some(Lsn(record.lsn)) <= survey.stop);
        for record in &mut survey.moved {
            record.clear_tablespace_path();
            let mut bytes = &record.bytes[..];
            for (lsn, length) in &record.pieces {
                let (start, path) = copies.iter().rfind(|(start, _)| start <= lsn).ok_or_else(|| damaged(folder))?;
                durable::private_file()
                    .open(path)
                    .and_then(|file| file.write_all_at(&bytes[..*length], lsn - start))
                    .or_cannot("write", path)?;
                bytes = &bytes[*length..];
            }
        }
        Ok(survey)
    }
}

impl Survey {
    fn note(&mut self, record: &Record, homes: &[PathBuf]) {
        match record.meaning() {
            Meaning::Parameters(own) if own.is_minimal() => {
                self.minimal_from = self.minimal_from.or(Some(Lsn(record.lsn)))
            }
            Meaning::Commit(time) => self.last_commit = self.last_commit.max(Some(time)),
            Meaning::Parameters(own) => {
                self.limits = std::array::from_fn(|index| self.limits[index].max(own.limits[index]))
            }
            Meaning::CreateTablespace { path } => {
                match homes.iter().find(|home| home.as_os_str().as_encoded_bytes() == path) {
                    Some(home) => self.kept.push(home.clone()),
                    None => self.moved.push(record.clone()),
                }
            }
            _ => {}
        }
    }
}

/// Returns how to connect to a copy.
fn configure(
    staged: &Path,
    list: &List,
    detail: &Detail,
    recovery: &Recovery,
    has_inner_tablespaces: bool,
) -> Result<Option<String>> {
    let saved = |name: &str| fs::read_to_string(staged.join(CONFIG_FOLDER).join(name)).ok();
    for (name, text) in [
        ("postgresql.conf", settings::stand_in(&detail.settings)),
        ("postgresql.auto.conf", String::new()),
        ("pg_hba.conf", saved("pg_hba.conf").unwrap_or_else(|| "local all all peer\n".to_owned())),
        ("pg_ident.conf", saved("pg_ident.conf").unwrap_or_default()),
        ("recovery.signal", String::new()),
    ] {
        if list.files.iter().all(|(own, ..)| own != name) {
            durable::write(&staged.join(name), text.as_bytes())?;
        }
    }
    let (config, mut extra, mut connect) = (staged.join("postgresql.conf"), String::new(), None);
    if has_inner_tablespaces {
        extra += &settings::lines(
            "tablespaces may lie inside the data directory",
            [("allow_in_place_tablespaces", "on".to_owned())],
        );
    }
    if !recovery.is_in_place {
        let text = String::from_utf8_lossy(&fs::read(&config).or_cannot("read", &config)?).into_owned();
        append(&config, &settings::own_paths(&text, recovery.destination))?;
        let (isolation, how) = settings::isolation(&detail.settings, recovery.destination);
        (extra, connect) = (extra + &isolation, Some(how));
    }
    append(
        &staged.join("postgresql.auto.conf"),
        &format!("{extra}\ninclude_if_exists = '{RECOVERY_FOLDER}/recovery.conf'\n"),
    )
    .map(|()| connect)
}
