//! Keeps a restore out of the folders of the servers that are running on this machine.
//!
//! The config need not name them: after a failover the primary is not the one in `data_dir`, and a source may have no
//! `data_dir` at all. So they are found by their processes, each of which works in its server's data directory.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::lock_file::server_processes;
use super::volumes::{Volumes, tablespace_links, version_folders};
use crate::error::{Error, Result};
use crate::sys::durable;

/// A folder that a running server uses.
struct Claim {
    folder: PathBuf,
    data_dir: PathBuf,
}

pub struct Neighbours {
    claims: Vec<Claim>,
}

impl Neighbours {
    /// Finds the servers whose data directory has the same path here as for them, which leaves out most containers.
    pub fn find() -> Self {
        let data_dirs: BTreeSet<PathBuf> = server_processes().filter_map(data_dir_of).collect();
        let mut claims = Vec::new();
        for data_dir in data_dirs {
            claims.extend(folders_of(&data_dir).into_iter().map(|folder| Claim { folder, data_dir: data_dir.clone() }));
        }
        Self { claims }
    }

    /// Fails if a running server uses anything that a restore replaces. `locations` are those of its tablespaces.
    pub fn check_restore(
        &self,
        destination: &Path,
        volumes: &Volumes,
        locations: &BTreeMap<String, PathBuf>,
        version: u32,
    ) -> Result<()> {
        self.check_spared(destination)?;
        for volume in &volumes.kept {
            self.check_spared(volume)?;
        }
        for location in locations.values() {
            self.check_location_spared(location, version)?;
        }
        Ok(())
    }

    /// Checks a folder whose contents are all replaced.
    pub fn check_spared(&self, folder: &Path) -> Result<()> {
        let real = durable::resolve(folder);
        match self.claims.iter().find(|claim| claim.folder.starts_with(&real) || real.starts_with(&claim.folder)) {
            Some(claim) => Err(claim.refusal().hint("Choose another folder, or stop that server.")),
            None => Ok(()),
        }
    }

    /// Checks the location of a tablespace, which servers of other versions may share.
    fn check_location_spared(&self, location: &Path, version: u32) -> Result<()> {
        let replaced = version_folders(&durable::resolve(location), version)?;
        match self.claims.iter().find(|claim| replaced.contains(&claim.folder)) {
            Some(claim) => Err(claim.refusal().hint("Put the tablespace elsewhere with --tablespace-map OLD=NEW.")),
            None => Ok(()),
        }
    }
}

impl Claim {
    fn refusal(&self) -> Error {
        Error::refused(format!(
            "the restore would disturb {}, which belongs to the running server in {}",
            self.folder.display(),
            self.data_dir.display()
        ))
    }
}

fn data_dir_of(process: u32) -> Option<PathBuf> {
    let link = format!("/proc/{process}/cwd");
    let path = fs::read_link(&link).ok()?;
    let theirs = fs::metadata(&link).ok()?;
    let ours = path.metadata().ok()?;
    let is_same = theirs.dev() == ours.dev() && theirs.ino() == ours.ino();
    (is_same && path.join("PG_VERSION").exists()).then_some(path)
}

fn folders_of(data_dir: &Path) -> Vec<PathBuf> {
    let mut folders = vec![data_dir.to_owned()];
    folders.extend(["pg_wal", "base"].map(|name| durable::resolve(&data_dir.join(name))));
    let version = fs::read_to_string(data_dir.join("PG_VERSION")).ok().and_then(|text| text.trim().parse().ok());
    for link in tablespace_links(data_dir) {
        folders.extend(version_folders(&durable::resolve(&link.path), version.unwrap_or(0)).unwrap_or_default());
    }
    folders
}
