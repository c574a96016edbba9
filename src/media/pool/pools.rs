//! All pools of a config, for the length of one command. Loads their media, and holds the locks of their drives.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use tracing::debug;

use super::tape::changer::Cartridge;
use super::tape::library::{TapePool, device_lock};
use super::tape::operator::{Examination, Wanted};
use super::{Backend, MediumFile, tape_pool_of};
use crate::config::Config;
use crate::error::Result;
use crate::lock::Lock;
use crate::media::crypto::keys::Keyring;
use crate::media::device::{Device, St, Tape};
use crate::media::identify::{Identity, identify};
use crate::media::read::loader::MediaLoader;
use crate::model::{Medium, MediumId, Monitor};
use crate::sys::durable;

impl Medium {
    pub fn has_barcode_of(&self, cartridge: &Cartridge) -> bool {
        let expected = self.barcode.as_ref().unwrap_or(&self.label.name);
        self.is_cartridge() && cartridge.barcode.as_ref().is_some_and(|barcode| barcode.eq_ignore_ascii_case(expected))
    }
}

struct LockedDrive {
    _lock: Lock,
    /// The name of the pool that took the drive.
    pool: String,
}

pub struct Pools<'a> {
    config: &'a Config,
    monitor: &'a dyn Monitor,
    /// What this command is doing. Another run that has to wait for a drive is told this.
    doing: &'a str,
    /// Returns the catalog's media as they are now.
    catalog_media: Box<dyn Fn() -> Vec<Medium> + Send + Sync + 'a>,
    /// A drive is kept until the command ends, so that nobody changes the cartridge between two steps.
    drives: Mutex<BTreeMap<PathBuf, LockedDrive>>,
    keys: &'a Keyring,
    repairs: Mutex<BTreeMap<MediumId, (Medium, u64)>>,
    mix_ups: Mutex<BTreeSet<MediumId>>,
}

impl<'a> Pools<'a> {
    pub fn new(
        config: &'a Config,
        keys: &'a Keyring,
        doing: &'a str,
        catalog_media: impl Fn() -> Vec<Medium> + Send + Sync + 'a,
        monitor: &'a dyn Monitor,
    ) -> Self {
        Self {
            config,
            monitor,
            doing,
            catalog_media: Box::new(catalog_media),
            drives: Mutex::default(),
            keys,
            repairs: Mutex::default(),
            mix_ups: Mutex::default(),
        }
    }

    /// The media that parity has had to repair since this was last asked, and how many bytes of each.
    pub fn take_repairs(&self) -> Vec<(Medium, u64)> {
        std::mem::take(&mut *self.repairs.lock().unwrap_or_else(PoisonError::into_inner)).into_values().collect()
    }

