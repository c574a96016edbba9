//! Brings a restored tree to the disk where it is to be, as its owner's alone. The swap then only has to rename.

use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::engine::postgres::Detail;
use crate::error::{IoContext, Result};
use crate::sys::durable;

const INCOMING: &str = ".lastset-incoming";

/// Its copies are removed again when it is dropped.
pub struct Carrier {
    owner: Option<(u32, u32)>,
    copies: Vec<PathBuf>,
}

impl Carrier {
    pub fn new(destination: &Path, detail: &Detail) -> Self {
        Self { owner: owner_for(destination, detail), copies: Vec::new() }
    }

    /// Returns the tree on `folder`'s file system, synced. `tag` tells it from others that are brought there, and
    /// what is in `skip` goes elsewhere.
    pub fn bring(&mut self, tree: &Path, folder: &Path, tag: &str, skip: &[PathBuf]) -> Result<PathBuf> {
        let copy = (!durable::can_rename(tree, folder)).then(|| folder.join(format!("{INCOMING}{tag}")));
        if let Some(copy) = &copy {
            durable::remove(copy)?;
            self.copies.push(copy.clone());
        }
        settle(tree, copy.as_deref(), skip, self.owner).or_cannot("write to", folder)?;
        durable::sync_file_system(folder)?;
        Ok(copy.unwrap_or_else(|| tree.to_owned()))
    }

    pub fn give(&self, path: &Path) -> Result<()> {
        lchown(path, self.owner.map(|owner| owner.0), self.owner.map(|owner| owner.1)).or_cannot("give away", path)
    }

    /// The server insists on that for its folders.
    pub fn make_private(&self, folder: &Path) -> Result<()> {
        self.give(&durable::resolve(folder))?;
        fs::set_permissions(folder, fs::Permissions::from_mode(0o700)).or_cannot("set the permissions of", folder)
    }
}

impl Drop for Carrier {
    fn drop(&mut self) {
        self.copies.iter().for_each(|copy| drop(durable::remove(copy)));
    }
}

/// Root's files would be of no use to a server, which refuses to run as root.
fn owner_for(destination: &Path, detail: &Detail) -> Option<(u32, u32)> {
    let postgres = || {
        let id = |flag: &str| {
            String::from_utf8(std::process::Command::new("id").args([flag, "postgres"]).output().ok()?.stdout)
                .ok()?
                .trim()
                .parse()
                .ok()
        };
        id("-u").zip(id("-g"))
    };
    let present = destination.metadata().ok().map(|folder| (folder.uid(), folder.gid())).filter(|(uid, _)| *uid != 0);
    let is_known = |(uid, _): &(u32, u32)| {
        std::process::Command::new("id").arg(uid.to_string()).output().is_ok_and(|id| id.status.success())
    };
    rustix::process::geteuid()
        .is_root()
        .then(|| present.or_else(|| detail.owner.filter(is_known)).or_else(postgres).or(detail.owner))
        .flatten()
}

/// Copies if `to` is given, and either way makes each file the owner's alone.
fn settle(from: &Path, to: Option<&Path>, skip: &[PathBuf], owner: Option<(u32, u32)>) -> io::Result<()> {
    let path = to.unwrap_or(from);
    if from.is_dir() {
        fs::create_dir_all(path)?;
        for entry in
            fs::read_dir(from)?.collect::<io::Result<Vec<_>>>()?.iter().filter(|entry| !skip.contains(&entry.path()))
        {
            settle(&entry.path(), to.map(|to| to.join(entry.file_name())).as_deref(), skip, owner)?;
        }
    } else if to.is_some() {
        fs::copy(from, path)?;
    }
    fs::set_permissions(path, fs::Permissions::from_mode(if from.is_dir() { 0o700 } else { 0o600 }))?;
    lchown(path, owner.map(|owner| owner.0), owner.map(|owner| owner.1))
}
