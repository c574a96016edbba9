//! The staging folder. Its own subfolders have telling names, since `--staging` may point at a folder in use.

use std::fs::File;

use std::path::{Path, PathBuf};

use super::env::{self, Env, StagedBase};
use super::unfinished::Unfinished;
use crate::error::{Error, IoContext, Kind, Result};
use crate::model::{FileInfo, SetId, Sink, StreamName, is_file_name};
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
        let path = folder.join(env::FILE_NAME);
        let env = match path.exists().then(|| Env::read(&path)) {
            Some(Ok(env)) if env.source != fresh.source => {
                return Err(Error::failed(format!(
                    "{} holds an unfinished restore of `{}`",
                    folder.display(),
                    env.source
                ))
                .hint("Finish that with `lastset recover`, or choose another folder with --staging."));
            }
            Some(Ok(env)) => Env { format: fresh.format, config: fresh.config, ..env },
            Some(Err(error)) if error.kind != Kind::Damaged => return Err(error),
            _ => fresh,
        };
        Ok(Self { folder, env, record: None, follows_a_swap: false })
    }

    pub fn save(&self) -> Result<()> {
        self.write_record()?;
        let saved =
            durable::create_folder(&self.folder).and_then(|()| self.env.write(&self.folder.join(env::FILE_NAME)));
        saved.map_err(|error| {
            if error.kind == Kind::Failed {
                error.hint("Put that right, or stage elsewhere with --staging DIR.")
            } else {
                error
            }
        })
    }

    fn write_record(&self) -> Result<()> {
        let Some(path) = &self.record else { return Ok(()) };
        let mut record = Unfinished::of(&self.folder, &self.env);
        record.has_swapped |= self.follows_a_swap;
        match record.write(path) {
            // No backup can run with such a state folder either, and the restore has to.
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

    /// The name is ours, whatever the medium calls the file.
    pub fn log_path(&self, stream: &StreamName, number: u64) -> PathBuf {
        let stream: String =
            stream.to_string().chars().filter(|c| c.is_ascii_alphanumeric() || *c == '.').take(64).collect();
        self.folder.join(LOGS).join(format!("s{stream}-{number:010}.log"))
    }

    /// Deletes staged bases that `restore.env` does not list.
    pub fn sweep(&self) -> Result<()> {
        let listed: Vec<PathBuf> = self.env.bases.iter().map(|base| self.folder_of(base)).collect();
        durable::list(&self.folder.join(BASES))?
            .iter()
            .filter(|path| !listed.contains(path))
            .try_for_each(|path| durable::remove(path))
    }

    pub fn clear(&self) -> Result<()> {
        self.drop_record()?;
        let path = self.folder.join(env::FILE_NAME);
        if path.exists() {
            durable::remove(&path)?;
            durable::sync_parent(&path)?;
        }
        [BASES, LOGS, FILES].iter().try_for_each(|name| durable::remove(&self.folder.join(name)))?;
        // It stays if anything else is in it.
        let _ = std::fs::remove_dir(&self.folder);
        Ok(())
    }
}

/// Writes an item's files into staging.
pub struct Receiver<'a> {
    into: Landing<'a>,
    open: Option<(File, PathBuf)>,
    offset: u64,
}

pub enum Landing<'a> {
    Folder(&'a Path),
    File(&'a Path),
}

impl<'a> Receiver<'a> {
    pub fn new(into: Landing<'a>) -> Self {
        Self { into, open: None, offset: 0 }
    }
}

impl Sink for Receiver<'_> {
    fn begin(&mut self, file: &FileInfo) -> Result<()> {
        let path = match self.into {
            Landing::File(path) => path.to_owned(),
            Landing::Folder(folder) if file.name.split('/').all(is_file_name) => folder.join(&file.name),
            Landing::Folder(_) => {
                return Err(Error::damaged(format!("the name `{}` would lead out of its folder", file.name)));
            }
        };
        durable::create_folder(durable::parent(&path))?;
        (self.open, self.offset) = (Some((durable::create(&path)?, path)), 0);
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let offset = self.offset;
        self.offset += bytes.len() as u64;
        self.open
            .as_ref()
            .map_or(Ok(()), |(file, path)| durable::write_behind(file, bytes, offset).or_cannot("write", path))
    }

    fn end(&mut self) -> Result<()> {
        // A base may be a million files, which its caller syncs in one go.
        let Some((file, path)) = self.open.take().filter(|_| matches!(self.into, Landing::File(_))) else {
            return Ok(());
        };
        file.sync_all().or_cannot("write", &path)?;
        durable::sync_parent(&path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_from_a_medium_cannot_leave_the_folder() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("in");
        let outside = root.path().join("out").display().to_string();
        for name in ["../out", "a/../../out", &outside, "", "a//b"] {
            let file = FileInfo { name: name.into(), size: 0, modified: crate::model::now() };
            assert_eq!(Receiver::new(Landing::Folder(&folder)).begin(&file).unwrap_err().kind, Kind::Damaged, "{name}");
        }
        assert_eq!(durable::list(root.path()).unwrap(), Vec::<PathBuf>::new());
    }
}
