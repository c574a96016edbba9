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
    /// The generations that are there, including that of the current log.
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

/// A sound log, with its path relative to the folder.
struct NamedLog {
    name: String,
    log: Log,
}

fn logs_among(files: &[PathBuf]) -> Vec<&PathBuf> {
    files.iter().filter(|path| Role::of(path) != Role::Spare && is_log(path)).collect()
}

/// A folder's files with those one level down, so that copies of a storage group can be set side by side.
fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = durable::list(folder)?;
    let mut below = Vec::new();
    for subfolder in files.iter().filter(|path| path.is_dir()) {
        below.extend(durable::list(subfolder).unwrap_or_default());
    }
    files.extend(below);
    Ok(files)
}

pub fn has_logs(folder: &Path) -> bool {
    files_in(folder).is_ok_and(|files| !logs_among(&files).is_empty())
}

fn prefix(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().chars().take(3).collect()
}

/// Reads every log in full, but only the headers of the databases.
pub fn inspect(folder: &Path, monitor: &dyn Monitor) -> Result<Report> {
    let files = files_in(folder)?;
    let mut report = Report::default();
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
        let newest =
            logs.iter().max_by_key(|(path, log)| (log.is_current, Role::of(path) != Role::Other, log.generation));
        let Some((newest_path, newest)) = newest else { continue };
        let prefix = prefix(newest_path);
        let signature = newest.signature;
        let mut stream_logs = Vec::new();
        for (path, log) in logs {
            if log.signature == signature {
                stream_logs.push(NamedLog { name: name(path), log });
            } else {
                report.foreign.push(Foreign { file: name(path), signature: log.signature });
            }
        }
        report.chains.push(Chain::new(prefix, signature, stream_logs));
    }
    for path in &files {
        if is_checkpoint(path) {
            match Checkpoint::read(path) {
                Ok(checkpoint) => report.add_checkpoint(name(path), &checkpoint),
                Err(error) => report.damaged.push(error.message),
            }
        } else if is_database(path) && !path.ends_with("tmp.edb") {
            match Header::read(path) {
                Ok(header) => report.add_database(name(path), &header),
                Err(error) => report.damaged.push(error.message),
            }
        }
    }
    Ok(report)
}

impl Report {
    /// The chain with this signature. If there is none, `file` is listed as foreign.
    fn chain_of(&mut self, file: &str, signature: Signature) -> Option<&mut Chain> {
        let chain = self.chains.iter_mut().find(|chain| chain.signature == signature);
        if chain.is_none() {
            self.foreign.push(Foreign { file: file.to_owned(), signature });
        }
        chain
    }

    fn add_checkpoint(&mut self, file: String, checkpoint: &Checkpoint) {
        if let Some(problem) = &checkpoint.problem {
            self.damaged.push(format!("{file}: {problem}"));
        }
        if let Some(chain) = self.chain_of(&file, checkpoint.signature) {
            chain.checkpoint = chain.checkpoint.max(Some(checkpoint.checkpoint));
        }
    }

    fn add_database(&mut self, file: String, header: &Header) {
        let mut present = Vec::new();
        if let Some(chain) = self.chain_of(&file, header.log_signature) {
            chain.databases.push(file.clone());
            present = chain.generations.clone();
        }
        let missing = header.log_required.map_or(Vec::new(), |required| required.without(&present));
        if !missing.is_empty() {
            self.missing_logs.push(format!("{file} is dirty and lacks {}", words::generations(&missing)));
        }
    }
}

impl Chain {
    fn new(prefix: String, signature: Signature, mut logs: Vec<NamedLog>) -> Self {
        logs.sort_by_key(|named| (named.log.generation, named.log.used));
        let generations = Range::merge(logs.iter().map(|named| Range::single(named.log.generation.into())));
        let mut chain = Self {
            prefix,
            signature,
            current: logs.iter().filter(|named| named.log.is_current).map(|named| named.log.generation).max(),
            gaps: Range::hull(generations.iter().copied()).map_or(Vec::new(), |all| all.without(&generations)),
            generations,
            forks: Vec::new(),
            earlier_copies: Vec::new(),
            checkpoint: None,
            databases: Vec::new(),
        };
        let mut before: &[NamedLog] = &[];
        for copies in logs.chunk_by(|a, b| a.log.generation == b.log.generation) {
            for (index, copy) in copies.iter().enumerate() {
                chain.check_follows(copy, before);
                for other in &copies[index + 1..] {
                    chain.compare_copies(copy, other);
                }
            }
            before = copies;
        }
        chain
    }

    /// Notes a fork if `before` are the copies of the generation before this log, and the log follows none of them.
    fn check_follows(&mut self, NamedLog { name, log }: &NamedLog, before: &[NamedLog]) {
        let Some(first) = before.first() else { return };
        let is_next = first.log.generation + 1 == log.generation;
        if is_next && !before.iter().any(|earlier| log.follows(&earlier.log)) {
            self.forks.push(format!("{name} follows another generation {} than {}", log.generation - 1, first.name));
        }
    }

    /// Compares two logs of one generation. The first is no longer than the second.
    fn compare_copies(&mut self, copy: &NamedLog, other: &NamedLog) {
        let NamedLog { name, log } = copy;
        let NamedLog { name: other_name, log: other } = other;
        let number = log.generation;
        let is_shorter = log.used < other.used;
        // The last part of the shorter log may have been rewritten as it filled.
        let finished_parts = &log.parts[..log.parts.len().saturating_sub(is_shorter.into())];
        let difference = finished_parts.iter().zip(&other.parts).find(|(a, b)| a != b);
        if log.created != other.created {
            self.forks.push(format!("{name} and {other_name} are two different generations {number}"));
        } else if let Some(((sector, _), _)) = difference {
            self.forks.push(format!(
                "{name} and {other_name} are both generation {number}, and differ from sector {sector} on"
            ));
        } else if is_shorter {
            self.earlier_copies.push(format!("{name} is an earlier copy of {other_name}"));
        }
    }
}
