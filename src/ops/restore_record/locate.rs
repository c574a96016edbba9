//! Finds the restore that the operator means.

use std::path::{Path, PathBuf};

use super::env::{self, Env};
use crate::error::{Error, Result};
use crate::model::words;
use crate::ops::Workspace;
use crate::sys::durable;

pub fn default_staging(workspace: &Workspace) -> PathBuf {
    workspace.config.state.join("staging")
}

/// The staging folder that `path` means: itself, its `restore.env`, or a folder with one such below it.
pub fn find_staging(path: &Path) -> Result<Option<(PathBuf, Env)>> {
    let direct = if Env::is_at(path) { path.to_owned() } else { path.join(env::FILE_NAME) };
    let mut env_files = if direct.is_file() { vec![direct] } else { staged_below(path) };
    if env_files.len() > 1 {
        let folders: Vec<String> = env_files.iter().map(|file| durable::parent(file).display().to_string()).collect();
        return Err(Error::usage(format!("there are several restores under way: {}", words::list(&folders)))
            .hint("Name one of them."));
    }
    let Some(file) = env_files.pop() else { return Ok(None) };
    Ok(Some((durable::parent(&file).to_owned(), Env::read(&file)?)))
}

/// The staging folder of the restore that is on its way into `destination`.
pub fn find_staging_for(workspace: &Workspace, destination: &Path) -> Option<(PathBuf, Env)> {
    for file in staged_below(&default_staging(workspace)) {
        if let Ok(env) = Env::read(&file)
            && env.options.into == Some(durable::resolve(destination))
        {
            return Some((durable::parent(&file).to_owned(), env));
        }
    }
    None
}

/// The `restore.env` of each folder directly below `folder`.
fn staged_below(folder: &Path) -> Vec<PathBuf> {
    let entries = durable::list(folder).unwrap_or_default();
    entries.into_iter().map(|entry| entry.join(env::FILE_NAME)).filter(|file| file.is_file()).collect()
}
