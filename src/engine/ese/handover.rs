//! Lays out the logs for eseutil's soft recovery, in a folder that holds no others and no checkpoint.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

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
struct Open {
    path: PathBuf,
    log: Log,
    digest: Digest,
}

impl Open {
    fn read(path: PathBuf) -> Result<Self> {
        Log::read_sound(&path).map(|(log, bytes)| Self { path, log, digest: blake3::hash(&bytes).into() })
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
        let (log, number) = (Log::read(&file.path)?, file.generation.number);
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
        is_file_name(name) && matches!(Role::of(Path::new(name)), Role::Closed(own) if u64::from(own) == number)
    };
    let digits = if number > 0xF_FFFF { 8 } else { 5 };
    LogDetail::of(&log.generation).file.filter(is_right).unwrap_or_else(|| format!("{prefix}{number:0digits$X}.log"))
}

pub fn prepare<'a>(
    engine: &'a Ese,
    group: &[Checked],
    logs: &[LogFile],
    into: Option<&Path>,
    rolls_forward: bool,
) -> Result<Layout<'a>> {
    let details = group.iter().map(|own| Detail::of(own.base)).collect::<Result<Vec<_>>>()?;
    let (first, detail) =
        group.iter().zip(&details).next().ok_or_else(|| Error::failed("there is no database to restore"))?;
    let closed = read_in_sequence(logs, &first.base.stream.signature)?;
    let end = logs
        .last()
        .map(|log| log.generation.number)
        .into_iter()
        .chain(group.iter().map(|own| own.base.ready))
        .max()
        .unwrap_or(0);

    let (mut carried, mut notes) = (Vec::new(), Vec::new());
    for (own, detail) in group.iter().zip(&details) {
        let open = detail.open_log.as_ref().map(|part| Open::read(own.staged.join(&part.name))).transpose()?;
        if let Some(Open { log, .. }) = &open
            && closed.iter().any(|later| later.generation == log.generation && !log.is_start_of(later))
        {
            return Err(out_of_sequence(format!(
                "`{}` was written with another generation {}",
                own.base.database, log.generation
            )));
        }
        carried.push(open.filter(|_| own.base.ready == end));
    }
    let mut open = carried.iter().flatten().max_by_key(|open| open.log.used).cloned();
    match engine.live_open_log().filter(|_| rolls_forward).map(Open::read) {
        Some(Ok(live))
            if (live.log.signature.word(), u64::from(live.log.generation))
                == (first.base.stream.signature.clone(), end + 1)
                && closed.last().is_none_or(|last| live.log.follows(last))
                && open.as_ref().is_none_or(|open| open.log.is_start_of(&live.log)) =>
        {
            open = Some(live);
        }
        Some(Ok(live)) => notes.push(format!("{} does not go on from here, so it is left out", live.path.display())),
        Some(Err(error)) => notes.push(format!("what was committed after generation {end} may be missing: {error}")),
        None => {}
    }
    let digest = |open: &Option<Open>| open.as_ref().map(|open| open.digest);
    let owed =
        group.iter().zip(&details).zip(&carried).any(|((own, detail), carried)| {
            detail.is_dirty || own.base.ready < end || digest(carried) != digest(&open)
        });

    let beside =
        || durable::parent(first.destination).join(now().format("lastset-replay-%Y%m%dT%H%M%S%.3fZ").to_string());
    let folder = into.map_or_else(beside, Path::to_owned);
    let open_file =
        open.iter().map(|open| (&open.path, open.path.file_name().unwrap_or_default().to_string_lossy().into_owned()));
    let files: Vec<(&PathBuf, String)> =
        logs.iter().map(|log| (&log.path, name_of(log, &detail.prefix))).chain(open_file).collect();
    let files = if owed || into.is_some() { files } else { Vec::new() };
    let attached = closed.iter().chain(open.iter().map(|open| &open.log)).flat_map(|log| &log.attached);
    let databases: Vec<PathBuf> = group.iter().map(|own| own.destination.to_owned()).collect();
    if owed && open.is_none() {
        notes.push(format!(
            "There is no open log. If eseutil stops with -528, rename the last one to {}.log.",
            detail.prefix
        ));
    }
    if into.is_none() {
        notes.push(
            "The live logs are untouched. Move them and the checkpoint away before mounting, and then take a full."
                .into(),
        );
    } else if owed && details.iter().any(|detail| !Path::new(&detail.path).ends_with(&detail.parts[0].name)) {
        notes.push("eseutil finds a database only under its own file name, which some of these share. Restore those one at a time, and rename each.".into());
    }
    let replay = Replay {
        owed,
        command: owed.then(|| command(&detail.prefix, &folder, &databases)),
        log_dir: folder.to_string_lossy().into_owned(),
        logs: files.iter().map(|(_, name)| name.clone()).collect(),
        original_paths: attached.map(|database| database.path.clone()).collect::<BTreeSet<_>>().into_iter().collect(),
        notes,
    };
    let bring = |(path, name): (&PathBuf, String)| {
        Ok((Incoming::copy(path, &folder.join(&name), detail.owner)?, folder.join(name)))
    };
    let logs = files.into_iter().map(bring).collect::<Result<_>>()?;
    Ok(Layout { engine, prefix: detail.prefix.clone(), folder, databases, logs, replay })
}

/// None if they lie in several, which is only so at their original paths.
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
        stale.iter().try_for_each(|old| durable::rename(old, &durable::displaced_name(old, time)))?;
        self.replay.notes.extend(
            (!stale.is_empty()).then(|| "The logs that were in that folder are beside them as *.displaced-*.".into()),
        );
        self.logs.iter().try_for_each(|(incoming, to)| incoming.put(to))?;
        Ok(self.replay.clone())
    }

    fn run(&self, replay: &mut Replay, monitor: &dyn Monitor) -> Result<()> {
        let Some(command) = self.engine.settings.recover_command.as_deref().filter(|_| replay.owed) else {
            return Ok(());
        };
        let paths: Vec<String> = self.databases.iter().map(|path| path.display().to_string()).collect();
        let facts = [
            ("SOURCE", self.engine.source.clone()),
            ("LOG_PREFIX", self.prefix.clone()),
            ("LOG_DIR", replay.log_dir.clone()),
            (
                "DATABASE_DIR",
                common_folder(&self.databases).map(|folder| folder.display().to_string()).unwrap_or_default(),
            ),
            ("DATABASES", paths.join("\n")),
        ];
        let owed =
            |error: Error| error.hint("Databases and logs are in place, and replay is still owed. Run it by hand.");
        monitor.task("Running recover_command", None);
        Hook {
            name: "recover_command",
            command,
            folder: &self.engine.config_folder,
            facts: &facts,
            limit: Duration::MAX,
        }
        .succeed(monitor)
        .map_err(owed)?;
        for path in &self.databases {
            let header = Header::read(path).map_err(owed)?;
            if header.is_dirty() {
                return Err(owed(Error::failed(format!(
                    "after recover_command, {} is in the state {}",
                    path.display(),
                    header.state_name
                ))));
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
