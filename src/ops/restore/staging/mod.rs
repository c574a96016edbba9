//! The staging folder. Its own subfolders have telling names, since `--staging` may point at a folder in use.

pub mod facts;
pub mod receiver;
pub mod resume;

use std::path::{Path, PathBuf};

use tracing::debug;

use crate::catalog::StoredItem;
use crate::engine::files;
use crate::error::{Error, Kind, Result};
use crate::model::{FilePath, SetId, StreamName, words};
use crate::ops::restore_record::env::{self, Env, StagedBase};
use crate::ops::restore_record::unfinished::Unfinished;
use crate::sys::durable;

const BASES: &str = "staged-bases";
const LOGS: &str = "staged-logs";
pub const FILES: &str = "staged-files";

pub struct Staging {
    pub folder: PathBuf,
    pub env: Env,
    /// For a restore in place: where the state folder records that it has not ended.
    pub record: Option<PathBuf>,
    /// Whether an earlier restore in place has left the source half replaced.
    pub follows_a_swap: bool,
}

impl Staging {
    /// Takes up what an earlier run left there. Nothing is created until the first [`Staging::save`].
    pub fn open(folder: PathBuf, fresh: Env) -> Result<Self> {
        let env = match read_earlier_env(&folder)? {
            Some(earlier) if earlier.source != fresh.source => {
                let message = format!("{} holds an unfinished restore of `{}`", folder.display(), earlier.source);
                return Err(Error::failed(message)
                    .hint("Finish that with `lastset recover`, or choose another folder with --staging."));
            }
            Some(earlier) => Env { format: fresh.format, config: fresh.config, ..earlier },
            None => fresh,
        };
        debug!(path = %folder.display(), bases = env.bases.len(), log_runs = env.logs.len(), "opened staging");
        Ok(Self { folder, env, record: None, follows_a_swap: false })
    }

    pub fn save(&self) -> Result<()> {
        self.write_record()?;
        match self.write_env() {
            Err(error) if error.kind == Kind::Failed => {
                Err(error.hint("Put that right, or stage elsewhere with --staging DIR."))
            }
            outcome => outcome,
        }
    }

    fn write_env(&self) -> Result<()> {
        durable::create_folder(&self.folder)?;
        self.env.write(&self.folder.join(env::FILE_NAME))
    }

    fn write_record(&self) -> Result<()> {
        let Some(path) = &self.record else { return Ok(()) };
        let mut record = Unfinished::of(&self.folder, &self.env);
        record.has_swapped |= self.follows_a_swap;
        match record.write(path) {
            // No backup can run with such a state folder either, but the restore must still work.
            Err(_) if durable::is_unwritable(path) => Ok(()),
            outcome => outcome,
        }
    }

    /// Lets backups of the source go on. This has to outlast a power cut, or they would be held up for no reason.
    pub fn drop_record(&self) -> Result<()> {
        let Some(path) = self.record.as_ref().filter(|path| path.exists()) else { return Ok(()) };
        durable::remove(path)?;
        durable::sync_parent(path)
    }

    pub fn base_folder(&self, set: SetId, position: u32) -> PathBuf {
        self.folder.join(BASES).join(format!("set-{set}-item-{position}"))
    }

    pub fn folder_of(&self, base: &StagedBase) -> PathBuf {
        self.base_folder(base.set, base.position)
    }

    /// lastset names the file itself, whatever the medium calls it.
    pub fn log_path(&self, stream: &StreamName, number: u64) -> PathBuf {
        let stream: String =
            stream.to_string().chars().filter(|c| c.is_ascii_alphanumeric() || *c == '.').take(64).collect();
        self.folder.join(LOGS).join(format!("s{stream}-{number:010}.log"))
    }

    pub fn span_path(&self, set: SetId, position: u32) -> PathBuf {
        self.folder.join(LOGS).join(format!("set-{set}-item-{position}.log"))
    }

    pub fn add_incoming<'a>(&mut self, folders: impl Iterator<Item = &'a Path>) {
        for folder in folders.map(FilePath::of) {
            if !self.env.incoming.contains(&folder) {
                self.env.incoming.push(folder);
            }
        }
    }

    /// The folders of a tree's restore on other file systems. Whatever `restore.env` says, no other folder is deleted.
    pub fn incoming_folders(&self) -> Vec<PathBuf> {
        let folders = self.env.incoming.iter().filter(|folder| files::is_incoming_folder(folder.name()));
        folders.map(|folder| folder.as_path().to_owned()).collect()
    }

    /// Deletes staged bases that `restore.env` does not list.
    pub fn sweep(&self) -> Result<()> {
        let listed: Vec<PathBuf> = self.env.bases.iter().map(|base| self.folder_of(base)).collect();
        for path in durable::list(&self.folder.join(BASES))? {
            if !listed.contains(&path) {
                debug!(path = %path.display(), "deleting a base that restore.env does not list");
                durable::remove(&path)?;
            }
        }
        Ok(())
    }

    /// Deletes the staged copy of a base. `restore.env` forgets it first, so that it never lists half a base.
    pub fn drop_base(&mut self, item: &StoredItem) -> Result<()> {
        if self.env.bases.iter().any(|base| base.is_of(item)) {
            self.env.bases.retain(|base| !base.is_of(item));
            self.save()?;
        }
        durable::remove(&self.base_folder(item.set, item.position))
    }

    /// Adds to the error's hint the `state` that the destination is in, and how to finish the restore.
    pub fn with_recover_hint(&self, error: Error, state: &str) -> Error {
        let remedy = error.hint.as_deref().unwrap_or("Put that right.");
        let folder = words::shell(&self.folder);
        let hint = format!("{state} {remedy} `lastset recover {folder}` then finishes the restore.");
        error.hint(hint)
    }

    pub fn clear(&self) -> Result<()> {
        debug!(path = %self.folder.display(), "clearing staging");
        self.drop_record()?;
        for folder in self.incoming_folders() {
            durable::remove(&folder)?;
        }
        let path = self.folder.join(env::FILE_NAME);
        if path.exists() {
            durable::remove(&path)?;
            durable::sync_parent(&path)?;
        }
        for name in [BASES, LOGS, FILES] {
            durable::remove(&self.folder.join(name))?;
        }
        // The folder stays if anything else is in it.
        let _ = std::fs::remove_dir(&self.folder);
        Ok(())
    }
}

/// None if the folder has no `restore.env` or a damaged one, in which case the restore starts afresh.
fn read_earlier_env(folder: &Path) -> Result<Option<Env>> {
    let path = folder.join(env::FILE_NAME);
    if !path.exists() {
        return Ok(None);
    }
    match Env::read(&path) {
        Ok(env) => Ok(Some(env)),
        Err(error) if error.kind == Kind::Damaged => Ok(None),
        Err(error) => Err(error),
    }
}
