//! Which of the ESE files in a folder belong together: each log stream with its gaps and forks, and what is foreign.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::checkpoint::{Checkpoint, is_checkpoint};
use super::database::{Header, is_database};
use super::fields::{Position, Signature};
use super::log::{Log, Role, is_log};
use crate::error::Result;
use crate::model::{Monitor, Range, words};
use crate::sys::durable;

#[derive(Serialize)]
pub struct Chain {
    pub prefix: String,
    pub signature: Signature,
    /// The current log's included.
    pub generations: Vec<Range>,
    pub current: Option<u32>,
    pub gaps: Vec<Range>,
    /// Where one generation has two histories.
    pub forks: Vec<String>,
    /// Copies of a log from before it had grown.
    pub earlier_copies: Vec<String>,
    pub checkpoint: Option<Position>,
    pub databases: Vec<String>,
}

#[derive(Serialize)]
pub struct Foreign {
    pub file: String,
    pub signature: Signature,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub chains: Vec<Chain>,
    /// Files of another log stream than the one that the folder's engine is writing.
    pub foreign: Vec<Foreign>,
    /// Dirty databases whose Log Required is not all there.
    pub missing_logs: Vec<String>,
    pub damaged: Vec<String>,
}

fn logs_among(files: &[PathBuf]) -> Vec<&PathBuf> {
    files.iter().filter(|path| Role::of(path) != Role::Spare && is_log(path)).collect()
}

/// A folder's files with those one level down, so that copies of a storage group can be set side by side.
fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let own = durable::list(folder)?;
    let below: Vec<PathBuf> =
        own.iter().filter(|path| path.is_dir()).flat_map(|path| durable::list(path).unwrap_or_default()).collect();
    Ok([own, below].concat())
}

pub fn has_logs(folder: &Path) -> bool {
    files_in(folder).is_ok_and(|files| !logs_among(&files).is_empty())
}

fn prefix(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().chars().take(3).collect()
}

/// Every log is read through; of the databases, only the headers.
pub fn inspect(folder: &Path, monitor: &dyn Monitor) -> Result<Report> {
    let (files, mut report) = (files_in(folder)?, Report::default());
    let name = |path: &Path| path.strip_prefix(folder).unwrap_or(path).to_string_lossy().into_owned();
    let mut by_prefix: BTreeMap<String, Vec<(&PathBuf, Log)>> = BTreeMap::new();
    monitor.task("Checking logs", None);
    for path in logs_among(&files) {
        monitor.check()?;
        match Log::read(path) {
            Ok(Log { problem: Some(problem), .. }) => report.damaged.push(format!("{}: {problem}", name(path))),
            Ok(log) => by_prefix.entry(prefix(path).to_lowercase()).or_default().push((path, log)),
            Err(error) => report.damaged.push(error.message),
        }
    }
    for logs in by_prefix.into_values() {
        // The engine's own stream is that of its current log, or failing that of the newest log that it named.
        let Some((path, newest)) =
            logs.iter().max_by_key(|(path, log)| (log.is_current, Role::of(path) != Role::Other, log.generation))
        else {
            continue;
        };
        let (prefix, signature) = (prefix(path), newest.signature);
        let (own, foreign): (Vec<_>, Vec<_>) =
            logs.into_iter().map(|(path, log)| (name(path), log)).partition(|(_, log)| log.signature == signature);
        report.foreign.extend(foreign.into_iter().map(|(file, log)| Foreign { file, signature: log.signature }));
        report.chains.push(chain(prefix, signature, own));
    }
    for path in &files {
        let outcome = match () {
            () if is_checkpoint(path) => Checkpoint::read(path).map(|found| report.add_checkpoint(name(path), &found)),
            () if is_database(path) && !path.ends_with("tmp.edb") => {
                Header::read(path).map(|found| report.add_database(name(path), &found))
            }
            () => Ok(()),
        };
        report.damaged.extend(outcome.err().map(|error| error.message));
    }
    Ok(report)
}

impl Report {
    fn chain_of(&mut self, file: &str, signature: Signature) -> Option<&mut Chain> {
        let index = self.chains.iter().position(|chain| chain.signature == signature);
        self.foreign.extend(index.is_none().then(|| Foreign { file: file.to_owned(), signature }));
        self.chains.get_mut(index?)
    }

    fn add_checkpoint(&mut self, file: String, found: &Checkpoint) {
        self.damaged.extend(found.problem.iter().map(|problem| format!("{file}: {problem}")));
        self.chain_of(&file, found.signature)
            .into_iter()
            .for_each(|chain| chain.checkpoint = chain.checkpoint.max(Some(found.checkpoint)));
    }

    fn add_database(&mut self, file: String, header: &Header) {
        let present = self.chain_of(&file, header.log_signature).map_or(Vec::new(), |chain| {
            chain.databases.push(file.clone());
            chain.generations.clone()
        });
        let missing = header.log_required.map_or(Vec::new(), |required| required.without(&present));
        self.missing_logs.extend(
            (!missing.is_empty()).then(|| format!("{file} is dirty and lacks {}", words::generations(&missing))),
        );
    }
}

fn chain(prefix: String, signature: Signature, mut logs: Vec<(String, Log)>) -> Chain {
    logs.sort_by_key(|(_, log)| (log.generation, log.used));
    let generations = Range::merge(logs.iter().map(|(_, log)| Range::single(log.generation.into())));
    let (mut forks, mut earlier_copies) = (Vec::new(), Vec::new());
    let mut before: &[(String, Log)] = &[];
    for copies in logs.chunk_by(|a, b| a.1.generation == b.1.generation) {
        for (index, (name, log)) in copies.iter().enumerate() {
            let number = log.generation;
            if before.first().is_some_and(|(_, earlier)| earlier.generation + 1 == number)
                && !before.iter().any(|(_, earlier)| log.follows(earlier))
            {
                forks.push(format!("{name} follows another generation {} than {}", number - 1, before[0].0));
            }
            for (other_name, other) in &copies[index + 1..] {
                // The last part of the shorter one may have been rewritten as it filled.
                let settled = &log.parts[..log.parts.len().saturating_sub((log.used < other.used).into())];
                match settled.iter().zip(&other.parts).find(|(own, theirs)| own != theirs) {
                    _ if log.created != other.created => {
                        forks.push(format!("{name} and {other_name} are two different generations {number}"))
                    }
                    Some(((sector, _), _)) => forks.push(format!(
                        "{name} and {other_name} are both generation {number}, and differ from sector {sector} on"
                    )),
                    None if log.used < other.used => {
                        earlier_copies.push(format!("{name} is an earlier copy of {other_name}"))
                    }
                    None => {}
                }
            }
        }
        before = copies;
    }
    Chain {
        prefix,
        signature,
        current: logs.iter().filter(|(_, log)| log.is_current).map(|(_, log)| log.generation).max(),
        gaps: Range::hull(generations.iter().copied()).map_or(Vec::new(), |all| all.without(&generations)),
        generations,
        forks,
        earlier_copies,
        checkpoint: None,
        databases: Vec::new(),
    }
}