    /// The media in whose place another has been found since this was last asked.
    pub fn take_mix_ups(&self) -> BTreeSet<MediumId> {
        std::mem::take(&mut *self.mix_ups.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn take_drive(&self, pool: TapePool) -> Result<()> {
        let drive = &pool.settings.drive;
        St::check_node(drive)?;
        let mut drives = self.drives.lock().unwrap_or_else(PoisonError::into_inner);
        if let Entry::Vacant(entry) = drives.entry(durable::resolve(drive)) {
            let lock = device_lock(self.config, "drive", drive).lock(self.doing, self.monitor)?;
            debug!(drive = %drive.display(), pool = pool.name, "took the drive");
            entry.insert(LockedDrive { _lock: lock, pool: pool.name.to_owned() });
        }
        Ok(())
    }

    /// Loads a cartridge of the catalog into its drive, and checks that it is the right one.
    pub fn mount(&self, medium: &Medium, for_writing: bool) -> Result<Tape> {
        let pool = tape_pool_of(self.config, medium)?;
        self.take_drive(pool)?;
        let name = &medium.label.name;
        let is_written_off = || self.has_become_unreadable(medium);
        let wanted = Wanted {
            description: format!("cartridge {name}"),
            label: Some(name),
            for_writing,
            is_written_off: &is_written_off,
        };
        let catalog_media = (self.catalog_media)();
        let choose = |cartridges| candidates(pool, medium, &catalog_media, cartridges);
        let mut examine = |cartridge: &Cartridge| {
            let tape = pool.mount(cartridge, for_writing, medium.label.block_size as usize, self.monitor)?;
            examine_tape(tape, medium, cartridge, for_writing)
        };
        pool.obtain(&wanted, &choose, &mut examine, self.monitor)
    }

    /// Whether somebody has changed the state of the medium in the catalog, to one in which it cannot be read.
    fn has_become_unreadable(&self, medium: &Medium) -> bool {
        let media = (self.catalog_media)();
        media.iter().any(|now| now.id == medium.id && now.state() != medium.state() && !now.is_readable())
    }
}

/// Keeps the cartridges that may be `medium`.
fn candidates(
    pool: TapePool,
    medium: &Medium,
    catalog_media: &[Medium],
    mut cartridges: Vec<Cartridge>,
) -> Vec<Cartridge> {
    if cartridges.iter().any(|cartridge| medium.has_barcode_of(cartridge)) {
        cartridges.retain(|cartridge| medium.has_barcode_of(cartridge));
        return cartridges;
    }
    // With no barcode to go by, the medium may be any cartridge that is not known to be another.
    cartridges.retain(|cartridge| {
        let is_unknown = medium.barcode.is_none() && !catalog_media.iter().any(|other| other.has_barcode_of(cartridge));
        pool.may_claim(cartridge) && (cartridge.barcode.is_none() || is_unknown)
    });
    cartridges
}

/// Reads the label of the cartridge in the drive, and accepts the cartridge if it is `medium`.
fn examine_tape(
    mut tape: Tape,
    medium: &Medium,
    cartridge: &Cartridge,
    for_writing: bool,
) -> Result<Examination<Tape>> {
    let identity = identify(&mut tape)?;
    if for_writing && tape.status().write_protected {
        return Ok(Examination::Refused("is write-protected".into()));
    }
    let is_accepted = match &identity {
        Identity::Ours { label, .. } => label.uuid == medium.label.uuid,
        Identity::Blank => medium.has_barcode_of(cartridge),
        // The right cartridge can be read even if its start is destroyed, since each object names its set.
        Identity::Unreadable => !for_writing && medium.has_barcode_of(cartridge),
        Identity::Foreign(_) => false,
    };
    Ok(if is_accepted { Examination::Accepted(tape) } else { Examination::Refused(identity.to_string()) })
}

impl MediaLoader for Pools<'_> {
    fn keys(&self) -> &Keyring {
        self.keys
    }

    fn note_repair(&self, medium: &Medium, bytes: u64) {
        let mut repairs = self.repairs.lock().unwrap_or_else(PoisonError::into_inner);
        let (_, total) = repairs.entry(medium.id).or_insert((medium.clone(), 0));
        *total += bytes;
    }

    fn note_mix_up(&self, medium: &Medium) {
        self.mix_ups.lock().unwrap_or_else(PoisonError::into_inner).insert(medium.id);
    }

    fn load(&self, medium: &Medium) -> Result<Box<dyn Device>> {
        match MediumFile::of(self.config, medium)? {
            Some(file) => file.open(),
            None => Ok(Box::new(self.mount(medium, false)?)),
        }
    }
}

impl Drop for Pools<'_> {
    fn drop(&mut self) {
        let drives = std::mem::take(self.drives.get_mut().unwrap_or_else(PoisonError::into_inner));
        for pool in drives.values().filter_map(|drive| self.config.pool(&drive.pool).ok()) {
            if let Backend::Tape(pool) = Backend::of(self.config, pool)
                && pool.settings.eject
                && let Err(error) = pool.put_away(self.monitor)
            {
                self.monitor.notice(&format!("the cartridge stays in the drive: {error}"));
            }
        }
    }
}
