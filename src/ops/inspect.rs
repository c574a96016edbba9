//! `lastset inspect`: tells what a file is by its contents, and checks it. It needs no config.

use std::path::Path;

use serde::Serialize;

pub use crate::engine::sqlite::inspect::{DatabaseReport, LogReport};

use super::restore::{self, Env};
use crate::engine::ese;
use crate::engine::sqlite::inspect as sqlite;
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Monitor, Range, words};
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
    /// What is wrong with the file or folder, if anything.
    pub fn verdict(&self) -> Option<Error> {
        let (message, code) = match self {
            Self::Database(DatabaseReport { problem, .. }) | Self::Log(LogReport { problem, .. }) => {
                (problem.clone()?, Code::ReadVerifyFailure)
            }
            Self::LogFolder(folder) => folder.first_fault()?,
            Self::RestoreEnv(_) => return None,
            Self::EseDatabase(report) => (report.problems.first()?.clone(), Code::ReadVerifyFailure),
            Self::EseLog(log) => (log.problem.clone()?, Code::ReadVerifyFailure),
            Self::Checkpoint(checkpoint) => (checkpoint.problem.clone()?, Code::ReadVerifyFailure),
            Self::EseFolder(folder) => first_ese_fault(folder)?,
        };
        let hint = "Keep these files as they are, and see what the backups can still give you.";
        Some(Error::failed(message).code(code).hint(hint))
    }
}

impl FolderReport {
    fn first_fault(&self) -> Option<(String, Code)> {
        if let Some(problem) = self.problems.first() {
            return Some((problem.clone(), Code::ReadVerifyFailure));
        }
        let chain = self.chains.iter().find(|chain| !chain.gaps.is_empty())?;
        Some(gap_fault(&chain.gaps))
    }
}

fn first_ese_fault(folder: &ese::folder::Report) -> Option<(String, Code)> {
    if let Some(damage) = folder.damaged.first() {
        return Some((damage.clone(), Code::ReadVerifyFailure));
    }
    if let Some(foreign) = folder.foreign.first() {
        return Some((format!("{} is from another log stream", foreign.file), Code::WrongSignature));
    }
    if let Some(chain) = folder.chains.iter().find(|chain| !chain.gaps.is_empty()) {
        return Some(gap_fault(&chain.gaps));
    }
    let first_fork = folder.chains.iter().flat_map(|chain| &chain.forks).next();
    let problem = first_fork.or(folder.missing_logs.first())?;
    Some((problem.clone(), Code::BrokenSequence))
}

fn gap_fault(gaps: &[Range]) -> (String, Code) {
    (format!("the logs lack {}", words::generations(gaps)), Code::BrokenSequence)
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
    // A file that cannot be opened fails every test above, and should be reported as that.
    std::fs::File::open(path).or_cannot("open", path)?;
    Err(Error::failed(format!(
        "{} is not an SQLite or ESE database, a log of one, a checkpoint or a restore.env, or its start is damaged",
        path.display()
    ))
    .hint("`lastset media list` and `lastset sets` show what is on media."))
}

/// Checks a folder of SQLite logs.
fn log_folder(folder: &Path, monitor: &dyn Monitor) -> Result<FolderReport> {
    let mut logs = Vec::new();
    let mut problems = Vec::new();
    let is_log = |path: &Path| path.extension().is_some_and(|extension| extension == "log");
    for path in durable::list(folder)?.iter().filter(|path| is_log(path)) {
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
            let previous = before.footer.number;
            if log.footer.parent.is_some_and(|parent| parent.number == previous && parent.digest != before.digest) {
                problems.push(format!("generation {} follows another generation {previous}", log.footer.number));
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
