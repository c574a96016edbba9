//! Makes one entry that is not a folder, under a name that is free.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::Installer;
use crate::engine::files::attributes::Node;
use crate::engine::files::entry::{Entry, FileKind};
use crate::engine::files::inode;
use crate::engine::files::restore::stored_bytes;

impl Installer<'_> {
    pub(super) fn make(&mut self, folder: &OwnedFd, name: &OsStr, entry: &Entry) -> io::Result<()> {
        if let Some(first) = entry.identity().and_then(|identity| self.hard_links.get(&identity)) {
            let (first_folder, first_name) = self.to.open_parent(first)?;
            if let outcome @ (Ok(()) | Err(Errno::EXIST)) =
                fs::linkat(&first_folder, &first_name, folder, name, AtFlags::empty())
            {
                return Ok(outcome?);
            }
            self.report.lost_metadata.add(&entry.path, "hard link");
            if entry.kind == FileKind::File {
                let copy =
                    copy_to(&inode::open(&first_folder, &first_name, OFlags::empty())?.into(), folder, name, entry)?;
                self.set_metadata(Node::Open(copy.as_fd()), entry);
                return Ok(());
            }
        }
        let device = entry.status.device.map_or(0, |(major, minor)| fs::makedev(major, minor));
        let node = |kind: FileType| fs::mknodat(folder, name, kind, Mode::RUSR | Mode::WUSR, device);
        match entry.kind {
            FileKind::Link => fs::symlinkat(&entry.target.as_ref().ok_or(ErrorKind::InvalidData)?.0[..], folder, name)?,
            FileKind::Fifo => node(FileType::Fifo)?,
            FileKind::CharacterDevice => node(FileType::CharacterDevice)?,
            FileKind::BlockDevice => node(FileType::BlockDevice)?,
            _ => return self.make_file(folder, name, entry),
        }
        self.set_metadata(Node::Named(folder.as_fd(), name), entry);
        Ok(())
    }

    /// Copies the staged content. The last file with that content gets the staged file itself.
    fn make_file(&mut self, folder: &OwnedFd, name: &OsStr, entry: &Entry) -> io::Result<()> {
        let digest = entry.content.as_ref().ok_or(ErrorKind::InvalidData)?.digest;
        let need = self.needs.find_mut(digest).ok_or(ErrorKind::InvalidData)?;
        need.uses = need.uses.saturating_sub(1);
        let is_last = need.uses == 0;
        let mut file = self.content_store.open_content(digest)?;
        if !is_last || self.content_store.move_out(digest, folder, name).is_err() {
            file = copy_to(&file, folder, name, entry)?;
            if is_last {
                // The room may be needed for the remaining files.
                self.content_store.discard(digest);
            }
        }
        self.set_metadata(Node::Open(file.as_fd()), entry);
        Ok(())
    }

    pub(super) fn set_metadata(&mut self, node: Node, entry: &Entry) {
        let lost = node.apply(entry);
        if !lost.is_empty() {
            self.report.lost_metadata.add(&entry.path, lost.join(", "));
        }
    }
}

fn copy_to(original: &File, folder: &OwnedFd, name: &OsStr, entry: &Entry) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let copy = File::from(fs::openat(folder, name, flags, Mode::RUSR | Mode::WUSR)?);
    if let Err(cause) = stored_bytes::copy(original, &copy, &entry.shape()) {
        let _ = fs::unlinkat(folder, name, AtFlags::empty());
        return Err(cause);
    }
    Ok(copy)
}
