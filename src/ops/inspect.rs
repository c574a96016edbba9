//! `lastset inspect`: tells what a file is by its contents, and checks it. It needs no config.

use std::path::Path;

use serde::Serialize;

pub use crate::engine::sqlite::inspect::{DatabaseReport, LogReport};

use super::restore::{self, Env};
use crate::engine::ese;
use crate::engine::sqlite::inspect as sqlite;
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Monitor, Range};
use crate::sys::durable;

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Inspection {
    Database(DatabaseReport),
    Log(LogReport),
    LogFolder(FolderReport),
    RestoreEnv(Box<Env>),
    #[serde(rename = "database")]
    EseDatabase(Box<ese::database::Report>),
    #[serde(rename = "log")]
    EseLog(Box<ese::log::Log>),
    Checkpoint(ese::checkpoint::Checkpoint),
    #[serde(rename = "log_folder")]
    EseFolder(ese::folder::Report),
}

#[derive(Serialize)]
pub struct FolderReport {
    pub chains: Vec<Chain>,
    /// Damaged logs, and logs that do not follow the one before them.
    pub problems: Vec<String>,
}

/// The sound logs of one signature.
#[derive(Serialize)]
pub struct Chain {
    pub source: String,
    pub signature: String,
    pub generations: Vec<Range>,
    pub gaps: Vec<Range>,
    pub bytes: u64,
}

impl Inspection {
    /// What is wrong with it, if anything.
    pub fn verdict(&self) -> Option<Error> {
        let (message, code) = match self {
            Self::Database(DatabaseReport { problem, .. }) | Self::Log(LogReport { problem, .. }) => {
                (problem.clone()?, Code::ReadVerifyFailure)
            }
            Self::LogFolder(folder) => match folder.chains.iter().find(|chain| !chain.gaps.is_empty()) {
                Some(chain) if folder.problems.is_empty() => {
                    (format!("the logs lack {}", crate::model::words::generations(&chain.gaps)), Code::BrokenSequence)
                }
                _ => (folder.problems.first()?.clone(), Code::ReadVerifyFailure),
            },
            Self::RestoreEnv(_) => return None,
            Self::EseDatabase(report) => (report.problems.first()?.clone(), Code::ReadVerifyFailure),
            Self::EseLog(log) => (log.problem.clone()?, Code::ReadVerifyFailure),
            Self::Checkpoint(found) => (found.problem.clone()?, Code::ReadVerifyFailure),
            Self::EseFolder(folder) => first_fault(folder)?,
        };
        Some(
            Error::failed(message)
                .code(code)
                .hint("Keep these files as they are, and see what the backups can still give you."),
        )
    }
}

fn first_fault(folder: &ese::folder::Report) -> Option<(String, Code)> {
    let damaged = folder.damaged.iter().map(|line| (line.clone(), Code::ReadVerifyFailure));
    let foreign =
        folder.foreign.iter().map(|found| (format!("{} is from another log stream", found.file), Code::WrongSignature));
    let gaps = folder
        .chains
        .iter()
        .filter(|chain| !chain.gaps.is_empty())
        .map(|chain| format!("the logs lack {}", crate::model::words::generations(&chain.gaps)));
    let breaks = gaps.chain(folder.chains.iter().flat_map(|chain| &chain.forks).chain(&folder.missing_logs).cloned());
    damaged.chain(foreign).chain(breaks.map(|line| (line, Code::BrokenSequence))).next()
}

pub fn inspect(path: &Path, monitor: &dyn Monitor) -> Result<Inspection> {
    std::fs::metadata(path).or_cannot("read", path)?;
    if let Some((_, env)) = restore::find_staging(path)? {
        return Ok(Inspection::RestoreEnv(Box::new(env)));
    }
    if path.is_dir() && ese::folder::has_logs(path) {
        return ese::folder::inspect(path, monitor).map(Inspection::EseFolder);
    }
    if path.is_dir() {
        return log_folder(path, monitor).map(Inspection::LogFolder);
    }
    if sqlite::is_database(path) {
        return sqlite::database(path, monitor).map(Inspection::Database);
    }
    if sqlite::is_log(path) {
        return sqlite::log(path).map(Inspection::Log);
    }
    if ese::database::is_database(path) {
        return ese::database::inspect(path, monitor).map(|report| Inspection::EseDatabase(Box::new(report)));
    }
    if ese::checkpoint::is_checkpoint(path) {
        return ese::checkpoint::Checkpoint::read(path).map(Inspection::Checkpoint);
    }
    if ese::log::is_log(path) {
        return ese::log::Log::read(path).map(|log| Inspection::EseLog(Box::new(log)));
    }
    std::fs::File::open(path).or_cannot("open", path)?;
    Err(Error::failed(format!(
        "{} is not an SQLite or ESE database, a log of one, a checkpoint or a restore.env, or its start is damaged",
        path.display()
    ))
    .hint("`lastset media list` and `lastset sets` show what is on media."))
}

fn log_folder(folder: &Path, monitor: &dyn Monitor) -> Result<FolderReport> {
    let (mut logs, mut problems) = (Vec::new(), Vec::new());
    for path in
        durable::list(folder)?.iter().filter(|path| path.extension().is_some_and(|extension| extension == "log"))
    {
        monitor.check()?;
        match sqlite::log(path) {
            Ok(LogReport { problem: Some(problem), .. }) => problems.push(problem),
            Ok(log) => logs.push(log),
            Err(error) => problems.push(error.message),
        }
    }
    if logs.is_empty() && problems.is_empty() && !durable::list(folder)?.is_empty() {
        return Err(Error::failed(format!("{} holds no logs and no restore.env", folder.display()))
            .hint("Live logs are in the state folder, under logs/SOURCE."));
    }
    logs.sort_by(|a, b| (&a.footer.signature, a.footer.number).cmp(&(&b.footer.signature, b.footer.number)));
    let mut chains = Vec::new();
    for logs in logs.chunk_by(|a, b| a.footer.signature == b.footer.signature) {
        for (before, log) in logs.iter().zip(&logs[1..]) {
            if log
                .footer
                .parent
                .is_some_and(|parent| parent.number == before.footer.number && parent.digest != before.digest)
            {
                problems.push(format!(
                    "generation {} follows another generation {}",
                    log.footer.number, before.footer.number
                ));
            }
        }
        let generations = Range::merge(logs.iter().map(|log| Range::single(log.footer.number)));
        chains.push(Chain {
            source: logs[0].footer.source.clone(),
            signature: logs[0].footer.signature.clone(),
            gaps: Range::hull(generations.iter().copied()).map_or(Vec::new(), |all| all.without(&generations)),
            generations,
            bytes: logs.iter().map(|log| log.size).sum(),
        });
    }
    chains.sort_by_key(|chain| chain.generations.first().copied());
    Ok(FolderReport { chains, problems })
}
