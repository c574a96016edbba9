//! Chooses the file that a set goes to: one that it can be appended to, or else a new one.

use tracing::debug;

use super::PoolAllocator;
use crate::error::{Kind, Result};
use crate::lock::Resource;
use crate::media::{self, DiskFile, Examination, FileStore, Identity, LoadedMedium};
use crate::model::{Label, Location, Medium, Monitor, SetHead, Volume};
use crate::ops::scan;

impl PoolAllocator<'_> {
    pub(super) fn mount_file(
        &mut self,
        store: &dyn FileStore,
        previous: Option<&Volume>,
        monitor: &dyn Monitor,
    ) -> Result<(Medium, LoadedMedium)> {
        store.check_locally()?;
        if self.pool.append {
            for (medium, _) in self.writable(previous.is_some())?.into_iter().filter(|(_, has_sets)| *has_sets) {
                match self.append_to_file(store, &medium, monitor) {
                    Ok(Some(loaded)) => return Ok((medium, loaded)),
                    Ok(None) => {}
                    Err(error) if error.kind == Kind::Unavailable => {}
                    Err(error) => return Err(error),
                }
            }
        }
        if store.properties().is_shared {
            // No lock reaches the other installations, so part of the set's UUID is always in the name.
            return self.create_file(store, self.name_for_set(true), previous);
        }
        // No other run can choose this name, and following must not wait for a lock.
        if self.head.followed {
            return self.create_file(store, self.free_name(store)?, previous);
        }
        // The lock keeps two sources from picking the same number.
        let config = &self.workspace.config;
        let _naming = Resource::new(config, "pool", &self.pool.name).lock("naming a medium", monitor)?;
        let name = self.free_name(store)?;
        if self.pool.append
            && let Some(lock) = Resource::new(config, "medium", &name).try_lock("a backup")?
        {
            self.locks.push(lock);
        }
        self.create_file(store, name, previous)
    }

    fn free_name(&self, store: &dyn FileStore) -> Result<String> {
        if self.pool.append {
            return self.numbered_name(|name| store.is_taken(&media::file_name(name)));
        }
        // The set's number is unique within one catalog, and others may have written to this folder.
        let plain = self.name_for_set(false);
        let is_taken = store.is_taken(&media::file_name(&plain))? || self.workspace.catalog.medium(&plain)?.is_some();
        Ok(self.name_for_set(is_taken))
    }

    /// `mail-0012-full` for the first volume, and `mail-0012-full.2` for the second.
    fn name_for_set(&self, with_uuid: bool) -> String {
        let SetHead { source, id, kind, uuid, followed, .. } = self.head;
        let kind = if *followed { "follow" } else { kind.word() };
        let volume = if self.used.is_empty() { String::new() } else { format!(".{}", self.used.len() + 1) };
        let uuid_suffix = if with_uuid { format!("-{:.8}", uuid.to_string()) } else { String::new() };
        format!("{source}-{id:04}-{kind}{uuid_suffix}{volume}")
    }

    fn create_file(
        &self,
        store: &dyn FileStore,
        name: String,
        previous: Option<&Volume>,
    ) -> Result<(Medium, LoadedMedium)> {
        let catalog = &self.workspace.catalog;
        let label = Label::new(name, &self.pool.name, DiskFile::BLOCK_SIZE).after(previous.map(|volume| &volume.label));
        let file = media::file_name(&label.name);
        let medium =
            catalog.begin_medium(Medium::new(label.clone(), Location::InPool(file.clone()), None), self.head.id)?;
        debug!(pool = %self.pool.name, %file, "creating a medium");
        match store.create(&file) {
            Ok(device) => Ok((medium, LoadedMedium { device, label, after: None })),
            Err(error) => {
                // Whatever has that name now is not ours to delete.
                catalog.forget_medium(medium.id)?;
                Err(error)
            }
        }
    }

    /// Opens a file for appending. None if the file is not to be used, which is no error: a new one can be created.
    fn append_to_file(
        &mut self,
        store: &dyn FileStore,
        medium: &Medium,
        monitor: &dyn Monitor,
    ) -> Result<Option<LoadedMedium>> {
        let Location::InPool(file) = &medium.location else { return Ok(None) };
        if self.avoid.contains(&medium.id) {
            return Ok(None);
        }
        let Some(lock) = Resource::new(&self.workspace.config, "medium", &medium.label.name).try_lock("a backup")?
        else {
            return Ok(None);
        };
        let mut device = store.open_to_append(file)?;
        let examination = match media::identify(&mut *device)? {
            Identity::Ours { label, .. } if label.uuid == medium.label.uuid => {
                self.examine(&mut *device, medium, monitor)?
            }
            Identity::Blank => Examination::Refused(scan::mark_behind(self.workspace, medium, 0)?),
            other => Examination::Refused(other.to_string()),
        };
        match examination {
            Examination::Accepted(Some(_)) if !device.room().suits_a_set() => {
                self.workspace.catalog.mark_full(medium.id)?;
            }
            Examination::Accepted(after @ Some(_)) => {
                self.locks.push(lock);
                return Ok(Some(LoadedMedium { device, label: medium.label.clone(), after }));
            }
            Examination::Accepted(None) => {}
            Examination::Refused(reason) => {
                monitor.notice(&format!("{} {reason}; another medium is used", medium.label.name))
            }
        }
        Ok(None)
    }
}
