//! Lays out the logs for eseutil's soft recovery, in a folder that holds no other logs and no checkpoint.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::debug;

use super::branches::LogDetail;
use super::database::Header;
use super::detail::Detail;
use super::log::{Log, Role};
use super::{Ese, has_extension, has_prefix};
use crate::engine::incoming::Incoming;
use crate::engine::{Checked, Handover, LogFile, Replay};
use crate::error::{Code, Error, Result};
use crate::hook::Hook;
use crate::model::{Digest, Monitor, Timestamp, is_file_name, now};
use crate::sys::durable;

pub struct Layout<'a> {
    engine: &'a Ese<'a>,
    prefix: String,
    folder: PathBuf,
    databases: Vec<PathBuf>,
    logs: Vec<(Incoming, PathBuf)>,
    replay: Replay,
}

/// A copy of the open log.
#[derive(Clone)]
struct OpenLog {
    path: PathBuf,
    log: Log,
    digest: Digest,
}

impl OpenLog {
    fn read(path: PathBuf) -> Result<Self> {
        let (log, bytes) = Log::read_sound(&path)?;
        Ok(Self { path, log, digest: blake3::hash(&bytes).into() })
    }
}

/// The closed logs that are to be replayed.
struct ClosedLogs<'a> {
    signature: &'a str,
    logs: Vec<Log>,
    /// The last closed generation that the logs or any of the bases reach.
    end: u64,
}

impl ClosedLogs<'_> {
    fn lead_to(&self, open: &Log) -> bool {
        open.signature.word() == self.signature
            && u64::from(open.generation) == self.end + 1
            && self.logs.last().is_none_or(|last| open.follows(last))
    }
}

fn out_of_sequence(finding: String) -> Error {
    Error::failed(finding)
        .code(Code::BrokenSequence)
        .hint("They come from different histories. Restore from another set, or to an earlier point.")
}

fn read_in_sequence(logs: &[LogFile], signature: &str) -> Result<Vec<Log>> {
    let mut read: Vec<Log> = Vec::new();
    for file in logs {
        let log = Log::read(&file.path)?;
        let number = file.generation.number;
        if log.signature.word() != signature {
            return Err(Error::failed(format!(
                "generation {number} has the signature {}, not {signature}",
                log.signature.word()
            ))
            .code(Code::WrongSignature));
        }
        if read.last().is_some_and(|before| before.generation + 1 != log.generation || !log.follows(before)) {
            return Err(out_of_sequence(format!("generation {number} does not follow the log before it")));
        }
        read.push(log);
    }
    Ok(read)
}

/// The name that the engine gave a closed log.
fn name_of(log: &LogFile, prefix: &str) -> String {
    let number = log.generation.number;
    let is_right = |name: &String| {
        is_file_name(name) && matches!(Role::of(Path::new(name)), Role::Closed(named) if u64::from(named) == number)
    };
    let digits = if number > 0xF_FFFF { 8 } else { 5 };
    LogDetail::of(&log.generation).file.filter(is_right).unwrap_or_else(|| format!("{prefix}{number:0digits$X}.log"))
}

/// The copy of the open log that a base has taken along, if that follows the last closed log. It is an error if that
/// generation has since been closed with other contents.
fn open_log_of_base(checked: &Checked, detail: &Detail, closed: &ClosedLogs) -> Result<Option<OpenLog>> {
    let Some(part) = &detail.open_log else { return Ok(None) };
    let open = OpenLog::read(checked.staged.join(&part.name))?;
    let number = open.log.generation;
    if closed.logs.iter().any(|later| later.generation == number && !open.log.is_start_of(later)) {
        let name = &checked.base.database;
        return Err(out_of_sequence(format!("`{name}` was written with another generation {number}")));
    }
    Ok((checked.base.ready == closed.end).then_some(open))
}

