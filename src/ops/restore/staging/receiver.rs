//! Writes the files of a base or a log into staging as they come from a medium.

use std::fs::File;
use std::path::{Path, PathBuf};

use crate::error::{Error, IoContext, Result};
use crate::model::{FileInfo, Sink, is_file_name};
use crate::sys::durable;

pub struct Receiver<'a> {
    into: Landing<'a>,
    open: Option<(File, PathBuf)>,
    offset: u64,
}

pub enum Landing<'a> {
    /// The files of a base keep their names, below this folder.
    Folder(&'a Path),
    /// The one file of a log goes to this path.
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
        self.open = Some((durable::create(&path)?, path));
        self.offset = 0;
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let offset = self.offset;
        self.offset += bytes.len() as u64;
        let Some((file, path)) = &self.open else { return Ok(()) };
        durable::write_behind(file, bytes, offset).or_cannot("write", path)
    }

    fn end(&mut self) -> Result<()> {
        let Some((file, path)) = self.open.take() else { return Ok(()) };
        // A base may be a million files, which the caller syncs in one go.
        if matches!(self.into, Landing::Folder(_)) {
            return Ok(());
        }
        file.sync_all().or_cannot("write", &path)?;
        durable::sync_parent(&path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Kind;
    use crate::model::now;

    #[test]
    fn a_name_from_a_medium_cannot_leave_the_folder() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("in");
        let outside = root.path().join("out").display().to_string();
        for name in ["../out", "a/../../out", &outside, "", "a//b"] {
            let file = FileInfo { name: name.into(), size: 0, modified: now() };
            assert_eq!(Receiver::new(Landing::Folder(&folder)).begin(&file).unwrap_err().kind, Kind::Damaged, "{name}");
        }
        assert_eq!(durable::list(root.path()).unwrap(), Vec::<PathBuf>::new());
    }
}
