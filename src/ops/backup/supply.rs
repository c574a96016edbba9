//! Gives a set its media, and catalogs each before a byte is written to it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::config::Pool;
use crate::error::{Kind, Result};
use crate::lock::{Lock, Resource};
use crate::media::{self, Device, DiskFile, DiskPool, Home, Mounted, Store, Supply, Verdict};
use crate::model::{Label, Medium, MediumId, MediumState, Monitor, SetHead, SetId, Volume, VolumeEnd};
use crate::ops::Workspace;

pub struct PoolSupply<'a> {
    pub workspace: &'a Workspace,
    pub store: &'a Store<'a>,
    pub pool: &'a Pool,
    pub head: &'a SetHead,
    /// Media that hold logs which are waiting for another copy.
    pub avoid: BTreeSet<MediumId>,
    /// The media of this set so far.
    pub used: Vec<Medium>,
    pub locks: Vec<Lock>,
}

impl Supply for PoolSupply<'_> {
    fn mount(&mut self, previous: Option<&Volume>, monitor: &dyn Monitor) -> Result<Mounted> {
        let (medium, mounted) = match Home::of_pool(&self.workspace.config, self.pool) {
            Home::Disk(pool) => self.mount_file(pool, previous, monitor)?,
            Home::Tape(pool) => self.mount_cartridge(pool, previous, monitor)?,
        };
        self.workspace.catalog.forget_unfinished(medium.id)?;
        self.record(
            &Volume {
                sequence: self.used.len() as u16 + 1,
                label: medium.label.clone(),
                start_block: 0,
                start_address: 0,
            },
            None,
        )?;
        self.used.push(medium);
        Ok(mounted)
    }

    fn record(&mut self, volume: &Volume, end: Option<VolumeEnd>) -> Result<()> {
        self.workspace.catalog.put_volume(self.head.id, volume, end)
    }
}

impl PoolSupply<'_> {
    /// The pool's media that can take more, the most recently written first, with whether each holds any set.
    pub(super) fn writable(&self, is_continuation: bool) -> Result<Vec<(Medium, bool)>> {
        let sets: BTreeMap<MediumId, Vec<SetId>> = self.workspace.catalog.sets_by_medium()?;
        let mut media = self.workspace.catalog.media()?;
        media.retain(|medium| {
            medium.label.pool == self.pool.name && medium.state == MediumState::Good && !medium.is_full
        });
        media.retain(|medium| self.used.iter().all(|used| used.id != medium.id));
        media.retain(|medium| !sets.contains_key(&medium.id) || self.pool.append && !is_continuation);
        media.sort_by_key(|medium| Reverse(sets.get(&medium.id).and_then(|sets| sets.last().copied())));
        Ok(media
            .into_iter()
            .map(|medium| (sets.contains_key(&medium.id), medium))
            .map(|(used, medium)| (medium, used))
            .collect())
    }

    /// The first of `POOL-0001`, `POOL-0002`, ... that is free.
    pub(super) fn numbered_name(&self, is_taken: impl Fn(&str) -> bool) -> Result<String> {
        let known: BTreeSet<String> =
            self.workspace.catalog.media()?.into_iter().map(|medium| medium.label.name.to_lowercase()).collect();
        let number_of =
            |name: &String| name.strip_prefix(&self.pool.name.to_lowercase())?.strip_prefix('-')?.parse::<u32>().ok();
        let first = u64::from(known.iter().filter_map(number_of).max().unwrap_or(0)) + 1;
        Ok((first..)
            .map(|number| format!("{}-{number:04}", self.pool.name))
            .find(|name| !is_taken(name))
            .unwrap_or_default())
    }

    fn mount_file(
        &mut self,
        pool: DiskPool,
        previous: Option<&Volume>,
        monitor: &dyn Monitor,
    ) -> Result<(Medium, Mounted)> {
        pool.check()?;
        for (medium, _) in self.writable(previous.is_some())?.into_iter().filter(|(_, has_sets)| *has_sets) {
            match self.append_to_file(pool, &medium, monitor) {
                Ok(Some(mounted)) => return Ok((medium, mounted)),
                Err(error) if error.kind != Kind::Unavailable => return Err(error),
                _ => {}
            }
        }
        // Two sources must not pick one number.
        let _naming = Resource::new(&self.workspace.config, "pool", pool.name).lock("naming a medium", monitor)?;
        let name =
            if self.pool.append { self.numbered_name(|name| pool.is_taken(name))? } else { self.name_for_set(pool)? };
        if self.pool.append {
            self.locks.extend(Resource::new(&self.workspace.config, "medium", &name).try_lock("a backup")?);
        }
        let label = Label::new(name, pool.name, DiskFile::BLOCK_SIZE).after(previous.map(|volume| &volume.label));
        let file = DiskPool::file_name(&label.name);
        let medium = self.workspace.catalog.put_medium(Medium::new(label.clone(), Some(file.clone()), None))?;
        match DiskFile::create(&pool.path(&file), pool.settings.volume_size) {
            Ok(device) => Ok((medium, Mounted { device: Box::new(device), label, after: None })),
            // Whatever has that name now is not ours to delete.
            Err(error) => self.workspace.catalog.forget_medium(medium.id).and(Err(error)),
        }
    }

    /// None if it is not to be used; another file is always to be had.
    fn append_to_file(&mut self, pool: DiskPool, medium: &Medium, monitor: &dyn Monitor) -> Result<Option<Mounted>> {
        let Some(file) = medium.file.as_ref().filter(|file| !file.starts_with('/') && !self.avoid.contains(&medium.id))
        else {
            return Ok(None);
        };
        let Some(lock) = Resource::new(&self.workspace.config, "medium", &medium.label.name).try_lock("a backup")?
        else {
            return Ok(None);
        };
        let mut device = DiskFile::open_to_append(&pool.path(file), pool.settings.volume_size)?;
        let verdict = match media::identify(&mut device)? {
            media::Identity::Ours { label, .. } if label.uuid == medium.label.uuid => {
                self.examine(&mut device, medium, monitor)?
            }
            media::Identity::Blank => Verdict::Refused(self.workspace.mark_behind(medium, 0)?),
            other => Verdict::Refused(other.to_string()),
        };
        match verdict {
            Verdict::Accepted(Some(_)) if !device.room().suits_a_set() => {
                self.workspace.catalog.seal_medium(medium.id)?;
            }
            Verdict::Accepted(after @ Some(_)) => {
                self.locks.push(lock);
                return Ok(Some(Mounted { device: Box::new(device), label: medium.label.clone(), after }));
            }
            Verdict::Accepted(None) => {}
            Verdict::Refused(reason) => {
                monitor.notice(&format!("{} {reason}; another medium is used", medium.label.name))
            }
        }
        Ok(None)
    }

    /// `mail-0012-full`, then `mail-0012-full.2`. The set's number makes it unique within one catalog; a
    /// folder that other catalogs have written to may need more.
    fn name_for_set(&self, pool: DiskPool) -> Result<String> {
        let SetHead { source, id, kind, uuid, .. } = self.head;
        let volume = if self.used.is_empty() { String::new() } else { format!(".{}", self.used.len() + 1) };
        let plain = format!("{source}-{id:04}-{kind}{volume}");
        if pool.is_taken(&plain) || self.workspace.catalog.medium(&plain)?.is_some() {
            return Ok(format!("{source}-{id:04}-{kind}-{:.8}{volume}", uuid.to_string()));
        }
        Ok(plain)
    }
}