/// The source's own open log, if it goes on from the closed logs and from the copy `backed_up`. If it is unreadable or
/// does not go on, `notes` says so.
fn usable_live_log(
    path: PathBuf,
    closed: &ClosedLogs,
    backed_up: Option<&OpenLog>,
    notes: &mut Vec<String>,
) -> Option<OpenLog> {
    let live = match OpenLog::read(path) {
        Ok(live) => live,
        Err(error) => {
            notes.push(format!("what was committed after generation {} may be missing: {error}", closed.end));
            return None;
        }
    };
    if closed.lead_to(&live.log) && backed_up.is_none_or(|copy| copy.log.is_start_of(&live.log)) {
        return Some(live);
    }
    notes.push(format!("{} does not go on from here, so it is left out", live.path.display()));
    None
}

/// The path of each log, with the name that eseutil needs it under.
fn files_to_lay_out<'a>(logs: &'a [LogFile], open: Option<&'a OpenLog>, prefix: &str) -> Vec<(&'a Path, String)> {
    let mut files: Vec<_> = logs.iter().map(|log| (log.path.as_path(), name_of(log, prefix))).collect();
    if let Some(OpenLog { path, .. }) = open {
        files.push((path, path.file_name().unwrap_or_default().to_string_lossy().into_owned()));
    }
    files
}

/// Where the logs expect the databases to be.
fn attached_paths(closed: &[Log], open: Option<&OpenLog>) -> Vec<String> {
    let logs = closed.iter().chain(open.map(|open| &open.log));
    let paths: BTreeSet<String> = logs.flat_map(|log| &log.attached).map(|database| database.path.clone()).collect();
    paths.into_iter().collect()
}

/// Checks the logs against each other and the bases, and copies them to the file system where they will be laid out.
pub fn prepare<'a>(
    engine: &'a Ese,
    group: &[Checked],
    logs: &[LogFile],
    into: Option<&Path>,
    rolls_forward: bool,
) -> Result<Layout<'a>> {
    let details = group.iter().map(|checked| Detail::of(checked.base)).collect::<Result<Vec<_>>>()?;
    let (first, first_detail) =
        group.iter().zip(&details).next().ok_or_else(|| Error::failed("there is no database to restore"))?;
    let prefix = &first_detail.prefix;
    let signature = &first.base.stream.signature;
    let last_log = logs.last().map_or(0, |log| log.generation.number);
    let end = group.iter().map(|checked| checked.base.ready).fold(last_log, u64::max);
    let closed = ClosedLogs { signature, logs: read_in_sequence(logs, signature)?, end };

    let mut open_of_bases = Vec::new();
    for (checked, detail) in group.iter().zip(&details) {
        open_of_bases.push(open_log_of_base(checked, detail, &closed)?);
    }
    let mut notes = Vec::new();
    let mut open = open_of_bases.iter().flatten().max_by_key(|open| open.log.used).cloned();
    if let Some(path) = engine.live_open_log()
        && rolls_forward
    {
        open = usable_live_log(path, &closed, open.as_ref(), &mut notes).or(open);
    }
    let digest = |open: &Option<OpenLog>| open.as_ref().map(|open| open.digest);
    let needs_replay = details.iter().any(|detail| detail.is_dirty)
        || group.iter().any(|checked| checked.base.ready < end)
        || open_of_bases.iter().any(|of_base| digest(of_base) != digest(&open));

    let folder = match into {
        Some(folder) => folder.to_owned(),
        None => durable::parent(first.destination).join(now().format("lastset-replay-%Y%m%dT%H%M%S%.3fZ").to_string()),
    };
    let files = if needs_replay || into.is_some() { files_to_lay_out(logs, open.as_ref(), prefix) } else { Vec::new() };
    let databases: Vec<PathBuf> = group.iter().map(|checked| checked.destination.to_owned()).collect();
    if needs_replay && open.is_none() {
        notes.push(format!("There is no open log. If eseutil stops with -528, rename the last one to {prefix}.log."));
    }
    if into.is_none() {
        notes.push(
            "The live logs are untouched. Move them and the checkpoint away before mounting, and then take a full."
                .into(),
        );
    } else if needs_replay && details.iter().any(|detail| !Path::new(&detail.path).ends_with(&detail.parts[0].name)) {
        notes.push(
            "eseutil finds a database only under its own file name, which some of these share. \
             Restore those one at a time, and rename each."
                .into(),
        );
    }
    let replay = Replay {
        owed: needs_replay,
        command: needs_replay.then(|| command(prefix, &folder, &databases)),
        log_dir: folder.to_string_lossy().into_owned(),
        logs: files.iter().map(|(_, name)| name.clone()).collect(),
        original_paths: attached_paths(&closed.logs, open.as_ref()),
        notes,
    };
    debug!(folder = %folder.display(), logs = files.len(), needs_replay, "copying the logs for replay");
    let mut copies = Vec::new();
    for (path, name) in files {
        let destination = folder.join(name);
        copies.push((Incoming::copy(path, &destination, first_detail.owner)?, destination));
    }
    Ok(Layout { engine, prefix: prefix.clone(), folder, databases, logs: copies, replay })
}

