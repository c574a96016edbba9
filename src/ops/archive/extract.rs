//! `lastset extract`: writes the files of an MTF medium into a folder.
//!
//! Each file is written under a scratch name, and gets its real name only once it is known to be whole.

use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::fs::Permissions;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags, openat, renameat, statat, syncfs};
use tempfile::NamedTempFile;
use tracing::trace;

use super::{File, Originals, Request, Summary, walk};
use crate::error::{Error, IoContext, Result};
use crate::media::{Found, SafePath, Visitor};
use crate::model::Monitor;
use crate::sys::safe_folder::SafeFolder;

struct Extractor<'a> {
    into: &'a Path,
    overwrite: bool,
    /// The destination. It is created on first use, so that a medium which cannot be read leaves nothing behind.
    tree: Option<SafeFolder>,
    /// The data so far of the file that is being read.
    scratch: Option<NamedTempFile>,
    /// The inodes that this run has created. A later set replaces these files even without `--overwrite`.
    created: HashSet<u64>,
    /// None until the first file has shown it.
    ignores_case: Option<bool>,
    /// On a disk that ignores case, the path of each file that this run has created, by its lower case.
    spellings: HashMap<String, String>,
    originals: Originals,
    summary: Summary,
}

pub fn extract(request: &Request, into: &Path, overwrite: bool, monitor: &dyn Monitor) -> Result<Summary> {
    let mut extractor = Extractor {
        into,
        overwrite,
        tree: None,
        scratch: None,
        created: HashSet::new(),
        ignores_case: None,
        spellings: HashMap::new(),
        originals: Originals::default(),
        summary: Summary::default(),
    };
    walk(request, &mut extractor, monitor)?;
    syncfs(extractor.tree()?.root()).or_cannot("sync", into)?;
    Ok(extractor.summary)
}

impl Extractor<'_> {
    fn tree(&mut self) -> Result<&SafeFolder> {
        Ok(match &mut self.tree {
            Some(tree) => tree,
            none => none.insert(SafeFolder::create(self.into)?),
        })
    }

    /// Takes the scratch file of the current file, or creates one.
    fn take_scratch(&mut self) -> Result<NamedTempFile> {
        self.tree()?;
        if let Some(scratch) = self.scratch.take() {
            return Ok(scratch);
        }
        let mut builder = tempfile::Builder::new();
        builder.prefix(".lastset-").permissions(Permissions::from_mode(0o666));
        builder.tempfile_in(self.into).or_cannot("create a file in", self.into)
    }

    fn finish_file(&mut self, file: &File) -> Result<()> {
        let Some(name) = self.summary.add_file(file) else { return Ok(()) };
        let scratch = self.take_scratch()?;
        let placed = self.place(file, &name, scratch);
        if placed.is_ok() {
            self.originals.add(file);
        } else {
            self.summary.files -= 1;
            self.summary.bytes = self.summary.bytes.saturating_sub(file.size);
        }
        self.note_failure(&file.path, placed)
    }

    fn add_copy(&mut self, copy: File, original: &SafePath) -> Result<()> {
        let Some(size) = self.originals.size_of(original) else {
            self.summary.add_lost_copy(&copy, original);
            return Ok(());
        };
        let mut scratch = self.take_scratch()?;
        let copied = self.open_extracted(original).and_then(|mut from| io::copy(&mut from, scratch.as_file_mut()));
        if copied.is_err() {
            return self.note_failure(&copy.path, copied.map(drop));
        }
        self.scratch = Some(scratch);
        self.finish_file(&File { size, ..copy })
    }

    fn open_extracted(&self, path: &SafePath) -> io::Result<std::fs::File> {
        let (name, folders) = path.parts().split_last().ok_or(ErrorKind::NotFound)?;
        let folder = self.tree.as_ref().ok_or(ErrorKind::NotFound)?.folder(folders)?;
        Ok(openat(folder, name, OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?.into())
    }

    /// Renames a finished scratch file into place.
    fn place(&mut self, file: &File, name: &str, scratch: NamedTempFile) -> io::Result<()> {
        let parents = file.path.parts().split_last().map_or(&[][..], |(_, parents)| parents);
        let tree = self.tree.as_ref().ok_or(ErrorKind::NotFound)?;
        let folder = tree.folder(parents)?;
        let scratch_name = scratch.path().file_name().unwrap_or_default();
        let ignores_case = *self.ignores_case.get_or_insert_with(|| {
            statat(tree.root(), scratch_name.to_ascii_uppercase(), AtFlags::SYMLINK_NOFOLLOW).is_ok()
        });
        if ignores_case {
            let path = format!("{}/{name}", parents.join("/"));
            if *self.spellings.entry(path.to_lowercase()).or_insert_with(|| path.clone()) != path {
                return Err(io::Error::other("its name clashes with another on this disk, which ignores case"));
            }
        }
        match statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(old) if self.created.remove(&old.st_ino) => self.summary.replaced += 1,
            Ok(_) if !self.overwrite => return Err(io::Error::other("it exists, and --overwrite was not given")),
            _ => {}
        }
        scratch.as_file().set_len(file.size)?;
        if let Some(time) = file.modified {
            scratch.as_file().set_modified(time.into())?;
        }
        self.created.insert(scratch.as_file().metadata()?.ino());
        renameat(tree.root(), scratch_name, &folder, name)?;
        scratch.keep()?;
        trace!(path = %file.path, size = file.size, "extracted a file");
        Ok(())
    }

    /// A full disk ends the run; trouble with one name does not.
    fn note_failure(&mut self, path: &impl Display, outcome: io::Result<()>) -> Result<()> {
        match outcome {
            Ok(()) => Ok(()),
            Err(cause) if matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                Err(Error::io("write to", self.into, cause))
            }
            Err(cause) => {
                self.summary.problems.push(format!("{path} is left out: {cause}"));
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
        let scratch = self.take_scratch()?;
        self.scratch.insert(scratch).as_file().write_all_at(bytes, offset).or_cannot("write to", self.into)
    }

    fn found(&mut self, found: Found) -> Result<()> {
        match found {
            Found::Folder(path, _) => {
                let made = self.tree()?.folder(path.parts()).map(drop);
                self.note_failure(&path, made)
            }
            Found::File(file) => self.finish_file(&file),
            Found::Copy { file, original } => self.add_copy(file, &original),
            Found::Loss(loss) => {
                self.summary.losses.push(loss);
                Ok(())
            }
            _ => Ok(()),
        }
    }
}
