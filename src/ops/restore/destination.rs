//! The checks of a destination that are made before any data is read, for databases and trees alike.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::staging::Staging;
use crate::config::Source;
use crate::error::{Error, Result};
use crate::model::{total, words};
use crate::ops::Workspace;
use crate::sys::durable;

pub struct DestinationChecks<'a> {
    pub workspace: &'a Workspace,
    pub staging: &'a Staging,
}

impl DestinationChecks<'_> {
    /// Makes sure that `destination` replaces neither lastset's own folders nor, with `--into`, a running source.
    pub fn check_replaceable(&self, destination: &Path) -> Result<()> {
        let config = &self.workspace.config;
        let path = destination.display();
        if self.staging.env.options.into.is_some()
            && let Some(Source { name, .. }) = config.sources.iter().find(|source| self.overlaps(source, destination))
        {
            let message = format!("--into would replace {path}, which belongs to the running source `{name}`");
            return Err(Error::failed(message)
                .hint("Choose another folder. To restore in place, leave out --into and add --overwrite."));
        }
        for folder in config.own_folders().chain([self.staging.folder.as_path()]) {
            if durable::resolve(folder).starts_with(destination) {
                return Err(Error::failed(format!("{path} holds {}, which the restore needs", folder.display()))
                    .hint("Choose another folder."));
            }
        }
        Ok(())
    }

    fn overlaps(&self, source: &Source, destination: &Path) -> bool {
        // A copy may well go to a folder that is itself backed up as files.
        let may_hold_copy = source.capabilities().restores_paths;
        let paths = self.workspace.engine(source).production_paths();
        let mut resolved = paths.iter().map(|path| durable::resolve(path));
        resolved.any(|path| path.starts_with(destination) || !may_hold_copy && destination.starts_with(&path))
    }

    pub fn check_overwrite(&self, destination: &Path, is_occupied: bool) -> Result<()> {
        if !is_occupied || self.staging.env.options.overwrite || self.staging.env.is_swapping {
            return Ok(());
        }
        let finding =
            if destination.symlink_metadata().is_ok() { "exists" } else { "has files of an earlier one beside it" };
        Err(Error::failed(format!("{} {finding}", destination.display()))
            .hint("Add --overwrite to replace it (the old one is kept aside), or restore elsewhere with --into DIR."))
    }

    /// The bytes needed are added up per file system, since staging and destination often share one.
    pub fn check_space(&self, to_stage: u64, to_install: &[(PathBuf, u64)]) -> Result<()> {
        let staging = &self.staging.folder;
        let mut needs = BTreeMap::from([(device_of(staging), (staging, to_stage))]);
        for (path, size) in to_install.iter().filter(|(path, _)| device_of(path) != device_of(staging)) {
            let (_, sum) = needs.entry(device_of(path)).or_insert((path, 0));
            *sum = total([*sum, *size]);
        }
        for (path, needed) in needs.into_values() {
            let Some(free) = durable::free_space(path).filter(|free| *free < needed) else { continue };
            let needed = words::size(needed);
            let free = words::size(free);
            let other_way = if path == staging {
                "stage elsewhere with --staging DIR"
            } else {
                "restore elsewhere with --into DIR"
            };
            return Err(Error::failed(format!("{} needs {needed}, and its disk has {free} free", path.display()))
                .hint(format!("Free some space there, or {other_way}. Nothing has been changed.")));
        }
        Ok(())
    }
}

/// The file system that a path is on, or will be on once it is created.
fn device_of(path: &Path) -> u64 {
    std::fs::metadata(durable::existing_ancestor(path)).map_or(0, |metadata| metadata.dev())
}