/// The folder of all the databases. None if they lie in several, which is only so at their original paths.
fn common_folder(databases: &[PathBuf]) -> Option<&Path> {
    let folder = durable::parent(databases.first()?);
    databases.iter().all(|database| durable::parent(database) == folder).then_some(folder)
}

/// `/d` keeps the engine off the paths in the logs, and `/i` lets it do without databases that were not restored.
fn command(prefix: &str, logs: &Path, databases: &[PathBuf]) -> String {
    let at = common_folder(databases).map(|folder| format!(" /d \"{}\"", folder.display())).unwrap_or_default();
    format!("eseutil /r {prefix} /l \"{0}\" /s \"{0}\"{at} /i", logs.display())
}

impl Handover for Layout<'_> {
    fn lay_out(&mut self, time: Timestamp) -> Result<Replay> {
        // A later log would be replayed too, and a later checkpoint would make replay begin too late.
        let stale = logs_in(&self.folder, &self.prefix);
        for old in &stale {
            debug!(path = %old.display(), "displacing a stale log or checkpoint");
            durable::rename(old, &durable::displaced_name(old, time))?;
        }
        if !stale.is_empty() {
            self.replay.notes.push("The logs that were in that folder are beside them as *.displaced-*.".into());
        }
        for (incoming, destination) in &self.logs {
            incoming.put(destination)?;
        }
        Ok(self.replay.clone())
    }

    fn run(&self, replay: &mut Replay, monitor: &dyn Monitor) -> Result<()> {
        let Some(command) = self.engine.settings.recover_command.as_deref().filter(|_| replay.owed) else {
            return Ok(());
        };
        let paths: Vec<String> = self.databases.iter().map(|path| path.display().to_string()).collect();
        let database_dir = common_folder(&self.databases).map(|folder| folder.display().to_string());
        let facts = [
            ("SOURCE", self.engine.source.clone()),
            ("LOG_PREFIX", self.prefix.clone()),
            ("LOG_DIR", replay.log_dir.clone()),
            ("DATABASE_DIR", database_dir.unwrap_or_default()),
            ("DATABASES", paths.join("\n")),
        ];
        let still_owed =
            |error: Error| error.hint("Databases and logs are in place, and replay is still owed. Run it by hand.");
        monitor.task("Running recover_command", None);
        let folder = &self.engine.config_folder;
        let hook = Hook { name: "recover_command", command, folder, facts: &facts, limit: Duration::MAX };
        hook.succeed(monitor).map_err(still_owed)?;
        for path in &self.databases {
            let header = Header::read(path).map_err(still_owed)?;
            if header.is_dirty() {
                let message =
                    format!("after recover_command, {} is in the state {}", path.display(), header.state_name);
                return Err(still_owed(Error::failed(message)));
            }
        }
        replay.owed = false;
        Ok(())
    }
}

/// The logs and checkpoints of one storage group in a folder.
pub fn logs_in(folder: &Path, prefix: &str) -> Vec<PathBuf> {
    let is_log = |path: &PathBuf| {
        has_prefix(path, prefix) && has_extension(path, &["log", "jtx", "chk", "jcp"]) && Role::of(path) != Role::Other
    };
    durable::list(folder).unwrap_or_default().into_iter().filter(is_log).collect()
}
