//! `lastset export`: writes the files of an MTF medium as a tar archive.
//!
//! A tar header needs a file's size and name, and both are certain only at the file's end. So each file goes through a
//! scratch file.

use std::fs::Permissions;
use std::io::{self, Seek, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::process::{getgid, getuid};
use tracing::trace;

use super::{File, Originals, Request, Summary, walk};
use crate::error::{IoContext, Result};
use crate::media::{Found, SafePath, Visitor};
use crate::model::Monitor;

/// What errors call the output, which may have no path.
const OUTPUT_TITLE: &str = "the tar archive";

struct Exporter<'a> {
    tar: tar::Builder<&'a mut dyn Write>,
    scratch: std::fs::File,
    originals: Originals,
    summary: Summary,
}

pub fn export(request: &Request, out: &mut dyn Write, monitor: &dyn Monitor) -> Result<Summary> {
    let folder = std::env::temp_dir();
    let scratch = tempfile::tempfile().or_cannot("create a scratch file in", &folder)?;
    scratch.set_permissions(Permissions::from_mode(0o644)).or_cannot("create a scratch file in", &folder)?;
    let mut exporter =
        Exporter { tar: tar::Builder::new(out), scratch, originals: Originals::default(), summary: Summary::default() };
    walk(request, &mut exporter, monitor)?;
    let out = exporter.tar.into_inner().or_cannot("write", Path::new(OUTPUT_TITLE))?;
    out.flush().or_cannot("write", Path::new(OUTPUT_TITLE))?;
    Ok(exporter.summary)
}

impl Exporter<'_> {
    fn add_file(&mut self, file: &File) -> io::Result<()> {
        trace!(path = %file.path, size = file.size, "exporting a file");
        let Some(name) = self.summary.add_file(file) else { return Ok(()) };
        self.originals.add(file);
        let path = PathBuf::from(file.path.to_string()).with_file_name(name);
        let modified = file.modified.map_or(UNIX_EPOCH, SystemTime::from);
        self.scratch.set_len(file.size)?;
        self.scratch.set_modified(modified.max(UNIX_EPOCH))?;
        self.scratch.rewind()?;
        self.tar.append_file(path, &mut self.scratch)?;
        self.scratch.set_len(0)
    }

    /// The data of the original has gone by, so the copy becomes a hard link to it.
    fn add_copy(&mut self, copy: File, original: &SafePath) -> io::Result<()> {
        let Some(size) = self.originals.size_of(original) else {
            self.summary.add_lost_copy(&copy, original);
            return Ok(());
        };
        let copy = File { size, ..copy };
        let Some(name) = self.summary.add_file(&copy) else { return Ok(()) };
        let path = PathBuf::from(copy.path.to_string()).with_file_name(name);
        let mut header = empty_header(tar::EntryType::Link, 0o644, copy.modified.map_or(0, |time| time.timestamp()));
        self.tar.append_link(&mut header, path, original.to_string())
    }

    fn add_folder(&mut self, path: String, modified: i64) -> io::Result<()> {
        self.tar.append_data(&mut empty_header(tar::EntryType::Directory, 0o755, modified), path, io::empty())
    }
}

fn empty_header(kind: tar::EntryType, mode: u32, modified: i64) -> tar::Header {
    let mut header = tar::Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode(mode);
    header.set_size(0);
    header.set_uid(getuid().as_raw().into());
    header.set_gid(getgid().as_raw().into());
    header.set_mtime(modified.max(0).unsigned_abs());
    header
}

impl Visitor for Exporter<'_> {
    fn wants_data(&self) -> bool {
        true
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.scratch
            .write_all_at(bytes, offset)
            .or_cannot("write a scratch file in", &std::env::temp_dir())
            .map_err(|error| error.hint("Point TMPDIR at a disk with room for the largest file."))
    }

    fn found(&mut self, found: Found) -> Result<()> {
        let added = match found {
            Found::File(file) => self.add_file(&file),
            Found::Copy { file, original } => self.add_copy(file, &original),
            Found::Folder(path, modified) if !path.parts().is_empty() => {
                self.add_folder(path.to_string(), modified.map_or(0, |time| time.timestamp()))
            }
            Found::Loss(loss) => {
                self.summary.losses.push(loss);
                Ok(())
            }
            _ => Ok(()),
        };
        added.or_cannot("write", Path::new(OUTPUT_TITLE))
    }
}
