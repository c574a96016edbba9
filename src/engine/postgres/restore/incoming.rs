//! Brings a restored tree to the disk of its destination, and makes it private to the cluster's owner. The swap then
//! only has to rename.

use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

use tracing::{debug, debug_span};

use crate::engine::postgres::Detail;
use crate::error::{IoContext, Result};
use crate::sys::durable;

const INCOMING: &str = ".lastset-incoming";

/// Brings trees to their disks. The copies that it makes are removed when it is dropped.
pub struct Transfer {
    /// The user and group ids that the files get. None leaves them as they are.
    owner: Option<(u32, u32)>,
    copies: Vec<PathBuf>,
}

impl Transfer {
    pub fn new(destination: &Path, detail: &Detail) -> Self {
        Self { owner: owner_for(destination, detail), copies: Vec::new() }
    }

    /// Returns the path of `tree` on `folder`'s file system, synced. The tree is copied only if it cannot be renamed
    /// there. `tag` tells its copy from others in that folder, and the paths in `skip` are left out.
    pub fn bring(&mut self, tree: &Path, folder: &Path, tag: &str, skip: &[PathBuf]) -> Result<PathBuf> {
        let copy = (!durable::can_rename(tree, folder)).then(|| folder.join(format!("{INCOMING}{tag}")));
        let _span =
            debug_span!("bring", from = %tree.display(), to = %folder.display(), copies = copy.is_some()).entered();
        if let Some(copy) = &copy {
            durable::remove(copy)?;
            self.copies.push(copy.clone());
        }
        prepare_tree(tree, copy.as_deref(), skip, self.owner).or_cannot("write to", folder)?;
        durable::sync_file_system(folder)?;
        Ok(copy.unwrap_or_else(|| tree.to_owned()))
    }

    pub fn set_owner(&self, path: &Path) -> Result<()> {
        chown(path, self.owner).or_cannot("give away", path)
    }

    /// Gives a folder to the owner with mode 0700, which the server insists on.
    pub fn make_private(&self, folder: &Path) -> Result<()> {
        self.set_owner(&durable::resolve(folder))?;
        fs::set_permissions(folder, fs::Permissions::from_mode(0o700)).or_cannot("set the permissions of", folder)
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        for copy in &self.copies {
            let _ = durable::remove(copy);
        }
    }
}

/// Chooses the owner of the restored files if lastset runs as root. A server refuses to run as root, so root's files
/// would be of no use to it.
fn owner_for(destination: &Path, detail: &Detail) -> Option<(u32, u32)> {
    let present = destination.metadata().ok().map(|folder| (folder.uid(), folder.gid())).filter(|(uid, _)| *uid != 0);
    if !rustix::process::geteuid().is_root() {
        return None;
    }
    if present.is_some() {
        return present;
    }
    if detail.owner.is_some_and(|(uid, _)| user_exists(uid)) {
        return detail.owner;
    }
    postgres_id("-u").zip(postgres_id("-g")).or(detail.owner)
}

fn user_exists(uid: u32) -> bool {
    debug!(program = "id", uid, "running a program");
    Command::new("id").arg(uid.to_string()).output().is_ok_and(|output| output.status.success())
}

/// The user id (`-u`) or the group id (`-g`) of the user `postgres`.
fn postgres_id(flag: &str) -> Option<u32> {
    debug!(program = "id", flag, "running a program");
    let output = Command::new("id").args([flag, "postgres"]).output().ok()?;
    String::from_utf8(output.stdout).ok()?.trim().parse().ok()
}

fn chown(path: &Path, owner: Option<(u32, u32)>) -> io::Result<()> {
    lchown(path, owner.map(|(uid, _)| uid), owner.map(|(_, gid)| gid))
}

/// Makes each file of a tree private to the owner. If `to` is given, this is done to a copy that is made there.
fn prepare_tree(from: &Path, to: Option<&Path>, skip: &[PathBuf], owner: Option<(u32, u32)>) -> io::Result<()> {
    let path = to.unwrap_or(from);
    if from.is_dir() {
        fs::create_dir_all(path)?;
        let entries = fs::read_dir(from)?.collect::<io::Result<Vec<_>>>()?;
        for entry in entries.iter().filter(|entry| !skip.contains(&entry.path())) {
            let copy = to.map(|to| to.join(entry.file_name()));
            prepare_tree(&entry.path(), copy.as_deref(), skip, owner)?;
        }
    } else if to.is_some() {
        fs::copy(from, path)?;
    }
    let mode = if from.is_dir() { 0o700 } else { 0o600 };
    fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    chown(path, owner)
}
