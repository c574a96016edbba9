//! Each file is written under a scratch name, and gets its own only once it is known to be whole.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{AtFlags, renameat, statat};
use tempfile::NamedTempFile;

use super::{File, Request, Summary, walk};
use crate::error::{Error, IoContext, Result};
use crate::media::{Found, Visitor};
use crate::model::Monitor;
use crate::sys::safe_folder::SafeFolder;

struct Extractor<'a> {
    into: &'a Path,
    overwrite: bool,
    /// Made on first use, so that a medium which cannot be read leaves nothing behind.
    tree: Option<SafeFolder>,
    scratch: Option<NamedTempFile>,
    /// The inodes that this run has made.
    made: HashSet<u64>,
    summary: Summary,
}

pub fn extract(request: &Request, into: &Path, overwrite: bool, monitor: &dyn Monitor) -> Result<Summary> {
    let mut extractor =
        Extractor { into, overwrite, tree: None, scratch: None, made: HashSet::new(), summary: Summary::default() };
    walk(request, &mut extractor, monitor)?;
    rustix::fs::syncfs(extractor.tree()?.root()).or_cannot("sync", into)?;
    Ok(extractor.summary)
}

impl Extractor<'_> {
    fn tree(&mut self) -> Result<&SafeFolder> {
        Ok(match &mut self.tree {
            Some(tree) => tree,
            none => none.insert(SafeFolder::create(self.into)?),
        })
    }

    fn scratch(&mut self) -> Result<NamedTempFile> {
        self.tree()?;
        let mut builder = tempfile::Builder::new();
        builder.prefix(".lastset-").permissions(std::fs::Permissions::from_mode(0o666));
        self.scratch.take().map_or_else(|| builder.tempfile_in(self.into), Ok).or_cannot("create a file in", self.into)
    }

    fn place(&mut self, file: &File, name: &str, scratch: NamedTempFile) -> io::Result<()> {
        let parts = file.path.parts();
        let tree = self.tree.as_ref().ok_or(ErrorKind::NotFound)?;
        let folder = tree.folder(&parts[..parts.len().saturating_sub(1)])?;
        match statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(old) if self.made.remove(&old.st_ino) => self.summary.replaced += 1,
            Ok(_) if !self.overwrite => return Err(io::Error::other("it exists, and --overwrite was not given")),
            _ => {}
        }
        scratch.as_file().set_len(file.size)?;
        file.modified.map_or(Ok(()), |time| scratch.as_file().set_modified(time.into()))?;
        self.made.insert(scratch.as_file().metadata()?.ino());
        renameat(tree.root(), scratch.path().file_name().unwrap_or_default(), &folder, name)?;
        scratch.keep().map(drop).map_err(io::Error::from)
    }

    /// A full disk ends the run; trouble with one name does not.
    fn note(&mut self, path: &impl std::fmt::Display, outcome: io::Result<()>) -> Result<()> {
        match outcome {
            Err(cause) if matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                Err(Error::io("write to", self.into, cause))
            }
            outcome => {
                self.summary.problems.extend(outcome.err().map(|cause| format!("{path} is left out: {cause}")));
                Ok(())
            }
        }
    }
}

impl Visitor for Extractor<'_> {
    fn wants_data(&self) -> bool {
        true
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let scratch = self.scratch()?;
        self.scratch.insert(scratch).as_file().write_all_at(bytes, offset).or_cannot("write to", self.into)
    }

    fn found(&mut self, found: Found) -> Result<()> {
        match found {
            Found::Folder(path, _) => {
                let made = self.tree()?.folder(path.parts()).map(drop);
                self.note(&path, made)
            }
            Found::File(file) => {
                let (name, scratch) = (self.summary.take(&file), self.scratch()?);
                let placed = self.place(&file, &name, scratch);
                self.summary.files -= u64::from(placed.is_err());
                self.note(&file.path, placed)
            }
            Found::Loss(loss) => {
                self.summary.losses.push(loss);
                Ok(())
            }
            _ => Ok(()),
        }
    }
}
