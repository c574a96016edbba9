//! All pools of a config, for the length of one command.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use super::tape::changer::Cartridge;
use super::tape::library::{TapePool, device_lock};
use super::tape::operator::{Examination, Wanted};
use super::{Backend, MediumFile, tape_pool_of};
use crate::config::Config;
use crate::error::Result;
use crate::lock::Lock;
use crate::media::crypto::keys::Keyring;
use crate::media::device::{Device, St};
use crate::media::identify::{Identity, identify};
use crate::media::read::set_reader::MediaLoader;
use crate::model::{Medium, MediumId, Monitor};

impl Medium {
    pub fn has_barcode_of(&self, cartridge: &Cartridge) -> bool {
        let own = self.barcode.as_ref().unwrap_or(&self.label.name);
        self.is_cartridge() && cartridge.barcode.as_ref().is_some_and(|barcode| barcode.eq_ignore_ascii_case(own))
    }
}

pub struct Pools<'a> {
    config: &'a Config,
    monitor: &'a dyn Monitor,
    /// What a run that has to wait for a drive is told.
    doing: &'a str,
    /// The catalog's media as they are now.
    known: Box<dyn Fn() -> Vec<Medium> + Send + Sync + 'a>,
    /// A drive is kept until the command ends, so that nobody changes the cartridge between two steps.
    /// Each has the name of the pool that took it.
    drives: Mutex<BTreeMap<PathBuf, (Lock, String)>>,
    keys: &'a Keyring,
    repairs: Mutex<BTreeMap<MediumId, (Medium, u64)>>,
    mix_ups: Mutex<BTreeSet<MediumId>>,
}

impl<'a> Pools<'a> {
    pub fn new(
        config: &'a Config,
        keys: &'a Keyring,
        doing: &'a str,
        known: impl Fn() -> Vec<Medium> + Send + Sync + 'a,
        monitor: &'a dyn Monitor,
    ) -> Self {
        Self {
            config,
            monitor,
            doing,
            known: Box::new(known),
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
        if let std::collections::btree_map::Entry::Vacant(entry) = drives.entry(crate::sys::durable::resolve(drive)) {
            entry.insert((
                device_lock(self.config, "drive", drive).lock(self.doing, self.monitor)?,
                pool.name.to_owned(),
            ));
        }
        Ok(())
    }

    /// Gets a cartridge of the catalog into its drive, and has checked that it is that one.
    pub fn mount(&self, medium: &Medium, for_writing: bool) -> Result<crate::media::device::Tape> {
        let pool = tape_pool_of(self.config, medium)?;
        self.take_drive(pool)?;
        let name = &medium.label.name;
        let is_written_off = || {
            (self.known)().iter().any(|now| now.id == medium.id && now.state() != medium.state() && !now.is_readable())
        };
        let wanted = Wanted {
            description: format!("cartridge {name}"),
            label: Some(name),
            for_writing,
            is_written_off: &is_written_off,
        };
        let known = (self.known)();
        let choose = |mut cartridges: Vec<Cartridge>| {
            let by_barcode = cartridges.iter().any(|cartridge| medium.has_barcode_of(cartridge));
            // With no barcode to go by, it may be any cartridge that is not known to be another.
            let could_be = |cartridge: &Cartridge| {
                let is_unknown = medium.barcode.is_none() && !known.iter().any(|other| other.has_barcode_of(cartridge));
                pool.may_claim(cartridge) && (cartridge.barcode.is_none() || is_unknown)
            };
            cartridges
                .retain(|cartridge| if by_barcode { medium.has_barcode_of(cartridge) } else { could_be(cartridge) });
            cartridges
        };
        let mut examine = |cartridge: &Cartridge| {
            let mut tape = pool.mount(cartridge, for_writing, medium.label.block_size as usize, self.monitor)?;
            Ok(match identify(&mut tape)? {
                _ if for_writing && tape.status().write_protected => Examination::Refused("is write-protected".into()),
                Identity::Ours { label, .. } if label.uuid == medium.label.uuid => Examination::Accepted(tape),
                Identity::Blank if medium.has_barcode_of(cartridge) => Examination::Accepted(tape),
                // The right cartridge with its start destroyed: each object will speak for itself.
                Identity::Unreadable if !for_writing && medium.has_barcode_of(cartridge) => Examination::Accepted(tape),
                other => Examination::Refused(other.to_string()),
            })
        };
        pool.obtain(&wanted, &choose, &mut examine, self.monitor)
    }
}

impl MediaLoader for Pools<'_> {
    fn keys(&self) -> &Keyring {
        self.keys
    }

    fn note_repair(&self, medium: &Medium, bytes: u64) {
        let mut repairs = self.repairs.lock().unwrap_or_else(PoisonError::into_inner);
        repairs.entry(medium.id).or_insert((medium.clone(), 0)).1 += bytes;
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
        for pool in drives.values().filter_map(|(_lock, name)| self.config.pool(name).ok()) {
            if let Backend::Tape(pool) = Backend::of(self.config, pool)
                && pool.settings.eject
                && let Err(error) = pool.put_away(self.monitor)
            {
                self.monitor.notice(&format!("the cartridge stays in the drive: {error}"));
            }
        }
    }
}
