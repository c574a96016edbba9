//! Gives a set its media, and catalogs each before a byte is written to it.

use uuid::Uuid;

use crate::config::Pool;
use crate::error::Result;
use crate::media::{self, DiskFile, DiskPool, Mounted, Supply};
use crate::model::{Label, SetHead, Volume, now};
use crate::ops::Workspace;

pub struct PoolSupply<'a> {
    pub workspace: &'a Workspace,
    pub pool: &'a Pool,
    pub head: &'a SetHead,
}

impl PoolSupply<'_> {
    /// `mail-0012-full`, then `mail-0012-full.2`. The set's number makes it unique within one catalog; a
    /// folder that other catalogs have written to may need more.
    fn free_name(&self, pool: &DiskPool, sequence: u16) -> Result<String> {
        let SetHead { source, id, kind, uuid, .. } = self.head;
        let volume = if sequence > 1 { format!(".{sequence}") } else { String::new() };
        let plain = format!("{source}-{id:04}-{kind}{volume}");
        if pool.is_taken(&plain) || self.workspace.catalog.medium(&plain)?.is_some() {
            return Ok(format!("{source}-{id:04}-{kind}-{:.8}{volume}", uuid.to_string()));
        }
        Ok(plain)
    }
}

impl Supply for PoolSupply<'_> {
    fn mount(&mut self, sequence: u16, previous: Option<&Label>) -> Result<Mounted> {
        let pool = media::disk_pool(self.pool);
        pool.check()?;
        let (name, uuid) = (self.free_name(&pool, sequence)?, Uuid::new_v4());
        let (family, in_family) =
            previous.map_or((uuid.as_fields().0, 1), |label| (label.family, label.sequence.wrapping_add(1)));
        let label = Label {
            name,
            uuid,
            pool: self.pool.name.clone(),
            created: now(),
            family,
            sequence: in_family,
            block_size: DiskFile::BLOCK_SIZE,
        };
        let file = DiskPool::file_name(&label.name);
        let medium = self.workspace.catalog.add_medium(&label, Some(&file), self.head.id, sequence)?;
        match pool.create(&label.name) {
            Ok(device) => Ok(Mounted { device, medium, label }),
            // Whatever has that name now is not ours to delete.
            Err(error) => self.workspace.catalog.forget_medium(medium).and(Err(error)),
        }
    }

    fn started(&mut self, volume: &Volume) -> Result<()> {
        self.workspace.catalog.put_volume(self.head.id, volume)
    }
}
